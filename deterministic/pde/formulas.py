"""A population's rates, written in the rows of its pieces and the method's own scalars."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.layout import Rows
from deterministic.pde.outlets import outlets_of
from deterministic.pde.sides import Sides
from deterministic.pde.structure import Structure
from lifehistory import expr as ex
from lifehistory.expr import ONE, ZERO, Expr
from lifehistory.feedback import Nodes
from lifehistory.life import Event
from lifehistory.problem import Problem

Point = dict[Expr, Expr]
Stores = dict[int, Expr]

# AHEAD is the time from that of g to the end of the step, PULSE is the number of the event that is pulsing, from 1,
# and ONLY that of the one `when` that may fire: 0 for all of them, and -1 for none.
OWN = AHEAD, EARLIEST, LATEST, FINENESS, GENERATIONS, PULSE, ONLY, PREDICTING, NEGLIGIBLE, DURATION = tuple(
    ex.symbol("step", k) for k in range(10)
)


class Check(NamedTuple):
    key: str
    value: Expr
    failed: Expr
    point: Point


def slots_of(problem: Problem) -> dict[Expr, int]:
    """The problem's scalars, then the trend of each, then the method's own, then the spans of the variables."""
    trends = [_trend(slot) for slot in range(problem.size)]
    spans = [span(one.index, x) for one in problem.populations for x in one.variables]
    return {node: slot for slot, node in enumerate([*problem.slots, *trends, *OWN, *spans])}


def _trend(slot: int) -> Expr:
    return ex.symbol("trend", slot)


def span(population: int, variable: Expr) -> Expr:
    return ex.symbol("span", (population, variable.name))


def shared(leaf: Expr) -> bool:
    """Whether it is a population-level quantity, other than time, that changes within a step."""
    return leaf.kind in ("environment", "total", "lag")


def row(index: int) -> Expr:
    return ex.symbol("row", index)


def size(x: Expr) -> Expr:
    return ex.apply("abs", x)


def equal(x: Expr, value: ex.Operand) -> Expr:
    return ex.apply("eq", x, value)


def finite(x: Expr) -> Expr:
    return ex.lt(size(x), math.inf)


def valid(x: Expr, most: float = 1e300) -> Expr:
    return ex.le(0, x) * ex.le(x, most)


def rate_of(event: Event) -> Expr:
    """Its hazard, which is capped once a total that it reads has run out: a quota then takes whoever is left."""
    empty = [ex.lt(size(node), 1e-150) for node in ex.walk(event.rate) if node.op == "total" and event.dies]
    return ex.where(reduce(ex.maximum, empty, ZERO), ex.minimum(event.rate, 1e150), event.rate)


class Formulas:
    """`keys` names the rates by the number that a kernel leaves in FAULT, less one."""

    def __init__(self, structure: Structure, slots: Mapping[Expr, int], knots: dict[Expr, np.ndarray]) -> None:
        self.structure, self.slots, self.sides = structure, slots, Sides(structure, knots)
        self.problem, self.population, self.variables = structure.problem, structure.population, structure.variables
        self.outlets, self.keys = outlets_of(structure), list[str]()
        self.tallies = [tally for tally in self.problem.tallies if tally.population == self.population.index]
        draws = max((len(outlet.draws) for outlet in self.outlets), default=0)
        self.rows = Rows.of(len(self.variables), len(self.sides.switches), draws, len(self.outlets))
        self.named = {row(index): index for index in range(self.rows.size)}
        self._tags = {ex.STAGE: row(at.STAGE)} | {side: row(at.SIDES + k) for k, side in enumerate(self.sides.symbols)}
        # A variable that no stage needs appears only in terms that vanish.
        self._tags |= {x: ONE for x in self.population.variables if x not in self.variables}
        self.weights = [row(self.rows.weight + n) for n in range(2)]
        self.lefts = [ex.maximum(row(self.rows.left + n), 0) for n in range(2)]
        self.nodes = Nodes(self.named, self._mass, self._ends)

    def points(self, first: int | None = None) -> list[Point]:
        """The two nodes of a piece, from the pairs that start at a row: by default, where it now is."""
        first = self.rows.place if first is None else first
        return [self._tags | {x: row(first + 2 * j + n) for j, x in enumerate(self.variables)} for n in range(2)]

    def stored(self, first: int, points: Sequence[Point]) -> Stores:
        return {first + 2 * j + n: points[n][x] for j, x in enumerate(self.variables) for n in range(2)}

    def between(self, start: Point, end: Point, share: ex.Operand) -> Point:
        return start | {x: start[x] + share * (end[x] - start[x]) for x in self.variables}

    def mean(self, first: Expr, second: Expr) -> Expr:
        return first + (second - first) * self.weights[1] / (self.weights[0] + self.weights[1])

    def value(self, expr: Expr, point: Point) -> Expr:
        # Rounding can leave the youngest a hair short of being born.
        ages = {x: ex.maximum(point[x], 0) for x in (ex.AGE, ex.STAGE_AGE)}
        return ex.substitute(self.sides.frozen(expr), point | ages)

    def hazard(self, event: Event, point: Point) -> Expr:
        rate = self.value(rate_of(event), point)
        return ex.where(valid(rate), rate, 0)

    def dated(self, left: Expr) -> Point:
        """The shared quantities when that much of the step is left. Rates need them only at its middle."""
        later = AHEAD - left
        dated = {node: node + later * _trend(slot) for node, slot in self.problem.slots.items() if shared(node)}
        return dated | {ex.T: ex.minimum(ex.maximum(ex.T + later, EARLIEST), LATEST)}

    def within(self, stages: Iterable[int]) -> Expr:
        chosen = sorted(stages)
        everywhere = len(chosen) == len(self.structure.stages)
        return ONE if everywhere else sum((equal(row(at.STAGE), stage) for stage in chosen), ZERO)

    def needs(self, variable: Expr) -> Expr:
        return self.within(stage for stage, needed in enumerate(self.structure.gridded) if variable in needed)

    def faults(self, checks: Sequence[Check]) -> Stores:
        """The rows that report the first check to fail, where there is anybody to speak of."""
        rows = [at.FAULT, *range(self.rows.blame, self.rows.size)]
        report = [ZERO] * len(rows)
        for check in reversed(checks):
            self.keys.append(check.key)
            failed = check.failed * ex.lt(NEGLIGIBLE, self.weights[0] + self.weights[1])
            found = [ex.const(len(self.keys)), check.value, *(check.point[x] for x in self.variables)]
            report = [ex.where(failed, new, old) for new, old in zip(found, report, strict=True)]
        return dict(zip(rows, report, strict=True))

    def _mass(self, expr: Expr) -> Expr:
        terms = (ex.where(w, w * self.value(expr, p), 0) for w, p in zip(self.weights, self.points(), strict=True))
        return sum(terms, ZERO)

    def _ends(self, expr: Expr) -> tuple[Expr, Expr]:
        a, b = (self.value(expr, point) for point in self.points())
        return (a, b) if a is b else (a - at.REACH * (b - a), b + at.REACH * (b - a))

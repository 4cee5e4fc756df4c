"""The variables of the individuals in a column, and averages over them, as expressions."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

from deterministic.delay import layout
from deterministic.delay.structure import by_stage, in_stage, unknown_variables
from lifehistory import expr as ex
from lifehistory.expr import Expr, Operand
from lifehistory.life import Population
from lifehistory.problem import Problem
from lifehistory.switches import switches

Point = dict[Expr, Expr]

STEP = ex.symbol("delay", "step")
MASS, KEPT, EVENT = (ex.symbol("delay", name) for name in ("mass", "kept", "event"))
BEGIN, END = ([ex.symbol("delay", (name, end)) for end in range(2)] for name in ("begin", "end"))


def finite(expr: Expr) -> Expr:
    return ex.apply("eq", expr - expr, 0)


def between(a: Operand, b: Operand, s: Operand) -> Expr:
    s = ex.ZERO + s
    return ex.ZERO + (b if s is ex.ONE else a if a is b else a + s * (b - ex.ZERO - a))


def along(ends: list[Expr], s: Operand) -> Expr:
    return between(ends[0], ends[1], s)


def crossing(before: Expr, after: Expr, periodic: bool, margin: float = 0.0) -> Expr:
    """The share of the way at which a level passes zero, or a whole number; 1 if it does not."""
    target = ex.apply("floor", ex.maximum(before, after)) if periodic else ex.ZERO
    share = (target - before) / (after - before)
    return ex.where(ex.lt(margin, share) * ex.lt(share, 1 - margin), share, 1)


def average(expr: Expr, path: Callable[[Operand], Point]) -> Expr:
    """The mean along a straight path from 0 to 1, by the midpoint rule between the places where it jumps or bends."""
    cuts: list[Expr] = []
    for switch in switches([expr]):
        if not switch.smooth:
            cut = crossing(ex.substitute(switch.level, path(0)), ex.substitute(switch.level, path(1)), switch.periodic)
            for k, earlier in enumerate(cuts):
                cuts[k], cut = ex.minimum(earlier, cut), ex.maximum(earlier, cut)
            cuts.append(cut)
    parts = zip([ex.ZERO, *cuts], [*cuts, ex.ONE], strict=True)
    return sum((ex.where(ex.lt(a, b), (b - a) * ex.substitute(expr, path((a + b) / 2)), 0) for a, b in parts), ex.ZERO)


def any_of(conditions: list[Expr]) -> Expr:
    return reduce(ex.maximum, conditions, ex.ZERO)


class Clocks:
    """Time, and a clock for each state in each stage where it moves; and the place in g of every scalar."""

    def __init__(self, problem: Problem) -> None:
        self.unknown = [unknown_variables(problem, population) for population in problem.populations]
        self.paces = [ex.ONE]
        self.index: dict[tuple[int, int, Expr], int] = {}
        for population in problem.populations:
            for stage, unknown in enumerate(self.unknown[population.index]):
                self.index |= {(population.index, stage, age): 0 for age in (ex.AGE, ex.STAGE_AGE)}
                for state in population.states:
                    pace = in_stage(state.rate, stage)
                    if pace is not ex.ZERO and state.symbol not in unknown:
                        self.index[population.index, stage, state.symbol] = len(self.paces)
                        self.paces.append(pace)
        self.reading, self.origin, self.advance = (
            [ex.symbol("delay", (name, c)) for c in range(len(self.paces))] for name in ("reading", "origin", "advance")
        )
        earlier = [ex.symbol("delay", ("earlier", slot)) for slot in range(problem.size)]
        own = [STEP, *self.reading, *self.origin, *self.advance, *earlier]
        self.slots = problem.slots | {node: slot for slot, node in enumerate(own, problem.size)}
        self._earlier = {node: earlier[slot] for node, slot in problem.slots.items() if node.kind != "parameter"}

    def at_start(self, expr: Expr) -> Expr:
        return ex.substitute(expr, self._earlier)

    def moment(self, expr: Expr, time: Operand) -> Expr:
        """The value with the shared quantities as at this fraction of the step, g holding those of its middle."""
        start = self.at_start(expr)
        return expr if start is expr else ex.where(finite(start), start + 2 * (ex.ZERO + time) * (expr - start), expr)


class Columns:
    """One population's columns."""

    def __init__(self, population: Population, clocks: Clocks) -> None:
        self.population, self.clocks = population, clocks
        self.offsets = {v: [ex.symbol("delay", ("offset", v, end)) for end in range(2)] for v in population.variables}
        self.rows = {MASS: layout.MASS, KEPT: layout.KEPT, ex.STAGE: layout.STAGE, EVENT: layout.EVENT}
        for row, pair in [(layout.BEGIN, BEGIN), (layout.END, END), *self.offset_rows(list(self.offsets.values()))]:
            self.rows |= {pair[0]: row, pair[1]: row + 1}

    @staticmethod
    def offset_rows(pairs: list[list[Expr]], first: int = layout.OFFSETS) -> list[tuple[int, list[Expr]]]:
        return [(first + 2 * k, pair) for k, pair in enumerate(pairs)]

    def clock(self, variable: Expr, stage: Expr, time: Operand | None) -> Expr:
        """The reading at this fraction of the step; with None, the present reading."""

        def pick(symbols: list[Expr]) -> Expr:
            keys = [(self.population.index, k, variable) for k in range(len(self.population.stages))]
            index = self.clocks.index
            return by_stage([symbols[index[key]] if key in index else ex.ZERO for key in keys], stage)

        if time is None:
            return pick(self.clocks.reading)
        return pick(self.clocks.origin) + time * pick(self.clocks.advance)

    def point(self, s: Operand, time: Operand | None, stage: Expr = ex.STAGE) -> Point:
        """The variables at place s along the column."""
        values = {v: along(self.offsets[v], s) + self.clock(v, stage, time) for v in self.offsets}
        return values | {age: ex.maximum(values[age], 0) for age in (ex.AGE, ex.STAGE_AGE)} | {ex.STAGE: stage}

    def present(self, expr: Expr) -> Expr:
        """The mean over the column now."""
        return average(expr, lambda s: self.point(s, None))

    def share(self, weight: Expr) -> Expr:
        """A column's part in a total. One that a step has emptied may be anywhere, so it is not asked."""
        return MASS if weight is ex.ONE else ex.where(ex.lt(0, MASS), MASS * self.present(weight), 0)

    def entering(self, values: list[Expr], stage: Expr, time: Operand) -> list[Expr]:
        """The offsets of those who enter a stage with these variables. What is unknown there is not kept."""
        offsets = []
        for variable, value in zip(self.offsets, values, strict=True):
            unknown = [ex.const(variable in names) for names in self.clocks.unknown[self.population.index]]
            value = ex.substitute(value, dict.fromkeys(ex.draws(value), 0.5))
            offsets.append(ex.where(by_stage(unknown, stage), 0, value - self.clock(variable, stage, time)))
        return offsets

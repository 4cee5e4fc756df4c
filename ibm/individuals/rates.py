"""A population's rates as one step sees them.

Shared quantities stand at their forecast for the middle of the step. They move through it only where the moment
matters: in a threshold on an individual, and in what an event writes down. A sum over others that needs a table is
read once a step, when the table is exact, and each individual extrapolates its own reading.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from ibm.individuals import records as r
from lifehistory import expr as ex
from lifehistory.clocks import clocks
from lifehistory.expr import AGE, ONE, STAGE, STAGE_AGE, ZERO, Expr
from lifehistory.life import Event, Population, expressions, mapped
from lifehistory.problem import Problem
from lifehistory.switches import switches

Point = Mapping[Expr, Expr]  # an individual: the value of each of its rows

CONTROLS = [ex.symbol("control", k) for k in range(r.CONTROLS)]
BEGIN, END, LATEST, RANK, SLACK, KEEP, GAIN, USUAL, HOLD, FIRST_RANK, _ = CONTROLS
SPAN = END - BEGIN
NOW = ex.symbol("own", "now")
LEAST_SHARE = 0.25  # of its present value that a forecast keeps, so that it never changes sign


def row(name: str, number: int = 0) -> Expr:
    return ex.symbol("own", f"{name} {number}")


def both(*conditions: Expr) -> Expr:
    """As selections, which LLVM turns into operations on masks."""
    return reduce(lambda a, b: ex.where(a, b, 0), conditions, ONE)


def either(conditions: Iterable[Expr]) -> Expr:
    return reduce(lambda a, b: b if a is ZERO else ex.where(a, 1, b), conditions, ZERO)


def no(condition: Expr) -> Expr:
    return ex.where(condition, 0, 1)


def equal(a: Expr, b: ex.Operand) -> Expr:
    return ex.apply("eq", a, b)


def finite(x: Expr) -> Expr:
    return ex.lt(ex.apply("abs", x), float("inf"))


class Reading(NamedTuple):
    """The rows for one sum over others. `motion` is its slope from the individual's own growth; NaN if unknown."""

    value: Expr
    motion: Expr
    trend: Expr  # the rest of its slope

    @property
    def forecast(self) -> Expr:
        slope = self.trend + ex.where(finite(self.motion), self.motion, 0)
        ahead, least = self.value + slope * (SPAN / 2), LEAST_SHARE * self.value
        return ex.where(ex.le(ahead * self.value, least * self.value), least, ahead)


class Shared:
    """The places in g, and the shared quantities as they move through a step."""

    def __init__(self, problem: Problem) -> None:
        moving = [ex.T, *(one.symbol for one in problem.environment), *problem.totals, *problem.lags]
        self.first = {leaf: ex.symbol("first", problem.slots[leaf]) for leaf in moving}
        # A second name for the forecast, so that nothing is set in motion twice.
        middle = {leaf: ex.symbol("middle", problem.slots[leaf]) for leaf in moving}
        self.slots = problem.slots | {control: problem.size + k for k, control in enumerate(CONTROLS)}
        self.slots |= {middle[leaf]: problem.slots[leaf] for leaf in moving}
        self.slots |= {self.first[leaf]: problem.size + r.CONTROLS + problem.slots[leaf] for leaf in moving}
        pace = ex.where(ex.lt(0, SPAN), 2 / SPAN, 0)
        self._courses = {x: self.first[x] + (middle[x] - self.first[x]) * pace * (NOW - BEGIN) for x in moving}
        self._feedback = frozenset(moving[1:])

    def moving(self, expr: Expr) -> Expr:
        return ex.substitute(expr, self._courses)

    def at_first(self, expr: Expr) -> Expr:
        """With no forecast in it."""
        return ex.substitute(expr, {leaf: self.first[leaf] for leaf in self._feedback})

    def feeds_back(self, leaf: Expr) -> bool:
        return leaf in self._feedback

    def timed(self, expr: Expr) -> Expr:
        """With the shared quantities moving inside each threshold on an individual, and wherever they make a peak."""

        def rule(node: Expr) -> Expr:
            threshold = node.op in ("lt", "le", "floor") and ex.individual(node)
            return self.moving(node) if threshold or self._peaks(node) else node

        return ex.rewrite(expr, rule)

    def _peaks(self, node: Expr) -> bool:
        """Whether it may rise and fall steeply as a shared quantity passes some value."""
        if node.op not in ("exp", "div", "tanh"):
            return False
        offset = any(part.op == "sub" and ex.depends(part, self._feedback) for part in ex.walk(node.args[-1]))
        return offset and (node.op == "tanh" or any(one.smooth for one in switches([node], self.feeds_back)))


class Rates:
    """`events` has the hazards first, since each has the clock with its number."""

    def __init__(self, problem: Problem, population: Population, shared: Shared) -> None:
        self.shared, self.key = shared, f"population.{population.name}"
        tallies = [tally for tally in problem.tallies if tally.population == population.index]
        used = list(expressions([replace(population, initial=()), [tally.weight for tally in tallies]]))
        found = filter(_is_reading, ex.walk(used, stop=_is_reading))
        self.readings = {node: Reading(*(row(name, k) for name in Reading._fields)) for k, node in enumerate(found)}
        self._forecasts = {node: reading.forecast for node, reading in self.readings.items()}
        order = sorted(range(len(population.events)), key=lambda k: population.events[k].trigger != "rate")
        earlier = sum(len(one.events) for one in problem.populations[: population.index])
        self.numbers = {index: number for number, index in enumerate(order)}
        self.ranks = [earlier + index for index in order]
        self.events = [self._event(population.events[index]) for index in order]
        self.hazards = [event.rate for event in self.events if event.trigger == "rate"]
        self.whens = {k: event.when for k, event in enumerate(self.events) if event.trigger == "when"}
        self.tallies = [(self.numbers[tally.event], self._noted(tally.weight), tally.slot) for tally in tallies]
        self.states = population.states
        self.stages = len(population.stages)
        self.has_inflow = population.inflow is not ZERO
        self.births = {one.symbol: self._noted(one.birth) for one in self.states if one.birth and self.has_inflow}
        self.noises = {one.symbol: self._seen(one.noise) for one in self.states if one.noise is not ZERO}
        self.kicks = {x: row("kick", k) for k, x in enumerate(self.noises)}
        read = set(ex.walk([*used, *problem.slots], deep=True))
        self.ages = [AGE, STAGE_AGE] if self.stages > 1 or STAGE_AGE in read else [AGE]
        self.staged = self.stages > 1 or STAGE in read
        growth = {one.symbol: self._seen(one.rate) + self.kicks.get(one.symbol, ZERO) for one in self.states}
        self.growth = {x: rate for x, rate in growth.items() if rate is not ZERO}
        self.paces = {x: pace for x, pace in clocks(population).items() if x in self.ages or x in self.growth}
        self.velocities = dict.fromkeys([NOW, *self.ages], ONE) | self.growth

    def _seen(self, expr: Expr) -> Expr:
        return self.shared.timed(ex.substitute(expr, self._forecasts))

    def _noted(self, expr: Expr) -> Expr:
        return self.shared.moving(ex.substitute(expr, self._forecasts))

    def _event(self, event: Event) -> Event:
        seen = mapped(event, self._seen)
        when = ex.substitute(seen.when, {age: age + SLACK for age in (AGE, STAGE_AGE)})
        return replace(
            seen, when=when, newborn=mapped(event.newborn, self._noted), sets=mapped(event.sets, self._noted)
        )

    def within(self, event: Event) -> Expr:
        return ONE if len(event.stages) == self.stages else either(equal(STAGE, k) for k in sorted(event.stages))


def _is_reading(node: Expr) -> bool:
    window = node.op == "sub" and all(arg.op == "lookup" for arg in node.args)
    return window or node.op in ("lookup", "pairs")

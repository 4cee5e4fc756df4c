"""Clocks: time, ages, and states that move at a fixed pace.

Users give them round thresholds, such as three periods of 0.1, and mean them exactly. These rewritings keep rounding
from deciding on which side of one an individual is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import Expr
from lifehistory.life import Event, Population, mapped

Part = TypeVar("Part")

# A time that is just above rounding. As a parameter, so that a run of another length compiles nothing.
HAIR = ex.parameter("a hair")
_TIED = 4 * HAIR  # a `when` fires a hair early, and its effects must still find it on its threshold
# Time is known better and needs only this share, with which its thresholds stay on the stops that they were meant for.
_TIME = {ex.T: ex.const(1 / 32)}


def clocks(population: Population) -> dict[Expr, Expr]:
    """An individual's clocks, with their paces."""
    paces = {one.symbol: one.rate for one in population.states if ex.is_constant(one.rate) and one.noise is ex.ZERO}
    return {ex.AGE: ex.ONE, ex.STAGE_AGE: ex.ONE} | paces


def with_exact_events(population: Population) -> Population:
    paces = clocks(population) | _TIME

    def exact(event: Event) -> Event:
        if event.trigger == "rate":
            return event
        when = ex.rewrite(event.when, partial(_early, paces))
        event = mapped(replace(event, when=ex.ZERO), lambda expr: _tolerant(expr, paces))
        return _in_whole_periods(event) if event.trigger == "pulse" else replace(event, when=when)

    return replace(population, events=tuple(map(exact, population.events)))


def with_exact_sums(part: Part, populations: Sequence[Population]) -> Part:
    """With the weights of its totals, and of its tallies of sudden events, made tolerant."""

    def rule(node: Expr) -> Expr:
        if node.op == "total":
            population = populations[node.value]
        elif node.op == "tally" and populations[node.value[0]].events[node.value[1]].trigger != "rate":
            population = populations[node.value[0]]
        else:
            return node
        return ex.rebuild(node, [_tolerant(node.args[0], clocks(population) | _TIME)])

    return mapped(part, lambda expr: ex.rewrite(expr, rule, deep=True))


def _speed(node: Expr, paces: dict[Expr, Expr]) -> Expr:
    """How fast a comparison's second side gains on its first, or a floor's argument rises. 0 unless that is fixed."""
    if node.op != "floor" and node.op not in ex.COMPARISONS:
        return ex.ZERO
    level = node.args[0] if node.op == "floor" else node.args[1] - node.args[0]
    if not all(leaf in paces or leaf.kind == "parameter" for leaf in ex.leaves(level)):
        return ex.ZERO
    speed = sum((derivative(level, x) * pace for x, pace in paces.items()), ex.ZERO)
    return speed if ex.is_constant(speed) else ex.ZERO


def _early(paces: dict[Expr, Expr], node: Expr) -> Expr:
    """A threshold that is met a hair early, and so by any instant that it shares."""
    speed = _speed(node, paces)
    lead = HAIR * ex.maximum(speed, 0)
    if node.op == "lt":  # one that turns false does so earlier still, or it would overlap with its opposite
        lead += 2 * HAIR * ex.minimum(speed, 0)
    if node.op == "floor":
        return ex.apply("floor", node.args[0] + lead)
    return ex.apply(node.op, node.args[0] - lead, node.args[1]) if node.op in ("lt", "le") else node


def _tolerant(expr: Expr, paces: dict[Expr, Expr]) -> Expr:
    """With a miss by rounding taken for a tie."""

    def rule(node: Expr) -> Expr:
        if (speed := _speed(node, paces)) is ex.ZERO:
            return node
        a, b, slack = node.args[0], node.args[-1], _TIED * ex.apply("abs", speed)
        if node.op == "floor":
            return ex.apply("floor", a + slack)
        if node.op in ("lt", "le"):
            return ex.lt(a + slack, b) if node.op == "lt" else ex.le(a - slack, b)
        near = ex.le(a - slack, b) * ex.le(b, a + slack)
        return near if node.op == "eq" else 1 - near

    return ex.rewrite(expr, rule)


def _in_whole_periods(event: Event) -> Event:
    """In a pulse, an age that misses a whole number of periods by rounding alone counts as exact."""
    ages = {}
    for age in (ex.AGE, ex.STAGE_AGE):
        periods = ex.apply("floor", age / event.every + 0.5)
        # 3 / (1 / 0.1) is the 0.3 that a user writes, and 3 * 0.1 is not.
        whole = ex.where(ex.lt(event.every, 1), periods / (1 / event.every), periods * event.every)
        ages[age] = ex.where(ex.lt(ex.apply("abs", age - whole), 1e-9 * (age + event.every)), whole, age)
    return mapped(event, lambda expr: ex.substitute(expr, ages))

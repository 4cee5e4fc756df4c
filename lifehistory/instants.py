"""Events that fall at one instant, and so must happen in file order.

Ties come from round numbers: two thresholds that one individual meets together, or cohorts of equals whose ages meet
each other's, a pulse or a recorded time. A cohort's event also makes the totals jump, which the next event must see.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import Expr
from lifehistory.life import EnvironmentVariable, Population

Place = tuple[int, int]  # of an event in the file: its population, and its index there

# A time that is just above rounding. As a parameter, so that a run of another length compiles nothing.
HAIR = ex.parameter("a hair")
MOST_TURNS = 64  # at one instant; what is still due then fires together, and is refused if it has no end


def whens(populations: Sequence[Population]) -> list[Place]:
    return [(one.index, k) for one in populations for k, event in enumerate(one.events) if event.trigger == "when"]


def read_populations(
    populations: Sequence[Population], environment: Sequence[EnvironmentVariable], nodes: Iterable[Expr]
) -> bool:
    """Whether a `when`, or a tally of one among `nodes`, reads something that jumps when an event fires."""
    places = whens(populations)
    exprs = [node.args[0] for node in nodes if node.op == "tally" and tuple(node.value[:2]) in places]
    for event in (populations[p].events[k] for p, k in places):
        exprs += [event.when, event.offspring, *event.newborn, *event.sets.values()]
    balances = {one.symbol for one in environment if one.rate is None}
    return any(leaf.op in ("total", "field") or leaf in balances for leaf in ex.leaves(exprs))


def take_turns(places: Sequence[Place], fire: Callable[[Place], bool]) -> None:
    """Fires the first event that is due, again and again, since it may make an earlier one due."""
    for _ in range(MOST_TURNS):
        if not any(map(fire, places)):
            return


def punctual(population: Population) -> Population:
    """With each threshold on a clock met a hair early, so that rounding cannot put it after an instant it shares."""
    speeds = clocks(population)

    def rule(node: Expr) -> Expr:
        if node.op not in ("lt", "le"):
            return node
        level = node.args[1] - node.args[0]
        if not all(leaf in speeds or leaf is ex.T or leaf.kind == "parameter" for leaf in ex.leaves(level)):
            return node
        # Time needs less, and more would make its threshold a stop of its own.
        speed = sum((derivative(level, x) * pace for x, pace in speeds.items()), derivative(level, ex.T) / 4)
        return ex.apply(node.op, node.args[0] - HAIR * ex.maximum(speed, 0), node.args[1]) if fixed(speed) else node

    return replace(population, events=tuple(replace(e, when=ex.rewrite(e.when, rule)) for e in population.events))


def fixed(expr: Expr) -> bool:
    return all(leaf.kind == "parameter" for leaf in ex.leaves(expr))


def clocks(population: Population) -> dict[Expr, Expr]:
    """The variables that move at a fixed pace."""
    paces = {one.symbol: one.rate for one in population.states if fixed(one.rate) and one.noise is ex.ZERO}
    return {ex.AGE: ex.ONE, ex.STAGE_AGE: ex.ONE} | paces

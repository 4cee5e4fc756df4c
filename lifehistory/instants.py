"""Events that fall at one instant, and so must happen in file order.

Ties come from round numbers: two thresholds that one individual meets together, or cohorts of equals whose ages meet
each other's, a pulse or a recorded time. A cohort's event also makes the totals jump, which the next event must see.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.life import EnvironmentVariable, Population

Place = tuple[int, int]  # of an event in the file: its population, and its index there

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

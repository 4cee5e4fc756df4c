"""What the grid cannot carry."""

from __future__ import annotations

from collections.abc import Iterator

from deterministic.pde.structure import Structure, stays
from lifehistory import expr as ex
from lifehistory.clocks import clocks
from lifehistory.problem import Problem
from lifehistory.switches import switches

MOST_DRAWS = 3
MOST_LATCHES = 50  # each is a bit of a float


def obstacles(problem: Problem) -> Iterator[str]:
    for population in problem.populations:
        structure = Structure(problem, population)
        yield from _of_noise(structure)
        yield from _of_equals(structure) if problem.in_turn else ()
        births = [[state.birth for state in population.states], *(event.newborn for event in population.events)]
        draws = [ex.draws(structure.newborn(values).values()) for values in births]
        if max(map(len, draws + [group.draws for group in problem.founders[population.index]])) > MOST_DRAWS:
            yield f"an individual of '{population.name}' starts with more than {MOST_DRAWS} random numbers"
        if len(structure.latches) > MOST_LATCHES:
            yield f"'{population.name}' has more than {MOST_LATCHES} events with 'when' that leave it in its stage"
    for one in problem.environment:
        if one.balance is not None:
            weights = [node.args[0] for node in ex.walk(one.balance, deep=True) if node.op == "total"]
            jumps = (node for node in ex.walk(weights) if node.op in ("lt", "le", "floor") and ex.individual(node))
            if any(ex.depends(jump, one.symbol) for jump in jumps):
                yield f"the balance of '{one.name}' moves a threshold in its own total, and cells are cut between steps"


def _of_equals(structure: Structure) -> Iterator[str]:
    """Remapping strings such a group out, and its last members would read the totals that its first have changed."""
    population = structure.population
    awaited = ex.leaves(event.when for event in population.events) - clocks(population).keys()
    for group in (group for group in population.initial if group.spread):
        values = dict(zip(population.variables, group.values, strict=True))
        varied = any(not ex.is_constant(values[x]) for x in structure.variables)
        for x in (x for x in structure.variables if varied and x in awaited and ex.is_constant(values[x])):
            yield (
                f"the founders in {group.key} are spread out but equal in '{x.name}', so they meet its threshold "
                "together, and a 'when' reads totals: a grid cannot keep them together"
            )


def _of_noise(structure: Structure) -> Iterator[str]:
    if len(structure.noises) > 1:
        names = " and ".join(f"'{x.name}'" for x in structure.noises)
        yield f"{names} grow at random, and the grid diffuses along one state only"
    for x in structure.noises:
        for event in structure.population.events:
            if not ex.depends(event.when, x):
                continue
            if stays(event) and x not in event.sets:
                yield (
                    f"{event.key} has a 'when' on the random '{x.name}' and leaves the individual there, "
                    "so it would happen without end"
                )
            if any(switch.periodic and not switch.smooth for switch in switches([event.when], {x}.__contains__)):
                yield f"{event.key} has a 'when' on the random '{x.name}' through a table, mod or floor"

"""Which models can be held as counts."""

from __future__ import annotations

from lifehistory import expr as ex
from lifehistory.problem import Problem


def obstacle(problem: Problem) -> str | None:
    """Why individuals born together cannot share one count, or None."""
    if not problem.populations:
        return "the model has no individuals"
    for population in problem.populations:
        for state in population.states:
            if state.noise is not ex.ZERO:
                return f"'{state.name}' grows at random, so individuals born together drift apart"
        born = [value for event in population.events for value in event.newborn]
        if population.inflow is not ex.ZERO:
            born += [state.birth for state in population.states if state.birth is not None]
        if ex.draws(born):
            return "newborns' states are drawn at random, so individuals born together differ"
    return None

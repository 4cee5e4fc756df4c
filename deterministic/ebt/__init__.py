"""The Escalator Boxcar Train: cohorts that follow the characteristics."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lifehistory import expr as ex
from lifehistory.errors import ModelError, Unsuitable, suggest

if TYPE_CHECKING:
    from lifehistory.problem import Problem
    from lifehistory.trajectory import Trajectory

SCHEMES = ("interval", "boundary")
MOST_THRESHOLD_EVENTS = 50  # each is a bit of a float
MOST_DRAWS = 4


def obstacle(problem: Problem) -> str | None:
    """Why the train cannot carry the problem, if it cannot."""
    for population in problem.populations:
        for state in population.states:
            if state.noise is not ex.ZERO:
                return f"'{state.name}' grows at random, so those born together do not stay together"
        if sum(event.trigger == "when" for event in population.events) > MOST_THRESHOLD_EVENTS:
            return f"'{population.name}' has more than {MOST_THRESHOLD_EVENTS} events with 'when'"
        births = [[state.birth or ex.ZERO for state in population.states], *(e.newborn for e in population.events)]
        draws = [*map(ex.draws, births), *(group.draws for group in problem.founders[population.index])]
        if max(map(len, draws)) > MOST_DRAWS:
            return f"the states of '{population.name}' start from over {MOST_DRAWS} random numbers, too many to cover"
    return None


def _boundary_obstacle(problem: Problem) -> str | None:
    """A boundary cohort collects those who arrive between pulses, so they must all arrive in one fixed state."""
    for population in problem.populations:
        hazards = [event for event in population.events if event.trigger == "rate"]
        for event in hazards:
            if not event.dies and (event.to is not None or event.sets):
                return f"{event.key} changes individuals at random times"
        births = {event.newborn for event in hazards if event.offspring is not ex.ZERO}
        if population.inflow is not ex.ZERO:
            births.add(tuple(state.birth or ex.ZERO for state in population.states))
        if len(births) > 1 or any(not ex.leaves(birth) <= problem.parameters.keys() for birth in births):
            return f"the newborns of '{population.name}' are not all alike"
    return None


def solve(
    problem: Problem, tol: float = 1e-3, dt: float | None = None, budget: float | None = None, scheme: str = "interval"
) -> Trajectory:
    """The deterministic limit, refined until its estimated error meets `tol`, or at the fixed step `dt`.

    `scheme="boundary"` is the textbook train, whose cohorts are points.
    """
    if scheme not in SCHEMES:
        raise ModelError(f"The EBT has no scheme '{scheme}'. {suggest(scheme, SCHEMES)}")
    if reason := obstacle(problem):
        raise Unsuitable(reason)
    if scheme == "boundary" and (reason := _boundary_obstacle(problem)):
        raise Unsuitable(f"{reason}, which the scheme 'boundary' cannot follow. The scheme 'interval' can")
    from deterministic.ebt.solving import solve_with

    return solve_with(problem, tol, dt, budget, scheme)

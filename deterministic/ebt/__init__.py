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
            return f"an individual of '{population.name}' starts with more than {MOST_DRAWS} random numbers, too many to integrate over"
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
        raise Unsuitable(f"The method ebt cannot solve this model: {reason}. Try the method pde or ibm.")
    from deterministic.ebt.solving import solve_with

    return solve_with(problem, tol, dt, budget, scheme)

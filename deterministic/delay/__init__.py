"""The delay method: a renewal equation solved from the history of births, or delay equations as they are written."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lifehistory.errors import Unsuitable

if TYPE_CHECKING:
    from lifehistory.problem import Problem
    from lifehistory.trajectory import Trajectory


def obstacle(problem: Problem) -> str | None:
    """Why this method cannot solve the problem, or None if it can."""
    from deterministic.delay.obstacles import obstacles

    return next(obstacles(problem), None)


def solve(problem: Problem, tol: float = 1e-3, dt: float | None = None, budget: float | None = None) -> Trajectory:
    """The deterministic limit, with each stage's duration through time in `extra`."""
    import numpy as np

    from deterministic.delay.solving import solve_equations, solve_renewal

    if reason := obstacle(problem):
        raise Unsuitable(f"The delay method cannot solve this model: {reason}.")
    method = solve_renewal if problem.populations or problem.until == 0 else solve_equations
    with np.errstate(all="ignore"):  # trial steps may overflow; what is kept is checked
        return method(problem, tol, dt, 1.0 if budget is None else budget)

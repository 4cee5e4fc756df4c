"""Finite volumes: the density is carried along the flow and remapped to a grid at every step."""

from __future__ import annotations

from typing import TYPE_CHECKING

from deterministic.pde.obstacles import obstacles
from lifehistory.errors import Unsuitable

if TYPE_CHECKING:
    from lifehistory.problem import Problem
    from lifehistory.trajectory import Trajectory


def obstacle(problem: Problem) -> str | None:
    """Why the grid cannot carry the problem, if it cannot."""
    return next(obstacles(problem), None)


def solve(problem: Problem, tol: float = 1e-3, dt: float | None = None, budget: float | None = None) -> Trajectory:
    """The deterministic limit, refined until its estimated error meets `tol`, or at the fixed step `dt`."""
    if reason := obstacle(problem):
        raise Unsuitable(f"The method pde cannot solve this model: {reason}.")
    from deterministic.pde.solving import solve_with

    return solve_with(problem, tol, dt, budget)

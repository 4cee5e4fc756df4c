"""Finite volumes for the density over one structuring variable."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lifehistory.errors import Unsuitable

if TYPE_CHECKING:
    from lifehistory.problem import Problem
    from lifehistory.trajectory import Trajectory


def obstacle(problem: Problem) -> str | None:
    """Why the grid cannot carry the problem, if it cannot."""
    return "its solver is not part of this build"


def solve(problem: Problem, tol: float = 1e-3, dt: float | None = None, budget: float | None = None) -> Trajectory:
    """The deterministic limit, refined until its estimated error meets `tol`, or at the fixed step `dt`."""
    raise Unsuitable(f"The method pde cannot solve this model: {obstacle(problem)}.")

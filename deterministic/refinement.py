"""Meeting a tolerance by halving a method's resolution until successive solutions agree."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory, largest


def difference(coarse: Trajectory, fine: Trajectory) -> np.ndarray:
    """The largest gap in each column, relative to its largest value. A value that only one of them has counts as 1."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(coarse.values - fine.values) / largest(np.r_[coarse.values, fine.values])
    one_sided = np.isfinite(coarse.values) != np.isfinite(fine.values)
    return np.where(np.isfinite(gaps), gaps, one_sided).max(axis=0)


def refine(
    solve_at: Callable[[int], Trajectory],
    problem: Problem,
    tol: float,
    order: float = 2,
    affordable: Callable[[Trajectory], bool] = lambda trajectory: True,
    most_levels: int = 14,
) -> Trajectory:
    """Solves at levels 0, 1, 2, ..., each twice as fine in every respect, and returns the last with its error.

    `affordable` says, from a solution's statistics, whether the level after it may be tried. Three levels are needed
    to stop early, since the estimate trusts only the rate of convergence that it has seen.
    """
    fine, gaps = solve_at(0), []
    for level in range(1, most_levels + 1):
        coarse, fine = fine, solve_at(level)
        gaps.append(difference(coarse, fine))
        fine.error = estimate(gaps, order)
        if (level > 1 and np.all(fine.error <= tol)) or not affordable(fine):
            break
    fine.statistics["level"] = level
    fine.warnings += shortfalls(problem, fine.error, tol)
    return fine


def estimate(gaps: list[np.ndarray], order: float) -> np.ndarray:
    if len(gaps) == 1:
        return gaps[0]
    # A gap that shrank faster than the order allows did so by luck.
    gap = np.maximum(gaps[-1], gaps[-2] / 2 ** (order + 1))
    with np.errstate(all="ignore"):
        ratio = np.clip(np.nan_to_num(gaps[-2] / gaps[-1], nan=2.0), 1.5, 0.75 * 2**order if order > 1 else 2.0)
    return gap / (ratio - 1)


def shortfalls(problem: Problem, error: np.ndarray | None, tol: float) -> list[str]:
    """A warning for each column that missed the tolerance."""
    return [
        f"'{name}' reached an error of about {reached:.2g} of its largest value, not the {tol:g} asked for. "
        "Shorten the run, try another method, or set --dt yourself."
        for name, reached in zip(problem.columns, () if error is None else error, strict=False)
        if not reached <= tol
    ]

"""The best that can be made of runs that are each twice as fine as the one before, and its error."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deterministic.refinement import difference, estimate
from lifehistory.trajectory import Trajectory

# An extrapolation is never believed to be more than this many times as accurate as the run that it improves.
BEST_GAIN = 8


def best_of(runs: list[Trajectory], order: int, least: np.ndarray | float = 0.0) -> Trajectory:
    """The last run, or Richardson's extrapolation of it if that is seen to converge better.

    `least` is an error that is known by other means. One run alone has an error of 1.
    """
    if len(runs) == 1:
        return replace(runs[0], error=np.ones(len(runs[0].columns)))
    runs = runs[-4:]
    gaps = _gaps(runs)
    if len(gaps) == 3:
        # An error that had been growing may be at its turning point, where two runs agree by chance.
        least = np.maximum(least, np.where(gaps[1] > gaps[0] / 1.5, gaps[1], 0))
    plain = np.maximum(estimate(gaps, order), least)
    if len(runs) > 2 and order == 2:
        better = list(map(_extrapolated, runs, runs[1:]))
        gaps = _gaps(better)
        # One gap shows no rate of convergence, so it is taken at the slowest that the estimate allows for.
        error = estimate(gaps, order) if len(gaps) > 1 else 2 * gaps[0]
        error = np.maximum(error, np.maximum(plain / BEST_GAIN, least))
        if error.max(initial=0) < plain.max(initial=0):
            return replace(better[-1], error=error)
    return replace(runs[-1], error=plain)


def _gaps(runs: list[Trajectory]) -> list[np.ndarray]:
    return list(map(difference, runs, runs[1:]))


def _extrapolated(coarse: Trajectory, fine: Trajectory) -> Trajectory:
    """All columns get the same weights, so what the train conserves stays conserved. No value changes its sign."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = fine.values + (fine.values - coarse.values) / 3
    values = np.where(np.isfinite(values) & (np.sign(values) == np.sign(fine.values)), values, fine.values)
    return replace(fine, values=values, statistics=fine.statistics | {"extrapolated": True})

"""The mean of replicated trajectories, with a band that holds at every time and in every column at once."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

RESAMPLES = 4000
# Fewer replicates have too few patterns of signs to resolve a level below 1%.
FEWEST_RESAMPLED = 12
# Where events are rare, all replicates may be alike by chance, and their spread then says nothing about the noise.
LEAST_SPREAD = 0.2  # of the column's largest
_POINTS_AT_ONCE = 1000


@dataclass(frozen=True)
class Band:
    """Arrays over [time, column]. Where a replicate has no value, the width is infinite."""

    mean: np.ndarray
    spread: np.ndarray
    width: np.ndarray


def mean_where_finite(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """NaN where there is nothing to average."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sum(values, axis=axis, where=finite) / finite.sum(axis=axis))


def rms(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    return np.sqrt(mean_where_finite(np.square(values), axis))


def spread_of(samples: np.ndarray) -> np.ndarray:
    """The standard deviation over the first axis, of the values that there are."""
    count = np.isfinite(samples).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return rms(samples - mean_where_finite(samples, 0), 0) * np.sqrt(count / (count - 1.0))


def simultaneous_band(samples: np.ndarray, level: float, grain: np.ndarray | float = 0.0) -> Band:
    """The true mean of [replicate, time, column] lies outside the band anywhere with probability `level` at most.

    `grain` is the least spread to assume in each column: what one individual is worth there.
    """
    count, mean, spread = len(samples), mean_where_finite(samples, 0), spread_of(samples)
    whole = np.isfinite(samples).all(axis=0)
    width = np.full(mean.shape, math.inf)
    if count > 1 and whole.any():
        least = np.maximum(LEAST_SPREAD * np.max(spread, axis=0, where=whole, initial=0.0), grain)
        least = np.broadcast_to(least, mean.shape)[whole]
        critical = _critical_value(samples[:, whole] - mean[whole], least, level)
        width[whole] = critical * np.maximum(spread[whole], least) / math.sqrt(count)
    return Band(mean, spread, width)


def _critical_value(residuals: np.ndarray, least: np.ndarray, level: float) -> float:
    """The quantile of the largest Student's t, found by flipping the signs of whole replicates at random.

    That keeps the correlation between times and columns. The answer lies between that for one point and Bonferroni's.
    """
    count, points = residuals.shape
    single, bonferroni = (float(-stdtrit(count - 1, level / (2 * tests))) for tests in (1, points))
    if count < FEWEST_RESAMPLED:
        return bonferroni
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (RESAMPLES, count))
    highest = np.zeros(RESAMPLES)
    for first in range(0, points, _POINTS_AT_ONCE):
        part = slice(first, first + _POINTS_AT_ONCE)
        squared_mean = np.square(signs @ residuals[:, part] / count)
        variance = (np.square(residuals[:, part]).sum(axis=0) - count * squared_mean) / (count - 1)
        highest = np.maximum(highest, (squared_mean / np.maximum(variance, least[part] ** 2 + 1e-300)).max(axis=1))
    return float(np.clip(math.sqrt(count * np.quantile(highest, 1 - level)), single, bonferroni))


def noise_bound(samples: np.ndarray, confidence: float = 0.95) -> np.ndarray:
    """For each column, a bound on the root mean square over time of the sampling error of the mean.

    The worst case, at this confidence, is that all times move together, which leaves one Student's t.
    """
    count = len(samples)
    if count < 2:
        return np.full(samples.shape[2], math.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        standard_error = spread_of(samples) / np.sqrt(np.isfinite(samples).sum(axis=0))
    return float(stdtrit(count - 1, (1 + confidence) / 2)) * rms(standard_error, 0)

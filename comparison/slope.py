"""The power of N at which the individuals' error falls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from comparison.bands import mean_where_finite, rms
from comparison.rungs import Rung

# An error like that of a cycle out of phase cannot grow as N falls, and neither can that of a dead population.
SATURATED = 0.1
MOSTLY_ALIVE = 0.25
ROUNDING = 1e-12
BIASED = 1.2  # an error this many times the noise is much raised by bias


@dataclass(frozen=True)
class Fit:
    """error = exp(intercept) * volume ** slope"""

    slope: float
    interval: tuple[float, float]  # 95%
    intercept: float

    def error_at(self, volume: float) -> float:
        return math.exp(self.intercept) * volume**self.slope

    def volume_for(self, error: float) -> float:
        return math.exp((math.log(error) - self.intercept) / self.slope)


def fit_slope(rungs: Sequence[Rung]) -> Fit | None:
    """Fits the rungs whose error is free to fall, and marks them. None if they are at fewer than two volumes."""
    for rung in rungs:
        rung.note = _why_not(rung)
    chosen = [rung for rung in rungs if not rung.note]
    if len({rung.volume for rung in chosen}) < 2:
        return None
    for rung in chosen:
        rung.fitted = True
    squares = [mean_where_finite(np.square(rung.own_deviations), (1, 2)) for rung in chosen]
    return fit_power([rung.volume for rung in chosen], squares)


def _why_not(rung: Rung) -> str:
    if rung.extinction > MOSTLY_ALIVE:
        return "dies out"
    if not rung.error <= SATURATED and not _bias_dominates(rung):
        return "saturated"
    numerical = float(rms(rung.discretisation[rung.solutions.watch.own]))
    if rung.error <= ROUNDING or BIASED * float(rms(rung.noise)) < rung.error <= numerical:
        return "at the numerical error"
    return ""


def _bias_dominates(rung: Rung) -> bool:
    """A large error that is the same in every replicate is no saturation, and must show in the slope."""
    return 0 < float(rms(rung.noise)) < SATURATED / 5


def fit_power(volumes: Sequence[float], squares: Sequence[np.ndarray]) -> Fit:
    """Least squares on logarithms. `squares` has each replicate's mean squared error, for each volume."""
    x, counts = np.log(volumes), np.array([len(one) for one in squares])
    means = np.array([mean_where_finite(one) for one in squares])
    y = np.log(means) / 2
    # Squared errors are skewed, so a few replicates misjudge their own variance. Its relative size is pooled instead.
    freedom = int((counts - 1).sum())
    scatter = sum(np.nansum(np.square(one / mean - 1)) for one, mean in zip(squares, means, strict=True))
    centre = np.average(x, weights=counts)
    leverage = float(np.sum(counts * (x - centre) ** 2))
    slope = float(np.sum(counts * (x - centre) * y)) / leverage
    intercept = float(np.average(y, weights=counts) - slope * centre)
    if not freedom:
        return Fit(slope, (-math.inf, math.inf), intercept)
    # Rungs that stray from the line by more than their own noise widen the interval.
    misfit = np.sum(counts * (y - intercept - slope * x) ** 2) / (len(x) - 2) if len(x) > 2 else 0.0
    half = float(stdtrit(freedom, 0.975)) * math.sqrt(max(scatter / freedom / 4, misfit) / leverage)
    return Fit(slope, (slope - half, slope + half), intercept)

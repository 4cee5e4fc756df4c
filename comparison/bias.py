"""Whether the individuals' mean departs from the limit by more than noise and numerical error can explain."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from comparison.bands import mean_where_finite, noise_bound, rms, simultaneous_band, spread_of
from comparison.rungs import Rung

# For the whole verdict, at most. It covers a test of the top rung and one of the rung that both engines run.
FALSE_ALARMS = 0.01
AGAINST_LIMIT, BETWEEN_ENGINES = 0.5 * FALSE_ALARMS, 0.1 * FALSE_ALARMS
# Numerical errors are estimates, not bounds.
SAFETY = 2.0
# A bias below this share of the margin is never held against a model.
NEGLIGIBLE = 0.01
# A right model has a bias of its own at finite N. It is largest at a kink or at the crest of a cycle that drifts in
# phase, where it reaches this many standard deviations of a single run.
FINITE_SIZE = 0.71
# Replicates that have spread this far have forgotten the limit, so their mean need not follow it afterwards.
SCATTERED = 0.1
# A population does not die out by chance while the limit has this many individuals.
SAFE_NUMBER = 1000
# Nor does it matter that it does if the limit stays below this share of its peak.
GONE = 0.01


@dataclass(frozen=True)
class Test:
    """A mean difference and the most that a right model may show, over [time, column] and relative to the scale."""

    difference: np.ndarray
    allowed: np.ndarray  # infinite where nothing can be concluded

    @property
    def ratio(self) -> np.ndarray:
        return np.nan_to_num(np.abs(self.difference) / self.allowed, nan=0.0)

    @property
    def failed(self) -> bool:
        return bool(self.ratio.max() > 1)

    @property
    def worst(self) -> tuple[int, int]:
        row, column = np.unravel_index(np.argmax(self.ratio), self.difference.shape)
        return int(row), int(column)


@dataclass(frozen=True)
class Closeness:
    """For each column, the bias as a root mean square over time, and what must be added to bound it at 95%."""

    bias: np.ndarray
    noise: np.ndarray
    discretisation: np.ndarray

    @property
    def bound(self) -> np.ndarray:
        return self.bias + self.noise + self.discretisation


def closeness(rung: Rung) -> Closeness:
    deviations = rung.deviations
    # A column that the limit leaves empty has nothing to be biased from; one that only individuals leave empty has.
    unknown = np.where(np.isfinite(rung.solutions.limit.values).any(axis=0), math.inf, 0.0)
    bias, noise = rms(mean_where_finite(deviations, 0), 0), noise_bound(deviations)
    return Closeness(
        np.where(np.isnan(bias), unknown, bias), np.where(np.isnan(noise), unknown, noise), rung.discretisation
    )


def against_limit(rung: Rung, below: Rung | None) -> Test:
    """Tests the top rung. The one below it shows how much of a bias may be owed to finite size."""
    band = simultaneous_band(rung.deviations, AGAINST_LIMIT, _grain(rung))
    finite_size = FINITE_SIZE * np.nan_to_num(band.spread)
    if below is not None and below.replicates > 1:
        # Such a bias falls at least as fast as the noise does.
        lower = below.deviations
        there = np.abs(mean_where_finite(lower, 0)) + spread_of(lower) / math.sqrt(below.replicates)
        followed = slice(0, rows_followed(below))
        finite_size[followed] = np.fmin(finite_size, there * math.sqrt(below.volume / rung.volume))[followed]
    # Each individual crowds itself, which can suppress a rare event in every replicate and so leave no spread at all.
    finite_size += 1 / rung.individuals if rung.individuals else 0.0
    allowed = band.width + finite_size + SAFETY * rung.discretisation + NEGLIGIBLE * rung.margin
    allowed[rows_followed(rung) :] = math.inf
    allowed[:, _unseen(rung)] = math.inf
    return Test(band.mean, allowed)


def between_engines(one: Rung, other: Rung) -> Test:
    """Tests two engines at one volume, where they are the same process and so share any bias of finite size."""
    count = min(one.replicates, other.replicates)
    with np.errstate(invalid="ignore"):
        differences = (one.values[:count] - other.values[:count]) / one.solutions.scale
    band = simultaneous_band(differences, BETWEEN_ENGINES, _grain(one))
    return Test(band.mean, band.width + SAFETY * (one.step_error + other.step_error) + NEGLIGIBLE * one.margin)


def rows_followed(rung: Rung) -> int:
    """The rows before chance has scattered the replicates or killed a population."""
    times, numbers = rung.solutions.limit.times, rung.volume * rung.solutions.head_counts
    wide = rms(spread_of(rung.own_deviations), 1) > SCATTERED
    # One wide row alone is a jump of the limit, which replicates make a little earlier or later.
    ends = [len(times), *np.flatnonzero(wide[:-1] & wide[1:])[:1]]
    extinct_at = rung.extinct_at
    for replicate, population in np.argwhere(np.isfinite(extinct_at)):
        row = int(np.searchsorted(times, extinct_at[replicate, population]))
        number = numbers[:, population]
        if number[max(row - 1, 0) : row + 1].min() < SAFE_NUMBER and number[row:].max(initial=0) > GONE * number.max():
            ends.append(row)
    return int(min(ends))


def _grain(rung: Rung) -> np.ndarray:
    """What one individual or one event is worth, in the columns that count them."""
    counted = np.isin(rung.solutions.watch.kinds, ("number", "flow"))
    return counted / (rung.volume * rung.solutions.scale)


def _unseen(rung: Rung) -> np.ndarray:
    """Columns that no replicate has moved from zero. What they measure may just be rare; the flows tell if it is."""
    return ~np.nan_to_num(rung.values).any(axis=(0, 1)) & (_grain(rung) == 0)

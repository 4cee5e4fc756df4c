"""How far the individuals' distribution over age or a state lies from the limit's."""

from __future__ import annotations

import math

import numpy as np

from lifehistory.distribution import Distribution, common_edges

TIMES = 8
ROUNDING = 1e-7  # histograms are kept in single precision


def wasserstein(sample: Distribution, limit: Distribution) -> float:
    """The mean distance that an individual must be moved to turn one into the other, in the variable's own unit.

    It is averaged over a few times after the start, each weighted by the limit's number. NaN if nobody is there.
    """
    _, mine, theirs = np.intersect1d(sample.times, limit.times, return_indices=True)
    chosen = slice(None, 0, -max(1, len(mine) // TIMES))
    total = weight = 0.0
    for a, b in zip(mine[chosen], theirs[chosen], strict=True):
        pair = [snapshot(sample, a), snapshot(limit, b)]
        edges = common_edges(pair)
        counted, expected = (one.cumulative(0, edges) for one in pair)
        if counted[-1] > 0 and expected[-1] > 0:
            apart = np.abs(counted * (expected[-1] / counted[-1]) - expected)
            total += float(apart.sum(where=apart > ROUNDING * expected[-1]) * (edges[1] - edges[0]))
            weight += float(expected[-1])
    return total / weight if weight else math.nan


def snapshot(distribution: Distribution, k: int) -> Distribution:
    row = slice(k, k + 1)
    return Distribution(
        distribution.times[row], distribution.start[row], distribution.width[row], distribution.mass[row]
    )

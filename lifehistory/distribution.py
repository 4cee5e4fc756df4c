"""A population's distribution over one variable through time.

Bins are a power of two wide and aligned at zero. So any two histograms, of any method or replicate, can be brought
to the same bins exactly, though nobody knew the range beforehand.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifehistory.native import jit

BINS = 128
_TAIL = 1e-5  # the share of a density that may be folded into the end bins, so that its tails do not set the range


@dataclass(frozen=True)
class Distribution:
    """At `times[k]`, `mass[k, b]` individuals per volume lie in the bin that starts at `start[k] + b * width[k]`."""

    times: np.ndarray
    start: np.ndarray
    width: np.ndarray
    mass: np.ndarray

    def edges(self, k: int) -> np.ndarray:
        return self.start[k] + self.width[k] * np.arange(BINS + 1)

    def cumulative(self, k: int, x: np.ndarray) -> np.ndarray:
        """Individuals per volume below each x, at one time."""
        return np.interp(x, self.edges(k), np.r_[0.0, np.cumsum(self.mass[k], dtype=float)])

    def binned(self, edges: np.ndarray) -> np.ndarray:
        """Individuals per volume in other bins, as [time, bin]."""
        rows = [np.diff(self.cumulative(k, edges)) for k in range(len(self.times))]
        return np.array(rows).reshape(len(self.times), len(edges) - 1)


def common_edges(distributions: Sequence[Distribution], k: int | None = None, most: int = BINS) -> np.ndarray:
    """At most `most` bins that cover them all, at one time or at every time, and split none of their own bins."""
    low, high, width = math.inf, -math.inf, 0.0
    for one in distributions:
        for row in range(len(one.times)) if k is None else range(k, min(k + 1, len(one.times))):
            used = np.flatnonzero(one.mass[row])
            if len(used):
                edges = one.edges(row)
                low, high, width = min(low, edges[used[0]]), max(high, edges[used[-1] + 1]), max(width, one.width[row])
    if not width:
        return np.array([0.0, 1.0])
    while math.ceil(high / width) - math.floor(low / width) > max(most, 2):
        width *= 2
    return width * np.arange(math.floor(low / width), math.ceil(high / width) + 1)


def histogram_of_points(x: np.ndarray, mass: np.ndarray, out: np.ndarray) -> tuple[float, float]:
    """What `histogram` gives for points with one mass, in a fifth of the time when they are many."""
    if len(x) < 4096 or not np.isfinite(ends := np.array([x.min(), x.max()])).all():
        return histogram(x, x, mass, out)
    start, width = histogram(ends, ends, mass, out)
    _count(x, start, width, out)
    out *= mass[0]
    return start, width


@jit
def _count(x: np.ndarray, start: float, width: float, out: np.ndarray) -> None:
    density = 1 / width
    for b in range(BINS):
        out[b] = 0.0
    for i in range(len(x)):
        place: Any = np.int32((x[i] - start) * density)
        out[np.uint32(min(place, BINS - 1))] += 1.0


@jit
def histogram(lo: np.ndarray, hi: np.ndarray, mass: np.ndarray, out: np.ndarray) -> tuple[float, float]:
    """Fills `out`, and returns its start and bin width. `mass` has an entry for each column, or one for all."""
    stride, least, most = 1 if len(mass) > 1 else 0, math.inf, -math.inf
    for i in range(len(lo)):
        if mass[i * stride] > 0 and math.isfinite(lo[i] + hi[i]):
            least, most = min(least, lo[i], hi[i]), max(most, lo[i], hi[i])
    if least > most:
        return 0.0, 1.0
    start, width = 0.0, math.inf
    while True:
        span = max(most - least, 1e-3 * abs(most), 1e-200) if most or least else 1e-3
        finer = 2.0 ** np.ceil(math.log2(span / (BINS - 1)))
        if finer >= width:
            return start, width
        start, width = np.floor(least / finer) * finer, finer
        total = _deposit(lo, hi, mass, start, width, out)
        if not stride:
            return start, width
        below = 0.0
        for b in range(BINS):
            least = start + b * width if below <= _TAIL * total else least
            most = start + (b + 1) * width if below < (1 - _TAIL) * total else most
            below += out[b]


@jit
def _deposit(lo: np.ndarray, hi: np.ndarray, mass: np.ndarray, start: float, width: float, out: np.ndarray) -> float:
    stride, total, density = 1 if len(mass) > 1 else 0, 0.0, 1 / width
    for b in range(BINS):
        out[b] = 0.0
    for i in range(len(lo)):
        weight = mass[i * stride]
        if not (weight > 0 and math.isfinite(lo[i] + hi[i])):
            continue
        total += weight
        left, right = (min(lo[i], hi[i]) - start) * density, (max(lo[i], hi[i]) - start) * density
        first, last = int(min(max(left, 0.0), BINS - 1.0)), int(min(max(right, 0.0), BINS - 1.0))
        if first == last:
            out[first] += weight
            continue
        for b in range(first, last + 1):
            out[b] += weight * ((right if b == last else b + 1) - (left if b == first else b)) / (right - left)
    return total

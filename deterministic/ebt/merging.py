"""Joins cohorts that the resolution cannot tell apart, so that their number does not grow with the length of the run.

Each variable that matters is divided into cells: `resolution` across its range and as many again to a factor of e.
Cohorts join if they share a cell, lie on the same side of every threshold, and together hold about a `resolution`th
of their stage at most. The result has their mass, mean and variance, and stays within their extremes. The error is
second order in 1 / `resolution`, which is refined with the step, so the error estimate includes it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Shares of a stage. Below the first a cohort gets coarse cells; below the second it is dropped.
FAINT, GONE = 1e-12, 1e-40
SMALLEST_SCALE = 1e-7  # of a variable's range
# Variables that no rate reads are kept just well enough to draw their distribution.
IDLE_CELLS = 12


@dataclass(frozen=True)
class Cohorts:
    """`a` and `b` are the ends, by variable and cohort."""

    mass: np.ndarray
    stage: np.ndarray
    spent: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def __len__(self) -> int:
        return len(self.mass)

    def take(self, index: np.ndarray) -> Cohorts:
        return Cohorts(self.mass[index], self.stage[index], self.spent[index], self.a[:, index], self.b[:, index])

    @staticmethod
    def join(parts: list[Cohorts]) -> Cohorts:
        fields = zip(*((part.mass, part.stage, part.spent, part.a, part.b) for part in parts), strict=True)
        return Cohorts(*(np.concatenate(field, axis=-1) for field in fields))


def merge(cohorts: Cohorts, region: np.ndarray, live: list[list[int]], resolution: float, coarseness: float) -> Cohorts:
    """`region` tells the sides of the thresholds apart, and `live` lists by stage the variables that matter.

    `coarseness` widens every cell.
    """
    cells = resolution / coarseness, IDLE_CELLS / coarseness
    if len(live) == 1:
        return _merge_stage(cohorts, region, live[0], *cells)
    members = [np.flatnonzero(cohorts.stage == stage) for stage in range(len(live))]
    return Cohorts.join([_merge_stage(cohorts.take(m), region[m], live[k], *cells) for k, m in enumerate(members)])


def _merge_stage(
    cohorts: Cohorts, region: np.ndarray, live: list[int], resolution: float, idle_cells: float
) -> Cohorts:
    if len(cohorts) < 2:
        return cohorts
    share = cohorts.mass / cohorts.mass.sum()
    if share.min() < GONE:
        kept = np.flatnonzero(share >= GONE)
        cohorts, region, share = cohorts.take(kept), region[kept], share[kept]
    centre = (cohorts.a + cohorts.b) / 2
    lo, hi = centre.min(axis=1), centre.max(axis=1)
    extent = np.maximum(hi - lo, 1e-3 * np.maximum(np.abs(lo), np.abs(hi))) + 1e-300
    faint = share < FAINT
    fineness = np.where(faint, np.sqrt(resolution), resolution)
    cell = region + np.pi * cohorts.spent + np.e * faint
    for j, values in enumerate(centre):
        place = (values - lo[j]) / extent[j]
        if j in live:
            place = fineness * (place + np.arcsinh(values / (SMALLEST_SCALE * extent[j])))
        else:
            place *= idle_cells
        cell += np.floor(place) * np.log(j + 2.5) ** 0.5
    order = np.lexsort((centre[live[0] if live else 0], cell))
    cell, share, centre = cell[order], share[order], centre[:, order]
    quantile = np.floor(resolution * (np.cumsum(share) - share / 2))
    apart = (np.abs(np.diff(centre)) > 1e-10 * extent[:, None]).any(axis=0)
    first = np.flatnonzero(np.r_[True, (cell[1:] != cell[:-1]) | (apart & (quantile[1:] != quantile[:-1]))])
    return _pool(cohorts.take(order), centre, first, extent)


def _pool(cohorts: Cohorts, centre: np.ndarray, first: np.ndarray, extent: np.ndarray) -> Cohorts:
    """Joins each run of cohorts that starts at an index in `first`."""
    sizes = np.diff(first, append=len(cohorts))
    pooled = cohorts.take(first)
    joined = np.flatnonzero(sizes > 1)
    if not len(joined):
        return pooled
    members = np.flatnonzero(np.repeat(sizes > 1, sizes))
    cohorts, centre, sizes = cohorts.take(members), centre[:, members], sizes[joined]
    first = np.cumsum(sizes) - sizes
    mass = np.add.reduceat(cohorts.mass, first)
    weight = cohorts.mass / np.repeat(mass, sizes)
    lo = np.minimum.reduceat(np.minimum(cohorts.a, cohorts.b), first, axis=1)
    hi = np.maximum.reduceat(np.maximum(cohorts.a, cohorts.b), first, axis=1)
    mean = np.clip(np.add.reduceat(weight * centre, first, axis=1), lo, hi)
    offset, half = centre - np.repeat(mean, sizes, axis=1), (cohorts.a - cohorts.b) / 2
    reach = np.sqrt(np.add.reduceat(weight * (3 * offset**2 + half**2), first, axis=1))
    # Each variable runs with the one that is most spread out, or against it.
    leader = np.repeat(np.argmax(reach / extent[:, None], axis=0), sizes), np.arange(len(cohorts))
    covariance = np.add.reduceat(weight * (3 * offset * offset[leader] + half * half[leader]), first, axis=1)
    reach = np.copysign(np.minimum(reach, np.minimum(mean - lo, hi - mean)), covariance)
    pooled.mass[joined] = mass
    pooled.a[:, joined], pooled.b[:, joined] = np.clip(mean + reach, lo, hi), np.clip(mean - reach, lo, hi)
    return pooled

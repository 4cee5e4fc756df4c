"""Joins cohorts that have become nearly alike, so that the cost of a step stays level however long the run.

Cohorts join when their middles share a cell of a grid. The new one keeps their count, mean and variance, so the
error is of the second order in the grid's grain, which shrinks with the step.
"""

from __future__ import annotations

import numpy as np

from ibm.counts import layout as at

LARGEST_SHARE = 4.0  # of its stage that a joined cohort may hold, in grains: a pile keeps its shape
MOST_CLASSES = 512
DUST = 1e-18  # of its stage, below which an expected count is dropped
_STAGE_AGE = 1  # its place among the variables
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def merge(counts: np.ndarray, ends: np.ndarray, live: np.ndarray, grain: float, portray: bool) -> np.ndarray:
    """Joins the cohorts of one stage. `ends` is [variable, end, cohort]; gives the counts above the ends' rows.

    Only `live` variables affect the run. If `portray`, the rest are kept apart coarsely, for the distributions.
    """
    middle, half = 0.5 * (ends[:, 1] + ends[:, 0]), 0.5 * (ends[:, 1] - ends[:, 0])
    least, most = ends.min(axis=(1, 2)), ends.max(axis=(1, 2))
    largest = np.maximum(np.abs(least), np.abs(most))
    span = np.maximum(most - least, 1e-9 * largest)
    key = np.zeros(len(counts), dtype=np.uint64)
    for v in np.flatnonzero((live | portray) & (span > 0)):
        small, fineness = (1e-9 * largest[v], grain) if live[v] else (0.1 * largest[v], grain**0.5)
        classes = _classes(middle[v], half[v], small) if live[v] else []
        for part in classes or _cell(middle[v], half[v], span[v], small, fineness):
            key = (key ^ (key >> np.uint64(29)) ^ part.astype(np.int64).view(np.uint64)) * _SCRAMBLE
    order = np.lexsort((middle[np.argmax(live & (span > 0))], key))
    counts, key = counts[order], key[order]
    opens = np.concatenate([[True], key[1:] != key[:-1]])
    if live.any():
        opens = _capped(opens, counts / (LARGEST_SHARE * grain * counts.sum()))
    first = np.flatnonzero(opens)
    scale = np.where(live, 1, 1e-6) / np.where(span > 0, span, 1)
    return _joined(counts, middle[:, order], half[:, order], ends[:, :, order], first, scale)


def _classes(middle: np.ndarray, half: np.ndarray, small: float) -> list[np.ndarray]:
    """The values of a variable that has only a few, as a counter or a year class has: no member lies between them."""
    values = np.rint(middle / small)
    return [values] if np.abs(half).max() < small and len(np.unique(values)) <= MOST_CLASSES else []


def _cell(middle: np.ndarray, half: np.ndarray, span: float, small: float, grain: float) -> list[np.ndarray]:
    """Cells are a `grain` of the span or of the value, whichever is less, and larger for cohorts that are wide."""
    place = middle / span + np.arcsinh(middle / small)
    width = np.abs(half) * (1 / span + 1 / np.hypot(middle, small))
    octave = np.floor(np.log2(np.clip(width / grain, 1, 1e18)) + 1e-6)
    return [octave, np.floor(place / (grain * 2**octave) + 2**-0.5)]


def _capped(opens: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Divides each group so that its parts have a load of at most 1, or only one member."""
    after = np.cumsum(loads)
    before = after - loads
    start = np.maximum.accumulate(np.where(opens, before, 0))
    lo, hi = np.floor(before - start + 1e-9), np.floor(after - start + 1e-9)
    return opens | (lo != hi) | np.roll(lo != hi, 1)


def _joined(
    counts: np.ndarray, middle: np.ndarray, half: np.ndarray, ends: np.ndarray, first: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    members = np.diff(first, append=len(counts))
    total = np.add.reduceat(counts, first)
    share = counts / np.repeat(total, members)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(share * values, first, axis=1)

    least, most = np.minimum.reduceat(ends.min(axis=1), first, 1), np.maximum.reduceat(ends.max(axis=1), first, 1)
    centre = np.clip(mean(middle), least, most)
    offset = middle - np.repeat(centre, members, axis=1)
    reach = np.sqrt(mean(3 * offset**2 + half**2))
    # The line runs along the variable that differs most, and each of the others rises or falls with that one.
    lead = np.repeat(np.argmax(reach * scale[:, None], axis=0), members), np.arange(len(counts))
    falls = mean(3 * offset * offset[lead] + half * half[lead]) < 0
    reach = np.where(falls, -1, 1) * np.minimum(reach, np.minimum(centre - least, most - centre))
    joined = np.clip(np.stack([centre - reach, centre + reach], axis=1), least[:, None], most[:, None])
    return np.vstack([total, np.where(members > 1, joined, ends[:, :, first]).reshape(-1, len(first))])


def merge_block(
    block: np.ndarray, size: int, live: np.ndarray, grain: float, pace: float, portray: bool, whole: bool
) -> int:
    """Merges a block between steps, stage by stage, and gives its new size. `live` is [stage, variable].

    A stage that lasts long, for a population that turns over at this `pace`, holds more history and gets a finer grain.
    """
    rows = (at.STATES + at.ROWS_PER_VARIABLE * np.arange(live.shape[1])[:, None] + np.arange(2)).ravel().astype(int)
    counts, stages, ends = block[at.COUNT, :size].copy(), block[at.STAGE, :size].copy(), block[rows, :size]
    size = 0
    for stage in range(len(live)):
        here = stages == stage
        if not whole:
            here &= counts > DUST * counts[here].sum()
        if here.any():
            lines = ends[:, here].reshape(len(rows) // 2, 2, -1)
            stay = np.average(lines[_STAGE_AGE].mean(axis=0), weights=counts[here])
            merged = merge(counts[here], lines, live[stage], grain / max(1, pace * stay) ** 0.5, portray)
            new = slice(size, size := size + merged.shape[1])
            block[at.COUNT, new] = block[at.LEFT, new] = merged[0]
            block[at.STAGE, new] = stage
            block[rows, new] = block[rows + at.AFTER, new] = merged[1:]
    return size

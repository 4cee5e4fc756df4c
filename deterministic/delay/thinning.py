"""Joins neighbouring columns of the distant past, so that the history does not grow with the length of the run.

The error is second order in `coarseness`, which is refined with the step, so the error estimate includes it.
"""

from __future__ import annotations

import numpy as np

from deterministic.delay.layout import KEPT, OFFSETS, STAGE

_PASSES = 4
_SLIVER = 1e-5  # of the mass of its neighbour
_STAGE_AGE = 1


def thinned(columns: np.ndarray, readings: np.ndarray, settled: np.ndarray, coarseness: float) -> np.ndarray:
    """`readings` has the clocks by stage and variable. `settled` has, by stage, the least age and stage age to join."""
    ends = columns[OFFSETS:].reshape(-1, 2, columns.shape[1])
    reversed_ = ends[_STAGE_AGE, 0] < ends[_STAGE_AGE, 1]
    columns = np.r_[columns[:OFFSETS], np.where(reversed_, ends[:, ::-1], ends).reshape(-1, columns.shape[1])]
    columns = columns[:, np.lexsort((-columns[OFFSETS + 2 * _STAGE_AGE], columns[STAGE]))]
    columns = _without_slivers(columns)
    for turn in range(_PASSES):
        older = np.flatnonzero(_joinable(columns, readings, settled, coarseness))
        older = older[older % 2 == turn % 2]
        columns[KEPT, older] += columns[KEPT, older + 1]
        columns[OFFSETS + 1 :: 2, older] = columns[OFFSETS + 1 :: 2, older + 1]
        columns = np.delete(columns, older + 1, axis=1)
    return columns


def _without_slivers(columns: np.ndarray) -> np.ndarray:
    """A cut made by rounding leaves a sliver, which would keep its neighbours apart. It goes to one that it touches."""
    for side in (1, -1):
        host = np.roll(columns, side, axis=1)
        early, late = host[OFFSETS::2], host[OFFSETS + 1 :: 2]
        reach = np.abs(late - early) + 1e-5 * np.abs(early)
        near = (np.abs(columns[OFFSETS::2] - (early + late) / 2) <= reach).all(axis=0)
        slivers = np.flatnonzero(near & (host[STAGE] == columns[STAGE]) & (columns[KEPT] < _SLIVER * host[KEPT]))
        slivers = slivers[~np.isin((slivers - side) % len(near), slivers)]
        columns[KEPT, (slivers - side) % len(near)] += columns[KEPT, slivers]
        columns = np.delete(columns, slivers, axis=1)
    return columns


def _joinable(columns: np.ndarray, readings: np.ndarray, settled: np.ndarray, coarseness: float) -> np.ndarray:
    """Whether each column and the next are nearly one even stretch, and a short one beside their time in the stage."""
    stage, mass = columns[STAGE].astype(int), columns[KEPT]
    early, late = (columns[OFFSETS + end :: 2] + readings[stage].T for end in range(2))
    both, width = mass[:-1] + mass[1:], late[:, 1:] - early[:, :-1]
    joint = early[:, :-1] + mass[:-1] / both * width
    moved = np.maximum(np.abs(late[:, :-1] - joint), np.abs(early[:, 1:] - joint))
    # A state that a threshold has fixed still differs a little between columns.
    slack = np.r_[np.zeros((2, len(both))), coarseness / 10 * np.abs(joint[2:])]
    shift = (moved / (np.abs(width) + slack + 1e-300)).max(axis=0)
    youngest = np.minimum(early[:2, :-1], late[:2, 1:])
    return np.asarray(
        (stage[:-1] == stage[1:])
        & (youngest >= settled[stage[1:]].T).all(axis=0)
        & (-width[_STAGE_AGE] <= coarseness * youngest[_STAGE_AGE])
        & (shift <= min(coarseness, 0.1))
        & (shift * both <= coarseness**2 / 8 * np.bincount(stage, mass)[stage[1:]])
    )

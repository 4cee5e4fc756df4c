"""The shape of a piece: cutting it, keeping its density positive, and finding it from moments."""

from __future__ import annotations

import math

import numpy as np

from deterministic.pde.layout import NODE, REACH, Rows
from lifehistory.compiling import inner

_ROOT3 = math.sqrt(3)


@inner
def along(first: float, second: float, share: float) -> float:
    """The value at a share of the way along a piece, from those at its nodes."""
    return first + (second - first) * (share * _ROOT3 - REACH)


@inner
def copy(block: np.ndarray, source: int, target: int, rows: int) -> None:
    for row in range(rows):
        block[row, target] = block[row, source]


@inner
def narrow(block: np.ndarray, i: int, first: int, last: int, low: float, high: float) -> None:
    """Moves the nodes of the pairs from `first` to `last` to those of a part of the piece."""
    inset = NODE * (high - low)
    for row in range(first, last, 2):
        a, b = block[row, i], block[row + 1, i]
        block[row, i], block[row + 1, i] = along(a, b, low + inset), along(a, b, high - inset)


@inner
def weigh(block: np.ndarray, row: int, i: int, mass: float, tilt: float) -> None:
    """`tilt` is -1 for a density that falls to zero at the far end, and 1 for one that rises from zero."""
    block[row, i], block[row + 1, i] = mass * (1 - tilt / _ROOT3) / 2, mass * (1 + tilt / _ROOT3) / 2


@inner
def limit(block: np.ndarray, i: int, rows: Rows) -> None:
    """Shortens a piece whose density would be negative at one end, keeping its mass and its centre."""
    first, second = block[rows.weight, i], block[rows.weight + 1, i]
    if _ROOT3 * abs(second - first) > (1 + 1e-9) * (first + second):
        length = (3 - _ROOT3 * abs(second - first) / (first + second)) / 2
        low = 1 - length if second > first else 0.0
        narrow(block, i, rows.left, rows.end, low, low + length)
        weigh(block, rows.weight, i, first + second, 1.0 if second > first else -1.0)


@inner
def shape(mean: float, variance: float, least: float, most: float) -> tuple[float, float, float]:
    """The two nodes and the tilt of a linear density with that mean, within the bounds, and as near that variance
    as it can be. It is exact for a point, for a step and for any linear density."""
    mean = min(max(mean, least), most)
    room, half = min(mean - least, most - mean), math.sqrt(3 * max(variance, 0.0))
    if min(half, room) <= 1e-13 * abs(mean):
        return mean, mean, 0.0
    if half <= room:
        return mean - half / _ROOT3, mean + half / _ROOT3, 0.0
    length = min(3 * room - math.sqrt(max(3 * room * room - 6 * variance, 0.0)), most - least)
    tilt = 6 * room / length - 3
    low, tilt = (least, tilt) if mean - least <= most - mean else (most - length, -tilt)
    return low + NODE * length, low + (1 - NODE) * length, tilt

"""A cell's contents as one piece, or two, from its moments.

It keeps its mass and its centre, stays within the bounds of what it was given, and keeps as much of its variances and
covariances as a positive linear density can.
"""

from __future__ import annotations

import math

import numpy as np

from deterministic.pde.layout import Rows
from deterministic.pde.pieces import along, shape, weigh
from lifehistory.compiling import inner

# A cell's sums are these two, and then for each variable the next five and its products with every variable.
MASS, SOURCE, VARIABLES = range(3)
ORIGIN, SUM, LEAST, MOST, WIDTH, PRODUCTS = range(6)

UNEXPLAINED = 0.02  # the share of a variable's variance that must be left over for a cell to count as an area


@inner
def _covariance(sums: np.ndarray, c: int, count: int, j: int, k: int) -> float:
    first, second = VARIABLES + j * (PRODUCTS + count), VARIABLES + k * (PRODUCTS + count)
    mass = sums[c, MASS]
    return float(sums[c, first + PRODUCTS + k] - sums[c, first + SUM] / mass * sums[c, second + SUM]) / mass


@inner
def _extent(sums: np.ndarray, c: int, count: int, j: int, filled: bool) -> tuple[float, float, float, float]:
    """A variable's mean, variance and bounds. If `filled`, the variance is no less than the bounds have room for."""
    base = VARIABLES + j * (PRODUCTS + count)
    least, most = sums[c, base + LEAST], sums[c, base + MOST]
    mean = min(max(sums[c, base + ORIGIN] + sums[c, base + SUM] / sums[c, MASS], least), most)
    room = min(mean - least, most - mean) if filled else 0.0
    return mean, max(_covariance(sums, c, count, j, j), room * room / 3), least, most


@inner
def _axes(sums: np.ndarray, c: int, count: int, noisy: int) -> tuple[int, int]:
    """The cell's widest variable, or its noisy one; and the one that this explains least, or -1 for a line."""
    axis, second, widest, most_left = 0, -1, -1.0, UNEXPLAINED**2
    for j in range(count if count > 1 else 0):
        spread = _covariance(sums, c, count, j, j) / sums[c, VARIABLES + j * (PRODUCTS + count) + WIDTH] ** 2
        if spread * (1e6 if j == noisy else 1.0) > widest:
            axis, widest = j, spread * (1e6 if j == noisy else 1.0)
    for j in range(count if widest > 0 else 0):
        variance = _covariance(sums, c, count, j, j)
        left = variance - _covariance(sums, c, count, j, axis) ** 2 / _covariance(sums, c, count, axis, axis)
        spread = left / sums[c, VARIABLES + j * (PRODUCTS + count) + WIDTH] ** 2
        if left > UNEXPLAINED * variance and spread > most_left:
            second, most_left = j, spread
    return axis, second


@inner
def _within(slope: float, mean: float, least: float, most: float, near: float, far: float) -> float:
    for end in (along(near, far, 0.0), along(near, far, 1.0)):
        if not least <= mean + slope * end <= most:
            slope = ((most if slope * end > 0 else least) - mean) / end
    return slope


@inner
def rebuild(sums: np.ndarray, c: int, cells: np.ndarray, i: int, rows: Rows, ages: int, noisy: int) -> int:
    """Lays the cell's mass along one variable, with the others as linear fields. Returns the number of pieces.

    A cell that fills an area becomes two, which cross like the diagonals of a box. Its ages are then spread over their
    bounds: nothing flows along them to make up for variance that is lost, and they would shrink into lumps.
    """
    count, mass = (rows.draw - rows.place) // 2, sums[c, MASS]
    if not count:
        weigh(cells, rows.weight, i, mass, 0.0)
        return 1
    axis, second = _axes(sums, c, count, noisy)
    centre, variance, least, most = _extent(sums, c, count, axis, second >= 0 and axis < ages)
    a, b, tilt = shape(centre, variance, least, most)
    near, far, rising = a - centre, b - centre, 1.0
    variance = -near * far
    if second >= 0 and variance > 0:
        other = _extent(sums, c, count, second, second < ages)[1]
        rising = min(max(0.5 + 0.5 * _covariance(sums, c, count, second, axis) / math.sqrt(variance * other), 0.0), 1.0)
    pieces = 2 if 0 < rising < 1 else 1
    for piece in range(pieces):
        share = 1.0 if pieces == 1 else 1 - rising if piece else rising
        weigh(cells, rows.weight, i + piece, mass * share, tilt)
        for j in range(count):
            mean, own, least, most = _extent(sums, c, count, j, j < ages)
            slope = _covariance(sums, c, count, j, axis) / variance if variance > 0 else 0.0
            if pieces == 2:
                shared = _covariance(sums, c, count, j, second) - slope * _covariance(sums, c, count, axis, second)
                turn = math.sqrt(max(own / variance - slope * slope, 0.0) * (1 - share) / share)
                slope += turn if (shared >= 0 or j == second) == (piece == 0) else -turn
            slope = _within(slope, mean, least, most, near, far)
            cells[rows.place + 2 * j, i + piece] = a if j == axis else mean + slope * near
            cells[rows.place + 2 * j + 1, i + piece] = b if j == axis else mean + slope * far
    return pieces

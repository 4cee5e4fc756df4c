"""The second half of a step: pieces are cut at the grid's edges, summed in its cells, and each cell is made one piece.

A cell keeps its mass, its centre and the bounds of what it was given, and as much of its variance as a positive linear
density can. Only cells that hold somebody are stored.
"""

from __future__ import annotations

import math

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.layout import NODE, Rows
from deterministic.pde.pieces import along, limit, shape, weigh
from lifehistory.compiling import entry, inner

# A cell's sums are these two, and then for each variable the next six and its products with every variable.
MASS, SOURCE, VARIABLES = range(3)
ORIGIN, SUM, LEAST, MOST, WIDTH, PRODUCTS = range(6)
# What is known of each variable of the piece that is being cut.
START, RISE, CELL, EXIT, WALK_SIZE = range(5)

POINT_CELLS = 64  # points, and the values of a discrete state, are kept apart on a grid so much finer
TAIL = 1e-11  # except in so thin a tail, as a share of a full cell
PACKET = 16  # a piece that would overfill a cell so many times belongs to a narrow packet
UNEXPLAINED = 0.02  # the share of a variable's variance that must be left over for a cell to count as an area
_ROUNDING = 1e-9  # the share of a piece that may hang over an edge
_MIX = np.int64(0x2545F4914F6CDD1D)


@inner
def _mixed(key: int, value: float) -> int:
    key = (key + np.int64(value) + 1) * _MIX
    return int(key ^ (key >> 29))


@inner
def _locate(edges: np.ndarray, stage: int, j: int, size: int, x: float, guess: int) -> int:
    low, high = max(min(guess, size - 1) - 1, 0), min(guess + 2, size)
    low, high = low if edges[stage, j, low] <= x else 0, high if x < edges[stage, j, high] else size
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[stage, j, middle] <= x else (low, middle)
    return low


@inner
def _add(sums: np.ndarray, c: int, walk: np.ndarray, low: float, high: float, a: float, b: float) -> None:
    """Adds the part of a piece between two shares, with weights a and b at that part's own nodes."""
    size, near, far = PRODUCTS + len(walk), low + NODE * (high - low), high - NODE * (high - low)
    first, second = a * near + b * far, a * near * near + b * far * far
    sums[c, MASS] += a + b
    for j in range(len(walk)):
        base, start, rise = VARIABLES + j * size, walk[j, START], walk[j, RISE]
        sums[c, base + LEAST] = min(sums[c, base + LEAST], start + rise * low, start + rise * high)
        sums[c, base + MOST] = max(sums[c, base + MOST], start + rise * low, start + rise * high)
        start -= sums[c, base + ORIGIN]
        moment, next_moment = (a + b) * start + first * rise, first * start + second * rise
        sums[c, base + SUM] += moment
        for k in range(len(walk)):
            offset = walk[k, START] - sums[c, VARIABLES + k * size + ORIGIN]
            sums[c, base + PRODUCTS + k] += moment * offset + next_moment * walk[k, RISE]


@inner
def _covariance(sums: np.ndarray, c: int, count: int, j: int, k: int) -> float:
    first, second = VARIABLES + j * (PRODUCTS + count), VARIABLES + k * (PRODUCTS + count)
    mass = sums[c, MASS]
    return float(sums[c, first + PRODUCTS + k] - sums[c, first + SUM] / mass * sums[c, second + SUM]) / mass


@inner
def _axes(sums: np.ndarray, c: int, count: int, noisy: int) -> tuple[int, int]:
    """The cell's widest variable, or its noisy one; and the one that this explains least, or -1 if it lies on a line."""
    axis, second, widest, least = 0, -1, -1.0, 0.0
    for j in range(count if count > 1 else 0):
        spread = _covariance(sums, c, count, j, j) / sums[c, VARIABLES + j * (PRODUCTS + count) + WIDTH] ** 2
        if spread * (1e6 if j == noisy else 1.0) > widest:
            axis, widest = j, spread * (1e6 if j == noisy else 1.0)
    for j in range(count if widest > 0 else 0):
        variance = _covariance(sums, c, count, j, j)
        left = variance - _covariance(sums, c, count, j, axis) ** 2 / _covariance(sums, c, count, axis, axis)
        spread = left / sums[c, VARIABLES + j * (PRODUCTS + count) + WIDTH] ** 2
        if left > UNEXPLAINED * variance and spread > max(least, UNEXPLAINED**2):
            second, least = j, spread
    return axis, second


@inner
def _rebuild(
    sums: np.ndarray, c: int, cells: np.ndarray, i: int, rows: Rows, axis: int, second: int, sign: int
) -> None:
    """Lays the cell's mass along the axis, with the other variables as linear fields.

    A cell that fills an area becomes two pieces, one for each `sign`, which cross like the diagonals of a box.
    """
    count, mass = (rows.draw - rows.place) // 2, sums[c, MASS]
    near = far = tilt = variance = 0.0
    for turn in range(count):
        j = (axis + turn) % count
        base = VARIABLES + j * (PRODUCTS + count)
        least, most = sums[c, base + LEAST], sums[c, base + MOST]
        mean = min(max(sums[c, base + ORIGIN] + sums[c, base + SUM] / mass, least), most)
        if j == axis:
            variance = _covariance(sums, c, count, j, j)
            a, b, tilt = shape(mean, variance, least, most)
            near, far = a - mean, b - mean
        else:
            slope = _covariance(sums, c, count, j, axis) / variance if far > near else 0.0
            if second >= 0 and far > near:
                left = max(_covariance(sums, c, count, j, j) / variance - slope * slope, 0.0)
                shared = _covariance(sums, c, count, j, second) - slope * _covariance(sums, c, count, axis, second)
                slope += math.sqrt(left) * (sign if shared >= 0 else -sign)
            for end in (along(near, far, 0.0), along(near, far, 1.0)):
                if not least <= mean + slope * end <= most:
                    slope = ((most if slope * end > 0 else least) - mean) / end
            a, b = mean + slope * near, mean + slope * far
        cells[rows.place + 2 * j, i], cells[rows.place + 2 * j + 1, i] = a, b
    weigh(cells, rows.weight, i, mass / 2 if second >= 0 else mass, tilt)


@inner
def _enter(block: np.ndarray, i: int, rows: Rows, edges: np.ndarray, sizes: np.ndarray, walk: np.ndarray) -> bool:
    """Finds the cell in which a piece starts. False if the piece is not all on the grid."""
    stage = int(block[at.STAGE, i])
    for j in range(len(walk)):
        a, b, size = block[rows.place + 2 * j, i], block[rows.place + 2 * j + 1, i], sizes[stage, j]
        start, end = along(a, b, 0.0), along(a, b, 1.0)
        walk[j, START], walk[j, RISE] = start, end - start
        if size:
            if min(start, end) < edges[stage, j, 0] or max(start, end) > edges[stage, j, size]:
                return False
            walk[j, CELL] = _locate(edges, stage, j, size, start + _ROUNDING * (end - start), int(walk[j, CELL]))
    return True


@inner
def _length(stage: int, edges: np.ndarray, sizes: np.ndarray, walk: np.ndarray) -> float:
    """That of a piece, in the widths of the cell in which it starts."""
    length = 0.0
    for j in range(len(walk)):
        if sizes[stage, j]:
            cell = int(walk[j, CELL])
            length += abs(walk[j, RISE]) / (edges[stage, j, cell + 1] - edges[stage, j, cell])
    return length


@inner
def _deposit(
    block: np.ndarray,
    top: int,
    rows: Rows,
    kinds: np.ndarray,
    edges: np.ndarray,
    sizes: np.ndarray,
    caps: np.ndarray,
    sums: np.ndarray,
    table: np.ndarray,
    walk: np.ndarray,
) -> int:
    """Returns the number of cells, or what went wrong. `table` finds them by a 64-bit hash of what they share."""
    count, mask, size = 0, len(table) - 1, PRODUCTS + len(walk)
    for i in range(top):
        weight_a, weight_b, stage = block[rows.weight, i], block[rows.weight + 1, i], int(block[at.STAGE, i])
        if not weight_a + weight_b > at.NOBODY:
            continue
        if not _enter(block, i, rows, edges, sizes, walk):
            return at.CULPRIT - i
        length = _length(stage, edges, sizes, walk)
        point, packet = length == 0, weight_a + weight_b > PACKET * caps[stage] * length
        kin = _mixed(_mixed(_mixed(np.int64(stage), block[at.LATCHES, i]), block[at.BROOD, i]), 1.0 * packet)
        for k in range(kinds.shape[1]):
            kin = _mixed(kin, block[at.SIDES + k, i] if kinds[stage, k] else 0.0)
        low = 0.0
        while low < 1:
            key, high = kin, 1.0
            for j in range(len(walk)):
                walk[j, EXIT] = np.inf
                if sizes[stage, j]:
                    cell, start, rise = int(walk[j, CELL]), walk[j, START], walk[j, RISE]
                    below, above = edges[stage, j, cell], edges[stage, j, cell + 1]
                    key = _mixed(key, float(cell))
                    if rise == 0 and (point or weight_a + weight_b > TAIL * caps[stage]):
                        key = _mixed(key, POINT_CELLS * (start - below) / (above - below))
                    elif (rise > 0 and cell + 1 < sizes[stage, j]) or (rise < 0 and cell > 0):
                        walk[j, EXIT] = ((above if rise > 0 else below) - start) / rise
                        high = min(high, max(walk[j, EXIT], low))
            high = 1.0 if high > 1 - _ROUNDING else high
            a = max(along(weight_a, weight_b, low + NODE * (high - low)), 0.0) * (high - low)
            b = max(along(weight_a, weight_b, high - NODE * (high - low)), 0.0) * (high - low)
            if a + b > 0:
                slot = key & mask
                while table[slot, 1] and table[slot, 0] != key:
                    slot = (slot + 1) & mask
                c = table[slot, 1] - 1
                if c < 0 or (packet and not point and sums[c, MASS] + a + b > caps[stage]):
                    if count == len(sums) or 2 * count > mask:
                        return at.FULL
                    c, count = count, count + 1
                    table[slot, 0], table[slot, 1] = key, count
                    for k in range(sums.shape[1]):
                        sums[c, k] = 0.0
                    sums[c, SOURCE] = i
                    for j in range(len(walk)):
                        base, cell = VARIABLES + j * size, int(walk[j, CELL])
                        x = walk[j, START] + walk[j, RISE] * low
                        sums[c, base + ORIGIN] = sums[c, base + LEAST] = sums[c, base + MOST] = x
                        width = edges[stage, j, cell + 1] - edges[stage, j, cell] if sizes[stage, j] else np.inf
                        sums[c, base + WIDTH] = width
                _add(sums, c, walk, low, high, a, b)
            for j in range(len(walk)):
                if walk[j, EXIT] <= high + _ROUNDING and high < 1:
                    walk[j, CELL] += 1 if walk[j, RISE] > 0 else -1
            low = high
    return count


@entry
def remap(
    block: np.ndarray,
    top: int,
    cells: np.ndarray,
    rows: Rows,
    kinds: np.ndarray,
    edges: np.ndarray,
    sizes: np.ndarray,
    noisy: int,
    fullest: float,
    masses: np.ndarray,
    sums: np.ndarray,
    table: np.ndarray,
    walk: np.ndarray,
) -> int:
    """Fills `cells` from the block and `masses` by stage. Returns the number of cells, or what went wrong.

    A narrow packet is kept apart, in parts of at most the share `fullest` of its stage. Otherwise it would lose its
    shape alike on every grid that is much coarser, and refinement would not show it.
    """
    for stage in range(len(sizes)):
        masses[0, stage] = masses[1, stage] = 0.0
    for i in range(top):
        limit(block, i, rows)
        mass, stage = block[rows.weight, i] + block[rows.weight + 1, i], int(block[at.STAGE, i])
        masses[0, stage] += mass
        masses[1, stage] += fullest * mass
    for slot in range(len(table)):
        table[slot, 1] = 0
    count = _deposit(block, top, rows, kinds, edges, sizes, masses[1], sums, table, walk)
    made = 0
    for c in range(count):
        source = int(sums[c, SOURCE])
        axis, second = _axes(sums, c, len(walk), noisy)
        for sign in range(-1 if second >= 0 else 1, 2, 2):
            if made == cells.shape[1]:
                return at.FULL
            for row in range(rows.weight):
                cells[row, made] = block[row, source] if row <= at.BROOD or row >= at.SIDES else 0.0
            cells[at.SHARE, made], cells[at.MODE, made] = 1.0, at.RESIDENT
            _rebuild(sums, c, cells, made, rows, axis, second, sign)
            made += 1
    return min(count, 0) + made

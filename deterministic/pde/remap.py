"""The second half of a step: pieces are cut at the grid's edges, summed in its cells, and rebuilt from the sums.

Only cells that hold somebody are stored.
"""

from __future__ import annotations

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.layout import NODE, Rows
from deterministic.pde.pieces import along, limit
from deterministic.pde.rebuilding import LEAST, MASS, MOST, ORIGIN, PRODUCTS, SOURCE, SUM, VARIABLES, WIDTH, rebuild
from lifehistory.compiling import entry, inner

# What is known of each variable of the piece that is being cut.
START, RISE, CELL, EXIT, WALK_SIZE = range(5)

POINT_CELLS = 64  # points, and the values of a discrete state, are kept apart on a grid so much finer
TAIL = 1e-11  # except in so thin a tail, as a share of a full cell
PACKET = 16  # a piece that would overfill a cell so many times belongs to a narrow packet
_ROUNDING = 1e-9  # the share of a piece that may hang over an edge
_MIX = 0x2545F4914F6CDD1D


@inner
def _mixed(key: int, value: float) -> int:
    key = (key + int(value) + 1) * _MIX
    return key ^ (key >> 29)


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
        kin = _mixed(_mixed(_mixed(stage, block[at.LATCHES, i]), block[at.BROOD, i]), 1.0 * packet)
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
    ages: int,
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
        if made + 2 > cells.shape[1]:
            return at.FULL
        source = int(sums[c, SOURCE])
        for i in range(made, made + rebuild(sums, c, cells, made, rows, ages, noisy)):
            for row in range(rows.weight):
                cells[row, i] = block[row, source] if row <= at.BROOD or row >= at.SIDES else 0.0
            cells[at.SHARE, i], cells[at.MODE, i], made = 1.0, at.RESIDENT, i + 1
    return min(count, 0) + made

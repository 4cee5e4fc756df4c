"""Fills the tables behind `others(...)`; see `pairs`. Each step is called as a kernel, with its settings as `out`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lifehistory.compiling import inner
from lifehistory.native import address, call_at, jit, pointer
from lifehistory.status import NEGATIVE_KEY
from lifehistory.tables import BINS, CAPACITY, COUNT, DENSITY, HEADER, START

# The settings: addresses of the table, the status and kernels, then numbers. GRID is the last binned range.
TABLE, STATUS, EXPORT, OWN_EXPORT, TABULATE, SLOT, POINTS, COORDINATES, RESOLUTION, GRID_LOW, GRID_HIGH = range(11)
SETTINGS = 11
# The rows that a window's kernel exports.
MASS, LOW, HIGH, ASSUMED = range(4)

KNOTS = 2**17
_CHUNK = 1024
_SORTED_UP_TO = 1024  # individuals; more are binned, unless many share a bin
_WINDOW_BINS = 4096
_FULLEST_BIN = 1 / 128  # a bin with a larger share of the individuals is a crowd
_LARGEST, _INFINITE = 2**63 - 1, 0x7FF << 52  # the largest integer, and the bits of infinity
_SAMPLES, _SAMPLED = 64, 8  # runs of neighbouring columns, and the length of each


def new_table() -> np.ndarray:
    table = np.zeros(HEADER + 4 * KNOTS)
    table[CAPACITY] = KNOTS
    return table


def fill_window(g: Any, block: Any, stride: int, start: int, stop: int, settings: Any) -> None:
    """The cumulative sum of the partners' weights along their key."""
    g[int(settings[SLOT])] = settings[TABLE]
    individuals = settings[POINTS] != 0 and g[1] > 0
    if individuals and stop - start > _SORTED_UP_TO and _bin_window(g, block, stride, start, stop, settings):
        return
    rows = np.empty((4, max(stop - start, 0)))
    call_at(int(settings[EXPORT]), address(g), address(block), stride, start, stop, address(rows))
    for i in range(rows.shape[1]):
        if rows[ASSUMED, i] < 0 and rows[MASS, i] != 0:
            pointer(int(settings[STATUS]))[0] = NEGATIVE_KEY
    table = pointer(int(settings[TABLE]))
    _guide(table, _sort_window(rows, table))


@inner
def _ordered(bits: int) -> int:
    """Turns a float's bits into an integer that sorts as the float does, and back."""
    return bits ^ ((bits >> 63) & _LARGEST)


@inner
def _place(rows: Any, n: int, origin: float, density: float, cells: Any) -> tuple[float, float, bool]:
    """Finds each partner's bin. Returns the range of the keys that have mass, and whether all of them are sound.

    The range is kept in integers, because LLVM does not vectorise a loop that takes the least of floats.
    """
    least, most, unsound = _INFINITE, _ordered(_INFINITE | ~_LARGEST), 0
    for i in range(n):
        counts, key = rows[np.uint64(i)] != 0, rows[np.uint64(LOW * n + i)]
        rank = _ordered(int(np.float64(key).view(np.int64)))
        least, most = min(least, rank if counts else _LARGEST), max(most, rank if counts else ~_LARGEST)
        unsound |= counts & ~((rows[np.uint64(ASSUMED * n + i)] >= 0) & (key == key))
        place = (key - origin) * density
        cells[np.uint64(i)] = np.int32(min(place, _WINDOW_BINS - 1.0) if place > 0 else 0.0)
    return np.int64(_ordered(least)).view(np.float64), np.int64(_ordered(most)).view(np.float64), not unsound


@jit
def _bin_window(g: Any, block: Any, stride: int, start: int, stop: int, settings: Any) -> bool:
    """False if bins would blur a crowd. The last range is tried first, which usually saves a pass."""
    rows, cells, sums = np.empty(4 * _CHUNK), np.empty(_CHUNK, np.uint32), np.empty((_WINDOW_BINS, 2))
    for _ in range(2):
        origin, span = settings[GRID_LOW], settings[GRID_HIGH] - settings[GRID_LOW]
        density, least, most, sound = _WINDOW_BINS / span if span > 0 else 0.0, math.inf, -math.inf, True
        for b in range(_WINDOW_BINS):
            sums[b, 0] = sums[b, 1] = 0.0
        for first in range(start, stop, _CHUNK):
            n = min(_CHUNK, stop - first)
            call_at(int(settings[EXPORT]), address(g), address(block), stride, first, first + n, address(rows))
            low, high, fine = _place(rows, n, origin, density, cells)
            least, most, sound = min(least, low), max(most, high), sound & fine
            for i in range(n):
                mass, cell = rows[np.uint64(i)], cells[np.uint64(i)]
                sums[cell, 0] += mass
                sums[cell, 1] += mass != 0
        if not (sound and 0 < most - least < math.inf):
            return False
        # Rounded outward, so that the grid depends on the partners alone and seldom changes.
        unit = 2.0 ** math.floor(math.log2((most - least) / 8))
        settings[GRID_LOW], settings[GRID_HIGH] = np.floor(least / unit) * unit, (np.floor(most / unit) + 1) * unit
        if settings[GRID_LOW] == origin and settings[GRID_HIGH] - settings[GRID_LOW] == span:
            break
    table = pointer(int(settings[TABLE]))
    table[COUNT], table[START], table[DENSITY], table[BINS] = _WINDOW_BINS + 1, origin, density, 0
    ys = HEADER + KNOTS
    table[ys] = table[ys + _WINDOW_BINS + 1] = 0.0
    crowd, crowded = _FULLEST_BIN * (stop - start), False
    for b in range(_WINDOW_BINS):
        crowded |= sums[b, 1] > crowd
        table[ys + b + 1] = table[ys + b] + sums[b, 0]
    if not (crowded and settings[OWN_EXPORT]):
        return not crowded
    # A crowd does no harm if hardly any window has an edge in it.
    edges, blurred = np.empty(_SAMPLED * int(settings[COORDINATES])), 0
    for sample in range(_SAMPLES):
        first = start + (stop - start - _SAMPLED) * sample // (_SAMPLES - 1)
        call_at(int(settings[OWN_EXPORT]), address(g), address(block), stride, first, first + _SAMPLED, address(edges))
        for edge in edges:
            place = (edge - origin) * density
            blurred += 0 <= place < _WINDOW_BINS and sums[int(place), 1] > crowd
    return blurred <= _FULLEST_BIN * _SAMPLES * _SAMPLED


@jit
def _sort_window(rows: np.ndarray, table: Any) -> int:
    """Exact knots: a point is a jump, and an interval is a ramp. Returns their number."""
    n = rows.shape[1]
    keys, jumps, ramps = np.empty(2 * n), np.zeros(2 * n), np.zeros(2 * n)
    count, positive, broken = 0, True, 0.0
    for i in range(n):
        mass, low, high = rows[MASS, i], min(rows[LOW, i], rows[HIGH, i]), max(rows[LOW, i], rows[HIGH, i])
        if mass == 0:
            continue
        positive &= mass > 0
        broken += 0 * (rows[LOW, i] + rows[HIGH, i])  # NaN if a key is not finite, which then shows in the rate
        if high - low > 1e-12 * (abs(low) + abs(high)) + 1e-200:
            keys[count], keys[count + 1] = low, high
            ramps[count], ramps[count + 1] = mass / (high - low), -mass / (high - low)
            count += 2
        else:
            keys[count], jumps[count] = low, mass
            count += 1
    xs, ys = HEADER, HEADER + KNOTS
    table[xs], table[ys] = 0.0, broken
    if count == 0 or broken != 0:
        return 1
    order = _order(keys, count)
    spacing = 1 + 2 * count // (KNOTS - 8)  # beyond the table's room, only every so many ends become knots
    knots, pending, total, before, slope, lost = 0, spacing, 0.0, 0.0, 0.0, 0.0
    for k in range(count):
        i = order[k]
        if k > 0 and keys[i] > keys[order[k - 1]]:
            rise = (slope + lost) * (keys[i] - keys[order[k - 1]])
            before = total = total + (max(rise, 0.0) if positive else rise)
        total += jumps[i]
        # Compensated: the slope of a very thin cohort would wipe out the digits of the others.
        summed = slope + ramps[i]
        lost += (slope - summed) + ramps[i] if abs(slope) >= abs(ramps[i]) else (ramps[i] - summed) + slope
        slope, pending = summed, pending + 1
        if k == count - 1 or (pending >= spacing and keys[order[k + 1]] > keys[i]):
            table[xs + knots], table[ys + knots] = keys[i], before
            knots += before != total
            table[xs + knots], table[ys + knots] = keys[i], total
            knots, pending = knots + 1, 0
    return knots


@jit
def _order(keys: np.ndarray, n: int) -> np.ndarray:
    """A merge sort. NumPy's argsort takes numba seconds to compile, and cohorts come nearly in order."""
    order, spare = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        order[i] = n - 1 - i if keys[0] > keys[n - 1] else i
    width = 1
    while width < n:
        for first in range(0, n - width, 2 * width):
            middle, last = first + width, min(first + 2 * width, n)
            if keys[order[middle - 1]] <= keys[order[middle]]:
                continue
            for i in range(first, middle):
                spare[i] = order[i]
            i, j = first, middle
            while i < middle:
                if j < last and keys[order[j]] < keys[spare[i]]:
                    order[i + j - middle] = order[j]
                    j += 1
                else:
                    order[i + j - middle] = spare[i]
                    i += 1
        width *= 2
    return order


@jit
def _guide(table: Any, count: int) -> None:
    span = table[HEADER + count - 1] - table[HEADER]
    table[COUNT], table[START], table[BINS] = count, table[HEADER], count
    table[DENSITY] = count / span if span > 1e-200 else 0.0
    filled = 0
    for k in range(count + 1):
        reached = count if k == count else int(min((table[HEADER + k] - table[START]) * table[DENSITY], count - 1))
        while filled <= reached:
            table[HEADER + 2 * KNOTS + filled] = k
            filled += 1


def fill_partners(g: Any, block: Any, stride: int, start: int, stop: int, settings: Any) -> None:
    """Lists the partners, those in one cell of a grid merged at their centre of mass if there are many."""
    g[int(settings[SLOT])] = settings[TABLE]
    table, dimensions = pointer(int(settings[TABLE])), int(settings[COORDINATES])
    rows = np.empty((1 + dimensions, max(stop - start, 0)))
    call_at(int(settings[EXPORT]), address(g), address(block), stride, start, stop, address(rows))
    if rows.shape[1] > settings[RESOLUTION]:
        rows = _merged(rows, int(settings[RESOLUTION]))
    at, count = HEADER + 2 * KNOTS, 0
    for i in range(rows.shape[1]):
        if rows[0, i] != 0:
            for k in range(1 + dimensions):
                table[at + 1 + count * (1 + dimensions) + k] = rows[k, i]
            count += 1
    table[at], table[COUNT] = count, 0


@jit
def _merged(rows: np.ndarray, resolution: int) -> np.ndarray:
    dimensions, n = rows.shape[0] - 1, rows.shape[1]
    side = resolution if dimensions == 1 else int((16.0 * resolution) ** (1 / dimensions))
    cells, size = np.zeros(n, np.int64), 1
    for k in range(1, 1 + dimensions):
        least, most = math.inf, -math.inf
        for i in range(n):
            if rows[0, i] != 0:
                least, most = min(least, rows[k, i]), max(most, rows[k, i])
        decades = least > 0 and most > 50 * least
        span = math.log(most / least) if decades else most - least
        for i in range(n):
            place = (math.log(rows[k, i] / least) if decades else rows[k, i] - least) / span * side
            cells[i] = cells[i] * side + (int(min(place, side - 1.0)) if place > 0 else 0)
        size *= side
    merged, weights = np.zeros((1 + dimensions, size)), np.zeros(size)
    for i in range(n):
        if rows[0, i] != 0:
            weights[cells[i]] += abs(rows[0, i])
            merged[0, cells[i]] += rows[0, i]
            for k in range(1, 1 + dimensions):
                merged[k, cells[i]] += abs(rows[0, i]) / weights[cells[i]] * (rows[k, i] - merged[k, cells[i]])
    return merged


def tabulate(g: Any, block: Any, stride: int, start: int, stop: int, settings: Any) -> None:
    """For many receivers, works the sum out on a grid of their one coordinate, if it is smooth enough there."""
    knots, table = 4 * int(settings[RESOLUTION]), pointer(int(settings[TABLE]))
    if stop - start < 2 * knots:
        return
    own = np.empty(stop - start)
    call_at(int(settings[OWN_EXPORT]), address(g), address(block), stride, start, stop, address(own))
    least, most = math.inf, -math.inf
    for x in own:
        least, most = min(least, x), max(most, x)
    if not 0 < most - least < math.inf:
        return
    grid = np.empty((2, knots))
    for k in range(knots):
        grid[0, k] = least + (most - least) * k / (knots - 1)
    call_at(int(settings[TABULATE]), address(g), address(grid), knots, 0, knots, 0)
    largest = 0.0
    for k in range(knots):
        table[HEADER + KNOTS + k], largest = grid[1, k], max(largest, abs(grid[1, k]))
    for k in range(1, knots - 1):
        # The error of a chord is an eighth of the second difference.
        if not abs(grid[1, k - 1] - 2 * grid[1, k] + grid[1, k + 1]) / 8 <= largest / knots:
            return
    table[HEADER + KNOTS + knots] = 0.0
    table[COUNT], table[START], table[DENSITY] = knots, least, (knots - 1) / (most - least)

"""Cohorts that meet a threshold within a step.

A member's place in its cohort (u) and its progress through the step (s) span a unit square, which each threshold
crosses as a line. The square is cut into strips of members who meet the same lines in the same order. Along a strip
the rates are averaged between the lines, up to the first `when` event that turns true.
"""

from __future__ import annotations

import numpy as np

from ibm.counts import layout as at
from ibm.counts.draws import binomial
from lifehistory.compiling import inner
from lifehistory.native import call

MOST_LINES = 48  # with more, the step is far too long for the model and only some are heeded
MOST_PAIRED = 8  # lines among which we look for the places where their order changes
NODES = 3  # Gauss points between two lines
PUSHES = 16
GRADES, GRADING = 10, 0.4  # pieces on each side of a smooth peak, each shorter than the last, in case it is narrow
MOST_PIECES = MOST_LINES + 4 * GRADES + 2
PROBES = NODES * MOST_PIECES + 2
TIED = 1e-6  # thresholds that are met within this share of a step are met together, and file order decides
SCRATCH = 4 * MOST_LINES + MOST_PAIRED**2
# Rows of the scratch array.
LEVELS, LINES, PEAKS, EDGES, TIMES, ORDER, SUMS = range(7)
AT_ONCE, NO_LINE = -1, -2  # in place of the line at which an event turns true
GAUSS = 0.5 * 0.6**0.5


@inner
def _insert(scratch: np.ndarray, use: int, count: int, value: float, tag: float) -> int:
    """Adds to a sorted row a value that lies inside (0, 1) and is not yet there. ORDER carries the tags."""
    if not at.SLIVER < value < 1.0 - at.SLIVER:
        return count
    place = count
    while place > 0 and scratch[use, place - 1] > value:
        place -= 1
    if min(value - scratch[use, place - 1], scratch[use, place] - value) < (TIED if tag >= 0 else 1e-12):
        return count
    for j in range(count, place, -1):
        scratch[use, j], scratch[ORDER, j] = scratch[use, j - 1], scratch[ORDER, j - 1]
    scratch[use, place], scratch[ORDER, place] = value, tag
    return count + 1


@inner
def _find_lines(scratch: np.ndarray, sorts: np.ndarray, switches: int) -> int:
    """Lists each line by its level at the four corners: both ends at the start, then both at the finish."""
    count = 0
    for k in range(switches):
        least, most = np.inf, -np.inf
        for corner in range(4):
            least, most = min(least, scratch[LEVELS, 4 * k + corner]), max(most, scratch[LEVELS, 4 * k + corner])
        target, stride = 0.0, np.inf
        if sorts[k] & at.PERIODIC:
            target, stride = np.floor(least) + 1.0, 1.0 + np.floor(2.0 * (most - least) / MOST_LINES)
        while least <= target <= most and least < most < np.inf and count < MOST_LINES:
            for corner in range(4):
                scratch[LINES, 4 * count + corner] = scratch[LEVELS, 4 * k + corner] - target
            scratch[PEAKS, count] = sorts[k] & at.SMOOTH
            count += 1
            target += stride
    return count


@inner
def _find_strips(scratch: np.ndarray, lines: int) -> int:
    scratch[EDGES, 0], scratch[EDGES, 1] = 0.0, 1.0
    count = 2
    for a in range(0, 4 * lines, 4):
        for side in range(a, a + 4, 2):
            lo, hi = scratch[LINES, side], scratch[LINES, side + 1]
            count = _insert(scratch, EDGES, count, lo / (lo - hi), float(NO_LINE))
        for b in range(0, a if lines <= MOST_PAIRED else 0, 4):
            lo = scratch[LINES, a] * scratch[LINES, b + 2] - scratch[LINES, a + 2] * scratch[LINES, b]
            hi = scratch[LINES, a + 1] * scratch[LINES, b + 3] - scratch[LINES, a + 3] * scratch[LINES, b + 1]
            count = _insert(scratch, EDGES, count, lo / (lo - hi), float(NO_LINE))
    return count - 1


@inner
def _meeting(scratch: np.ndarray, line: int, u: float) -> float:
    """The s at which the member at u meets a line."""
    start = scratch[LINES, 4 * line] + u * (scratch[LINES, 4 * line + 1] - scratch[LINES, 4 * line])
    finish = scratch[LINES, 4 * line + 2] + u * (scratch[LINES, 4 * line + 3] - scratch[LINES, 4 * line + 2])
    return start / (start - finish)


@inner
def _point(block: np.ndarray, i: int, first: int, u: float, s: float) -> float:
    """A quantity whose four corners are in the rows from `first`, as times and states both are."""
    start = block[first, i] + u * (block[first + 1, i] - block[first, i])
    finish = block[first + 2, i] + u * (block[first + 3, i] - block[first + 2, i])
    return start + s * (finish - start)


@inner
def _place(block: np.ndarray, i: int, rates: int, u: float, s: float, to: np.ndarray, j: int, corner: int) -> None:
    to[at.STAGE, j] = block[at.STAGE, i]
    to[at.START + corner, j] = _point(block, i, at.START, u, min(s, 1.0))
    for first in range(at.STATES, rates, at.ROWS_PER_VARIABLE):
        to[first + corner, j] = _point(block, i, first, u, s)


@inner
def _first_true(probes: np.ndarray, j: int, record: np.ndarray, kinds: np.ndarray) -> int:
    for k in range(record[at.FIRST_HEEDED], record[at.HEEDED]):
        if kinds[k] & at.BY_THRESHOLD and probes[record[at.RATES] + k, j] != 0.0:
            return k
    return at.NOTHING


@inner
def _follow(
    g: np.ndarray, block: np.ndarray, i: int, record: np.ndarray, kinds: np.ndarray, probes: np.ndarray,
    scratch: np.ndarray, lines: int, lo: float, hi: float, hold: float,
) -> tuple[int, int, float]:  # fmt: skip
    """Adds a strip's rates to SUMS, and last its time. Gives the event that ends it, with its line and its s."""
    u, rates, events, start = 0.5 * (lo + hi), record[at.RATES], record[at.EVENT_COUNT], 0
    scratch[TIMES, 0], scratch[TIMES, 1], scratch[ORDER, 0] = 0.0, 1.0, NO_LINE
    count = 2
    for line in range(lines):
        count = _insert(scratch, TIMES, count, _meeting(scratch, line, u), float(line))
    for line in range(lines):
        if scratch[PEAKS, line] and count + 2 * GRADES < MOST_PIECES:
            peak, reach = _meeting(scratch, line, u), 1.0
            for _ in range(GRADES):
                reach *= GRADING
                count = _insert(scratch, TIMES, count, peak - reach, float(NO_LINE))
                count = _insert(scratch, TIMES, count, peak + reach, float(NO_LINE))
    _place(block, i, rates, u, 0.0, probes, NODES * (count - 1), start)
    _place(block, i, rates, u, TIED, probes, NODES * (count - 1) + 1, start)
    for j in range(NODES * (count - 1)):
        a, b = scratch[TIMES, j // NODES], scratch[TIMES, j // NODES + 1]
        _place(block, i, rates, u, a + (0.5 + GAUSS * (j % NODES - 1)) * (b - a), probes, j, start)
    call(record[at.PROBE], g, probes, start, NODES * (count - 1) + 2, g)
    event = _first_true(probes, NODES * (count - 1), record, kinds)
    if event != at.NOTHING:
        imminent = _first_true(probes, NODES * (count - 1) + 1, record, kinds)
        return event if imminent == at.NOTHING else min(event, imminent), AT_ONCE, 0.0
    duration = _point(block, i, at.START, u, 1.0) - _point(block, i, at.START, u, 0.0)
    time = (hi - lo) * duration
    for piece in range(count - 1):
        j = NODES * piece + 1
        event = _first_true(probes, j, record, kinds)
        if event != at.NOTHING and (1.0 - scratch[TIMES, piece]) * duration >= hold:
            return event, int(scratch[ORDER, piece]), scratch[TIMES, piece]
        weight = time * (scratch[TIMES, piece + 1] - scratch[TIMES, piece])
        scratch[SUMS, events] += weight
        for k in range(events):
            outer = probes[rates + k, j - 1] + probes[rates + k, j + 1]
            scratch[SUMS, k] += weight * (5.0 * outer + 8.0 * probes[rates + k, j]) / 18.0
    return at.NOTHING, AT_ONCE, 1.0


@inner
def _just_past(
    g: np.ndarray, block: np.ndarray, i: int, record: np.ndarray, probes: np.ndarray, event: int, u: float, s: float
) -> float:
    """Moves a crossing on until the condition holds. A straight line can fall short, and a return trip would follow."""
    s, start = min(s, 1.0) if s > 0.0 else 0.0, 0
    for j in range(PUSHES):
        _place(block, i, record[at.RATES], u, s + 4.0 ** (j - PUSHES), probes, j, start)
    call(record[at.PROBE], g, probes, start, PUSHES, g)
    for j in range(PUSHES):
        if probes[record[at.RATES] + event, j] != 0.0:
            return s + 4.0 ** (j - PUSHES)
    return s


@inner
def divide(
    g: np.ndarray, block: np.ndarray, i: int, record: np.ndarray, kinds: np.ndarray, sorts: np.ndarray,
    probes: np.ndarray, scratch: np.ndarray, rng: np.ndarray, hold: float,
) -> int:  # fmt: skip
    """Averages the rates of cohort i. If its members' fates differ, it gives way to one new cohort for each fate."""
    rates, events = record[at.RATES], record[at.EVENT_COUNT]
    call(record[at.LEVELS], g, block, i, i + 1, scratch[LEVELS])
    lines = _find_lines(scratch, sorts, record[at.SWITCH_COUNT])
    strips = _find_strips(scratch, lines)
    if record[at.REACHED] + strips >= block.shape[1]:
        return at.FULL
    remaining, j = block[at.COUNT, i], -1
    part_lo = 0.0
    for strip in range(strips):
        lo, hi = scratch[EDGES, strip], scratch[EDGES, strip + 1]
        for k in range(events + 1):
            scratch[SUMS, k] = 0.0
        event, line, middle = _follow(g, block, i, record, kinds, probes, scratch, lines, lo, hi, hold)
        these = binomial(rng, remaining, (hi - lo) / (1.0 - lo))
        remaining -= these
        if j < 0 or event != at.NOTHING or block[at.EVENT, j] != at.NOTHING:  # neighbours who stay remain together
            j, part_lo = record[at.REACHED], lo
            record[at.REACHED] += 1
            block[at.COUNT, j] = block[at.EXPOSURE, j] = 0.0
            block[at.EVENT, j], block[at.GENERATION, j] = event, block[at.GENERATION, i]
            for k in range(events):
                block[rates + k, j] = 0.0
        block[at.COUNT, j] += these
        block[at.EXPOSURE, j] += scratch[SUMS, events]
        for k in range(events if scratch[SUMS, events] > 0.0 else 0):
            gain = scratch[SUMS, k] - scratch[SUMS, events] * block[rates + k, j]
            block[rates + k, j] += gain / block[at.EXPOSURE, j]
        for end in range(2):
            u = hi if end else part_lo
            s = _meeting(scratch, line, u) if line >= 0 else middle
            if line != AT_ONCE:
                s = _just_past(g, block, i, record, probes, event, u, s)
            _place(block, i, rates, u, 0.0, block, j, end)
            _place(block, i, rates, u, s, block, j, at.AFTER + end)
    block[at.EVENT, i] = at.DIVIDED
    return at.FINE

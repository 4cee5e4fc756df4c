"""One step of a population's history: survival, the exits that thresholds define, and the new entries.

`advance` writes only MASS and new columns, so a step can be tried and forgotten. `commit` makes it final.
"""

from __future__ import annotations

import numpy as np

from deterministic.delay.layout import (
    BEGIN,
    END,
    ENTER,
    EVENT,
    FINISH,
    HELD,
    INFINITE,
    INVALID,
    KEPT,
    LEVELS,
    MASS,
    NO_EVENT,
    OFFSETS,
    SOURCES,
    STAGE,
    SURVIVE,
    YOUNG,
    Plan,
)
from lifehistory.compiling import inner
from lifehistory.native import call

FULL, ENDLESS, BAD_COLUMN, BAD_PIECE, BAD_INFLOW = -1, -2, -3, -4, -5
# Old columns are checked at the true start of a step. New ones have no true start, and are checked at its middle.
CHECK_NOTHING, CHECK_COLUMNS, CHECK_PIECES = range(3)
SLIVER = 1e-6  # no cut is made closer than this to another, as a share of the column
GENERATIONS = 3  # of entries caused by entries within one step
MOST_EXITS = 200  # of one individual within one step
NEIGHBOURS = 16
NEGLIGIBLE = 1e-20  # of its stage


@inner
def advance(
    plan: Plan,
    p: int,
    g: np.ndarray,
    block: np.ndarray,
    count: int,
    queue: np.ndarray,
    pieces: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
    check: int,
    hold: float,
) -> int:
    """Returns the new number of columns, or a negative code. `sums` receives what the kernels add up.

    A column that would meet a threshold all at once, later than the share `hold` of the step, is held back from it.
    """
    width, room = plan.width, block.shape[1] - plan.source_counts[p]
    if count > room:
        return FULL
    for k in range(len(sums)):
        sums[k] = 0.0
    call(plan.kernels[p, SURVIVE], g, block, 0, count, sums)
    if (check == CHECK_COLUMNS and sums[INVALID] > 0) or (check != CHECK_NOTHING and sums[INFINITE] > 0):
        return BAD_COLUMN
    waiting = 0
    for i in range(count):
        if block[EVENT, i] != 0:
            _copy(block, i, queue, waiting, OFFSETS, width)
            queue[BEGIN, waiting] = queue[BEGIN + 1, waiting] = 0.0
            queue[KEPT, waiting] = block[KEPT, i]
            waiting += 1
    stop = count
    for generation in range(GENERATIONS + 1):
        call(plan.kernels[p, ENTER], g, block, 0, 0, scratch)
        if generation == 0:
            if check == CHECK_PIECES and not 0 <= scratch[0] < np.inf:
                return BAD_INFLOW
            sums[SOURCES] += scratch[0] if 0 < scratch[0] < np.inf else 0.0
        for source in range(plan.source_counts[p]):
            if sums[SOURCES + source] > 0:
                queue[KEPT, waiting] = queue[MASS, waiting] = sums[SOURCES + source]
                queue[STAGE, waiting] = plan.source_stages[p, source]
                queue[BEGIN, waiting], queue[BEGIN + 1, waiting] = 0.0, 1.0
                for row in range(width):
                    queue[OFFSETS + row, waiting] = scratch[1 + source * width + row]
                if generation == GENERATIONS:
                    stop = _enter(queue, waiting, block, count, stop, width)
                else:
                    waiting += 1
            sums[SOURCES + source] = 0.0
        exits = 0
        while waiting > 0:
            exits += 1
            if exits > MOST_EXITS:
                return ENDLESS
            call(plan.kernels[p, LEVELS], g, queue, 0, waiting, scratch)
            made = _cut(plan.level_counts[p], plan.first_event[p], queue, waiting, pieces, width, scratch)
            if made < 0 or stop + 2 * made > room:
                return FULL
            if generation == 0 and exits == 1:
                sums[HELD] = _hold_back(pieces, made, hold)
            for k in range(len(sums)):
                scratch[k] = 0.0
            call(plan.kernels[p, FINISH], g, pieces, 0, made, scratch)
            if check == CHECK_PIECES and scratch[INVALID] > 0:
                # The kernel has changed the pieces, and the caller needs them as they were to say what is wrong.
                sums[INVALID] = _cut(plan.level_counts[p], plan.first_event[p], queue, waiting, pieces, width, scratch)
                return BAD_PIECE
            for k in range(len(sums)):
                sums[k] += scratch[k]
            waiting = 0
            for i in range(made):
                if pieces[EVENT, i] == NO_EVENT:
                    stop = _enter(pieces, i, block, count, stop, width)
                    continue
                for young in range(2):
                    mass = pieces[YOUNG if young else MASS, i]
                    if mass > 0:
                        _copy(pieces, i, queue, waiting, OFFSETS + young * width, width)
                        queue[KEPT, waiting] = mass
                        queue[STAGE, waiting] *= 1 - young
                        queue[BEGIN, waiting], queue[BEGIN + 1, waiting] = pieces[END, i], pieces[END + 1, i]
                        waiting += 1
    return stop


@inner
def _hold_back(pieces: np.ndarray, made: int, hold: float) -> float:
    """Such an event makes totals jump, so it must take its turn between steps. Returns the longest wait."""
    longest = 0.0
    for i in range(made):
        end = pieces[END, i]
        whole = pieces[MASS, i] == 1 and pieces[BEGIN + 1, i] == 0
        if whole and pieces[EVENT, i] != NO_EVENT and end > hold and abs(pieces[END + 1, i] - end) < 1e-9:
            pieces[EVENT, i], pieces[END, i], pieces[END + 1, i] = NO_EVENT, 1.0, 1.0
            longest = max(longest, 1 - end)
    return longest


@inner
def _copy(source: np.ndarray, i: int, target: np.ndarray, j: int, offsets: int, width: int) -> None:
    target[MASS, j], target[STAGE, j] = source[MASS, i], source[STAGE, i]
    for row in range(width):
        target[OFFSETS + row, j] = source[offsets + row, i]


@inner
def _enter(pieces: np.ndarray, i: int, block: np.ndarray, first: int, stop: int, width: int) -> int:
    """Adds a piece to the history, joined if it can be to one that entered beside it, to keep the columns few."""
    mass, early, late = pieces[MASS, i], pieces[BEGIN, i], pieces[BEGIN + 1, i]
    for j in range(max(first, stop - NEIGHBOURS), stop):
        if block[STAGE, j] != pieces[STAGE, i]:
            continue
        # A jump in the flux of entries stays a boundary between columns.
        ratio = mass * (block[BEGIN + 1, j] - block[BEGIN, j]) / (block[MASS, j] * (late - early))
        same = True
        follows = precedes = 2 / 3 < ratio < 3 / 2
        for row in range(OFFSETS, OFFSETS + width, 2):
            a, b, c, d = block[row, j], block[row + 1, j], pieces[row, i], pieces[row + 1, i]
            near = 10 * SLIVER * (abs(b - a) + abs(d - c)) + 1e-15 * abs(a)
            same &= abs(a - c) <= near and abs(b - d) <= near
            follows &= abs(b - c) <= near
            precedes &= abs(d - a) <= near
        if same or follows or precedes:
            block[MASS, j] += mass
            if not same:
                end = 1 if follows else 0
                block[BEGIN + end, j] = pieces[BEGIN + end, i]
                for row in range(OFFSETS + end, OFFSETS + width, 2):
                    block[row, j] = pieces[row, i]
            return stop
    _copy(pieces, i, block, stop, OFFSETS, width)
    block[BEGIN, stop], block[BEGIN + 1, stop] = early, late
    return stop + 1


@inner
def _cut(
    level_counts: np.ndarray,
    first_event: np.ndarray,
    queue: np.ndarray,
    waiting: int,
    pieces: np.ndarray,
    width: int,
    cuts: np.ndarray,
) -> int:
    """Splits each waiting column into pieces that share one fate in this step, and says when each end meets it.

    A level is bilinear in the place s along the column and in time. Fate can change with s only where a level is zero
    at the start or at the end, or where two levels are crossed at the same moment. MASS gets each piece's share.
    """
    made, base = 0, OFFSETS + 2 * width
    for i in range(waiting):
        stage = int(queue[STAGE, i])
        top = base + 4 * level_counts[stage]
        n = 0
        for j in range(base, top, 4):
            a, b, c, d = queue[j, i], queue[j + 1, i], queue[j + 2, i], queue[j + 3, i]
            cuts[n], cuts[n + 1] = a / (a - b), c / (c - d)
            n += 2
            for k in range(base, j, 4):
                e, f, u, v = queue[k, i], queue[k + 1, i], queue[k + 2, i], queue[k + 3, i]
                constant, square = a * u - c * e, (b - a) * (v - u) - (d - c) * (f - e)
                linear = b * v - d * f - constant - square
                q = -(linear + np.copysign(np.sqrt(linear * linear - 4 * square * constant), linear)) / 2
                cuts[n], cuts[n + 1] = q / square, constant / q
                n += 2
        low, start, last_event, last_level = 0.0, 0.0, NO_EVENT - 1, 0
        while low < 1:
            high = 1.0
            for k in range(n):
                if low + SLIVER < cuts[k] < min(high, 1 - SLIVER):
                    high = cuts[k]
            event, level = _fate(first_event[stage], queue, i, base, top, (low + high) / 2)
            if event != last_event or level != last_level:
                start, last_event, last_level = low, event, level
                made += 1
                if made > pieces.shape[1]:
                    return -1
            piece = made - 1
            pieces[STAGE, piece], pieces[EVENT, piece] = stage, event
            pieces[MASS, piece], pieces[KEPT, piece] = high - start, queue[KEPT, i] * (high - start)
            for end in range(2):
                s = high if end else start
                for row in range(OFFSETS, OFFSETS + width, 2):
                    pieces[row + end, piece] = _along(queue, row, i, s)
                begin = pieces[BEGIN + end, piece] = _along(queue, BEGIN, i, s)
                share = 1.0 if event == NO_EVENT else 0.0
                if level:
                    before = _along(queue, level, i, s)
                    share = before / (before - _along(queue, level + 2, i, s))
                pieces[END + end, piece] = begin + (1 - begin) * (min(share, 1.0) if share > 0 else 0.0)
            low = high
    return made


@inner
def _along(block: np.ndarray, row: int, i: int, s: float) -> float:
    return block[row, i] + s * (block[row + 1, i] - block[row, i])


@inner
def _fate(first_event: np.ndarray, queue: np.ndarray, i: int, base: int, top: int, s: float) -> tuple[int, int]:
    """The first event at place s in a column, and the row of the level whose crossing fires it (0 if none does)."""
    now, level = -1.0, 0
    while True:
        sides, soonest, upcoming = 0, 2.0, 0
        for j in range(base, top, 4):
            before, after = _along(queue, j, i, s), _along(queue, j + 2, i, s)
            side = before >= 0
            if side != (after >= 0):
                crossing = before / (before - after)
                if crossing <= now + 1e-9:
                    side = not side
                elif crossing < soonest:
                    soonest, upcoming = crossing, j
            sides |= int(side) << ((j - base) // 4)
        if first_event[sides] != NO_EVENT:
            return first_event[sides], level
        if upcoming == 0:
            return NO_EVENT, 0
        now, level = soonest, upcoming


@inner
def commit(block: np.ndarray, count: int, width: int) -> int:
    """Keeps the step just tried and drops the columns that it emptied. Returns their new number."""
    for i in range(count - 1, -1, -1):
        if not block[MASS, i] > 0:
            count -= 1
            _copy(block, count, block, i, OFFSETS, width)
        block[KEPT, i] = block[MASS, i]
    return count


@inner
def tidy(block: np.ndarray, count: int, clock_of: np.ndarray, readings: np.ndarray, totals: np.ndarray) -> None:
    """Forgets the negligible, and moves the readings of the states' clocks into the offsets to keep their digits."""
    for stage in range(clock_of.shape[0]):
        totals[stage] = 0.0
    for i in range(count):
        totals[int(block[STAGE, i])] += block[MASS, i]
    for i in range(count):
        stage = int(block[STAGE, i])
        if block[MASS, i] < NEGLIGIBLE * totals[stage]:
            block[MASS, i] = 0.0
        for variable in range(clock_of.shape[1]):
            if clock_of[stage, variable] > 0:
                block[OFFSETS + 2 * variable, i] += readings[clock_of[stage, variable]]
                block[OFFSETS + 2 * variable + 1, i] += readings[clock_of[stage, variable]]

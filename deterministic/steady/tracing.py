"""One course, by Gauss collocation in steps that end on every threshold. Knows kernels only by address."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from lifehistory.compiling import inner, jit
from lifehistory.native import address, call_at

NODES = 10
END, START = NODES, NODES + 1  # the columns of a step's block that follow its Gauss nodes
_roots, _weights = legendre.leggauss(NODES)
PLACES = np.r_[(_roots + 1) / 2, 1.0, 0.0]
WEIGHTS = _weights / 2
TO_LEGENDRE = np.ascontiguousarray(np.linalg.inv(legendre.legvander(_roots, NODES - 1)))
# Row i integrates the interpolant of the nodes from the start of the step to column i.
INTEGRAL = legendre.legvander(2 * PLACES - 1, NODES) @ legendre.legint(TO_LEGENDRE, lbnd=-1, scl=0.5)
INTEGRAL[END], INTEGRAL[START] = WEIGHTS, 0.0

# The first rows of a block. Variables and their rates follow, and then the rows that `Layout` places.
ELAPSED, SURVIVAL, HAZARD, STIFFNESS, LOWEST_RATE, APPROACHING, VARIABLES = range(7)
# What a walker carries from one call to the next.
CLOCK, LOSS, STEP, FIRST_STEP, LAST_SHARE, CHATTER, COUNT, FIRED = range(8)
# What is noted of each step beside its block.
WIDTH, CROSSED, STAGE = range(3)
FIRES, FULL, FADED, RESTS, BAD_RATE, SLIDES, ENDLESS, DIES = range(8)

_SMOOTHNESS = 1e-6  # of the last Legendre coefficients; the quadrature error is about its square
_PRECISION = 1e-13
_TIED = 1e-10  # of a course so far: events so close happen together, in file order
_LONGEST = 1e18  # times the first step
_BARREN_LOSS = 200.0  # a course without offspring so far is followed this much further
_RUNAWAY_LOSS = -300.0


class Layout(NamedTuple):
    """Where each group of rows begins."""

    variables: int  # how many
    integrands: int
    fluxes: int
    levels: int
    conditions: int
    rows: int


class Effort(NamedTuple):
    discount: float = 0.0  # added to the hazard
    depth: float = 32.0  # the course ends when survival is exp(-depth)
    reach: float = 6.0  # the greatest integrated hazard in a step
    rests: bool = True  # whether to stop once nothing that matters changes


@inner
def _fill(kernel: int, g: np.ndarray, block: np.ndarray, start: int, stop: int) -> None:
    call_at(kernel, address(g), address(block), block.shape[1], start, stop, address(g))


@inner
def _collocate(motion: int, survey: int, g: np.ndarray, block: np.ndarray, count: int, h: float) -> bool:
    """Fills a step of width h from the START column, by Picard iteration. False if that did not settle."""
    rates = VARIABLES + count
    for v in range(count):
        for i in range(END + 1):
            block[VARIABLES + v, i] = block[VARIABLES + v, START] + h * PLACES[i] * block[rates + v, START]
    settled = False
    for _ in range(50):
        _fill(motion, g, block, 0, NODES)
        settled = True
        for v in range(count):
            start = block[VARIABLES + v, START]
            size = abs(start) + abs(block[VARIABLES + v, END]) + abs(block[VARIABLES + v, NODES // 2])
            for i in range(END + 1):
                gain = 0.0
                for j in range(NODES):
                    gain += INTEGRAL[i, j] * block[rates + v, j]
                value = start + h * gain
                if not abs(value - block[VARIABLES + v, i]) <= 2e-15 * size:
                    settled = False
                block[VARIABLES + v, i] = value
        if settled:
            break
    _fill(survey, g, block, 0, END + 1)
    return settled


@inner
def _look_ahead(survey: int, g: np.ndarray, block: np.ndarray, count: int, time: float) -> int:
    """Fills a spare column with the START column a very short time later, and returns which."""
    for row in range(VARIABLES, VARIABLES + count):
        block[row, END] = block[row, START] + time * block[row + count, START]
    _fill(survey, g, block, END, END + 1)
    return END


@inner
def _changed(block: np.ndarray, first: int, periodic: np.ndarray, level: int, column: int) -> bool:
    before, now = block[first + level, START], block[first + level, column]
    if not (np.isfinite(before) and np.isfinite(now)):
        return False
    return np.floor(before) != np.floor(now) if periodic[level] else (before > 0) != (now > 0)


@inner
def _crossed(block: np.ndarray, first: int, periodic: np.ndarray, column: int) -> int:
    for level in range(len(periodic)):
        if _changed(block, first, periodic, level, column):
            return level
    return -1


@inner
def _tail(block: np.ndarray, row: int, weighted: bool) -> float:
    last = before = 0.0
    for j in range(NODES):
        value = block[row, j] * block[SURVIVAL, j] if weighted else block[row, j]
        last += TO_LEGENDRE[NODES - 1, j] * value
        before += TO_LEGENDRE[NODES - 2, j] * value
    return abs(last) + 0.1 * abs(before)


@inner
def _survive(block: np.ndarray, h: float, clock: float, loss: float, discount: float) -> float:
    """Fills the rows of time and survival, and returns the integrated hazard at the end."""
    total = 0.0
    for i in range(START + 1):
        gain = 0.0
        for j in range(NODES):
            gain += INTEGRAL[i, j] * (block[HAZARD, j] + discount)
        block[ELAPSED, i] = clock + h * PLACES[i]
        block[SURVIVAL, i] = np.exp(-loss - h * gain)
        if i == END:
            total = loss + h * gain
    return total


@inner
def _roughness(block: np.ndarray, layout: Layout, h: float, sizes: np.ndarray) -> float:
    """The step's error over what is allowed. Not a number if any rate is not."""
    error = h * _tail(block, HAZARD, False)
    for v in range(layout.variables):
        row = VARIABLES + v
        size = abs(block[row, START]) + abs(block[row, END]) + abs(block[row, NODES // 2])
        error += h * _tail(block, row + layout.variables, False) / (size + 1e-300)
    for row in range(layout.integrands, layout.levels):
        size = sizes[row - layout.integrands]
        for j in range(NODES):
            size += h * WEIGHTS[j] * abs(block[row, j]) * block[SURVIVAL, j]
        error += h * _tail(block, row, True) / (size + 1e-300)
    return error / _SMOOTHNESS


@jit
def _land(
    motion: int,
    survey: int,
    g: np.ndarray,
    block: np.ndarray,
    layout: Layout,
    periodic: np.ndarray,
    h: float,
    gap: float,
) -> float:
    """Shortens a step whose end alone has crossed a threshold, until it ends at most `gap` beyond it."""
    first, levels = layout.levels, len(periodic)
    low, high = h * PLACES[NODES - 1], h
    below, above = np.empty(levels), np.empty(levels)
    trial = high
    for level in range(levels):
        below[level] = block[first + level, NODES - 1]
    for iteration in range(80):
        past = _crossed(block, first, periodic, END) >= 0
        for level in range(levels):
            if not past:
                below[level] = block[first + level, END]
            else:
                above[level] = block[first + level, END] if _changed(block, first, periodic, level, END) else np.nan
        low, high = (low, trial) if past else (trial, high)
        trial = high
        for level in range(levels):
            target = 0.0
            if periodic[level]:
                target = np.floor(below[level]) + (1.0 if above[level] > below[level] else 0.0)
            place = low + (high - low) * (target - below[level]) / (above[level] - below[level])
            if place < trial:
                trial = max(place, low)
        if high - trial <= gap:
            if not past:
                _collocate(motion, survey, g, block, layout.variables, high)
            break
        trial = 0.5 * (low + high) if iteration > 8 and iteration % 2 else trial + 0.5 * gap
        _collocate(motion, survey, g, block, layout.variables, trial)
    return high


@inner
def _ending(
    block: np.ndarray, layout: Layout, effort: Effort, watched: np.ndarray, walker: np.ndarray, sizes: np.ndarray
) -> int:
    """Why the course stops at the START column, or -1."""
    deep = walker[LOSS] > effort.depth
    valid = block[LOWEST_RATE, START] >= 0 and np.isfinite(block[HAZARD, START])
    resting = effort.rests and block[APPROACHING, START] == 0
    for v in range(layout.variables):
        speed = abs(block[VARIABLES + layout.variables + v, START])
        valid = valid and np.isfinite(speed)
        if watched[v] and speed > 0:
            resting = resting and speed <= _PRECISION * abs(block[VARIABLES + v, START]) * block[STIFFNESS, START]
    barren = layout.levels > layout.fluxes
    for row in range(layout.integrands, layout.levels):
        valid = valid and np.isfinite(block[row, START])
        barren = barren and not (row >= layout.fluxes and sizes[row - layout.integrands] > 0)
    if not valid:
        return FADED if deep else BAD_RATE
    if resting:
        return RESTS
    if walker[CHATTER] > 30:
        return SLIDES
    spent = deep and walker[LAST_SHARE] < 1e-11 and not barren
    if walker[LOSS] < _RUNAWAY_LOSS or walker[CLOCK] > _LONGEST * walker[FIRST_STEP] > 0:
        return ENDLESS
    return FADED if spent or walker[LOSS] > effort.depth + _BARREN_LOSS else -1


@jit
def advance(
    motion: int,
    survey: int,
    g: np.ndarray,
    block: np.ndarray,
    layout: Layout,
    effort: Effort,
    periodic: np.ndarray,
    watched: np.ndarray,
    armed: np.ndarray,
    walker: np.ndarray,
    sums: np.ndarray,
    sizes: np.ndarray,
    blocks: np.ndarray,
    notes: np.ndarray,
) -> int:
    """Follows an individual from the block's START column until a `when` event fires or the course ends.

    Each step is appended to `blocks` and `notes`. `sums` gathers the integrands, weighted by survival, and `sizes`
    their absolute values. The individual rests when no `watched` variable moves and no threshold is approaching.
    """
    while True:
        _fill(survey, g, block, START, START + 1)
        block[ELAPSED, START], block[SURVIVAL, START] = walker[CLOCK], np.exp(-walker[LOSS])
        soon = _look_ahead(survey, g, block, layout.variables, _TIED * walker[CLOCK]) if len(armed) > 1 else START
        for event in range(len(armed)):
            true = block[layout.conditions + event, START] > 0 or block[layout.conditions + event, soon] > 0
            fires, armed[event] = true and armed[event], not true
            if fires:
                walker[FIRED] = event
                return FIRES
        status, count = _ending(block, layout, effort, watched, walker, sizes), int(walker[COUNT])
        if status >= 0 or count == len(blocks):
            return status if status >= 0 else FULL

        h = min(walker[STEP], effort.reach / abs(block[HAZARD, START] + effort.discount))
        if 3 / block[STIFFNESS, START] < h and np.isfinite(block[STIFFNESS, START]):
            h = 3 / block[STIFFNESS, START]
        if walker[FIRST_STEP] == 0:
            h = walker[FIRST_STEP] = h if h < 1e12 else 1.0
        proposed, error, level, refusals = h, 0.0, -1, 0
        while True:
            settled = _collocate(motion, survey, g, block, layout.variables, h)
            column = 0
            while column < END and _crossed(block, layout.levels, periodic, column) < 0:
                column += 1
            level = _crossed(block, layout.levels, periodic, END)
            tiny = h < _PRECISION * (walker[CLOCK] + (proposed if level >= 0 else 1e-30 * proposed))
            if column < END and not tiny:
                h *= PLACES[column]
                continue
            lost = abs(_survive(block, h, walker[CLOCK], walker[LOSS], effort.discount) - walker[LOSS])
            if settled and not tiny and 2 * effort.reach < lost < np.inf:  # else all nodes may be past everyone's death
                proposed = h = h * max(0.05, np.sqrt(effort.reach / lost))
                continue
            error = _roughness(block, layout, h, sizes)
            # A rate with an infinite slope here is rough on every scale, but adds nothing on a small one.
            if (settled and error <= 1) or (np.isfinite(error) and (tiny or (settled and refusals > 14))):
                break
            if tiny:
                return FADED if walker[LOSS] > effort.depth / 2 else BAD_RATE
            refusals += settled and np.isfinite(error)
            h *= max(0.2, 0.8 * error ** (-1 / 9)) if settled and np.isfinite(error) else 0.25
            proposed = h

        gap = _PRECISION * (walker[CLOCK] + (proposed if tiny else h))
        if level < 0:
            walker[STEP] = h * min(4.0, max(0.9 * error ** (-1 / 9), 2.0 if error > 1 else 0.0))
        else:
            h = h if tiny else _land(motion, survey, g, block, layout, periodic, h, gap)
            level, walker[STEP] = _crossed(block, layout.levels, periodic, END), proposed
        walker[CHATTER] = walker[CHATTER] + 1 if level >= 0 and h < 1e4 * gap else 0
        loss = _survive(block, h, walker[CLOCK], walker[LOSS], effort.discount)

        walker[LAST_SHARE] = 0
        for row in range(layout.integrands, layout.levels):
            size = 0.0
            for j in range(NODES):
                part = h * WEIGHTS[j] * block[row, j] * block[SURVIVAL, j]
                sums[row - layout.integrands] += part
                size += abs(part)
            sizes[row - layout.integrands] += size
            walker[LAST_SHARE] += size / (sizes[row - layout.integrands] + 1e-300)
        for row in range(layout.rows):
            for i in range(START + 1):
                blocks[count, row, i] = block[row, i]
        notes[count, WIDTH], notes[count, CROSSED] = h, level
        for v in range(layout.variables):
            # Going a little further takes the same threshold, written in two ways, as one.
            beyond = 4 * gap * block[VARIABLES + layout.variables + v, NODES - 1] if level >= 0 else 0.0
            block[VARIABLES + v, START] = block[VARIABLES + v, END] + beyond
        walker[CLOCK], walker[LOSS], walker[COUNT] = walker[CLOCK] + h, loss, count + 1

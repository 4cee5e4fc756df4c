"""Moves one population along its characteristics for one step, with the population-level scalars given.

One kernel moves every cohort that meets no threshold. The few that do are cut into pieces that each cross as a
whole, moved to the threshold, and queued after the others with the time that they have left. Newborns and those
who change by a hazard join the same queue. Every function returns the number of columns in use, or a failure.
"""

from __future__ import annotations

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.layout import Track
from lifehistory.native import call, jit

# Each round narrows a bracket ninefold: to 2e-7 of a cohort or step, or to rounding for a cohort that is a point.
# These are NumPy scalars because numba compiles a function again for each Python literal that it is given.
NONE, ROUNDS, FURTHER_ROUNDS = np.int64(0), np.int64(7), np.int64(9)
ACROSS, ALONG = np.True_, np.False_
INSTANT = 1e-5  # of a step
SLIDING_HOPS, ENDLESS_HOPS = 8, 200
MOST_HALVINGS = 30
PIECE_WORK = 600


@jit
def _run(track: Track, kernel: int, start: int, stop: int) -> None:
    out, book = track.out, track.book
    for k in range(len(out)):
        out[k] = 0.0
    call(kernel, track.g, track.block, start, stop, out)
    for k in range(len(out)):
        book[k] += out[k]


@jit
def _between(a: float, b: float, share: float) -> float:
    return a if share == 0.0 else b if share == 1.0 else a + share * (b - a)


@jit
def _search(
    track: Track, i: int, across: bool, fixed: float, lo: float, hi: float, region: float, rounds: int
) -> tuple[float, float]:
    """Brackets the first change of region across blocked cohort i, or along the path of one of its individuals.

    Place 0 is end A and 1 is end B; progress 0 is now and 1 is the end of the step. With no rounds it only looks at
    `lo`, and returns the region there and the conditions that are true.
    """
    block, probe = track.block, track.probe
    count = at.PROBES if rounds else 1
    for _ in range(max(rounds, 1)):
        gap = (hi - lo) / (at.PROBES + 1) if rounds else 0.0
        for k in range(count):
            moving = lo + (k + 1) * gap
            place, progress = (moving, fixed) if across else (fixed, moving)
            probe[at.STAGE, k] = block[at.STAGE, i]
            probe[at.LEFT_A, k] = _between(block[at.LEFT_A, i], block[at.LEFT_B, i], place) * (1 - progress)
            for j in range(track.code[at.VARIABLE_COUNT]):
                r = at.VARIABLES + at.PER_VARIABLE * j
                now = _between(block[r + at.A, i], block[r + at.B, i], place)
                later = _between(block[r + at.NEW_A, i], block[r + at.NEW_B, i], place)
                probe[r + at.A, k] = _between(now, later, progress)
        call(track.code[at.PROBE], track.g, probe, 0, count, track.out)
        if not rounds:
            return probe[at.REGION, 0], probe[at.TRUE_NOW, 0]
        same = 0
        while same < count and probe[at.REGION, same] == region:
            same += 1
        if same < count:
            hi = lo + (same + 1) * gap
        lo += same * gap
    return lo, hi


@jit
def _look(track: Track, i: int, place: float, progress: float) -> tuple[float, float]:
    return _search(track, i, ACROSS, progress, place, place, 0.0, NONE)


@jit
def _piece(
    track: Track, i: int, top: int, a: float, b: float, progress_a: float, progress_b: float, mass: float
) -> None:
    """Writes to column `top` the part of cohort i between places a and b, each end that far along its path."""
    block = track.block
    block[at.MASS, top] = mass
    block[at.STAGE, top], block[at.SPENT, top] = block[at.STAGE, i], block[at.SPENT, i]
    block[at.HOPS, top], block[at.UNCHECKED, top] = block[at.HOPS, i], 0.0
    for end in range(2):
        place, progress = (a, progress_a) if end == 0 else (b, progress_b)
        left = _between(block[at.LEFT_A, i], block[at.LEFT_B, i], place) * (1 - progress)
        block[at.LEFT_A + end, top] = block[at.SPAN_A + end, top] = left
        for j in range(track.code[at.VARIABLE_COUNT]):
            r = at.VARIABLES + at.PER_VARIABLE * j
            later = _between(block[r + at.NEW_A, i], block[r + at.NEW_B, i], place)
            block[r + end, top] = _between(_between(block[r + at.A, i], block[r + at.B, i], place), later, progress)


@jit
def _emit(track: Track, outlet: int, first: int, top: int) -> int:
    """Turns the sources in columns `first` to `top` into what leaves them, once for each cell of the draws."""
    block, cells, entry = track.block, track.cells, track.outlets[outlet]
    count, copies = top - first, entry[at.LAST_CELL] - entry[at.FIRST_CELL]
    if first + count * copies + 4 > block.shape[1]:
        return at.FULL
    for copy in range(copies - 1, -1, -1):
        start, cell = first + copy * count, entry[at.FIRST_CELL] + copy
        for r in range(at.VARIABLES + at.PER_VARIABLE * track.code[at.VARIABLE_COUNT]):
            for k in range(count):
                block[r, start + k] = block[r, first + k] * (cells[cell, 0] if r == at.MASS else 1.0)
        for k in range(1, cells.shape[1]):
            track.g[track.code[at.OWN_SCALARS] + at.DRAWS + k - 1] = cells[cell, k]
        _run(track, entry[at.TRANSFORM], start, start + count)
    return first + count * copies


@jit
def _fire(track: Track, i: int, top: int, pending: int) -> int:
    """The first pending `when` happens to all of cohort i."""
    block, event = track.block, 0
    while not pending >> event & 1:
        event += 1
    block[at.HOPS, i] += 1
    if block[at.HOPS, i] > ENDLESS_HOPS:
        track.book[at.FAULTS] = event
        return at.ENDLESS
    if block[at.LEFT_A, i] != block[at.LEFT_B, i]:
        track.exits[int(block[at.STAGE, i])] += block[at.MASS, i]
    _piece(track, i, top, 0.0, 1.0, 0.0, 0.0, block[at.MASS, i])
    _run(track, track.triggers[event, at.EFFECT], top, top + 1)
    if block[at.MASS, top] > 0:
        top += 1
    if track.triggers[event, at.NEWBORN_OUTLET] >= 0:
        _piece(track, i, top, 0.0, 1.0, 0.0, 0.0, block[at.MASS, i])
        top = _emit(track, track.triggers[event, at.NEWBORN_OUTLET], top, top + 1)
    return top


@jit
def _cross(
    track: Track, i: int, top: int, a: float, b: float, progress_a: float, progress_b: float, mass: float
) -> None:
    """Takes part of cohort i just over a threshold. Column `top` books the way there, and the next is the rest."""
    block = track.block
    _piece(track, i, top, a, b, 0.0, 0.0, mass)
    block[at.SPAN_A, top] *= progress_a
    block[at.SPAN_B, top] *= progress_b
    block[at.UNCHECKED, top] = 1.0
    _run(track, track.code[at.SWEEP_PIECES], top, top + 1)
    _piece(track, i, top + 1, a, b, progress_a, progress_b, block[at.NEW_MASS, top])
    block[at.HOPS, top + 1] = block[at.HOPS, i] + 1 if max(progress_a, progress_b) < INSTANT else 0.0
    block[at.UNCHECKED, top] = at.BOOKED
    step = track.g[track.code[at.OWN_SCALARS] + at.STEP]
    left = block[at.LEFT_A, top + 1]
    if abs(left - block[at.LEFT_B, top + 1]) < 1e-9 * step and step - left > 10 * INSTANT * step:
        track.book[at.FIRST_CROSSING] = min(track.book[at.FIRST_CROSSING], step - left)


@jit
def _arrival(track: Track, i: int, place: float, region: float, rounds: int) -> float:
    return _search(track, i, ALONG, place, 0.0, 1.0, region, rounds)[1]


@jit
def _cut(track: Track, i: int, top: int, progress: float, region: float) -> int:
    """Cuts cohort i wherever the region changes across it: now (progress 0), or at the end of the step (1).

    In the second case it all starts in `region`, and the parts that end elsewhere are taken to their first threshold.
    """
    block, rounds = track.block, ROUNDS
    last = _look(track, i, 1.0, progress)[0]
    a, given, halvings = 0.0, 0.0, 0
    while given < 1.0:
        if top + 4 > block.shape[1]:
            return at.FULL
        here = _look(track, i, a, progress)[0]
        b = beyond = 1.0
        if here != last:
            b, beyond = _search(track, i, ACROSS, progress, a, 1.0, here, rounds)
            if b == a and beyond < 1.0:  # a sliver goes with its neighbour
                a = beyond
                continue
        crosses, progress_a, progress_b, true_after = progress > 0 and here != region, 0.0, 0.0, 0.0
        if crosses:
            progress_a, progress_b = _arrival(track, i, a, region, rounds), _arrival(track, i, b, region, rounds)
            if progress_a == progress_b:
                progress_a = _arrival(track, i, a, region, rounds + FURTHER_ROUNDS)
                progress_b = _arrival(track, i, b, region, rounds + FURTHER_ROUNDS)
            after, true_after = _look(track, i, a, progress_a)
            if _look(track, i, b, progress_b)[0] != after:
                # The ends meet different thresholds first, so find who meets both at once.
                lo, hi = a, b
                while halvings < MOST_HALVINGS and hi - lo > INSTANT:
                    middle, halvings = (lo + hi) / 2, halvings + 1
                    if _look(track, i, middle, _arrival(track, i, middle, region, rounds))[0] == after:
                        lo = middle
                    else:
                        hi = middle
                if hi < b or lo > a:
                    b, beyond, progress_b = lo, hi, _arrival(track, i, lo, region, rounds)
        upto = 1.0 if beyond == 1.0 else (b + beyond) / 2
        mass = block[at.MASS, i] * (upto - given)
        if crosses:
            _cross(track, i, top, a, b, progress_a, progress_b, mass)
            block[at.SPENT, top + 1] = int(block[at.SPENT, i]) & int(true_after)
            top += 2
        else:
            _piece(track, i, top, a, b, 0.0, 0.0, mass)
            block[at.UNCHECKED, top] = progress
            top += 1
        track.book[at.WORK] += PIECE_WORK
        a, given = beyond, upto
    return top


@jit
def _unblock(track: Track, i: int, top: int) -> int:
    """Deals with the first thing in the way of cohort i, whose NEW rows hold where its ends are heading."""
    block = track.block
    if top + 4 > block.shape[1]:
        return at.FULL
    region, true_now = _look(track, i, 0.0, 0.0)
    if _look(track, i, 1.0, 0.0)[0] != region:
        return _cut(track, i, top, 0.0, region)
    spent = int(block[at.SPENT, i])
    if int(true_now) & ~spent:
        return _fire(track, i, top, int(true_now) & ~spent)
    if spent & ~int(true_now):
        # A threshold that moves is only predicted, and must not fire twice for slipping back by that error.
        block[at.SPENT, i] = spent & (int(true_now) | int(_look(track, i, 0.5, 1.0)[1]))
    if block[at.HOPS, i] > SLIDING_HOPS:  # growth points at the threshold from both sides
        _piece(track, i, top, 0.0, 1.0, 0.0, 0.0, block[at.MASS, i])
        block[at.UNCHECKED, top] = 1.0
        return top + 1
    return _cut(track, i, top, 1.0, region)


@jit
def _drain(track: Track, first: int, swept: int, top: int) -> int:
    """Works through the queue from column `first`, which has been swept up to `swept`, until nothing is blocked."""
    block = track.block
    while first < top and not track.book[at.FAULTS]:
        if swept == first:
            swept = top
            _run(track, track.code[at.SWEEP_PIECES], first, swept)
        if track.out[at.BLOCKED_COUNT] and not track.book[at.FAULTS]:
            for i in range(first, swept):
                if block[at.BLOCKED, i] and top >= 0:
                    top = _unblock(track, i, top)
        first = swept
    return top


@jit
def _sources(track: Track, outlet: int, first: int, last: int, top: int) -> int:
    """Queues the flow of a hazard from columns `first` to `last`. End A left at the start of the step, and B at its end."""
    block, entry = track.block, track.outlets[outlet]
    pooled = entry[at.FLOW_SUM] >= 0
    for i in range(first, first + 1 if pooled else last):
        flow = track.book[entry[at.FLOW_SUM]] if pooled else block[entry[at.FLOW_ROW], i]
        if flow > at.LEAST_MASS:
            if top + 4 > block.shape[1]:
                return at.FULL
            _piece(track, i, top, 0.0, 1.0, 0.0, 1.0, flow)
            block[at.LEFT_A, top] = block[at.SPAN_A, top] = track.g[track.code[at.OWN_SCALARS] + at.STEP]
            block[at.LEFT_B, top] = block[at.SPAN_B, top] = block[at.HOPS, top] = 0.0
            top += 1
    if pooled:
        track.book[entry[at.FLOW_SUM]] = 0.0
    return top


@jit
def advance(track: Track, count: int, generations: int) -> int:
    """Moves the first `count` cohorts through the step, with that many generations of what their hazards give off.

    The last generation meets no hazards itself. Two make the step second order, and conserve individuals.
    """
    block, own = track.block, track.code[at.OWN_SCALARS]
    for k in range(len(track.book)):
        track.book[k] = 0.0
    track.book[at.FIRST_CROSSING] = np.inf
    track.g[own + at.MORTAL] = 1.0
    _run(track, track.code[at.SWEEP], NONE, count)
    if track.out[at.BLOCKED_COUNT]:
        for i in range(count):
            if block[at.BLOCKED, i]:
                block[at.LEFT_A, i] = block[at.LEFT_B, i] = track.g[own + at.STEP]
                block[at.HOPS, i] = 0.0
    first, top = NONE, _drain(track, NONE, count, count)
    for generation in range(generations):
        if top < 0 or track.book[at.FAULTS]:
            break
        last = top
        for outlet in range(track.code[at.HAZARD_OUTLETS]):
            start = top
            if top >= 0:
                top = _sources(track, outlet, first, last, top)
            if top > start:
                top = _emit(track, outlet, start, top)
        track.g[own + at.MORTAL] = generation + 1 < generations
        first, top = last, _drain(track, last, last, top)
    track.book[at.WORK] += max(top, 0) * track.code[at.WEIGHT]
    return top


@jit
def keep(block: np.ndarray, variables: int, count: int, top: int) -> int:
    """Makes the NEW rows the present ones, without the columns that are now empty."""
    if variables == 0:
        for i in range(top):
            for k in range(i):
                if _alike(block, variables, i, k):
                    block[at.NEW_MASS, k] += block[at.NEW_MASS, i]
                    block[at.NEW_MASS, i] = 0.0
    i = 0
    while i < top:
        mass = block[at.NEW_MASS, i]
        if mass > at.MOST_MASS:
            return at.EXPLODED
        if mass > at.LEAST_MASS and count <= i < top - 1 and _alike(block, variables, i, top - 1):
            block[at.NEW_MASS, i] += block[at.NEW_MASS, top - 1]
            top -= 1
        elif mass > at.LEAST_MASS:
            i += 1
        else:
            top -= 1
            for r in range(at.VARIABLES + at.PER_VARIABLE * variables):
                block[r, i] = block[r, top]
    copy_rows(block, variables, top, np.True_)
    return top


@jit
def _alike(block: np.ndarray, variables: int, i: int, k: int) -> bool:
    for j in range(variables):
        r = at.VARIABLES + at.PER_VARIABLE * j
        if block[r + at.NEW_A, i] != block[r + at.NEW_A, k] or block[r + at.NEW_B, i] != block[r + at.NEW_B, k]:
            return False
    return bool(block[at.STAGE, i] == block[at.STAGE, k] and block[at.SPENT, i] == block[at.SPENT, k])


@jit
def copy_rows(block: np.ndarray, variables: int, count: int, forward: bool) -> None:
    """Copies the NEW rows to the present ones, or the other way."""
    for k in range(2 * variables + 1):
        present = at.MASS if k == 0 else at.VARIABLES + at.PER_VARIABLE * ((k - 1) // 2) + (k - 1) % 2
        new = at.NEW_MASS if k == 0 else present + at.NEW_A
        source, target = (block[new], block[present]) if forward else (block[present], block[new])
        for i in range(count):
            target[i] = source[i]


@jit
def round_off(block: np.ndarray, variables: int, count: int) -> None:
    """A point that is off a short decimal only by summed rounding goes onto it, so that `age >= 1` holds at t = 1."""
    for j in range(variables):
        r = at.VARIABLES + at.PER_VARIABLE * j
        for i in range(count):
            value = block[r + at.A, i]
            if abs(value - block[r + at.B, i]) <= 1e-13 * abs(value) and 1e-12 < abs(value) < 1e12:
                scale = 10.0 ** max(6 - np.floor(np.log10(abs(value))), 0.0)
                short = np.rint(value * scale) / scale
                if abs(short - value) < 1e-11 * abs(value):
                    block[r + at.A, i] = block[r + at.B, i] = short

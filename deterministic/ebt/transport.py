"""Moves one population along its characteristics for one step, with the population-level scalars given.

One kernel moves every cohort that meets no threshold. The few that do are cut into pieces that each cross as a
whole, moved to the threshold, and queued after the others with the time that they have left. Newborns and those
who change by a hazard join the same queue. Most functions return the number of columns in use, or a failure.
"""

from __future__ import annotations

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.crossing import cut, look, piece, run, truths
from deterministic.ebt.layout import Track
from deterministic.ebt.records import view
from lifehistory.compiling import inner

EVENT_HOP, SLIDING_HOPS, ENDLESS_HOPS = 0.125, 3, 25


@inner
def _emit(track: Track, outlet: int, first: int, top: int) -> int:
    """Turns the sources in columns `first` to `top` into what leaves them, once for each cell of the draws."""
    block, spout = view(track.block, (track.rows, track.room)), view(track.outlets, outlet + 1)[outlet]
    count = top - first
    if first + count * spout.cell_count + 4 > track.room:
        return at.FULL
    for copy in range(spout.cell_count - 1, -1, -1):
        start, cell = first + copy * count, copy * spout.cell_width
        for k in range(count):
            for r in range(at.VARIABLES + at.PER_VARIABLE * track.variables if copy else 0):
                block[r, start + k] = block[r, first + k]
            block[at.MASS, start + k] *= spout.cells[cell]
        for k in range(1, spout.cell_width):
            track.own[at.DRAWS + k - 1] = spout.cells[cell + k]
        run(track, spout.transform, start, start + count)
    return first + count * spout.cell_count


@inner
def _fire(track: Track, i: int, top: int, pending: int) -> int:
    """The first pending `when` happens to all of cohort i."""
    block, event = view(track.block, (track.rows, track.room)), 0
    while not pending >> event & 1:
        event += 1
    trigger, mass = view(track.triggers, event + 1)[event], block[at.MASS, i]
    block[at.HOPS, i] += EVENT_HOP
    if block[at.HOPS, i] > ENDLESS_HOPS:
        track.endless = event
        return at.ENDLESS
    if block[at.LEFT_A, i] != block[at.LEFT_B, i]:
        track.exits[int(block[at.STAGE, i])] += mass
    piece(track, i, top, 0.0, 1.0, 0.0, 0.0, mass)
    run(track, trigger.effect, top, top + 1)
    if block[at.MASS, top] > 0:
        top += 1
    if trigger.newborns < 0:
        return top
    piece(track, i, top, 0.0, 1.0, 0.0, 0.0, mass)
    return _emit(track, trigger.newborns, top, top + 1)


@inner
def _imminent(track: Track, i: int) -> int:
    """The `when` events that are true an instant later, and so are tied with any that is true now."""
    left = track.block[at.LEFT_A * track.room + i] + track.block[at.LEFT_B * track.room + i]
    return truths(track, i, 0.5, min(2 * at.INSTANT * track.own[at.STEP] / left, 1.0)) if left > 0 else 0


@inner
def _let_through(track: Track, i: int, top: int) -> int:
    """Cohort i takes the rest of the step as if there were no thresholds."""
    piece(track, i, top, 0.0, 1.0, 0.0, 0.0, track.block[at.MASS * track.room + i])
    track.block[at.UNCHECKED * track.room + top] = 1.0
    return top + 1


@inner
def _unblock(track: Track, i: int, top: int) -> int:
    """Deals with the first thing in the way of cohort i, whose NEW rows hold where its ends are heading."""
    block = view(track.block, (track.rows, track.room))
    if top + 4 > track.room:
        return at.FULL
    region = look(track, i, 0.0, 0.0)
    if look(track, i, 1.0, 0.0) != region:
        return cut(track, i, top, 0.0, region)
    spent, true_now = int(block[at.SPENT, i]), truths(track, i, 0.0, 0.0)
    pending = true_now & ~spent
    late = track.patience > 0 and max(block[at.LEFT_A, i], block[at.LEFT_B, i]) <= track.patience
    if spent & at.JUST_BORN:
        return _let_through(track, i, top)
    if pending & track.heeded and not late:
        return _fire(track, i, top, (pending | _imminent(track, i) & ~spent) & track.heeded)
    if spent & ~true_now:
        # A threshold that moves is only predicted, and must not fire twice for slipping back by that error.
        block[at.SPENT, i] = spent & (true_now | truths(track, i, 0.5, 1.0))
    if pending:
        track.waiting |= late
        return _let_through(track, i, top)
    if block[at.HOPS, i] > SLIDING_HOPS:  # growth points at the threshold from both sides
        track.sliding = 1
        return _let_through(track, i, top)
    return cut(track, i, top, 1.0, region)


@inner
def _drain(track: Track, first: int, swept: int, top: int) -> int:
    """Works through the queue from column `first`, which has been swept up to `swept`, until nothing is blocked."""
    while first < top and not track.book[at.FAULTS]:
        whole_step = swept > first
        if not whole_step:
            swept = top
            run(track, track.sweep_pieces, first, swept)
        for i in range(first, swept if track.out[at.BLOCKED_COUNT] and not track.book[at.FAULTS] else first):
            if track.block[at.BLOCKED * track.room + i] and top >= 0:
                if whole_step:
                    block = view(track.block, (track.rows, track.room))
                    block[at.LEFT_A, i] = block[at.LEFT_B, i] = track.own[at.STEP]
                    block[at.HOPS, i] = 0.0
                top = _unblock(track, i, top)
        first = swept
    return top


@inner
def _give_off(track: Track, outlet: int, first: int, last: int, top: int) -> int:
    """Queues a hazard's flow from columns `first` to `last`. End A left at the start of the step, and B at its end."""
    block, spout = view(track.block, (track.rows, track.room)), view(track.outlets, outlet + 1)[outlet]
    start, pooled = top, spout.flow_sum >= 0
    for i in range(first, first + 1 if pooled else last):
        flow = track.book[spout.flow_sum] if pooled else block[spout.flow_row, i]
        if flow > at.LEAST_MASS:
            if top + 4 > track.room:
                return at.FULL
            piece(track, i, top, 0.0, 1.0, 0.0, 1.0, flow)
            block[at.LEFT_A, top] = block[at.SPAN_A, top] = track.own[at.STEP]
            block[at.LEFT_B, top] = block[at.SPAN_B, top] = block[at.HOPS, top] = 0.0
            track.twice += flow
            top += 1
    if pooled:
        track.book[spout.flow_sum] = 0.0
    return _emit(track, outlet, start, top) if top > start else top


@inner
def advance(track: Track, generations: int) -> int:
    """Moves the cohorts through the step, with that many generations of what their hazards give off.

    The last generation meets no hazards itself. Two make the step second order, and conserve individuals.
    """
    for k in range(track.sums):
        track.book[k] = 0.0
    track.crossing, track.sliding, track.twice, track.own[at.MORTAL] = np.inf, 0, 0.0, 1.0
    track.waiting = 0
    run(track, track.sweep, 0, track.count)
    first, top = 0, _drain(track, 0, track.count, track.count)
    for generation in range(generations):
        if top < 0 or track.book[at.FAULTS]:
            break
        last, track.twice = top, 0.0
        for outlet in range(track.hazard_outlets):
            if top >= 0:
                top = _give_off(track, outlet, first, last, top)
        track.own[at.MORTAL] = 1.0 if generation + 1 < generations else 0.0
        first, top = last, _drain(track, last, last, top)
    return top


@inner
def copy_rows(track: Track, forward: int) -> None:
    """Copies the NEW rows to the present ones, or the other way."""
    for k in range(2 * track.variables + 1):
        present = at.MASS if k == 0 else at.VARIABLES + at.PER_VARIABLE * ((k - 1) >> 1) + ((k - 1) & 1)
        new = at.NEW_MASS if k == 0 else present + at.NEW_A
        source, target = (new if forward else present) * track.room, (present if forward else new) * track.room
        block = track.block
        for i in range(track.count):
            block[target + i] = block[source + i]
    track.top = track.count
    for i in range(track.count):
        track.block[at.BLOCKED * track.room + i] = 0.0


@inner
def _absorb(track: Track, i: int, k: int) -> int:
    """Adds column k to column i if they are alike, and says whether it did."""
    block = view(track.block, (track.rows, track.room))
    if block[at.STAGE, i] != block[at.STAGE, k] or block[at.SPENT, i] != block[at.SPENT, k]:
        return 0
    for j in range(track.variables):
        r = at.VARIABLES + at.PER_VARIABLE * j
        if block[r + at.NEW_A, i] != block[r + at.NEW_A, k] or block[r + at.NEW_B, i] != block[r + at.NEW_B, k]:
            return 0
    block[at.NEW_MASS, i] += block[at.NEW_MASS, k]
    block[at.NEW_MASS, k] = 0.0
    return 1


@inner
def keep(track: Track) -> int:
    """Makes the NEW rows the present ones, without the columns that are now empty."""
    block, room, top = track.block, track.room, track.top
    for i in range(0 if track.variables else top):
        for k in range(i):
            _absorb(track, k, i)
    i, stock = 0, 0.0
    while i < top:
        mass = block[at.NEW_MASS * room + i]
        if mass > at.MOST_MASS:
            return at.EXPLODED
        if not mass > at.LEAST_MASS:
            top -= 1
            for r in range(at.VARIABLES + at.PER_VARIABLE * track.variables):
                block[r * room + i] = block[r * room + top]
        elif track.count <= i < top - 1 and _absorb(track, i, top - 1):
            top -= 1
        else:
            i, stock = i + 1, stock + mass
    track.count, track.stock = top, stock
    copy_rows(track, 1)
    return at.DONE


@inner
def round_off(track: Track) -> None:
    """A point that is off a short decimal only by summed rounding goes onto it, so that `age >= 1` holds at t = 1."""
    for j in range(track.variables):
        a = (at.VARIABLES + at.PER_VARIABLE * j) * track.room
        for i in range(a, a + track.count):
            value = track.block[i]
            if abs(value - track.block[i + track.room]) <= 1e-13 * abs(value) and 1e-12 < abs(value) < 1e12:
                scale = 10.0 ** max(6 - np.floor(np.log10(abs(value))), 0.0)
                short = np.rint(value * scale) / scale
                if abs(short - value) < 1e-11 * abs(value):
                    track.block[i] = track.block[i + track.room] = short

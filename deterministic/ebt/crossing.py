"""Cuts a cohort that meets a threshold into pieces that each cross it as a whole.

Across a cohort, place 0 is end A and 1 is end B. Along a path, progress 0 is now and 1 is the end of the step.
"""

from __future__ import annotations

from deterministic.ebt import layout as at
from deterministic.ebt.layout import Track
from deterministic.ebt.records import Reals, view
from lifehistory.compiling import inner
from lifehistory.native import address, call_at

# Each round narrows a bracket ninefold: to 2e-7 of a cohort or step, or to rounding for a cohort that is a point.
ROUNDS, POINT_ROUNDS = 7, 16
ALONG, ACROSS = range(2)
MOST_CORNERS = 2
PROBE_WORK, PIECE_WORK = 100, 80


@inner
def run(track: Track, kernel: int, start: int, stop: int) -> None:
    """Runs a kernel on some columns, and adds its sums to the book."""
    for k in range(track.sums):
        track.out[k] = 0.0
    call_at(kernel, address(track.g), address(track.block), track.room, start, stop, address(track.out))
    for k in range(track.sums):
        track.book[k] += track.out[k]
    track.work += (stop - start + 4) * track.weight


@inner
def _between(a: float, b: float, share: float) -> float:
    return a if share == 0.0 else b if share == 1.0 else a + share * (b - a)


@inner
def _individual(track: Track, i: int, place: float, progress: float, target: Reals, stride: int, k: int) -> None:
    """Writes one individual of blocked cohort i as end A of column k of a block. End B is a `stride` further on."""
    block = view(track.block, (track.rows, track.room))
    target[at.LEFT_A * stride + k] = _between(block[at.LEFT_A, i], block[at.LEFT_B, i], place) * (1 - progress)
    for j in range(track.variables):
        r = at.VARIABLES + at.PER_VARIABLE * j
        now = _between(block[r + at.A, i], block[r + at.B, i], place)
        later = _between(block[r + at.NEW_A, i], block[r + at.NEW_B, i], place)
        target[r * stride + k] = _between(now, later, progress)


@inner
def _probe(track: Track, i: int, count: int) -> None:
    for k in range(count):
        track.probes[at.STAGE * at.PROBES + k] = track.block[at.STAGE * track.room + i]
    call_at(track.probe, address(track.g), address(track.probes), at.PROBES, 0, count, 0)
    track.work += PROBE_WORK + count * track.variables


@inner
def look(track: Track, i: int, place: float, progress: float) -> float:
    """The region that an individual of blocked cohort i is in."""
    _individual(track, i, place, progress, track.probes, at.PROBES, 0)
    _probe(track, i, 1)
    return track.probes[at.REGION * at.PROBES]


@inner
def truths(track: Track, i: int, place: float, progress: float) -> int:
    """A bit for each `when` that is true for that individual."""
    look(track, i, place, progress)
    return int(track.probes[at.TRUE_NOW * at.PROBES])


@inner
def _search(track: Track, i: int, way: int, fixed: float, lo: float, region: float, rounds: int) -> float:
    """Just past the first change of region after `lo`: across blocked cohort i, or along one individual's path."""
    hi = 1.0
    for _ in range(rounds):
        gap = (hi - lo) / (at.PROBES + 1)
        for k in range(at.PROBES):
            moving = lo + (k + 1) * gap
            if way == ACROSS:
                _individual(track, i, moving, fixed, track.probes, at.PROBES, k)
            else:
                _individual(track, i, fixed, moving, track.probes, at.PROBES, k)
        _probe(track, i, at.PROBES)
        same = 0
        while same < at.PROBES and track.probes[at.REGION * at.PROBES + same] == region:
            same += 1
        if same < at.PROBES:
            hi = lo + (same + 1) * gap
        lo += same * gap
    track.short = lo
    return hi


@inner
def piece(
    track: Track, i: int, top: int, a: float, b: float, progress_a: float, progress_b: float, mass: float
) -> None:
    """Writes to column `top` the part of cohort i between places a and b, each end that far along its path."""
    block = view(track.block, (track.rows, track.room))
    _individual(track, i, a, progress_a, track.block, track.room, top)
    _individual(track, i, b, progress_b, track.block, track.room, top + track.room)
    block[at.SPAN_A, top], block[at.SPAN_B, top] = block[at.LEFT_A, top], block[at.LEFT_B, top]
    block[at.STAGE, top], block[at.SPENT, top] = block[at.STAGE, i], block[at.SPENT, i]
    block[at.MASS, top], block[at.HOPS, top], block[at.UNCHECKED, top] = mass, block[at.HOPS, i], 0.0
    track.work += PIECE_WORK


@inner
def _cross(track: Track, i: int, top: int, a: float, b: float, way_a: float, way_b: float, mass: float) -> None:
    """Takes part of cohort i just over a threshold. Column `top` books the way there, and the next is the rest."""
    block = view(track.block, (track.rows, track.room))
    piece(track, i, top, a, b, 0.0, 0.0, mass)
    block[at.SPAN_A, top] *= way_a
    block[at.SPAN_B, top] *= way_b
    block[at.UNCHECKED, top] = 1.0
    piece(track, i, top + 1, a, b, way_a, way_b, 0.0)
    for j in range(track.variables):
        r = at.VARIABLES + at.PER_VARIABLE * j
        block[r + at.NEW_A, top], block[r + at.NEW_B, top] = block[r + at.A, top + 1], block[r + at.B, top + 1]
    run(track, track.sweep_pieces, top, top + 1)
    block[at.MASS, top + 1] = block[at.NEW_MASS, top]
    step, left = track.own[at.STEP], block[at.LEFT_A, top + 1]
    taken = max(block[at.SPAN_A, top], block[at.SPAN_B, top])
    block[at.HOPS, top + 1] = block[at.HOPS, i] + 1 if taken <= at.INSTANT * step else 0.0
    block[at.SPENT, top + 1] = int(block[at.SPENT, i]) & truths(track, i, a, way_a)
    block[at.UNCHECKED, top] = at.BOOKED
    point = abs(left - block[at.LEFT_B, top + 1]) < (at.STRAGGLE if track.in_turn else 1e-9) * step
    if point and (track.in_turn or step - left > 10 * at.INSTANT * step):
        track.crossing = min(track.crossing, step - left)


@inner
def _arrival(track: Track, i: int, place: float, region: float, rounds: int) -> float:
    return _search(track, i, ALONG, place, 0.0, region, rounds)


@inner
def _corner(track: Track, i: int, lo: float, hi: float, region: float, after: float) -> float:
    """Just past the individual that meets two thresholds at once, when those at `lo` and `hi` meet different ones."""
    while hi - lo > at.INSTANT:
        middle = (lo + hi) / 2
        if look(track, i, middle, _arrival(track, i, middle, region, ROUNDS)) == after:
            lo = middle
        else:
            hi = middle
    track.short = lo
    return hi


@inner
def cut(track: Track, i: int, top: int, progress: float, region: float) -> int:
    """Cuts cohort i wherever the region changes across it: now (progress 0), or at the end of the step (1).

    In the second case it all starts in `region`, and the parts that end elsewhere are taken to their first threshold.
    """
    last = look(track, i, 1.0, progress)
    a, given, corners = 0.0, 0.0, 0
    while given < 1.0:
        if top + 4 > track.room:
            return at.FULL
        here = look(track, i, a, progress)
        b = beyond = 1.0
        if here != last:
            beyond = _search(track, i, ACROSS, progress, a, here, ROUNDS)
            b = track.short
            if b == a and beyond < 1.0:  # a sliver goes with its neighbour
                a = beyond
                continue
            if beyond > 1 - at.INSTANT and track.block[at.HOPS * track.room + i] >= 1:
                beyond = 1.0  # or sliding along a threshold would shed one at every hop
        crosses, way_a, way_b = progress > 0 and here != region, 0.0, 0.0
        if crosses:
            way_a, way_b = _arrival(track, i, a, region, ROUNDS), _arrival(track, i, b, region, ROUNDS)
            if way_a == way_b:
                way_a, way_b = _arrival(track, i, a, region, POINT_ROUNDS), _arrival(track, i, b, region, POINT_ROUNDS)
            after = look(track, i, a, way_a)
            if look(track, i, b, way_b) != after and b - a > at.INSTANT and corners < MOST_CORNERS:
                beyond = _corner(track, i, a, b, region, after)
                b = track.short
                way_b, corners = _arrival(track, i, b, region, ROUNDS), corners + 1
        upto = 1.0 if beyond == 1.0 else (b + beyond) / 2
        mass = track.block[at.MASS * track.room + i] * (upto - given)
        if crosses:
            _cross(track, i, top, a, b, way_a, way_b, mass)
        else:
            piece(track, i, top, a, b, 0.0, 0.0, mass)
            track.block[at.UNCHECKED * track.room + top] = progress
        top += 2 if crosses else 1
        a, given = beyond, upto
    return top

"""The first half of a step: every piece is carried along the flow, through thresholds and events.

It goes in rounds. In each, a piece moves until the end of the step or until it meets a switch, and hands on what its
events make. Whatever has time left takes part in the next round.
"""

from __future__ import annotations

import math

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.layout import Rows
from deterministic.pde.pieces import along, copy, limit, narrow, shape, weigh
from lifehistory.compiling import entry, inner
from lifehistory.native import address, call_at

SLIVER = 1e-5  # the share of a piece that is not worth cutting off
LEAST_SHARE = 2.0**-18
# Moves of no length in a row: after so many a piece is sliding along a switch, or its events never end.
SLIDING_HOPS, ENDLESS_HOPS = 24, 200
MOST_ROUNDS = 20_000
ROUND_WORK = 8  # what a round costs beyond its pieces, in pieces


@inner
def _root(first: float, second: float) -> float:
    """Where a quantity with these values at the nodes changes sign within the piece, or 0."""
    low, high = along(first, second, 0.0), along(first, second, 1.0)
    share = low / (low - high)
    return share if SLIVER < share < 1 - SLIVER else 0.0


@inner
def _part(before: float, after: float) -> float:
    return min(before / (before - after), 1.0) if before > 0 and before > after else 0.0


@inner
def _first_edge(block: np.ndarray, i: int, rows: Rows, kinds: np.ndarray) -> tuple[int, float]:
    """The edge that the piece meets first, or -1; and where it must be cut because its parts fare differently, or 0.

    Leaves the share of the move that takes each node to that edge.
    """
    found, mode, stage = -1, block[at.MODE, i], int(block[at.STAGE, i])
    for edge in range(2 * kinds.shape[1]):
        kind, upper, side = kinds[stage, edge // 2], edge % 2, block[at.SIDES + edge // 2, i]
        if kind == at.IDLE or edge == mode or (kind == at.PLAIN and side == upper):
            continue
        row, bound, sign = rows.level + 4 * (edge // 2), side + upper if kind == at.PERIODIC else 0.0, 1 - 2 * upper
        a0, b0 = sign * (block[row, i] - bound), sign * (block[row + 1, i] - bound)
        a1, b1 = sign * (block[row + 2, i] - bound), sign * (block[row + 3, i] - bound)
        if mode != at.FRESH and min(a1, b1) > abs(b1 - a1):
            continue
        beyond = a1 + b1 < 0 or (a1 + b1 == 0 and (kind == at.PERIODIC) == (upper == 1))
        cut = _root(a0, b0) if beyond or mode == at.FRESH else 0.0
        if cut and mode == at.FRESH:
            block[at.FATE, i] = at.UNDER_WAY  # each part must find its own sides before anything happens to it
        cut = cut or _root(a1, b1)
        if cut:
            return found, cut
        if beyond:
            first, second = _part(a0, a1), _part(b0, b1)
            lead_a, lead_b = block[rows.part, i] - first, block[rows.part + 1, i] - second
            cut = _root(lead_a * block[rows.left, i], lead_b * block[rows.left + 1, i])
            if found >= 0 and cut and abs(lead_a - lead_b) > SLIVER:
                return found, cut
            if found < 0 or lead_a + lead_b > 0:
                found, block[rows.part, i], block[rows.part + 1, i] = edge, first, second
                block[at.NEXT_SIDE, i] = side - sign * (1 + (np.floor(max(-a0, 0.0)) if kind == at.PERIODIC else 0.0))
    return found, 0.0


@inner
def _cut(block: np.ndarray, i: int, spare: int, rows: Rows, share: float) -> None:
    copy(block, i, spare, rows.amount)
    for column, low, high in ((i, 0.0, share), (spare, share, 1.0)):
        narrow(block, column, rows.weight, rows.part, low, high)
        for row in range(rows.weight, rows.left):
            block[row, column] = max(block[row, column] * (high - low), 0.0)


@inner
def _plan(block: np.ndarray, i: int, rows: Rows, kinds: np.ndarray) -> float:
    """Decides how far the piece goes in this round and what comes next, or returns where it must first be cut."""
    share, roughness = block[at.SHARE, i], block[at.ROUGHNESS, i]
    edge, part, mode = -1, 0.0, block[at.MODE, i]
    if block[at.FATE, i] == at.UNDER_WAY:
        block[at.DUE, i] = 0.0
    elif not roughness <= 1 and share > LEAST_SHARE and not block[at.DUE, i]:
        share *= max(0.7 / roughness, 0.1) if roughness < math.inf else 0.25
        block[at.FATE, i] = at.UNDER_WAY
    else:
        if block[at.HOPS, i] < SLIDING_HOPS and (mode == at.FRESH or not block[at.DUE, i]):
            edge, cut = _first_edge(block, i, rows, kinds)
            if cut:
                return cut
        if block[at.DUE, i]:
            edge, mode = -1, at.MOVED if mode < 0 else mode
            block[at.FATE, i] = at.UNDER_WAY
        elif edge >= 0:
            block[at.FATE, i], mode = at.CROSSING, float(edge ^ 1)
        else:
            part, mode = 1.0, at.MOVED
            if share < 1:
                growth = min(0.8 / roughness, 2.0) if roughness <= 1 else 1.0
                block[at.FATE, i], share = at.UNDER_WAY, min(growth * share / (1 - share), 1.0)
    if edge < 0:
        block[rows.part, i] = block[rows.part + 1, i] = part
    moves = block[rows.part, i] + block[rows.part + 1, i] > SLIVER
    block[at.HOPS, i] = 0.0 if moves else block[at.HOPS, i] + (share == block[at.SHARE, i])
    block[at.MODE, i], block[at.ROUGHNESS, i] = mode, share
    return 0.0


@inner
def _spawn(block: np.ndarray, top: int, rows: Rows, outlet: np.ndarray, strata: np.ndarray) -> int:
    """Makes the piece in column `top` into one for each stratum of its outlet's draws. Returns the new top."""
    first, last = outlet[at.FIRST_STRATUM], outlet[at.FIRST_COARSE_STRATUM]
    if block[at.GENERATION, top] > 1:
        first, last = last, outlet[at.LAST_STRATUM]
    block[at.SHARE, top], block[at.MODE, top], block[at.FATE, top] = 1.0, at.FRESH, at.UNDER_WAY
    a, b = block[rows.weight, top], block[rows.weight + 1, top]
    for s in range(first, last):
        i = top + s - first
        copy(block, top, i, rows.end if i > top else 0)
        scale = (a + b) * (strata[s, 0] + strata[s, 1])
        lean = a * strata[s, 0] / (a * strata[s, 0] + b * strata[s, 1])
        block[rows.weight, i], block[rows.weight + 1, i] = scale * lean, scale * (1 - lean)
        for k in range(rows.end - rows.draw):
            block[rows.draw + k, i] = strata[s, 2 + k]
    return int(top + last - first)


@inner
def _pool(pool: np.ndarray, a: float, b: float, left_a: float, left_b: float) -> None:
    low, high = along(left_a, left_b, 0.0), along(left_a, left_b, 1.0)
    least, most = max(min(low, high), 0.0), max(low, high)
    if pool[at.POOL_MASS] > 0:
        least, most = min(least, pool[at.POOL_LEAST]), max(most, pool[at.POOL_MOST])
    pool[at.POOL_LEAST], pool[at.POOL_MOST] = least, most
    pool[at.POOL_MASS] += a + b
    pool[at.POOL_SUM] += a * left_a + b * left_b
    pool[at.POOL_SQUARES] += a * left_a * left_a + b * left_b * left_b


@inner
def _release(block: np.ndarray, i: int, rows: Rows, pool: np.ndarray, span: float) -> None:
    for row in range(rows.end):
        block[row, i] = 0.0
    mass = pool[at.POOL_MASS]
    mean = pool[at.POOL_SUM] / mass
    variance = pool[at.POOL_SQUARES] / mass - mean * mean
    first, second, tilt = shape(mean, variance, pool[at.POOL_LEAST], min(pool[at.POOL_MOST], span))
    block[rows.left, i], block[rows.left + 1, i] = first, second
    weigh(block, rows.weight, i, mass, tilt)
    pool[at.POOL_MASS] = pool[at.POOL_SUM] = pool[at.POOL_SQUARES] = 0.0


@inner
def _hand_on(
    block: np.ndarray, first: int, last: int, rows: Rows, outlets: np.ndarray, strata: np.ndarray, pools: np.ndarray
) -> int:
    """Adds what the round's events have made, and the pieces that go on, after `last`. Returns the new top."""
    top, room = last, block.shape[1] - len(strata) - 2
    for i in range(first, last):
        if block[at.HOPS, i] > ENDLESS_HOPS:
            return at.ENDLESS
        for o in range(len(outlets)):
            a, b = block[rows.amount + 2 * o, i], block[rows.amount + 2 * o + 1, i]
            if top > room:
                return at.FULL
            if a + b > at.NOBODY and outlets[o, at.POOLED]:
                _pool(pools[o], a, b, block[rows.part, i], block[rows.part + 1, i])
            elif a + b > at.NOBODY:
                copy(block, i, top, rows.end)
                block[rows.weight, top], block[rows.weight + 1, top] = a, b
                block[rows.left, top], block[rows.left + 1, top] = block[rows.part, i], block[rows.part + 1, i]
                for k in range(rows.draw - rows.place):
                    block[rows.place + k, top] = block[rows.end + k, i]
                block[at.OUTLET, top] = o + 1
                block[at.GENERATION, top] += outlets[o, at.BY_HAZARD]
                top = _spawn(block, top, rows, outlets[o], strata)
        if block[at.FATE, i] != at.ARRIVED and block[rows.weight, i] + block[rows.weight + 1, i] > at.NOBODY:
            if top >= block.shape[1]:
                return at.FULL
            copy(block, i, top, rows.end)
            block[at.SHARE, top] = block[at.ROUGHNESS, i]
            if block[at.FATE, i] == at.CROSSING:
                block[at.SIDES + int(block[at.MODE, i]) // 2, top] = block[at.NEXT_SIDE, i]
            block[rows.weight, i] = block[rows.weight + 1, i] = 0.0
            top += 1
    return top


@inner
def _run(kernel: int, g: np.ndarray, block: np.ndarray, first: int, last: int, out: np.ndarray) -> int:
    """Returns 0, or the culprit if the kernel found a bad rate."""
    call_at(kernel, address(g), address(block), block.shape[1], first, last, address(out))
    for i in range(first, last):
        if block[at.FAULT, i]:
            return at.CULPRIT - i
    return 0


@inner
def _pack(block: np.ndarray, first: int, last: int, top: int, rows: Rows) -> int:
    """Closes the gaps among the columns from `first` to `last`, and returns how many there were."""
    kept = first
    for i in range(first, top):
        if i >= last or block[rows.weight, i] + block[rows.weight + 1, i] > at.NOBODY:
            copy(block, i, kept, rows.end if kept < i else 0)
            kept += 1
    return top - kept


@entry
def sweep(
    cells: np.ndarray,
    count: int,
    block: np.ndarray,
    g: np.ndarray,
    span: float,
    rows: Rows,
    kernels: tuple[int, ...],
    kinds: np.ndarray,
    turning: bool,
    outlets: np.ndarray,
    strata: np.ndarray,
    pools: np.ndarray,
    book: np.ndarray,
) -> int:
    """Carries the cells' pieces for the time `span`, into the block, and returns the columns used or what went wrong.

    If levels are `turning`, those of a cut piece's parts are worked out anew, not interpolated.
    `book[0]` gets the sums of the kernels, and after them the work done.
    """
    land, path, effects = kernels
    for row in range(rows.end):
        for i in range(count):
            block[row, i] = span if rows.left <= row < rows.place else cells[row, i]
    for k in range(book.shape[1]):
        book[0, k] = book[1, k] = 0.0
    first, top, releases = 0, count, 0
    for turn in range(MOST_ROUNDS):
        if first == top:
            releases += 1
            for o in range(len(outlets)):
                if pools[o, at.POOL_MASS] > 0:
                    if top + len(strata) >= block.shape[1]:
                        return at.FULL
                    _release(block, top, rows, pools[o], span)
                    block[at.OUTLET, top], block[at.GENERATION, top], block[at.HOPS, top] = o + 1, releases, releases
                    top = _spawn(block, top, rows, outlets[o], strata)
            if first == top:
                return top
        if turn or not count:
            culprit = _run(land, g, block, first, top, book[1])
            if culprit:
                return culprit
        for i in range(first, top):
            limit(block, i, rows)
        culprit = _run(path, g, block, first, top, book[1])
        if culprit:
            return culprit
        i = first
        while i < top:
            share = _plan(block, i, rows, kinds)
            if not share:
                i += 1
            elif top == block.shape[1]:
                return at.FULL
            else:
                if turning:
                    block[at.FATE, i] = at.UNDER_WAY
                _cut(block, i, top, rows, share)
                top += 1
        book[1, -1] = top - first + ROUND_WORK
        culprit = _run(effects, g, block, first, top, book[1])
        if culprit:
            return culprit
        for k in range(book.shape[1]):
            book[0, k] += book[1, k]
        last, top = top, _hand_on(block, first, top, rows, outlets, strata, pools)
        if top < 0:
            return top
        gaps = _pack(block, first, last, top, rows) if turn else 0
        first, top = last - gaps, top - gaps
    return at.ENDLESS

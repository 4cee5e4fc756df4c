"""Changes to a herd as a whole: founders joining it, the end of a step, and counting it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ibm.individuals import records as r
from ibm.individuals.bits import as_float
from ibm.individuals.chance import branch
from ibm.individuals.fates import endow
from ibm.individuals.records import Record
from ibm.individuals.storage import copy, widen
from lifehistory.compiling import entry, inner
from lifehistory.feedback import refresh
from lifehistory.native import address, call_at, pointer


@entry
def enlist(herds: np.ndarray, p: int, count: int, key: int) -> bool:
    """Adds individuals that have their keys and clocks, and nothing else yet. Says whether there was room."""
    herd = herds[p]
    if not widen(herd, herd.count + count):
        return False
    first = herd.address + 8 * herd.count
    for i in range(count):
        pointer(first)[herd.key * herd.capacity + i] = as_float(branch(key, i))
    endow(herd, first, herd.capacity, count)
    herd.count += count
    return True


@inner
def _close_ranks(herd: Record, desks: np.ndarray, p: int) -> None:
    """Newborns take the places of the dead, or else the last do."""
    rows, threads = herd.rows, desks.shape[1]
    clocks, last = pointer(herd.address + 8 * herd.clock * herd.capacity), threads - 1
    for thread in range(threads - 1, -1, -1):
        holes = desks[p, thread].holes
        for k in range(holes.count - 1, -1, -1):
            hole = int(pointer(holes.address)[k])
            while last >= 0 and desks[p, last].nursery.count == 0:
                last -= 1
            if last >= 0:
                nursery = desks[p, last].nursery
                nursery.count -= rows
                copy(nursery.address + 8 * nursery.count, 1, herd.address + 8 * hole, herd.capacity, rows)
                continue
            while herd.count and clocks[herd.count - 1] < 0:
                herd.count -= 1
            if hole < herd.count:
                herd.count -= 1
                copy(herd.address + 8 * herd.count, herd.capacity, herd.address + 8 * hole, herd.capacity, rows)
        holes.count = 0
    for thread in range(threads):
        nursery = desks[p, thread].nursery
        for at in range(0, nursery.count, rows):
            copy(nursery.address + 8 * at, 1, herd.address + 8 * herd.count, herd.capacity, rows)
            herd.count += 1
        nursery.count = 0


@inner
def merge(runs: np.ndarray, herds: np.ndarray, desks: np.ndarray, g: np.ndarray, slots: np.ndarray) -> int:
    """After a sweep: adds the chunks' sums up into g, and closes the ranks."""
    run, everyone = runs[0], 0
    for p in range(len(herds)):
        herd, run.population = herds[p], p
        count, width, last_death = herd.count, herd.last_sum - herd.first_sum, 0.0
        run.agent_steps += count
        for thread in range(desks.shape[1]):
            if desks[p, thread].status:
                return desks[p, thread].status
        for k in range(width):
            total, slot = 0.0, slots[herd.first_sum + k]
            for thread in range(desks.shape[1]):
                ledger = desks[p, thread].ledger
                for at in range(k, ledger.count, width):
                    total += pointer(ledger.address)[at]
            g[slot] = total / run.volume + (g[slot] if herd.first_sum + k < herd.first_total else 0.0)
        for thread in range(desks.shape[1]):
            desk = desks[p, thread]
            count += desk.nursery.count // herd.rows - desk.holes.count
            last_death = max(last_death, desk.last_death)
            run.events += desk.events
            if desk.events and herd.few and run.cut != r.JOLT:
                run.cut = r.STRIKE
            desk.events = desk.ledger.count = 0
        everyone += count
        if everyone > run.limit:
            return r.CROWDED
        if not widen(herd, count):
            return r.NO_MEMORY
        _close_ranks(herd, desks, p)
        herd.empty_since = max(herd.empty_since, last_death)
    run.peak = max(run.peak, everyone)
    return r.FINE


@inner
def survey(
    runs: np.ndarray, herds: np.ndarray, plan: Any, g: np.ndarray, slots: np.ndarray, out: np.ndarray, depth: int
) -> int:
    """Brings g up to date: with COUNT the plain totals, with FEED all else, and each individual's readings."""
    for p in range(len(herds)):
        herd = herds[p]
        plan.blocks[4 * p], plan.blocks[4 * p + 1], plan.blocks[4 * p + 3] = herd.address, herd.capacity, herd.count
        if depth & r.COUNT:
            call_at(herd.census, address(g), herd.address, herd.capacity, 0, herd.count, address(out))
            for k in range(herd.first_total, herd.last_total):
                g[slots[k]] = out[k - herd.first_total] / runs[0].volume
    if not depth & r.FEED:
        return r.FINE
    status = refresh(plan, g, True)
    for p in range(len(herds)):
        if herds[p].sense:
            call_at(herds[p].sense, address(g), herds[p].address, herds[p].capacity, 0, herds[p].count, 0)
    g[runs[0].size + r.KEEP], g[runs[0].size + r.GAIN] = 1.0, 0.0
    return status

"""What a kernel cannot do for the columns of a work table: draw random numbers, and add and remove columns."""

from __future__ import annotations

import math

import numpy as np

from ibm.individuals import records as r
from ibm.individuals.bits import SIGNS, as_float, as_key, below, lowest, ones
from ibm.individuals.chance import branch, exponential, normal, poisson, uniform
from ibm.individuals.records import Record
from ibm.individuals.storage import copy
from lifehistory.compiling import inner
from lifehistory.native import pointer

# After a parent's rows, a brood holds:
_WHEN, _EVENT, _RASH, _LEFT, _SEED, BROOD = range(6)
_LEAST = 1e-300  # a smaller litter is none


@inner
def endow(herd: Record, first: int, stride: int, count: int) -> None:
    """Gives keys and clocks to the new individuals from an address on. Each has a seed in the place of its key."""
    seeds, hazards = pointer(first + 8 * herd.key * stride), herd.hazards
    for k in range(max(1, hazards)):
        clocks = pointer(first + 8 * (herd.clock + k) * stride)
        for i in range(count):
            clocks[i] = exponential(as_key(seeds[i]), 2 + k) if hazards else 1.0
    for k in range(herd.clock - herd.key - 1, -1, -1):
        for i in range(count):
            seeds[k * stride + i] = as_float(branch(as_key(seeds[i]), k))


@inner
def _draw(run: Record, herd: Record, column: int, stride: int, key: int) -> None:
    """The numbers for a newborn's states, and new noise for what is left of the step."""
    cells, plain = pointer(column), herd.uniforms + herd.normals
    left = run.end - cells[(herd.rows + r.NOW) * stride]
    for k in range(plain + herd.noises):
        draw = uniform(key, -1 - k) if k < herd.uniforms else normal(key, -1 - k)
        cells[(herd.draw + k) * stride] = draw if k < plain else draw / math.sqrt(left) if left > 0 else 0.0


@inner
def push_brood(herd: Record, desk: Record, when: float, event: float, rash: float, count: float, seed: int) -> int:
    """Notes newborns to come, and returns the address for their parent's rows."""
    parent = desk.broods.address + 8 * desk.broods.count
    brood = pointer(parent + 8 * herd.key)
    brood[_WHEN], brood[_EVENT], brood[_RASH], brood[_LEFT], brood[_SEED] = when, event, rash, count, as_float(seed)
    desk.broods.count += herd.key + BROOD
    return parent


@inner
def _breed(run: Record, herd: Record, desk: Record, block: int, chosen: int) -> None:
    """Draws the size of each litter. Here and below, `chosen` has a bit for each column from the address `block` on."""
    stride, inherited, clutches, limit = desk.stride, herd.key, herd.clutches, run.limit
    keys, extra = pointer(block + 8 * inherited * stride), pointer(block + 8 * herd.rows * stride)
    while chosen:
        i, chosen = lowest(chosen), chosen & (chosen - 1)
        key, litter = as_key(keys[i]), extra[r.BASE * stride + i]
        if clutches and extra[r.MEAN * stride + i] > 0:
            litter += extra[r.SCALE * stride + i] * poisson(branch(key, 1), extra[r.MEAN * stride + i])
        if litter != np.floor(litter):
            litter = np.floor(litter + uniform(key, 2))
        if litter > limit:
            desk.status = r.CROWDED
        elif litter > 0:
            when, event, rash = extra[r.NOW * stride + i], extra[r.WHAT * stride + i], extra[r.RASH * stride + i]
            parent = push_brood(herd, desk, when, r.CHILD + event, rash, litter, branch(key, 3))
            copy(block + 8 * i, stride, parent, 1, inherited)


@inner
def _bury(herd: Record, desk: Record, block: int, chosen: int) -> None:
    """Notes the places that the dead leave in the herd. A newborn has none."""
    times, homes = (block + 8 * (herd.rows + r.NOW) * desk.stride, block + 8 * (herd.rows + r.HOME) * desk.stride)
    clocks, holes = pointer(herd.address + 8 * herd.clock * herd.capacity), pointer(desk.holes.address)
    housed, count, latest = chosen & ~below(homes, 0.0), desk.holes.count, desk.last_death
    while chosen:
        latest, chosen = max(latest, pointer(times)[lowest(chosen)]), chosen & (chosen - 1)
    while housed:
        home, housed = pointer(homes)[lowest(housed)], housed & (housed - 1)
        clocks[int(home)], holes[count] = -1.0, home
        count += 1
    desk.holes.count, desk.last_death = count, latest


@inner
def _renew(run: Record, herd: Record, desk: Record, block: int, chosen: int) -> None:
    """Those who outlive their event get a new key, and a new clock for it."""
    stride, hazards, noises = desk.stride, herd.hazards, herd.noises
    keys, clocks = pointer(block + 8 * herd.key * stride), pointer(block + 8 * herd.clock * stride)
    events = pointer(block + 8 * (herd.rows + r.WHAT) * stride)
    while chosen:
        i, chosen = lowest(chosen), chosen & (chosen - 1)
        key, event = as_key(keys[i]), int(events[i])
        keys[i] = as_float(branch(key, 0))
        if event < hazards:
            clocks[event * stride + i] = exponential(key, 4)
        if noises:
            _draw(run, herd, block + 8 * i, stride, key)


@inner
def _send_home(herd: Record, desk: Record, block: int, chosen: int, own_holes: int) -> None:
    """Copies back those whose step is over. A newborn takes a place left in this chunk, or waits in the nursery."""
    stride, rows, address, capacity = desk.stride, herd.rows, herd.address, herd.capacity
    homes, holes = block + 8 * (rows + r.HOME) * stride, pointer(desk.holes.address)
    homeless, free = chosen & below(homes, 0.0), desk.holes.count
    while homeless and free > own_holes:
        free -= 1
        pointer(homes)[lowest(homeless)], homeless = holes[free], homeless & (homeless - 1)
    chosen, cot = chosen & ~homeless, desk.nursery.address + 8 * desk.nursery.count
    while chosen:
        i, chosen = lowest(chosen), chosen & (chosen - 1)
        copy(block + 8 * i, stride, address + 8 * int(pointer(homes)[i]), capacity, rows)
    while homeless:
        copy(block + 8 * lowest(homeless), stride, cot, 1, rows)
        cot, homeless = cot + 8 * rows, homeless & (homeless - 1)
    desk.holes.count, desk.nursery.count = free, (cot - desk.nursery.address) >> 3


@inner
def _going(herd: Record, desk: Record, first: int) -> int:
    """Which of the columns from `first` on are neither done nor dead."""
    extra, row = desk.table + 8 * (herd.rows * desk.stride + first), 8 * desk.stride
    return ~below(extra + r.WHAT * row, r.RUNNING) & below(extra + r.FATAL * row, 1.0)


@inner
def _compact(herd: Record, desk: Record, active: int, kept: int) -> None:
    """Moves those who go on into the first `kept` columns."""
    table, stride, lasting = desk.table, desk.stride, herd.work_rows if herd.noises else herd.rows + r.FATAL
    front, gaps = -SIGNS, 0
    for first in range(kept, active, SIGNS):
        going = _going(herd, desk, first) & _first_bits(active - first)
        while going:
            while not gaps:
                front += SIGNS
                gaps = ~_going(herd, desk, front)
            copy(table + 8 * (first + lowest(going)), stride, table + 8 * (front + lowest(gaps)), stride, lasting)
            going, gaps = going & (going - 1), gaps & (gaps - 1)


@inner
def _first_bits(count: int) -> int:
    return -1 if count >= SIGNS else (1 << count) - 1


@inner
def review(run: Record, herd: Record, desk: Record, active: int, own_holes: int) -> int:
    """Acts on what the kernel found, and returns how many columns still have part of the step to go.

    Fates are random, so a branch on each would be mispredicted. A block of columns is sorted into masks instead.
    """
    stride, kept = desk.stride, 0
    for first in range(0, active, SIGNS):
        block, present = desk.table + 8 * first, _first_bits(active - first)
        extra, row = block + 8 * herd.rows * stride, 8 * stride
        what = extra + r.WHAT * row
        struck, done = present & ~below(what, 0.0), present & below(what, r.RUNNING)
        faulty = present & below(what, r.DONE)
        endless = struck & ~below(extra + r.RASH * row, r.MOST_INSTANT_EVENTS + 1)
        if faulty or endless:
            desk.status, desk.culprit = r.BAD_VALUE if faulty else r.ENDLESS, block + 8 * lowest(faulty or endless)
            return 0
        dead = struck & ~below(extra + r.FATAL * row, 1.0)
        barren = below(extra + r.BASE * row, _LEAST) & below(extra + r.MEAN * row, _LEAST)
        desk.events += ones(struck)
        _breed(run, herd, desk, block, struck & ~barren)
        _bury(herd, desk, block, dead)
        _renew(run, herd, desk, block, struck & ~dead)
        _send_home(herd, desk, block, done, own_holes)
        kept += ones(present & _going(herd, desk, first))
    _compact(herd, desk, active, kept)
    return kept


@inner
def hatch(run: Record, herd: Record, desk: Record, older: int) -> int:
    """Fills the work table from the waiting broods. A newborn starts as a copy of its parent."""
    stride, table, inherited, active = desk.stride, desk.table, herd.key, older
    seeds, extra = pointer(table + 8 * inherited * stride), pointer(table + 8 * herd.rows * stride)
    broods, waiting, size, draws = (
        desk.broods.address,
        desk.broods.count,
        inherited + BROOD,
        herd.work_rows > herd.draw,
    )
    while waiting and active < stride:
        parent = broods + 8 * (waiting - size)
        brood = pointer(parent + 8 * inherited)
        left = brood[_LEFT] = brood[_LEFT] - 1
        waiting -= size * (left == 0)
        key = branch(as_key(brood[_SEED]), int(left))
        copy(parent, 1, table + 8 * active, stride, inherited)
        seeds[active] = as_float(key)
        extra[r.NOW * stride + active], extra[r.WHAT * stride + active] = brood[_WHEN], brood[_EVENT]
        extra[r.HOME * stride + active], extra[r.RASH * stride + active] = -1.0, brood[_RASH]
        if draws:
            _draw(run, herd, table + 8 * active, stride, key)
        active += 1
    desk.broods.count = waiting
    endow(herd, table + 8 * older, stride, active - older)
    return active

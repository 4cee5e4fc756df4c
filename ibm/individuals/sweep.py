"""One step of one population, chunk by chunk.

The `glide` kernel moves everyone to whom nothing happens, and marks the rest by the sign of their first clock. Those
are copied to a work table, where each call of `resolve` takes them as far as their next incident. Between calls this
module does what a kernel cannot: it draws random numbers, and adds and removes columns.
"""

from __future__ import annotations

import math

import numpy as np

from ibm.individuals import records as r
from ibm.individuals.bits import SIGNS, as_float, as_key, lowest, signs
from ibm.individuals.chance import branch, exponential, normal, poisson, uniform
from ibm.individuals.records import Record
from ibm.individuals.storage import LINE, aligned, copy, reserve, stride_for
from lifehistory.compiling import inner
from lifehistory.native import address, call_at, pointer

# Small enough to stay in the cache between the kernels, and fixed, so that any number of threads gives one result.
CHUNK = 8192
# After a parent's rows, a brood holds:
_WHEN, _EVENT, _RASH, _LEFT, _SEED, _BROOD = range(6)


@inner
def endow(herd: Record, column: int, stride: int, key: int) -> None:
    """Gives the new individual at an address its keys and clocks."""
    cells = pointer(column)
    for row in range(herd.key, herd.clock):
        cells[row * stride] = as_float(branch(key, row - herd.key))
    cells[herd.clock * stride] = 1.0
    for k in range(herd.hazards):
        cells[(herd.clock + k) * stride] = exponential(key, 2 + k)


@inner
def _shake(run: Record, herd: Record, start: int, stop: int) -> None:
    """Draws this step's noise. With `fold` 2 it is the sum of what two steps of half the length would draw."""
    cells, stride, width = pointer(herd.address), herd.capacity, herd.noises + herd.bridges
    first = (run.mesh_steps * run.fold + (run.cuts << 40)) * width
    scale = 1 / math.sqrt(run.fold * (run.end - run.now)) if run.end > run.now else 0.0
    for i in range(start, stop):
        key = as_key(cells[(herd.key + 1) * stride + i])
        for k in range(herd.noises):
            kick = 0.0
            for part in range(run.fold):
                kick += normal(key, first + part * width + k)
            cells[(herd.noise + k) * stride + i] = kick * scale
        for k in range(herd.noises, width):
            cells[(herd.noise + k) * stride + i] = exponential(key, first + k)


@inner
def _draw(run: Record, herd: Record, column: int, stride: int, key: int) -> None:
    """The numbers for a newborn's states, and new noise for what is left of the step."""
    cells, plain = pointer(column), herd.uniforms + herd.normals
    left = run.end - cells[(herd.rows + r.NOW) * stride]
    for k in range(plain + herd.noises):
        draw = uniform(key, -1 - k) if k < herd.uniforms else normal(key, -1 - k)
        cells[(herd.draw + k) * stride] = draw if k < plain else draw / math.sqrt(left) if left > 0 else 0.0


@inner
def _gather(run: Record, herd: Record, desk: Record, start: int, wanted: int) -> None:
    """Copies the marked individuals to the work table; at a pulse, everyone, each with a uniform number."""
    clocks, stride = herd.address + 8 * herd.clock * herd.capacity, desk.stride
    work, extra = pointer(desk.table), pointer(desk.table + 8 * herd.rows * stride)
    block, marks = start - SIGNS, 0
    for found in range(wanted):
        while not marks:
            block += SIGNS
            marks = -1 if run.pulse else signs(clocks + 8 * block)
        extra[r.HOME * stride + found] = block + lowest(marks)
        marks &= marks - 1
    for row in range(herd.rows):  # a row at a time, so that the reads from memory overlap
        source, target = pointer(herd.address + 8 * row * herd.capacity), pointer(desk.table + 8 * row * stride)
        for i in range(wanted):
            target[i] = source[int(extra[r.HOME * stride + i])]
    for i in range(wanted):
        work[herd.clock * stride + i] = abs(work[herd.clock * stride + i])
        extra[r.NOW * stride + i], extra[r.WHAT * stride + i], extra[r.RASH * stride + i] = run.now, r.FRESH, 0.0
        if run.pulse:
            key = as_key(work[herd.key * stride + i])
            work[herd.key * stride + i], extra[r.BASE * stride + i] = as_float(branch(key, 0)), uniform(key, 1)


@inner
def _push_brood(herd: Record, desk: Record, when: float, event: float, rash: float, count: float, seed: int) -> int:
    """Notes newborns to come, and returns the address for their parent's rows."""
    parent = desk.broods.address + 8 * desk.broods.count
    brood = pointer(parent + 8 * herd.key)
    brood[_WHEN], brood[_EVENT], brood[_RASH], brood[_LEFT], brood[_SEED] = when, event, rash, count, as_float(seed)
    desk.broods.count += herd.key + _BROOD
    return parent


@inner
def _happen(run: Record, herd: Record, desk: Record, column: int) -> None:
    """The random part of an individual's event: the size of its litter, and its next clock."""
    stride = desk.stride
    cells, extra = pointer(column), pointer(column + 8 * herd.rows * stride)
    event, key = int(extra[r.WHAT * stride]), as_key(cells[herd.key * stride])
    when, rash, litter = extra[r.NOW * stride], extra[r.RASH * stride], extra[r.BASE * stride]
    if herd.clutches and extra[r.MEAN * stride] > 0:
        litter += extra[r.SCALE * stride] * poisson(branch(key, 1), extra[r.MEAN * stride])
    if litter != np.floor(litter):
        litter = np.floor(litter + uniform(key, 2))
    desk.events += 1
    if rash > r.MOST_INSTANT_EVENTS:
        desk.status, desk.culprit = r.ENDLESS, column
    elif litter > run.limit:
        desk.status = r.CROWDED
    elif litter > 0:
        parent = _push_brood(herd, desk, when, float(r.CHILD + event), rash, litter, branch(key, 3))
        copy(column, stride, parent, 1, herd.key)
    if extra[r.FATAL * stride]:
        desk.last_death = max(desk.last_death, when)
        return
    cells[herd.key * stride] = as_float(branch(key, 0))
    if event < herd.hazards:
        cells[(herd.clock + event) * stride] = exponential(key, 4)
    if herd.noises:
        _draw(run, herd, column, stride, key)


@inner
def _review(run: Record, herd: Record, desk: Record, active: int, own_holes: int) -> int:
    """Acts on what the kernel found, and returns how many columns still have part of the step to go."""
    stride, rows, lasting = desk.stride, herd.rows, herd.work_rows if herd.noises else herd.rows + r.FATAL
    extra, holes = pointer(desk.table + 8 * rows * stride), pointer(desk.holes.address)
    for i in range(active - 1, -1, -1):
        column, what, home = desk.table + 8 * i, extra[r.WHAT * stride + i], int(extra[r.HOME * stride + i])
        if what == r.RUNNING:
            continue
        if what == r.DONE:
            if home < 0 and desk.holes.count > own_holes:
                desk.holes.count -= 1
                home = int(holes[desk.holes.count])
            if home < 0:
                copy(column, stride, desk.nursery.address + 8 * desk.nursery.count, 1, rows)
                desk.nursery.count += rows
            else:
                copy(column, stride, herd.address + 8 * home, herd.capacity, rows)
        elif what < 0:
            desk.status, desk.culprit = r.BAD_VALUE, column
            return 0
        else:
            _happen(run, herd, desk, column)
            if desk.status:
                return 0
            if not extra[r.FATAL * stride + i]:
                continue
            if home >= 0:
                pointer(herd.address)[herd.clock * herd.capacity + home] = -1.0
                holes[desk.holes.count] = home
                desk.holes.count += 1
        active -= 1
        if i < active:
            copy(desk.table + 8 * active, stride, column, stride, lasting)
    return active


@inner
def _hatch(run: Record, herd: Record, desk: Record, active: int) -> int:
    """Fills the work table from the waiting broods. A newborn starts as a copy of its parent."""
    stride, size = desk.stride, herd.key + _BROOD
    while desk.broods.count and active < stride:
        parent, column = desk.broods.address + 8 * (desk.broods.count - size), desk.table + 8 * active
        brood, extra = pointer(parent + 8 * herd.key), pointer(column + 8 * herd.rows * stride)
        brood[_LEFT] -= 1
        if brood[_LEFT] == 0:
            desk.broods.count -= size
        key = branch(as_key(brood[_SEED]), int(brood[_LEFT]))
        copy(parent, 1, column, stride, herd.key)
        endow(herd, column, stride, key)
        extra[r.NOW * stride], extra[r.WHAT * stride] = brood[_WHEN], brood[_EVENT]
        extra[r.HOME * stride], extra[r.RASH * stride] = -1.0, brood[_RASH]
        if herd.work_rows > herd.draw:
            _draw(run, herd, column, stride, key)
        active += 1
    return active


@inner
def _arrive(run: Record, herd: Record, desk: Record, expected: float, used: float) -> float:
    """Notes the next arrivals from outside, given the share of the step used so far. Returns that share, or 1."""
    for _ in range(min(desk.stride, 1024)):
        if herd.inflow_clock >= expected * (1 - used):
            herd.inflow_clock -= expected * (1 - used)
            return 1.0
        used += herd.inflow_clock / expected
        key = branch(herd.inflow_key, herd.arrivals)
        when = min(run.now + used * (run.end - run.now), run.end)
        _push_brood(herd, desk, when, float(r.INFLOW), 0.0, 1.0, key)
        herd.inflow_clock = exponential(key, 1)
        herd.arrivals += 1
        desk.events += 1
    return used


@inner
def _task(run: Record, herd: Record, desk: Record, g: int, start: int, stop: int) -> None:
    """Takes a chunk through the step, or, if the chunk is empty, those who arrive from outside."""
    sums, own_holes, stride = herd.last_sum - herd.first_sum, desk.holes.count, desk.stride
    ledger, out = pointer(desk.ledger.address + 8 * desk.ledger.count), desk.table + 8 * herd.work_rows * stride
    desk.ledger.count += sums
    active, used, kernel = stop - start, 1.0 if start < stop else 0.0, run.pulse or herd.resolve
    gliding = active > 0 and not run.pulse
    if gliding:
        if herd.noises:
            _shake(run, herd, start, stop)
            call_at(herd.jostle, g, herd.address, herd.capacity, start, stop, out)
        call_at(herd.glide, g, herd.address, herd.capacity, start, stop, out)
        active = int(pointer(out)[0])
    for k in range(sums):
        ledger[k] = pointer(out)[1 + k] if gliding else 0.0
    _gather(run, herd, desk, start, active)
    older = active
    while (active or used < 1) and not desk.status:
        room = reserve(desk.broods, stride * (herd.key + _BROOD)) & reserve(desk.nursery, active * herd.rows)
        if not (room & reserve(desk.holes, active)):
            desk.status = r.NO_MEMORY
        elif active:
            for routine, first, last in ((kernel, 0, older), (herd.greet, older, active)):
                if first < last:
                    call_at(routine, g, desk.table, stride, first, last, out)
                    for k in range(sums):
                        ledger[k] += pointer(out)[1 + k]
            active, kernel = _review(run, herd, desk, active, own_holes), herd.resolve
        else:
            used = _arrive(run, herd, desk, pointer(g)[herd.inflow] * run.volume * (run.end - run.now), used)
        if max(desk.nursery.count, desk.broods.count - _BROOD * stride) > (run.limit + stride) * herd.rows:
            desk.status = r.CROWDED
        if not desk.status:
            older, active = active if herd.greet else stride, _hatch(run, herd, desk, active)
            older = min(older, active)


@inner
def sweep(runs: np.ndarray, herds: np.ndarray, desks: np.ndarray, g: np.ndarray, thread: int, threads: int) -> None:
    """Does one thread's share: consecutive chunks, so that the desks in order hold the same whatever their number."""
    run = runs[0]
    for p in range(len(herds)):
        herd, desk = herds[p], desks[p, thread]
        chunks = (herd.count + CHUNK - 1) // CHUNK if not run.pulse or p == run.pulsed else 0
        arrivals = herd.inflow != 0 and thread == threads - 1 and run.end > run.now
        desk.stride = stride_for(min(CHUNK, herd.count + 64))
        room = reserve(desk.work, herd.work_rows * desk.stride + herd.last_sum + 1 + LINE // 8)
        desk.table = aligned(desk.work.address)
        if not (room & reserve(desk.ledger, (chunks + 1) * herd.last_sum)):
            desk.status = r.NO_MEMORY
        for chunk in range(chunks * thread // threads, chunks * (thread + 1) // threads + arrivals):
            if not desk.status:
                _task(run, herd, desk, address(g), min(chunk * CHUNK, herd.count), min((chunk + 1) * CHUNK, herd.count))

"""One step of one population, chunk by chunk.

The `glide` kernel moves everyone to whom nothing happens, and marks the rest by the sign of their first clock. Those
are copied to a work table, where each call of `resolve` takes them as far as their next incident. Between calls,
`fates` acts on what it found.
"""

from __future__ import annotations

import math

import numpy as np

from ibm.individuals import records as r
from ibm.individuals.bits import SIGNS, as_float, as_key, lowest, signs
from ibm.individuals.chance import branch, exponential, normal, uniform
from ibm.individuals.fates import BROOD, hatch, push_brood, review
from ibm.individuals.records import Record
from ibm.individuals.storage import LINE, aligned, reserve, stride_for
from lifehistory.compiling import inner
from lifehistory.native import address, call_at, pointer

# Small enough to stay in the cache between the kernels, and fixed, so that any number of threads gives one result.
CHUNK = 8192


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
def _arrive(run: Record, herd: Record, desk: Record, expected: float, used: float) -> float:
    """Notes the next arrivals from outside, given the share of the step used so far. Returns that share, or 1."""
    for _ in range(min(desk.stride, 1024)):
        if herd.inflow_clock >= expected * (1 - used):
            herd.inflow_clock -= expected * (1 - used)
            return 1.0
        used += herd.inflow_clock / expected
        key = branch(herd.inflow_key, herd.arrivals)
        when = min(run.now + used * (run.end - run.now), run.end)
        push_brood(herd, desk, when, float(r.INFLOW), 0.0, 1.0, key)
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
        room = reserve(desk.broods, stride * (herd.key + BROOD)) & reserve(desk.nursery, active * herd.rows)
        if not (room & reserve(desk.holes, active)):
            desk.status = r.NO_MEMORY
        elif active:
            for routine, first, last in ((kernel, 0, older), (herd.greet, older, active)):
                if first < last:
                    call_at(routine, g, desk.table, stride, first, last, out)
                    for k in range(sums):
                        ledger[k] += pointer(out)[1 + k]
            active, kernel = review(run, herd, desk, active, own_holes), herd.resolve
        else:
            used = _arrive(run, herd, desk, pointer(g)[herd.inflow] * run.volume * (run.end - run.now), used)
        if max(desk.nursery.count, desk.broods.count - BROOD * stride) > (run.limit + stride) * herd.rows:
            desk.status = r.CROWDED
        if not desk.status:
            older, active = active if herd.greet else stride, hatch(run, herd, desk, active)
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
        room = reserve(desk.work, herd.work_rows * desk.stride + herd.last_sum + 1 + LINE // 8 + SIGNS)
        desk.table = aligned(desk.work.address)
        if not (room & reserve(desk.ledger, (chunks + 1) * herd.last_sum)):
            desk.status = r.NO_MEMORY
        first, last = (int(chunks * desk.lower), int(chunks * desk.upper)) if threads > 1 else (0, chunks)
        for chunk in range(first, last + arrivals):
            if not desk.status:
                _task(run, herd, desk, address(g), min(chunk * CHUNK, herd.count), min((chunk + 1) * CHUNK, herd.count))

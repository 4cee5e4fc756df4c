"""One population through one step, with the feedback frozen: who leaves each cohort, and who is born."""

from __future__ import annotations

import math

import numpy as np

from ibm.counts import layout as at
from ibm.counts.crossings import LEVELS, divide
from ibm.counts.draws import binomial, clutches, poisson, uniform
from lifehistory.compiling import inner
from lifehistory.native import call

GENERATIONS = 3  # that may have random events within one step. The next would add an error of the fourth order.
MOST_PASSES = 200


@inner
def sweep(block: np.ndarray, record: np.ndarray, counts: int, first: int) -> None:
    """Closes up the cohorts from `first` on that are empty, by their row `counts`. Their order does not matter."""
    stop = record[at.REACHED]
    for i in range(stop - 1, first - 1, -1):
        if block[counts, i] <= 0.0:
            stop -= 1
            for row in range(record[at.RATES]):
                block[row, i] = block[row, stop]
    record[at.REACHED] = stop


@inner
def _add(block: np.ndarray, record: np.ndarray, i: int, count: float, event: int, first: int, second: int) -> int:
    """A new cohort whose ends are two corners of cohort i. The last column takes any overflow, which is noticed."""
    j = min(record[at.REACHED], block.shape[1] - 1)
    record[at.REACHED] = j + 1
    block[at.COUNT, j], block[at.EVENT, j] = count, event
    block[at.STAGE, j], block[at.GENERATION, j] = block[at.STAGE, i], block[at.GENERATION, i]
    block[at.START, j], block[at.START + 1, j] = block[at.START + first, i], block[at.START + second, i]
    for row in range(at.STATES, record[at.RATES], at.ROWS_PER_VARIABLE):
        block[row, j], block[row + 1, j] = block[row + first, i], block[row + second, i]
    return j


@inner
def _spread(block: np.ndarray, j: int, count: float, times: float, squares: float, span: float) -> None:
    """Gives a pooled cohort starting times with the mean and the variance of those that it stands for."""
    mean = times / count
    variance = squares / count - mean * mean
    reach = math.sqrt(3.0 * variance) if variance > 1e-12 * span * span else 0.0
    reach = max(0.0, min(reach, mean, span - mean))
    block[at.START, j], block[at.START + 1, j] = mean - reach, mean + reach


@inner
def _thin(block: np.ndarray, record: np.ndarray, first: int, stop: int, rng: np.ndarray, last: float) -> float:
    """Draws how many leave each cohort by a random event, and keeps that in LOSS. Gives their sum."""
    lost, singly = 0.0, record[at.SINGLY] and rng.size > 0
    luck = uniform(rng) if singly else 0.0
    for i in range(first, stop):
        count = 0.0 if block[at.EVENT, i] == at.DIVIDED else block[at.COUNT, i]
        chance = block[at.LOSS, i] if block[at.GENERATION, i] <= last else 0.0
        if singly:  # one draw serves all the cohorts, and each keeps its mean
            luck += count * chance
            gone = min(np.floor(luck), count)
            luck -= gone
        else:
            gone = binomial(rng, count, chance) if rng.size else count * chance
        time = block[at.FINISH, i] + block[at.FINISH + 1, i] - block[at.START, i] - block[at.START + 1, i]
        exposure = (count - gone) * 0.5 * time + gone * block[at.LOST_LIFE, i]
        block[at.EXPOSURE, i] = exposure if block[at.GENERATION, i] <= last else 0.0
        block[at.LEFT, i], block[at.LOSS, i] = count - gone, gone
        lost += gone
    return lost


@inner
def _happen(
    block: np.ndarray, record: np.ndarray, first: int, stop: int, k: int, kind: int, rng: np.ndarray, span: float
) -> float:
    """Adds the cohorts of those to whom the random event k happens. Gives their number."""
    row, start, finish = record[at.RATES] + k, 0, at.AFTER + 1
    total = times = squares = 0.0
    eldest = -1
    for i in range(first, stop):
        rate = block[row, i]
        if rate == 0.0 or block[at.EXPOSURE, i] == 0.0:
            continue
        if kind & at.LEAVES:
            count = binomial(rng, block[at.LOSS, i], rate / block[at.HAZARD, i] * (1.0 + 1e-14))
            block[at.LOSS, i] -= count
            block[at.HAZARD, i] = max(block[at.HAZARD, i] - rate, 1e-300)
        elif kind & at.ALIKE:
            count = rate * block[at.EXPOSURE, i]
        else:
            count = poisson(rng, rate * block[at.EXPOSURE, i])
        if count == 0.0:
            continue
        total += count
        if kind & at.ALIKE:
            begins = 0.5 * (block[at.START, i] + block[at.START + 1, i])
            ends = 0.5 * (block[at.FINISH, i] + block[at.FINISH + 1, i])
            times += count * 0.5 * (begins + ends)
            squares += count * (begins * begins + begins * ends + ends * ends) * (1.0 / 3.0)
            if eldest < 0 or block[at.GENERATION, i] < block[at.GENERATION, eldest]:
                eldest = i
        else:
            _add(block, record, i, count, k, start, finish)
    if eldest < 0:
        return total
    count = total if kind & at.LEAVES else poisson(rng, total)
    _spread(block, _add(block, record, eldest, count, k, start, finish), total, times, squares, span)
    return count


@inner
def _bear(
    block: np.ndarray, record: np.ndarray, first: int, stop: int, k: int, kind: int, rng: np.ndarray, span: float
) -> int:
    """Adds the newborns of event k. Gives a cohort with a bad clutch, or -1."""
    total = times = squares = 0.0
    j, after = -1, at.AFTER
    younger = 0.0 if span == 0.0 and kind & at.BY_THRESHOLD else 1.0  # or they would miss this instant's pulses
    for i in range(first, stop):
        if block[at.EVENT, i] != k or block[at.COUNT, i] == 0.0:
            continue
        base, scale, mean = block[at.BASE, i], block[at.SCALE, i], block[at.MEAN, i]
        if not (0.0 <= base < np.inf and 0.0 <= scale < np.inf and 0.0 <= mean < np.inf):
            if block[at.MARK, i] == 0.0:
                return i
            continue
        born = clutches(rng, block[at.COUNT, i], base, scale, mean)
        if born == 0.0:
            continue
        a, b = block[at.START, i], block[at.START + 1, i]
        if j < 0 or not kind & at.POOLED:
            j = _add(block, record, i, 0.0, k, after, after + 1)
            block[at.STAGE, j], block[at.START, j], block[at.START + 1, j] = 0.0, a, b
            block[at.GENERATION, j] += younger
        block[at.COUNT, j] += born
        block[at.GENERATION, j] = min(block[at.GENERATION, j], block[at.GENERATION, i] + younger)
        total += born
        times += born * 0.5 * (a + b)
        squares += born * (a * a + a * b + b * b) / 3.0
    if j >= 0 and kind & at.POOLED:
        _spread(block, j, total, times, squares, span)
    return -1


@inner
def fire(plan: at.Plan, g: np.ndarray, p: int, first: int, rng: np.ndarray) -> int:
    """Applies to each cohort from `first` on its EVENT. They become those who live on elsewhere, and the newborns."""
    block, record, kinds, own = plan.blocks[p], plan.records[p], plan.kinds[p], plan.own
    stop = record[at.REACHED]
    if stop == block.shape[1]:
        return at.FULL
    call(record[at.EFFECTS], g, block, first, stop, g)
    for tally in range(0 if g[own + at.PREDICTING] else record[at.TALLY_COUNT]):
        for i in range(first, stop):
            if block[at.EVENT, i] == plan.tallies[p, tally, 0] and block[at.COUNT, i] > 0.0:
                weight = block[record[at.RATES] + tally, i]
                g[plan.tallies[p, tally, 1]] += block[at.COUNT, i] * weight * g[own + at.PER_VOLUME]
    for k in range(record[at.EVENT_COUNT] + 1):
        if kinds[k] & at.BREEDS:
            faulty = _bear(block, record, first, stop, k, kinds[k], rng, g[own + at.SPAN])
            if faulty >= 0:
                g[own + at.FAULTY_POPULATION], g[own + at.FAULTY_COHORT] = p, faulty
                return at.BAD_CLUTCH
    if record[at.REACHED] == block.shape[1]:
        return at.FULL
    for i in range(first, stop):
        kind = kinds[int(block[at.EVENT, i])]
        if kind & at.DIES or not kind & at.LEAVES:
            block[at.COUNT, i] = 0.0
        if kind & at.BY_RATE:
            block[at.GENERATION, i] += 1.0
    sweep(block, record, at.COUNT, first)
    return at.FINE


@inner
def advance(plan: at.Plan, g: np.ndarray, p: int, rng: np.ndarray) -> int:
    """Takes population p through the step. Whoever is born or moved in one pass gets the rest of it in the next."""
    block, record, kinds, own = plan.blocks[p], plan.records[p], plan.kinds[p], plan.own
    sorts, probes, scratch, inflow = plan.sorts[p], plan.probes, plan.scratch, plan.scratch[LEVELS]
    span, real = g[own + at.SPAN], 1.0 - g[own + at.PREDICTING]
    last, hold = GENERATIONS - 2.0 + real, g[own + at.HOLD] if span > 0.0 and real else 0.0
    first, finish = 0, at.AFTER
    record[at.REACHED] = record[at.SIZE]
    g[own + at.FAULTY_POPULATION], plan.sums[p, at.LOST_NOW] = p, 0.0
    for turn in range(MOST_PASSES):
        stop = record[at.REACHED]
        g[own + at.LISTED] = turn == 0
        call(record[at.MOVE], g, block, first, stop, inflow)
        arriving = inflow[0] if turn == 0 and span > 0.0 else 0.0
        if not 0.0 <= arriving < np.inf and real:
            return at.BAD_INFLOW
        for i in range(first, stop if record[at.PROBE] else first):
            if block[at.MARK, i] and divide(g, block, i, record, kinds, sorts, probes, scratch, rng, hold):
                return at.FULL
        stop = record[at.REACHED]
        call(record[at.SURVIVE], g, block, first, stop, g)
        for i in range(first, stop):
            if block[at.MARK, i] and block[at.COUNT, i] > 0.0 and block[at.EVENT, i] != at.DIVIDED:
                g[own + at.FAULTY_COHORT] = i
                return at.BAD_VALUE
        events = lost = _thin(block, record, first, stop, rng, last)
        for k in range(record[at.EVENT_COUNT]):
            if kinds[k] & at.BY_RATE and not kinds[k] & at.UNSEEN:
                count = _happen(block, record, first, stop, k, kinds[k], rng, span)
                events += 0.0 if kinds[k] & at.LEAVES else count
        for i in range(first, stop if record[at.PROBE] else first):
            if block[at.EVENT, i] >= 0 and block[at.LEFT, i] > 0.0:
                _add(block, record, i, block[at.LEFT, i], int(block[at.EVENT, i]), finish, finish + 1)
                events += block[at.LEFT, i]
                lost += block[at.LEFT, i]
                block[at.LEFT, i] = 0.0
        if 0.0 < arriving < np.inf:
            count = poisson(rng, arriving * span / g[own + at.PER_VOLUME])
            j = _add(block, record, first, count, record[at.EVENT_COUNT], first, first)
            block[at.START, j], block[at.START + 1, j], block[at.GENERATION, j] = 0.0, span, 0.0
            events += count
        g[own + at.EVENTS] += real * events
        plan.sums[p, at.LOST_NOW] += lost
        g[own + at.WORK] += stop - first
        if record[at.REACHED] == stop:
            return at.FINE
        status = fire(plan, g, p, stop, rng)
        if status or record[at.REACHED] == stop:
            return status
        first = stop
    g[own + at.FAULTY_COHORT] = first
    return at.ENDLESS

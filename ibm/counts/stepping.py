"""The loop over steps.

A step first takes expected values half way, to learn the totals and the environment at its midpoint. It then starts
again with those frozen, and draws. That makes its bias second order, like the midpoint rule's.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ibm.counts import layout as at
from ibm.counts.events import MOST_PASSES, advance, fire, sweep
from ibm.environment import MIDDLE, SLOPE, START, finish_step
from lifehistory.compiling import entry, inner
from lifehistory.feedback import environment_rates, place, refresh, relax, remember, stiffness
from lifehistory.native import call

MOST_INDIVIDUALS = 1e100
MOST_CUTS = 6  # within one step
LATEST_CUT = 1 - 1e-3
PATIENCE = 0.03  # of a step: how long a cohort may wait for the end of a step that was cut for it
EXPLICIT_LIMIT = 0.5  # of the step times the environment's fastest rate
STIFFNESS_EVERY = 4  # steps
# Among so few, `others` changes so much at each death that they must die one by one: the last has no partner.
FEW, RARELY = 4, 0.01  # the number, and the chance of a death in one step
GOLDEN = (5**0.5 - 1) / 2


@inner
def _commit(plan: at.Plan, feedback: Any, g: np.ndarray) -> int:
    """Accepts what `advance` has done to every population."""
    own, everyone, status = plan.own, 0.0, at.FINE
    span = g[own + at.SPAN]
    for p in range(len(plan.records)):
        block, record = plan.blocks[p], plan.records[p]
        sweep(block, record, at.LEFT, 0)
        size = record[at.SIZE] = record[at.REACHED]
        call(record[at.COMMIT], g, block, 0, size, g)
        place(feedback, p, block, 0, size)
        count = 0.0
        for i in range(size):
            count += block[at.COUNT, i]
        everyone += count
        plan.sums[p, at.ALIVE] = count
        if span > 0.0:
            g[own + at.COHORT_STEPS] += size
            plan.sums[p, at.LIVED] += count * span
            plan.sums[p, at.LOST] += plan.sums[p, at.LOST_NOW]
        if size:
            plan.sums[p, at.EMPTY_SINCE] = np.nan
        elif np.isnan(plan.sums[p, at.EMPTY_SINCE]):
            plan.sums[p, at.EMPTY_SINCE] = g[own + at.NOW] + 0.5 * span
        if not count < MOST_INDIVIDUALS:
            g[own + at.FAULTY_POPULATION] = p
            return at.EXPLODED
        if size > record[at.CROWDED]:
            status = at.MERGE
    g[own + at.PEAK] = max(g[own + at.PEAK], everyone)
    return status


@inner
def _save(plan: at.Plan, g: np.ndarray) -> None:
    for slot in range(g.size):
        plan.saved[slot] = g[slot]
    for k in range(plan.rng.size):
        plan.saved_rng[k] = plan.rng[k]


@inner
def _settle(plan: at.Plan, feedback: Any, g: np.ndarray) -> int:
    """Steps of no length, in which only `when` events happen. One may change a total that another waits for."""
    events = plan.own + at.EVENTS
    for _ in range(MOST_PASSES):
        status = refresh(feedback, g, False)
        _save(plan, g)
        for p in range(len(plan.records)):
            if plan.records[p, at.CONDITION_COUNT] and not status:
                status = advance(plan, g, p, plan.rng)
        if status:
            return status
        if _commit(plan, feedback, g) == at.EXPLODED:
            return at.EXPLODED
        if g[events] == plan.saved[events]:
            return at.FINE
    return at.ENDLESS


@inner
def _first_jolt(plan: at.Plan, g: np.ndarray) -> float:
    """The share of the coming step after which the feedback jumps, so that the step can end there."""
    share, out = 1.0, plan.scratch[0]
    if plan.turning:
        call(plan.turning, g, plan.probes, 0, 0, out)
        share = out[0]
    for p in range(len(plan.records)):
        if not plan.records[p, at.FORESEE]:
            continue
        block, size = plan.blocks[p], plan.records[p, at.SIZE]
        call(plan.records[p, at.FORESEE], g, block, 0, size, g)
        stage, peers = -1.0, 0.0
        for i in range(size):
            if block[at.MARK, i] < share:
                if block[at.STAGE, i] != stage:
                    stage, peers = block[at.STAGE, i], 0.0
                    for j in range(size):
                        peers += block[at.COUNT, j] if block[at.STAGE, j] == stage else 0.0
                if block[at.COUNT, i] > plan.sums[p, at.GRAIN] * peers:
                    share = block[at.MARK, i]
    return share


@inner
def _brief_enough(plan: at.Plan, g: np.ndarray, span: float) -> float:
    """The share of the coming step within which few partners are unlikely to lose one of their number."""
    share, out = 1.0, plan.scratch[0]
    for p in range(len(plan.records)):
        record = plan.records[p]
        record[at.SINGLY] = 0
        if record[at.LEAVING] and plan.rng.size and 1.0 < plan.sums[p, at.ALIVE] <= FEW:
            call(record[at.LEAVING], g, plan.blocks[p], 0, record[at.SIZE], out)
            expected = span * out[0] / g[plan.own + at.PER_VOLUME]
            if expected < RARELY * span / g[plan.own + at.NUDGE]:  # else time would stand still, or the rate is bad
                record[at.SINGLY], share = 1, min(share, RARELY / max(expected, RARELY))
    return share


@inner
def _to_midpoint(plan: at.Plan, feedback: Any, g: np.ndarray, work: np.ndarray, span: float) -> int:
    own, ode = plan.own, feedback.ode
    g[own + at.SPAN], g[own + at.PREDICTING] = 0.5 * span, 1.0
    environment_rates(feedback, g, work[SLOPE])
    for slot in range(own):
        g[2 * own + at.SLOPES + slot] = g[slot]
    for p in range(len(plan.records)):
        status = advance(plan, g, p, plan.rng[:0])
        if status:
            return status
    for p in range(len(plan.records)):
        sweep(plan.blocks[p], plan.records[p], at.LEFT, plan.records[p, at.SIZE])
        place(feedback, p, plan.blocks[p], 0, plan.records[p, at.REACHED])
    g[0] = g[own + at.NOW] + 0.5 * span
    for k in range(ode.size):
        work[START, k] = g[ode[k]]
        g[ode[k]] += 0.0 if g[own + at.STIFF] else 0.5 * span * work[SLOPE, k]
    status = relax(feedback, g, work[START], 0.5 * span, False) if g[own + at.STIFF] else refresh(feedback, g, False)
    environment_rates(feedback, g, work[SLOPE])
    for k in range(ode.size):
        work[MIDDLE, k] = g[ode[k]]
    for slot in range(own):
        slope = (g[slot] - g[2 * own + at.SLOPES + slot]) / (0.5 * span)
        g[own + at.SLOPES + slot] = slope if np.isfinite(slope) else 0.0
    g[own + at.SPAN], g[own + at.ORIGIN], g[own + at.PREDICTING] = span, 0.5 * span, 0.0
    return status


@inner
def _march(plan: at.Plan, feedback: Any, g: np.ndarray, work: np.ndarray) -> int:
    """Takes equal steps from one stop to the next. After FULL, MERGE or DUE has been dealt with, it carries on."""
    own = plan.own
    start, stop, steps, nudge = g[own + at.FROM], g[own + at.TO], g[own + at.PLANNED], g[own + at.NUDGE]
    while g[own + at.DONE] < steps:
        if g[own + at.HOLD] > 0.0:
            return at.DUE
        if plan.watching and g[own + at.NOW] > start:
            so_far, g[own + at.SPAN], g[own + at.ORIGIN] = g[own + at.EVENTS], 0.0, 0.0
            status = _settle(plan, feedback, g)
            if status:
                return status
            if g[own + at.EVENTS] != so_far:
                remember(feedback, g)
        _save(plan, g)
        now, done = g[own + at.NOW], g[own + at.DONE]
        target = stop if done + 1 == steps else start + (done + 1) * (stop - start) / steps
        span = g[own + at.SPAN] = target - now
        g[own + at.ORIGIN], g[own + at.PHASE] = 0.0, (g[own + at.STEPS] * GOLDEN + 0.5) % 1.0
        if now == start:
            g[0] = start + nudge
            status = refresh(feedback, g, False)
            if status:
                return status
        if feedback.ode.size and done % STIFFNESS_EVERY == 0:
            g[own + at.STIFF] = not span * stiffness(feedback, g) < EXPLICIT_LIMIT
        share = _first_jolt(plan, g) if g[own + at.CUTS] < MOST_CUTS and span > 1e4 * nudge else 1.0
        brief = _brief_enough(plan, g, span)
        g[own + at.HOLD] = PATIENCE * span if plan.in_turn and share < 1.0 else 0.0
        if min(share, brief) < LATEST_CUT:
            span *= min(share, brief)
            target = now + span
            g[own + at.CUTS] += 1.0 if share < brief else 0.0
        else:
            g[own + at.CUTS], g[own + at.DONE] = 0, done + 1
        if g[own + at.DONE] == steps:
            g[own + at.HOLD] += 2 * nudge
        status = _to_midpoint(plan, feedback, g, work, span)
        for p in range(len(plan.records)):
            status = status if status else advance(plan, g, p, plan.rng)
        if status:
            return status
        crowded = _commit(plan, feedback, g)
        g[own + at.NOW], g[0] = target, min(target, stop - nudge)
        g[own + at.STEPS] += 1
        if crowded == at.EXPLODED:
            return crowded
        status = finish_step(feedback, g, work, span, g[own + at.STIFF] != 0, False)
        if status:
            return status
        status = refresh(feedback, g, False)
        if status:
            return status
        remember(feedback, g)
        if crowded:
            return crowded
    return at.FINE


@entry
def perform(task: int, plan: at.Plan, feedback: Any, g: np.ndarray, work: np.ndarray, p: int) -> int:
    """The one way in from Python, so that what the tasks share is compiled once."""
    if task == at.MARCH:
        return _march(plan, feedback, g, work)
    if task == at.SETTLE:
        return _settle(plan, feedback, g)
    if task == at.ROUND:
        for q in range(len(plan.records)):
            call(plan.records[q, at.SNAP], g, plan.blocks[q], 0, plan.records[q, at.SIZE], g)
        return at.FINE
    if task == at.FIRE:
        return fire(plan, g, p, plan.records[p, at.SIZE], plan.rng)
    return _commit(plan, feedback, g)

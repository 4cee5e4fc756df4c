"""The time loop of the renewal equation: the explicit midpoint rule, with an L-stable step for a stiff environment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deterministic.delay.history import CHECK_COLUMNS, CHECK_NOTHING, CHECK_PIECES, advance, commit, tidy
from deterministic.delay.layout import CLOCKS, EVENT, HELD, LOCATE, STEP, Plan
from lifehistory import plan as shared
from lifehistory.compiling import entry, inner
from lifehistory.native import call

OVERFLOW, EXHAUSTED, CROWDED, DUE = -10, -11, -12, -13
INSTANT = -1
# Entries of `Run.progress`. FRESH says that a stop has just been reached; CUTS counts steps cut short since the grid;
# SETTLED says that what was DUE at this time has had its turn.
TIME, INDEX, FRESH, CUTS, SETTLED, STEPS, WORK, MOST_WORK, NUDGE, CROWD, CULPRIT = range(11)
# The share of a step after which a whole column is held back from a threshold. LATE is at an end that was cut for it.
ALWAYS, LATE, NEVER = -1.0, 0.999, 2.0
PROMPT = 4e-6  # of a step: a threshold that is met so soon is met now
# Rows of `Run.motion`: each clock's greatest pace, and how far it has gone up and down.
FASTEST, GAINED, LOST = range(3)
STEP_COST = 4000  # work is counted in about nanoseconds
TIDY_EVERY = 32
LARGEST = 1e280


class Run(NamedTuple):
    """The arrays that a run changes. Those with two indices or more are by population first."""

    g: np.ndarray
    blocks: np.ndarray
    counts: np.ndarray
    trial_counts: np.ndarray
    queue: np.ndarray
    pieces: np.ndarray
    sums: np.ndarray
    first_sums: np.ndarray  # of the first step
    last_sums: np.ndarray
    scratch: np.ndarray
    environment: np.ndarray  # four rows of room for the variables that have a rate
    motion: np.ndarray
    progress: np.ndarray


@entry
def march(plan: Plan, feedback: shared.Plan, run: Run, grid: np.ndarray, is_stop: np.ndarray, last: int) -> int:
    """Steps on to `grid[last]`, or takes one INSTANT step. Returns 0, a status of the feedback, or a negative code.

    After FULL or DUE, the step that was being tried must be undone.
    """
    g, progress, ode = run.g, run.progress, feedback.ode
    if last == INSTANT:  # here, since a second way in would compile everything again
        return _try_step(plan, feedback, run, CHECK_NOTHING, NEVER) or _keep(plan, feedback, run)
    start, slope, middle, other = run.environment[0], run.environment[1], run.environment[2], run.environment[3]
    while progress[INDEX] < last:
        index, t = int(progress[INDEX]), progress[TIME]
        end, span = grid[index + 1], grid[index + 1] - grid[index]
        if progress[FRESH]:
            g[0] = t + min(progress[NUDGE], span / 4)
            status = shared.refresh(feedback, g, False)
            if status:
                return status
            shared.remember(feedback, g)
        _begin_step(plan, g)
        for k in range(len(ode)):
            start[k] = g[ode[k]]
        shared.environment_rates(feedback, g, slope)
        stiff = shared.stiffness(feedback, g) * span > 0.5

        hold = LATE
        for attempt in range(4):  # each finds more closely a jump that must end the step
            h = end - t
            status = _move(plan, feedback, run, h / 2, CHECK_COLUMNS, ALWAYS)
            if status:
                return status
            due = attempt == 0 and _is_due(run, h / 2, span)
            if due and not progress[SETTLED]:
                return DUE
            g[0] = t + h / 2
            # A rate that jumps looks stiff but has no implicit step, so an explicit one slides along the jump.
            stiff = stiff and not shared.relax(feedback, g, start, h / 2, False)
            for k in range(len(ode)):
                middle[k] = start[k] + h / 2 * slope[k]
            status = 0 if stiff else shared.relax(feedback, g, middle, 0.0, False)
            if status:
                return status
            if due:  # and yet not met, since only clocks can be read ahead: a very short step passes the threshold
                share, hold = min(PROMPT * span / h, 1.0), ALWAYS
            else:
                share = _first_jump(plan, run, h) if attempt < 3 and hold == LATE else 1.0
            if share == 1 or share * h < 1e-6 * span:
                break
            end = t + share * h
            for k in range(plan.scalars):
                g[k] = g[len(g) - plan.scalars + k]

        shared.environment_rates(feedback, g, slope)
        status = _move(plan, feedback, run, h, CHECK_PIECES, hold)
        if status:
            return status
        g[plan.scalars + CLOCKS] = end
        status = _keep(plan, feedback, run)
        if status:
            return status
        _note(plan, run, h, h > 0.01 * span)

        arrived = end == grid[index + 1]
        progress[TIME], progress[INDEX], progress[FRESH] = end, index + arrived, arrived and is_stop[index + 1]
        progress[CUTS], progress[SETTLED] = 0 if arrived else progress[CUTS] + 1, False
        g[0] = end - min(progress[NUDGE], h / 4) * progress[FRESH]
        if stiff:  # two implicit half steps and one whole one, extrapolated
            for k in range(len(ode)):
                middle[k] = g[ode[k]]
            status = shared.relax(feedback, g, start, h, False)
            for k in range(len(ode)):
                other[k] = g[ode[k]]
            stiff = not (status or shared.relax(feedback, g, middle, h / 2, False))
        for k in range(len(ode)):
            halves = g[ode[k]]
            middle[k] = 2 * halves - other[k] if stiff else start[k] + h * slope[k]
            if stiff and middle[k] < 0 < halves < start[k] / 4:
                middle[k] = halves
        status = shared.relax(feedback, g, middle, 0.0, False)
        if status:
            return status
        shared.remember(feedback, g)
        if progress[WORK] > progress[MOST_WORK]:
            return EXHAUSTED
        for count in run.counts:
            if count > progress[CROWD]:
                return CROWDED
    return 0


@inner
def _begin_step(plan: Plan, g: np.ndarray) -> None:
    for k in range(plan.scalars):
        g[len(g) - plan.scalars + k] = g[k]
    for reading in range(plan.scalars + CLOCKS, plan.scalars + CLOCKS + plan.clocks):
        g[reading + plan.clocks] = g[reading]


@inner
def _move(plan: Plan, feedback: shared.Plan, run: Run, h: float, check: int, hold: float) -> int:
    """Tries a step of every population from the start of the step, at the rates that g now gives."""
    g = run.g
    g[plan.scalars + STEP] = h
    call(plan.paces, g, run.queue, 0, 0, g)
    for reading in range(plan.scalars + CLOCKS, plan.scalars + CLOCKS + plan.clocks):
        g[reading] = g[reading + plan.clocks] + g[reading + 2 * plan.clocks]
    return _try_step(plan, feedback, run, check, hold)


@inner
def _try_step(plan: Plan, feedback: shared.Plan, run: Run, check: int, hold: float) -> int:
    for p in range(len(run.counts)):
        block, sums = run.blocks[p], run.sums[p]
        stop = advance(plan, p, run.g, block, run.counts[p], run.queue, run.pieces, sums, run.scratch, check, hold)
        if stop < 0:
            run.progress[CULPRIT] = p
            return stop
        run.trial_counts[p] = stop
        run.progress[WORK] += stop * plan.column_cost / 2
        shared.place(feedback, p, block, 0, stop)
    return 0


@inner
def _keep(plan: Plan, feedback: shared.Plan, run: Run) -> int:
    """Makes the step just tried final."""
    g, readings = run.g, plan.scalars + CLOCKS
    tidying = run.progress[STEPS] % TIDY_EVERY == 1
    for p in range(len(run.counts)):
        block = run.blocks[p]
        if tidying:
            tidy(block, run.trial_counts[p], plan.clock_of[p], g[readings:], run.scratch)
        for i in range(run.counts[p], run.trial_counts[p]):
            if not block[0, i] < LARGEST:
                run.progress[CULPRIT] = p
                return OVERFLOW
        run.counts[p] = commit(block, run.trial_counts[p], plan.width)
        shared.place(feedback, p, block, 0, run.counts[p])
        for k in range(run.sums.shape[1]):
            if plan.tally_slots[p, k] >= 0:
                g[plan.tally_slots[p, k]] += run.sums[p, k]
    if tidying:
        for clock in range(1, plan.clocks):
            g[readings + clock] = 0.0
    return 0


@inner
def _note(plan: Plan, run: Run, h: float, long: bool) -> None:
    """Keeps what is reported about the step. One cut very short may hold no exit, so it adds to the one before."""
    for p in range(len(run.counts)):
        for k in range(run.sums.shape[1]):
            run.last_sums[p, k] = run.sums[p, k] + (0.0 if long else run.last_sums[p, k])
            if run.progress[STEPS] == 0:
                run.first_sums[p, k] = run.sums[p, k]
    for clock in range(plan.clocks):
        moved = run.g[plan.scalars + CLOCKS + 2 * plan.clocks + clock]
        run.motion[FASTEST, clock] = max(run.motion[FASTEST, clock], abs(moved) / h)
        run.motion[GAINED if moved > 0 else LOST, clock] += abs(moved)
    run.progress[STEPS] += 1
    run.progress[WORK] += STEP_COST


@inner
def _is_due(run: Run, tried: float, span: float) -> bool:
    """Whether a column was held back from the very start of the step just tried."""
    for p in range(len(run.counts)):
        held = run.sums[p, HELD]
        if held > 0 and (1 - held) * tried < PROMPT / 2 * span and _may_cut(run, p):
            return True
    return False


@inner
def _may_cut(run: Run, p: int) -> bool:
    return bool(run.progress[CUTS] < 16 + 4 * run.counts[p])


@inner
def _first_jump(plan: Plan, run: Run, h: float) -> float:
    """The share of the step after which a total or a shared rate jumps, or 1. Sliding along a jump is not followed."""
    g, scratch, share = run.g, run.scratch, 1.0
    g[plan.scalars + STEP] = h
    call(plan.paces, g, run.queue, 0, 0, g)
    if plan.switches and run.progress[CUTS] < 4:
        call(plan.switches, g, run.queue, 0, 0, scratch)
        share = scratch[0]
    for p in range(len(run.counts)):
        if plan.kernels[p, LOCATE] and _may_cut(run, p):
            call(plan.kernels[p, LOCATE], g, run.blocks[p], 0, run.counts[p], scratch)
            for i in range(run.counts[p] if scratch[0] else 0):
                share = min(share, run.blocks[p, EVENT, i])
    return share

"""The loop over steps.

Each step holds the shared quantities at a forecast for its midpoint, which makes its bias second order. The forecast
of a total continues its last change, as the Adams-Bashforth rule does, and so costs no pass over the individuals.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ibm import environment
from ibm.environment import MIDDLE, SLOPE, START, finish_step
from ibm.individuals import records as r
from ibm.individuals.foresight import classify, shortened
from ibm.individuals.ranks import merge, survey
from ibm.individuals.rates import LEAST_SHARE
from ibm.individuals.records import Record
from ibm.individuals.sweep import CHUNK, sweep
from lifehistory.compiling import entry, inner
from lifehistory.feedback import relax, remember, stiffness
from lifehistory.native import address, call_at

# The array `work` has a column for each slot of g, and one row more than the environment needs.
TREND, ROWS = environment.ROWS, environment.ROWS + 1
EXPLICIT_LIMIT = 0.5  # of the step times the environment's fastest rate
LENGTHENING = 3.0  # the most that a step may be, against the time that the trends were measured over
FIRST_SHARE = 1 / 9  # of the mesh, for a step with no trends to go on
PATIENCE = 0.01  # of the mesh: how long a cohort may wait for the end of a step that was cut for it
PAUSE = 30_000_000  # agent-steps between returns to Python, which can then see Ctrl-C
WORTH_SHARING = 8 * CHUNK


@inner
def _effort(run: Record) -> int:
    return run.agent_steps + r.EVENT_WORK * run.events + r.STEP_WORK * run.steps


@inner
def _forecast(run: Record, plan: Any, g: np.ndarray, slots: np.ndarray, work: np.ndarray, span: float) -> int:
    size, first, status = run.size, run.size + r.CONTROLS, r.FINE
    g[0] = run.now + 0.5 * span
    for k in range(run.first_trend, len(slots)):
        value = g[first + slots[k]]
        ahead = value + (0.5 * span * work[TREND, slots[k]] if run.memory else 0.0)
        g[slots[k]] = ahead if ahead * value > LEAST_SHARE * value * value else LEAST_SHARE * value
    for k in range(len(plan.ode)):
        g[plan.ode[k]] = work[MIDDLE, k] = work[START, k] + (0.0 if run.stiff else 0.5 * span * work[SLOPE, k])
    if run.stiff or run.direct:
        status = relax(plan, g, work[MIDDLE], 0.5 * span if run.stiff else 0.0, True)
    g[size + r.BEGIN], g[size + r.END] = run.now, run.now + span
    call_at(run.boundary, address(g), 0, 0, 0, 0, address(g))
    return status


@inner
def _stiff(run: Record, plan: Any, g: np.ndarray, work: np.ndarray, span: float) -> bool:
    """A switch in a rate looks stiff from right beside it, so new stiffness must show a little way off as well."""
    stiff = True
    for aside in range(1 if run.stiff else 2):
        for k in range(len(plan.ode)):
            g[plan.ode[k]] = work[START, k] * (1 + 1e-5 * aside)
        stiff = stiff and not span * stiffness(plan, g) < EXPLICIT_LIMIT
    return stiff


@inner
def _begin(
    run: Record, herds: np.ndarray, plan: Any, g: np.ndarray, work: np.ndarray, span: float, mesh: float
) -> float:
    """Notes the state at the start of a step, and returns the longest span that the trends allow."""
    for slot in range(run.size):
        g[run.size + r.CONTROLS + slot] = g[slot]
    classify(run, herds)
    reach = LENGTHENING * run.memory if run.memory else FIRST_SHARE * mesh
    if run.coupled and span > 1.01 * reach and reach > 16 * run.nudge:
        span = min(reach, span / 2)
    if len(plan.ode):
        for k in range(len(plan.ode)):
            work[START, k] = g[plan.ode[k]]
        call_at(plan.rates, address(g), 0, 0, 0, 0, address(work[SLOPE]))
        if run.direct or run.piece % 4 == 0:
            run.stiff = _stiff(run, plan, g, work, span)
    return span


@inner
def _weigh(run: Record, mesh: float) -> tuple[float, float]:
    """The weights of the old trend and of this step's change. A sliver of a step is too noisy to count alone."""
    span = run.end - run.now
    if run.cut == r.JOLT:
        run.memory = 0.0
    if run.cut >= r.STRIKE:
        return 1.0 if run.memory else 0.0, 0.0
    run.memory = max(span, min(run.memory, mesh / 2))
    return 1 - span / run.memory, 1 / run.memory


@inner
def _march(
    runs: np.ndarray,
    herds: np.ndarray,
    desks: np.ndarray,
    plan: Any,
    g: np.ndarray,
    slots: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
    start: float,
    stop: float,
    steps: int,
) -> int:
    """Takes equal steps, or parts of them, from one stop to the next. After a pause of any kind it carries on."""
    run, mesh, status = runs[0], (stop - start) / steps, r.FINE
    size, nudge, pause = run.size, min(run.nudge, 0.25 * mesh), _effort(run) + PAUSE
    while run.piece < steps:
        target = stop if run.piece + 1 == steps else start + (run.piece + 1) * mesh
        if not run.waiting:
            if run.steps >= run.step_limit:
                return r.TOO_MANY_STEPS
            if _effort(run) > pause:
                return r.PAUSED
            g[0] = max(run.now, start + nudge)
            if run.now == start and run.forced:
                status = survey(runs, herds, plan, g, slots, scratch, r.COUNT | r.FEED)
            span = _begin(run, herds, plan, g, work, target - run.now, mesh)
            status = status or _forecast(run, plan, g, slots, work, span)
            taken = shortened(run, herds, g, scratch, span, mesh)
            run.end = run.now + taken if run.now + taken < target - nudge else target
            if taken < span:
                status = _forecast(run, plan, g, slots, work, run.end - run.now)
            if status:
                return status
            g[size + r.END], g[size + r.LATEST] = run.end, min(run.end, stop - nudge)
            g[size + r.HOLD] = PATIENCE * mesh if run.in_turn and run.cut >= r.STRIKE else 0.0
            held = g[size + r.HOLD] > 0 or (run.before_instant and run.end == stop)
            g[size + r.FIRST_RANK], g[size + r.RANK] = 0.0, -1.0 if held else math.inf
            call_at(plan.rates, address(g), 0, 0, 0, 0, address(work[SLOPE]))
            for p in range(len(herds)):
                if herds[p].inflow and not 0 <= g[herds[p].inflow] < math.inf:
                    run.population = p
                    return r.BAD_INFLOW
                run.waiting |= desks.shape[1] > 1 and herds[p].count > WORTH_SHARING
            if run.waiting:
                return r.SHARE_OUT
            sweep(runs, herds, desks, g, 0, 1)
        run.waiting = 0
        status = merge(runs, herds, desks, g, slots)
        if status:
            return status
        g[0] = g[size + r.LATEST]
        survey(runs, herds, plan, g, slots, scratch, 0)
        for k in range(len(plan.ode)):
            work[MIDDLE, k] = g[plan.ode[k]]
        status = finish_step(plan, g, work, run.end - run.now, run.stiff != 0, True)
        keep, gain = g[size + r.KEEP], g[size + r.GAIN] = _weigh(run, mesh)
        status = status or survey(runs, herds, plan, g, slots, scratch, r.FEED)
        if status:
            return status
        for k in range(run.first_trend, len(slots)):
            trend = keep * work[TREND, slots[k]] + gain * (g[slots[k]] - g[size + r.CONTROLS + slots[k]])
            work[TREND, slots[k]] = trend if math.isfinite(trend) else 0.0
        remember(plan, g)
        run.now, run.steps, run.cuts = run.end, run.steps + 1, run.cuts + 1
        if run.end == target:
            run.piece, run.mesh_steps, run.cuts = run.piece + 1, run.mesh_steps + 1, 0
        if g[size + r.HOLD] > 0 and run.now < stop:
            return r.DUE
    return r.FINE


@entry
def perform(state: tuple, task: int, number: int, start: float, stop: float) -> int:
    """The one way in from Python, so that all is compiled once. `number` is the steps, the thread or the depth."""
    runs, herds, desks, plan, g, slots, work, scratch = state
    if task == r.MARCH:
        return _march(runs, herds, desks, plan, g, slots, work, scratch, start, stop, number)
    if task == r.SWEEP:
        sweep(runs, herds, desks, g, number, desks.shape[1])
        return r.FINE
    if task == r.MERGE:
        return merge(runs, herds, desks, g, slots)
    return survey(runs, herds, plan, g, slots, scratch, number)

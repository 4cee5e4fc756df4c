"""The time step of the whole system.

It is the midpoint rule: half a step with the scalars of the start predicts those of the middle, and these drive the
whole step. A step is cut short where a point cohort crosses a threshold or a population-level condition changes,
and halved when it fails.
"""

from __future__ import annotations

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.layout import Track, Yard
from deterministic.ebt.transport import INSTANT, advance, copy_rows, keep, round_off
from lifehistory.feedback import Plan, environment_rates, observe, place, refresh, relax, remember, stiffness
from lifehistory.native import call, jit

NO_BIRTHS, PREDICTOR, CORRECTOR = np.int64(0), np.int64(1), np.int64(2)
# The environment's fastest rate times the step: above the first it is solved implicitly, above the second watched.
STIFF, NEARLY_STIFF = 0.5, 0.1
STIFFNESS_INTERVAL = 16
SHORTEST_STEP = 1e-10  # of the planned one
MOST_RETRIES, MOST_REGIME_CHANGES = 3, 3
STEP_WORK = 2000
FRESH = False  # no total is known before a refresh
# Rows of `Yard.rates`.
FIRST_RATE, RATE, BASE, WHOLE = range(4)


@jit
def track(yard: Yard, p: int) -> Track:
    return Track(
        yard.blocks[p],
        yard.codes[p],
        yard.outlets[p],
        yard.triggers[p],
        yard.cells,
        yard.probe,
        yard.g,
        yard.out,
        yard.book,
        yard.exits[p],
    )


@jit
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@jit
def _move(yard: Yard, plan: Plan, step: float, ahead: float, generations: int) -> tuple[int, float]:
    """Advances every population into its NEW rows. Returns the outcome, and when a point first crossed."""
    g, crossing = yard.g, np.inf
    g[2 * yard.size + at.STEP], g[2 * yard.size + at.AHEAD] = step, ahead
    for p in range(len(yard.counts)):
        top = advance(track(yard, p), yard.counts[p], generations)
        yard.clock[at.CULPRIT], yard.tops[p] = p, top
        if top < 0:
            return top, crossing
        if yard.book[at.FAULTS] or yard.book[at.INFLOW_FAULT]:
            return at.BAD_RATE, crossing
        place(plan, p, yard.blocks[p], NO_BIRTHS, top)
        for k in range(len(yard.tallies)):
            g[yard.tallies[k]] += yard.book[at.TALLIES + k] if generations != PREDICTOR else 0.0
        yard.clock[at.WORK_DONE] += yard.book[at.WORK]
        crossing = min(crossing, yard.book[at.FIRST_CROSSING])
    return at.DONE, crossing


@jit
def _implicit(yard: Yard, plan: Plan, source: np.ndarray, weight: float) -> int:
    """A backward Euler step of the environment from its values in `source`, with the populations as they now are."""
    for k in range(len(plan.ode)):
        yard.rates[BASE, k] = source[plan.ode[k]]
    return int(relax(plan, yard.g, yard.rates[BASE], weight))


@jit
def _attempt(yard: Yard, plan: Plan, step: float) -> tuple[int, float]:
    g, start, middle, rates, size, ode = yard.g, yard.start, yard.middle, yard.rates, yard.size, plan.ode
    now, earliest, latest = yard.clock[at.NOW], g[2 * size + at.EARLIEST], g[2 * size + at.LATEST]
    stiff = yard.clock[at.STIFFNESS] * step > STIFF
    yard.clock[at.WORK_DONE] += STEP_WORK * (4 if stiff else 1)
    outcome, crossing = _move(yard, plan, step / 2, step / 2, PREDICTOR)
    if outcome < 0:
        return outcome, crossing
    g[0] = min(max(now + step / 2, earliest), latest)
    if stiff:
        status = _implicit(yard, plan, start, step / 2)
    else:
        for k in range(len(ode)):
            g[ode[k]] += step / 2 * rates[FIRST_RATE, k]
        status = refresh(plan, g, FRESH)
    if not status:
        _copy(g, middle, size)
        for k in range(size):
            g[size + k] = (g[k] - start[k]) / (step / 2) if np.isfinite(g[k] - start[k]) else 0.0
        environment_rates(plan, g, rates[RATE])
        outcome, crossing = _move(yard, plan, step, step / 2, CORRECTOR)
        if outcome < 0:
            return outcome, crossing
        g[0] = min(max(now + step, earliest), latest)
        if stiff:
            # Two half steps of backward Euler, extrapolated against a whole one: second order and L-stable.
            status = _implicit(yard, plan, start, step)
            for k in range(len(ode)):
                rates[WHOLE, k] = g[ode[k]]
            status = status or _implicit(yard, plan, middle, step / 2)
        for k in range(len(ode)):
            g[ode[k]] = 2 * g[ode[k]] - rates[WHOLE, k] if stiff else start[ode[k]] + step * rates[RATE, k]
        status = status or refresh(plan, g, FRESH)
    yard.clock[at.FEEDBACK_STATUS] = status
    return at.BAD_FEEDBACK if status else at.DONE, crossing


@jit
def _regime(yard: Yard, share: float) -> float:
    """The population-level conditions at that share of the step just attempted."""
    first, second, part = (yard.start, yard.middle, 2 * share) if share < 0.5 else (yard.middle, yard.g, 2 * share - 1)
    for k in range(yard.size):
        yard.spare[k] = first[k] + part * (second[k] - first[k])
    call(yard.regime, yard.spare, yard.probe, NO_BIRTHS, NO_BIRTHS, yard.out)
    return float(yard.out[0])


@jit
def _regime_change(yard: Yard) -> float:
    """The share of the step after which a population-level condition has changed, or 1."""
    lo, hi, before = 10 * INSTANT, 1.0, _regime(yard, 10 * INSTANT)
    if _regime(yard, 0.5) != before:
        hi = 0.5
    elif _regime(yard, 1.0) == before:
        return 1.0
    while hi - lo > 1e-9:
        if _regime(yard, (lo + hi) / 2) == before:
            lo = (lo + hi) / 2
        else:
            hi = (lo + hi) / 2
    return hi


@jit
def rewind(yard: Yard, plan: Plan) -> int:
    """Shows the feedback the present rows again, at the time in g."""
    for p in range(len(yard.counts)):
        copy_rows(yard.blocks[p], yard.codes[p, at.VARIABLE_COUNT], yard.counts[p], np.False_)
        place(plan, p, yard.blocks[p], NO_BIRTHS, yard.counts[p])
    status = refresh(plan, yard.g, FRESH)
    yard.clock[at.FEEDBACK_STATUS] = status
    return at.BAD_FEEDBACK if status else at.DONE


@jit
def _accept(yard: Yard, plan: Plan) -> int:
    for p in range(len(yard.counts)):
        count = keep(yard.blocks[p], yard.codes[p, at.VARIABLE_COUNT], yard.counts[p], yard.tops[p])
        if count < 0:
            yard.clock[at.CULPRIT] = p
            return count
        yard.counts[p] = count
        place(plan, p, yard.blocks[p], NO_BIRTHS, count)
    yard.g[2 * yard.size + at.AHEAD] = 0.0
    return at.DONE


@jit
def _reach(yard: Yard, plan: Plan, target: float) -> int:
    """Takes the planned step to `target`, in as many parts as it needs."""
    g, clock = yard.g, yard.clock
    planned, regime_changes = target - clock[at.NOW], 0
    while clock[at.NOW] < target:
        if clock[at.WORK_DONE] > clock[at.WORK_ALLOWED]:
            return at.EXHAUSTED
        left = target - clock[at.NOW]
        step = left if left < 1.5 * clock[at.TRUSTED_STEP] else clock[at.TRUSTED_STEP]
        clock[at.SINCE_STIFFNESS] += STIFFNESS_INTERVAL if clock[at.STIFFNESS] * step > NEARLY_STIFF else 1
        if len(plan.ode) and clock[at.SINCE_STIFFNESS] >= STIFFNESS_INTERVAL:
            clock[at.STIFFNESS], clock[at.SINCE_STIFFNESS] = stiffness(plan, g), 0
        environment_rates(plan, g, yard.rates[FIRST_RATE])
        _copy(g, yard.start, 2 * yard.size)
        retries = 0
        while True:
            outcome, shorter = _attempt(yard, plan, step)
            if outcome == at.DONE:
                if yard.regime and regime_changes < MOST_REGIME_CHANGES:
                    change = _regime_change(yard)
                    regime_changes += change < 1
                    shorter = min(shorter, change * step)
                clock[at.INTERRUPTIONS] += shorter < np.inf and shorter != step
                retries += 1
                if shorter > (1 - 10 * INSTANT) * step or retries > MOST_RETRIES:
                    break
                step = shorter
            elif outcome == at.BAD_RATE or outcome == at.BAD_FEEDBACK:
                if step < max(SHORTEST_STEP * planned, 1e-14 * target):
                    return outcome
                step = clock[at.TRUSTED_STEP] = step / 2
                clock[at.SINCE_STIFFNESS] = STIFFNESS_INTERVAL
            _copy(yard.start, g, 2 * yard.size)
            rewind(yard, plan)
            if outcome == at.FULL or outcome == at.ENDLESS:
                return outcome
        outcome = _accept(yard, plan)
        if outcome < 0:
            return outcome
        clock[at.NOW] = target if step == left else clock[at.NOW] + step
        clock[at.LAST_STEP] = step
        clock[at.TRUSTED_STEP] *= 1.5
        clock[at.STEPS_DONE] += 1
        remember(plan, g)
    return at.DONE


@jit
def travel(yard: Yard, plan: Plan, times: np.ndarray, since: float, until: float) -> int:
    """Steps through those of the `times` that are still ahead. They lie between the stops `since` and `until`."""
    g, clock, own = yard.g, yard.clock, 2 * yard.size
    nudge = min(yard.nudge, (until - since) / 2)
    g[own + at.EARLIEST], g[own + at.LATEST] = since + nudge, until - nudge
    g[0] = max(clock[at.NOW], since + nudge)
    outcome = rewind(yard, plan)
    if clock[at.NOW] == since:
        remember(plan, g)
        clock[at.SINCE_STIFFNESS] = STIFFNESS_INTERVAL
    for target in times:
        if outcome != at.DONE:
            break
        if target > clock[at.NOW]:
            outcome = _reach(yard, plan, target)
            for p in range(len(yard.counts)):
                if outcome == at.DONE and yard.counts[p] > yard.crowds[p]:
                    outcome = at.CROWDED
    return outcome


@jit
def settle(yard: Yard, plan: Plan) -> int:
    """A step of no length: it cuts cohorts at the thresholds, fires every `when` that is due, and reads the columns."""
    g, size = yard.g, yard.size
    g[0] = g[2 * size + at.EARLIEST] = g[2 * size + at.LATEST] = yard.clock[at.NOW]
    for p in range(len(yard.counts)):
        round_off(yard.blocks[p], yard.codes[p, at.VARIABLE_COUNT], yard.counts[p])
    outcome = rewind(yard, plan)
    if outcome == at.DONE:
        _copy(g, yard.spare, size)
        outcome = _move(yard, plan, 0.0, 0.0, NO_BIRTHS)[0]
        if outcome == at.FULL:
            _copy(yard.spare, g, size)
    if outcome == at.DONE:
        outcome = _accept(yard, plan)
    if outcome == at.DONE:
        yard.clock[at.FEEDBACK_STATUS] = observe(plan, g, yard.values)
        outcome = at.BAD_FEEDBACK if yard.clock[at.FEEDBACK_STATUS] else at.DONE
    return outcome

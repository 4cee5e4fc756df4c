"""The time step of the whole system.

It is the midpoint rule: half a step with the scalars of the start predicts those of the middle, and these drive the
whole step. A step is cut short where a point cohort crosses a threshold or a population-level condition changes,
and halved when it fails.
"""

from __future__ import annotations

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.layout import Yard
from deterministic.ebt.records import Reals, view
from deterministic.ebt.transport import advance, copy_rows, keep, round_off
from lifehistory.compiling import entry, inner
from lifehistory.feedback import Plan, place, refresh, relax, remember, stiffness
from lifehistory.native import address, call_at

NO_BIRTHS, PREDICTOR, CORRECTOR = range(3)  # generations
# Requests: to the feedback, and to the train as a whole.
REFRESH, RELAX, GAUGE, REMEMBER, REWIND, SETTLE, TRAVEL = range(7)
# The environment's fastest rate times the step: above the first it is solved implicitly, above the second watched.
STIFF, NEARLY_STIFF = 0.5, 0.1
STIFFNESS_INTERVAL = 16
# A failure is the model's if it persists at the first share of the planned step, or keeps coming back at the second.
SHORTEST_STEP, SHORT_STEP, MOST_FAILURES = 1e-10, 1e-4, 100
OVERSHOOT = 1e-7  # of the planned step, so that a step ends beyond a change of regime and not ever closer to it
# Nothing more is located after this many steps in a row below that share of the planned one.
MOST_RETRIES, MOST_CHATTER, CHATTERING_STEP = 3, 8, 0.01


@inner
def _consult(yard: Yard, request: int, weight: float) -> int:
    """Asks something of the feedback, which sees the NEW rows. `weight` is that of an implicit step from `base`."""
    plan = Plan(
        view(yard.plan_steps, yard.plan_length),
        view(yard.plan_blocks, 4 * yard.populations),
        view(yard.ode, yard.odes),
        view(yard.system, yard.system_length),
        yard.rates_kernel,
        yard.outputs_kernel,
        yard.solver,
        yard.gauge,
    )
    g, tracks = view(yard.g, yard.size), view(yard.tracks, yard.populations)
    for p in range(yard.populations):
        track = tracks[p]
        place(plan, p, view(track.block, (track.rows, track.room)), 0, track.top)
    yard.work += yard.step_work * (0 if request == REMEMBER else 1 if request == REFRESH else 4)
    if request == GAUGE:
        yard.stiffness, yard.since_stiffness = stiffness(plan, g), 0
    elif request == REMEMBER:
        remember(plan, g)
    elif request == RELAX:
        yard.status = relax(plan, g, view(yard.base, yard.odes), weight, False)
    else:
        yard.status = refresh(plan, g, False)
    return at.BAD_FEEDBACK if yard.status else at.DONE


@inner
def _copy(source: Reals, target: Reals, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@inner
def _move(yard: Yard, step: float, ahead: float, generations: int) -> int:
    """Advances every population into its NEW rows."""
    yard.own[at.STEP], yard.own[at.AHEAD], yard.crossing = step, ahead, np.inf
    patience = yard.patience if yard.now + step >= yard.own[at.LATEST] else 0.0
    if yard.in_turn:
        patience += 10 * at.INSTANT * step + 3 * at.STRAGGLE * yard.planned
    for p in range(yard.populations):
        track = view(yard.tracks, yard.populations)[p]
        track.work, track.patience = 0.0, patience if generations == CORRECTOR else 0.0
        top = advance(track, generations)
        yard.culprit, yard.work = p, yard.work + track.work
        if top < 0:
            return top
        track.top = top
        if track.book[at.FAULTS] or track.book[at.INFLOW_FAULT]:
            return at.BAD_RATE
        for k in range(yard.tally_count if generations != PREDICTOR else 0):
            yard.g[yard.tallies[k]] += track.book[at.TALLIES + k]
        yard.crossing = min(yard.crossing, np.inf if track.sliding else track.crossing)
    yard.crossing += at.STRAGGLE * yard.planned * yard.in_turn
    return at.DONE


@inner
def _implicit(yard: Yard, source: Reals, weight: float) -> int:
    """A backward Euler step of the environment from its values in `source`, with the populations as they now are."""
    for k in range(yard.odes):
        yard.base[k] = source[yard.ode[k]]
    return _consult(yard, RELAX, weight)


@inner
def _explicit(yard: Yard, rates: Reals, step: float) -> int:
    for k in range(yard.odes):
        yard.g[yard.ode[k]] = yard.start[yard.ode[k]] + step * rates[k]
    return _consult(yard, REFRESH, 0.0)


@inner
def _extrapolated(yard: Yard, step: float) -> int:
    """Two half steps of backward Euler, extrapolated against a whole one: second order and L-stable."""
    outcome = _implicit(yard, yard.start, step)
    for k in range(yard.odes):
        yard.whole[k] = yard.g[yard.ode[k]]
    outcome = outcome or _implicit(yard, yard.middle, step / 2)
    for k in range(yard.odes):
        yard.g[yard.ode[k]] = 2 * yard.g[yard.ode[k]] - yard.whole[k]
    return outcome or _consult(yard, REFRESH, 0.0)


@inner
def _attempt(yard: Yard, step: float) -> int:
    g, earliest, latest = yard.g, yard.own[at.EARLIEST], yard.own[at.LATEST]
    stiff = yard.stiffness * step > STIFF
    outcome = _move(yard, step / 2, step / 2, PREDICTOR)
    if outcome == at.DONE:
        g[0] = min(max(yard.now + step / 2, earliest), latest)
        outcome = _implicit(yard, yard.start, step / 2) if stiff else _explicit(yard, yard.first_rates, step / 2)
    if outcome == at.DONE:
        _copy(g, yard.middle, yard.size)
        for k in range(yard.size):
            change = g[k] - yard.start[k]
            g[yard.size + k] = change / (step / 2) if abs(change) < np.inf else 0.0
        call_at(yard.mean_rates_kernel, address(g), 0, 0, 0, 0, address(yard.rates))
        outcome = _move(yard, step, step / 2, CORRECTOR)
    if outcome == at.DONE:
        g[0] = min(max(yard.now + step, earliest), latest)
        outcome = _extrapolated(yard, step) if stiff else _explicit(yard, yard.rates, step)
    return outcome


@inner
def _regime(yard: Yard, share: float) -> float:
    """The population-level conditions at that share of the step just attempted."""
    first, second = (yard.start, yard.middle) if share < 0.5 else (yard.middle, yard.g)
    part = 2 * share if share < 0.5 else 2 * share - 1
    for k in range(yard.size):
        yard.spare[k] = first[k] + part * (second[k] - first[k])
    call_at(yard.regime, address(yard.spare), 0, 0, 0, 0, address(yard.spare))
    yard.work += yard.size + 30
    return float(yard.spare[0])


@inner
def _regime_change(yard: Yard, step: float) -> float:
    """The part of the step after which a population-level condition has changed, or infinity."""
    lo, hi, before = 0.0, 1.0, _regime(yard, 0.0)
    if _regime(yard, 0.5) != before:
        hi = 0.5
    elif _regime(yard, 1.0) == before:
        return np.inf
    while hi - lo > 1e-9:
        if _regime(yard, (lo + hi) / 2) == before:
            lo = (lo + hi) / 2
        else:
            hi = (lo + hi) / 2
    return hi * step + OVERSHOOT * yard.planned


@inner
def _rewind(yard: Yard) -> int:
    """Shows the feedback the present rows again, at the time in g."""
    for p in range(yard.populations):
        copy_rows(view(yard.tracks, yard.populations)[p], 0)
    return _consult(yard, REFRESH, 0.0)


@inner
def _accept(yard: Yard, step: float) -> int:
    churn = 0.0
    for p in range(yard.populations):
        track = view(yard.tracks, yard.populations)[p]
        if keep(track) == at.EXPLODED:
            yard.culprit = p
            return at.EXPLODED
        yard.unsettled |= track.waiting
        churn = max(churn, track.twice / (max(track.twice, track.stock) + at.LEAST_MASS))
    yard.churn, yard.own[at.AHEAD] = yard.churn + step * churn, 0.0
    return at.DONE


@inner
def _fire(yard: Yard, leave: int) -> int:
    """Steps of no length, which cut cohorts at the thresholds and fire every `when` that is due.

    A population-level condition is read only here. Predicted like the others, it could be undone by its own effect.
    With `leave`, it only says whether anything may be DUE.
    """
    for _ in range(MOST_CHATTER):
        call_at(yard.latch, address(yard.g), 0, 0, 0, 0, address(yard.fresh))
        for k in range(yard.latches):
            yard.unsettled |= yard.own[at.LATCHES + k] != yard.fresh[k]
            yard.own[at.LATCHES + k] = yard.fresh[k]
        if not yard.unsettled:
            break
        if leave:
            yard.had_turns = 1
            return at.DUE
        _copy(yard.g, yard.spare, yard.size)
        outcome = _move(yard, 0.0, 0.0, NO_BIRTHS)
        if outcome == at.FULL:
            _copy(yard.spare, yard.g, yard.size)
        outcome = outcome or _accept(yard, 0.0) or _consult(yard, REFRESH, 0.0)
        if outcome != at.DONE:
            return outcome
        yard.unsettled = 0
    return at.DONE


@inner
def _step(yard: Yard, step: float, shortest: float, watchful: int) -> int:
    """Takes a step of that length or less, and leaves its length in `last_step`."""
    yard.since_stiffness += STIFFNESS_INTERVAL if yard.stiffness * step > NEARLY_STIFF else 1
    if yard.odes and yard.since_stiffness >= STIFFNESS_INTERVAL:
        _consult(yard, GAUGE, 0.0)
    call_at(yard.rates_kernel, address(yard.g), 0, 0, 0, 0, address(yard.first_rates))
    _copy(yard.g, yard.start, 2 * yard.size)
    retries = 0
    while True:
        outcome = _attempt(yard, step)
        if outcome == at.DONE:
            shorter = min(yard.crossing, _regime_change(yard, step) if yard.regime else np.inf) if watchful else np.inf
            yard.interruptions += shorter < np.inf and shorter != step
            if shorter > (1 - 10 * at.INSTANT) * step or retries == MOST_RETRIES:
                yard.last_step = step
                return _accept(yard, step)
            step, retries = shorter, retries + 1
        elif outcome == at.BAD_RATE or outcome == at.BAD_FEEDBACK:
            if step < shortest:
                return outcome
            step = yard.trusted_step = step / 2
            yard.since_stiffness = STIFFNESS_INTERVAL
        _copy(yard.start, yard.g, 2 * yard.size)
        _rewind(yard)
        if outcome == at.FULL or outcome == at.ENDLESS:
            return outcome


@inner
def _reach(yard: Yard, target: float) -> int:
    """Takes the planned step to `target`, in as many parts as it needs."""
    planned = yard.planned = target - yard.now
    chatter = failures = 0
    while yard.now < target:
        if yard.work > yard.allowed:
            return at.EXHAUSTED
        left, trusted = target - yard.now, yard.trusted_step
        shortest = max(planned * (SHORT_STEP if failures > MOST_FAILURES else SHORTEST_STEP), 1e-14 * target)
        step = left if left < 1.5 * trusted else trusted
        outcome = _fire(yard, yard.in_turn & ~yard.had_turns) or _step(
            yard, step, shortest, int(chatter < MOST_CHATTER)
        )
        if outcome != at.DONE:
            return outcome
        failures += yard.trusted_step < min(trusted, SHORT_STEP * planned)
        chatter = chatter + 1 if yard.last_step < CHATTERING_STEP * planned else 0
        yard.now = target if yard.last_step == left else yard.now + yard.last_step
        yard.trusted_step *= 1.5
        yard.steps, yard.had_turns = yard.steps + 1, 0
        _consult(yard, REMEMBER, 0.0)
    for p in range(yard.populations):
        track = view(yard.tracks, yard.populations)[p]
        if track.count > track.crowd:
            return at.CROWDED
    return at.DONE


@inner
def _travel(yard: Yard, times: np.ndarray, since: float, until: float) -> int:
    """Steps through those of the `times` that are still ahead. They lie between the stops `since` and `until`."""
    nudge = min(yard.nudge, (until - since) / 2)
    yard.own[at.EARLIEST], yard.own[at.LATEST] = since + nudge, until - nudge
    yard.g[0] = max(yard.now, since + nudge)
    outcome = _rewind(yard)
    if yard.now == since:
        _consult(yard, REMEMBER, 0.0)
        yard.since_stiffness = STIFFNESS_INTERVAL
    for k in range(len(times)):
        if outcome == at.DONE and times[k] > yard.now:
            outcome = _reach(yard, times[k])
    return outcome


@inner
def _settle(yard: Yard, time: float) -> int:
    """Fires what is due at this instant, and reads the columns."""
    yard.g[0] = yard.own[at.EARLIEST] = yard.own[at.LATEST] = time
    for p in range(yard.populations):
        round_off(view(yard.tracks, yard.populations)[p])
    yard.unsettled = 1
    outcome = _rewind(yard) or _fire(yard, 0)
    call_at(yard.outputs_kernel, address(yard.g), 0, 0, 0, 0, address(yard.values))
    return outcome


@entry
def drive(yard: Yard, request: int, times: np.ndarray, since: float, until: float) -> int:
    """The one way in from Python, since each such way would hold its own copy of all the loops."""
    if request == TRAVEL:
        return _travel(yard, times, since, until)
    if request == SETTLE:
        return _settle(yard, since)
    return _rewind(yard) if request == REWIND else _consult(yard, request, 0.0)

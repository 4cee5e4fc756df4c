"""When a run records, when pulses fall, and where else a step must end."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lifehistory import expr as ex
from lifehistory.errors import ModelError
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.landmarks import distinct, landmarks, nearest
from lifehistory.life import Population
from lifehistory.limits import Limits

# Times closer than this share of the run differ by rounding alone.
SAME_TIME = 1e-12
# A jump comes back through a delay one derivative smoother each time.
_ECHOES = 3

Pulses = dict[float, list[tuple[int, int]]]


def recorded_times(until: float, every: float, limits: Limits) -> np.ndarray:
    if until == 0:
        return np.zeros(1)
    if until / every > limits.rows:
        raise ModelError(f"That is {until / every:.3g} rows. Record less often with --every. {limits.exceeded('rows')}")
    times = every * np.arange(max(1, math.ceil(until / every * (1 - SAME_TIME))))
    return np.append(np.round(times, 14 - math.ceil(math.log10(until))), until)


def pulses(
    populations: Sequence[Population], values: Mapping[Expr, float], times: np.ndarray, limits: Limits
) -> Pulses:
    until, due = times[-1], {}
    for population in populations:
        for index, event in enumerate(population.events):
            if event.trigger != "pulse":
                continue
            every, first = evaluate(event.every, values), evaluate(event.first, values)
            if not 0 < every < math.inf:
                raise ModelError(f"{event.key}.every: The period is {every:g}. Give one greater than 0.")
            if not 0 <= first < math.inf:
                raise ModelError(f"{event.key}.first: The first pulse is at {first:g}. Give a time of at least 0.")
            count = (until * (1 + SAME_TIME) - first) / every
            if count > limits.steps:
                raise ModelError(f"{event.key}.every: That is {count:.3g} pulses. {limits.exceeded('steps')}")
            due[population.index, index] = first + every * np.arange(max(0, math.floor(max(count, -1)) + 1))
    instants = np.union1d(times, distinct(np.concatenate([times, *due.values()]), times, SAME_TIME * until))
    schedule: Pulses = {}
    for key, moments in due.items():
        for moment in nearest(moments, instants).tolist():
            schedule.setdefault(moment, []).append(key)
    return dict(sorted(schedule.items()))


def stops(
    exprs: Sequence[Expr], values: Mapping[Expr, float], times: np.ndarray, schedule: Pulses, ties: np.ndarray
) -> np.ndarray:
    until = float(times[-1])
    lags = [node for node in ex.walk(exprs, deep=True) if node.op == "lag"]
    constant = [lag for lag in lags if ex.leaves(lag.args[1]) <= values.keys()]
    before = [ex.substitute(lag.args[2], {ex.T: ex.T - lag.args[1]}) * ex.lt(ex.T, lag.args[1]) for lag in lags]
    breaks = echoes = np.r_[0.0, list(schedule), landmarks([*exprs, *before], ex.T, 0.0, until, values, deep=True)]
    delays = [delay for delay in {evaluate(lag.args[1], values) for lag in constant} if delay > 0]
    for _ in range(_ECHOES):
        echoes = np.unique(np.add.outer(echoes, delays))
        echoes = echoes[echoes < until]
        breaks = np.r_[breaks, echoes]
        if len(echoes) > 1000:
            break
    fixed = np.union1d(times, list(schedule))
    return np.union1d(fixed, distinct(np.r_[breaks, ties], fixed, SAME_TIME * until))

"""A model that starts on a periodic solution: ordinary initial groups, so that every method can run it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deterministic.ebt.merging import Cohorts
from deterministic.periodic.forcing import first_pulse
from deterministic.periodic.pasts import with_pasts
from deterministic.periodic.stroboscope import State
from lifehistory import expr as ex
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.life import Population
from lifehistory.model import Model

NEGLIGIBLE = 1e-9  # of its stage


def started(model: Model, state: State, times: np.ndarray, lagged: Mapping[Expr, np.ndarray]) -> Model:
    """`lagged` has each quantity that a lag looks back at, over the `times` of one period."""
    spec, values = model.spec, {ex.parameter(name): value for name, value in model.parameters.items()}
    for one, value in zip(model.life.environment, state.environment.tolist(), strict=False):
        spec["environment"][one.name]["initial"] = value
    for population, cohorts in zip(model.life.populations, state.cohorts, strict=True):
        table = spec["population"][population.name]
        table["initial"] = _groups(population, cohorts)
        for event in population.events:
            if event.trigger == "pulse":
                table["events"][event.name]["first"] = float(evaluate(first_pulse(event), values))

    def past(x: Expr) -> str | None:
        period = float(times[-1])
        return f"interp(mod(t, {period!r}), {times.tolist()}, {lagged[x].tolist()})" if x in lagged else None

    return with_pasts(model, spec, past)


def _groups(population: Population, cohorts: Cohorts) -> list[dict[str, Any]]:
    stages = cohorts.stage.astype(int)
    kept = np.flatnonzero(cohorts.mass > NEGLIGIBLE * np.bincount(stages, cohorts.mass)[stages])
    names = [variable.name for variable in population.variables]
    groups = []
    for k in kept.tolist():
        group: dict[str, Any] = {"stage": population.stages[stages[k]]} if len(population.stages) > 1 else {}
        if len(cohorts.a):
            scales = np.abs(cohorts.a).max(axis=1) + 1e-300
            group |= _interval(names, float(cohorts.mass[k]), cohorts.a[:, k], cohorts.b[:, k], scales)
        else:  # nothing reads the states, but one without a birth value must be given
            given = [one.name for one in population.states if one.birth is None]
            group |= {"density": float(cohorts.mass[k]), "state": dict.fromkeys(given, 0.0)}
        groups.append(group)
    return groups


def _interval(names: Sequence[str], mass: float, a: np.ndarray, b: np.ndarray, scales: np.ndarray) -> dict[str, Any]:
    """Individuals spread evenly on a line, along age if they differ in it."""
    a, b = (np.r_[np.maximum(end[:2], 0), end[2:]] for end in (a, b))
    varying = np.flatnonzero(np.abs(b - a) > 1e-9 * scales).tolist()
    state: dict[str, Any] = dict(zip(names, ((a + b) / 2).tolist(), strict=True))
    if not varying:
        return {"density": mass, "state": state}
    axis, *others = varying
    low, high = (a.tolist(), b.tolist()) if a[axis] < b[axis] else (b.tolist(), a.tolist())
    width, name = high[axis] - low[axis], names[axis]
    state |= {names[k]: f"{low[k]!r} + {(high[k] - low[k]) / width!r} * ({name} - {low[axis]!r})" for k in others}
    del state[name]
    return {"density": mass / width, "spread": {name: [low[axis], high[axis]]}, "state": state}

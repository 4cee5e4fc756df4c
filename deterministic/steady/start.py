"""A model that starts at a steady state: ordinary initial groups, so that every method can run it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from deterministic.periodic.pasts import with_pasts
from deterministic.steady import tracing as tr
from deterministic.steady.portrait import Portrait, binned, span
from deterministic.steady.skeleton import Skeleton, unlagged
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.model import Model

Group = dict[str, Any]
_MOST_STEPS = 80  # each becomes a group; more are pooled into bins
_NEGLIGIBLE = 1e-9


def started(skeleton: Skeleton, g: np.ndarray, portraits: Mapping[int, Portrait]) -> tuple[Model, list[str]]:
    """The model, and any warning."""
    model, warnings = skeleton.model, []
    spec = model.spec
    for one in skeleton.environment:
        spec["environment"][one.name]["initial"] = float(g[skeleton.slots[one.symbol]])
    for p, table in enumerate(spec.get("population", {}).values()):
        table["initial"] = _groups(portraits[p]) if p in portraits else []
    for portrait in portraits.values():
        events = {
            portrait.tracer.whens[one.event].key: portrait.tracer.whens[one.event] for one in portrait.courses.firings
        }
        warnings += [
            f"{key} fires again at the start for those already past its threshold. Let it lead to a stage with 'to'."
            for key, event in events.items()
            if not (event.dies or event.to is not None or event.sets)
        ]

    def present(lagged: Expr) -> str | None:
        expr = unlagged(skeleton.frozen(lagged))
        return repr(skeleton.value(expr, g)) if ex.leaves(expr) <= skeleton.slots.keys() else None

    return with_pasts(model, spec, present), warnings


def _groups(portrait: Portrait) -> list[Group]:
    courses = portrait.courses
    masses = portrait.flux[courses.owner] * (courses.blocks[:, tr.SURVIVAL, : tr.NODES] @ tr.WEIGHTS)
    masses *= courses.notes[:, tr.WIDTH]
    steps = np.flatnonzero(masses > _NEGLIGIBLE * masses.sum())
    if len(steps) <= _MOST_STEPS and not portrait.generation.renewal.gridded:
        return [_along(portrait, step) for step in steps.tolist()]
    return [group for stage in portrait.cycle.stages for group in _pooled(portrait, stage)]


def _group(portrait: Portrait, stage: int, density: Any, state: dict[Expr, Any], spread: Any = None) -> Group:
    names, cycle = portrait.population.stages, portrait.cycle
    state = state | {v: cycle.nominal(v).value for v in cycle.variables if v not in state and v.kind == "state"}
    group: Group = {"stage": names[stage]} if len(names) > 1 else {}
    if spread is not None:
        variable, low, high = spread
        group["spread"] = {variable.name: [float(low), float(high)]}
        state = {v: value for v, value in state.items() if v is not variable}
    return group | {"density": density, "state": {v.name: value for v, value in state.items()}}


def _along(portrait: Portrait, step: int) -> Group:
    """One step of a course, with its own polynomials."""
    courses, variables = portrait.courses, portrait.cycle.variables
    block, series, half = (
        courses.blocks[step],
        courses.series(np.array([step]))[0],
        float(courses.notes[step, tr.WIDTH]) / 2,
    )
    stage = int(courses.notes[step, tr.STAGE])
    unknown = portrait.cycle.lost - portrait.cycle.live[stage]
    age = block[tr.VARIABLES, tr.START] if ex.AGE not in unknown else block[tr.ELAPSED, tr.START]
    place = f"(age - {float(age) + half!r}) / {half!r}"

    def formula(row: int, size: float) -> str | float:
        significant = np.flatnonzero(np.abs(series[row]) > 1e-11 * size)
        *lower, text = legendre.leg2poly(series[row, : 1 + np.max(significant, initial=0)]).tolist()
        for coefficient in reversed(lower):
            text = f"{coefficient!r} + {place} * ({text})"
        return text

    state = {
        v: formula(row, np.abs(block[row]).max()) for row, v in enumerate(variables, tr.VARIABLES) if v not in unknown
    }
    if stage == 0 and np.array_equal(block[tr.VARIABLES], block[tr.VARIABLES + 1]):
        state.pop(ex.STAGE_AGE, None)
    density = f"{float(portrait.flux[courses.owner[step]])!r} * exp({formula(tr.SURVIVAL, 1.0)})"
    return _group(portrait, stage, density, state, (ex.AGE, age, age + 2 * half))


def _pooled(portrait: Portrait, stage: int) -> list[Group]:
    """One stage in bins: a density along one variable if that fixes the rest, and otherwise a lattice of points."""
    cycle, slices = portrait.cycle, portrait.slices(portrait.courses)
    cloud, variables = slices.cloud, [v for v in cycle.variables if v in cycle.live[stage] or v not in cycle.lost]
    rows = [tr.VARIABLES + cycle.variables.index(v) for v in variables]
    single = len(portrait.flux) == 1
    main = [ex.AGE] if single else [v for v in variables if v in cycle.live[stage]] or variables[:1]
    mass = portrait.flux[cloud.course] * cloud.mass * (cloud.stage == stage)
    if not mass.sum() > _NEGLIGIBLE * portrait.number:
        return []
    if len(main) != 1:
        return _lattice(portrait, stage, dict(zip(variables, cloud.columns[rows], strict=True)), main, mass)
    low, high, mass, source = portrait.stretches(main[0], slices)
    mass = mass * (cloud.stage[source] == stage)
    edges = span(low, high, mass, 1e-7, 400 if single else 160)
    numbers, *sums = binned(low, high, np.vstack([mass, mass * cloud.columns[rows][:, source]]), edges)
    centres, some = (edges[1:] + edges[:-1]) / 2, numbers > _NEGLIGIBLE * numbers.max()

    def table(xs: np.ndarray, ys: np.ndarray) -> str:
        return f"interp({main[0].name}, {[float(f'{x:.10g}') for x in xs]}, {[float(f'{y:.7g}') for y in ys]})"

    state = {
        v: table(centres[some], np.maximum(total[some] / numbers[some], 0 if v.kind == "own" else -np.inf))
        for v, total in zip(variables, sums, strict=True)
    }
    density = np.maximum(numbers, 0) * numbers.sum() / np.maximum(numbers, 0).sum() / np.diff(edges)
    start = max(edges[0], 0) if main[0].kind == "own" else edges[0]
    return [_group(portrait, stage, table(centres, density), state, (main[0], start, edges[-1]))]


def _lattice(
    portrait: Portrait, stage: int, values: dict[Expr, np.ndarray], main: list[Expr], mass: np.ndarray
) -> list[Group]:
    bins, cells = round(600 ** (1 / max(len(main), 1))), np.zeros(len(mass), dtype=int)
    for v in main:
        cells = cells * bins + np.searchsorted(span(values[v], values[v], mass, 1e-4, bins)[1:-1], values[v])
    numbers, weights = np.bincount(cells, mass), np.bincount(cells, np.abs(mass))
    means = {v: np.bincount(cells, np.abs(mass) * x) / weights for v, x in values.items()}
    kept = np.flatnonzero(numbers > _NEGLIGIBLE * numbers.sum())
    numbers *= numbers.sum() / numbers[kept].sum()
    return [_group(portrait, stage, float(numbers[k]), {v: float(x[k]) for v, x in means.items()}) for k in kept]

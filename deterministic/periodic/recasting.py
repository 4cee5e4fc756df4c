"""A model rewritten for study over one period: as if its seasons had always been running, and with gauges added."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

from deterministic.periodic.forcing import first_pulse
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.life import EnvironmentVariable, LifeHistory, Population, mapped
from lifehistory.model import Model

# The added names have a space in them, so they cannot be the user's.
PHASE, BEYOND = ex.parameter("the phase"), ex.parameter("beyond the past")


def fertility(population: int) -> Expr:
    """A parameter that multiplies every clutch."""
    return ex.parameter(f"fertility {population}")


def births(population: int) -> str:
    """The column that counts offspring as they would be at a fertility of 1."""
    return f"births {population}"


def integral(name: str) -> str:
    return f"integral of {name}"


def tally(population: int, event: int, weight: Expr = ex.ONE) -> Expr:
    return Expr("tally", (weight,), (population, event))


def total(population: int, weight: Expr = ex.ONE) -> Expr:
    return Expr("total", (weight,), population)


def with_life(model: Model, life: LifeHistory) -> Model:
    changed = copy.copy(model)
    changed.life = life
    return changed


def recast(model: Model, outputs: Mapping[str, Expr], integrated: Mapping[str, Expr], origin: Expr = ex.ZERO) -> Model:
    """Time 0 becomes just after `origin` plus the parameter PHASE. Each of `integrated` is summed over time."""
    life, origin = model.life, origin + PHASE
    sums = tuple(
        EnvironmentVariable(integral(name), ex.environment(integral(name)), ex.ZERO, _or_zero(value), ex.ZERO, None)
        for name, value in integrated.items()
    )
    offspring = {
        births(one.index): sum(
            (tally(one.index, k, e.offspring) for k, e in enumerate(one.events) if e.offspring is not ex.ZERO), ex.ZERO
        )
        for one in life.populations
    }
    added = {PHASE.name: 0.0, BEYOND.name: 0.0} | {fertility(one.index).name: 1.0 for one in life.populations}
    life = replace(
        life,
        parameters=life.parameters | added,
        environment=tuple(replace(one, noise=ex.ZERO) for one in life.environment) + sums,
        series=(),
        populations=tuple(_prepared(one, origin) for one in life.populations),
        outputs={**outputs, **offspring},
    )
    return with_life(model, mapped(life, lambda expr: _shifted(expr, origin)))


def _or_zero(value: Expr) -> Expr:
    """A mean over nobody has no value, and must not stop the run."""
    return ex.where(ex.apply("eq", value - value, 0), value, 0)


def _prepared(population: Population, origin: Expr) -> Population:
    events = []
    for event in population.events:
        event = replace(event, offspring=event.offspring * fertility(population.index), clutch=None)
        events.append(replace(event, first=first_pulse(event, origin)) if event.trigger == "pulse" else event)
    return replace(population, events=tuple(events))


def _shifted(expr: Expr, origin: Expr) -> Expr:
    def guarded(node: Expr) -> Expr:
        # BEYOND is made NaN once the run has its own past, so that a delay which outgrows it is noticed.
        return ex.rebuild(node, (*node.args[:2], node.args[2] + BEYOND)) if node.op == "lag" else node

    return ex.rewrite(ex.substitute(expr, {ex.T: ex.T + origin}, deep=True), guarded, deep=True)

"""One population made rare in the initial environment, and the time of year from which it is best followed."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np

from deterministic.periodic import recasting
from deterministic.periodic.floquet import RARE, STILL_RARE, Invasion
from deterministic.periodic.recasting import recast, total, with_life
from deterministic.periodic.stroboscope import State, Stroboscope
from lifehistory import expr as ex
from lifehistory import life as lives
from lifehistory.errors import Unsuitable
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.founders import founders
from lifehistory.life import Group, LifeHistory, Population, mapped
from lifehistory.model import Model

ALIVE = "the living"
PILOT_ROWS, MOST_PHASES, MOST_WAITING = 24, 12, 400
_SOWING = ex.parameter("the sowing")


class Rarity:
    """`forced` names the environment variables that the seasons drive, and that are therefore not held."""

    def __init__(self, model: Model, period: float, p: int) -> None:
        self.period, self.p = period, p
        self._values = {ex.parameter(name): value for name, value in model.parameters.items()}
        if any(node.op == "total" and node.value == p for node in ex.walk(model.life.populations[p].inflow, deep=True)):
            raise Unsuitable(
                f"population.{model.life.populations[p].name}.inflow depends on the population itself. With seasons "
                "or pulses, write its reproduction as an event with 'offspring'."
            )
        life, self.forced = _held(model.life, self._values)
        for other in range(len(life.populations)):
            life = life if other == p else _frozen(life, other)
        populations = list(life.populations)
        populations[p] = replace(seeded(populations[p], life, RARE), inflow=_SOWING)
        parameters = life.parameters | {_SOWING.name: 0.0}
        self._model = with_life(model, replace(life, populations=tuple(populations), parameters=parameters))
        self.population = populations[p]

    def model(self, origin: Expr, detailed: bool = False) -> Model:
        """Recast so that the founder is born just after `origin`. If `detailed`, age and the states are followed."""
        variables = [one for one in self.population.variables if detailed and one is not ex.STAGE_AGE]
        outputs = {f"sum of {variable.name}": total(self.p, variable) for variable in variables}
        return recast(self._model, outputs, {ALIVE: total(self.p)} if detailed else {}, origin)

    def invasion(self, scope: Stroboscope, level: int = 0) -> Invasion:
        return Invasion(scope, self.p, self._resident(scope, level), scope.founders(level)[self.p])

    def _resident(self, scope: Stroboscope, level: int) -> State:
        state = scope.initial.scaled(self.p, 0.0)
        state = replace(state, past=tuple(past * [1, np.abs(past[:, 1]).max() > STILL_RARE] for past in state.past))
        for _ in range(MOST_WAITING if self.forced else 0):
            before, state = state, replace(scope.advance(state, level).state, cohorts=state.cohorts)
            if np.allclose(state.environment, before.environment, rtol=1e-10, atol=0):
                return state
        if self.forced:
            raise Unsuitable(f"Without the population, {', '.join(self.forced)} did not settle to a cycle.")
        return state

    def origins(self) -> list[Expr]:
        """The times at which a lineage may start: each pulse of births, and the height of any other breeding."""
        found: dict[float, Expr] = {}
        breeding = [e for e in self.population.events if ex.substitute(e.offspring, self._values) is not ex.ZERO]
        for event in breeding:
            if event.trigger == "pulse":
                for k in range(min(round(self.period / evaluate(event.every, self._values)), MOST_PHASES)):
                    origin = event.first + k * event.every
                    found.setdefault(round(evaluate(origin, self._values) / self.period, 9) % 1, origin)
        others = [ex.const(self._height())] if any(event.trigger != "pulse" for event in breeding) else []
        return [found[phase] for phase in sorted(found)] + others or [ex.ZERO]

    def _height(self) -> float:
        """When most offspring come from those who were born evenly over one period."""
        scope = Stroboscope(self.model(ex.ZERO), self.period, PILOT_ROWS)
        resident = self._resident(scope, 0)
        scope.set(_SOWING, RARE / self.period)
        scope.set(recasting.fertility(self.p), 0.0)
        sown = scope.advance(resident, 0).state
        scope.set(_SOWING, 0.0)
        pilot, births = Invasion(scope, self.p, resident, sown.cohorts[self.p]), np.zeros(PILOT_ROWS)
        periods = 2 + int(np.argmax(np.r_[pilot.first_generation()[0] > 0, True]))
        for k, (log_scale, passage) in enumerate(islice(pilot.stretches(0, 0.0, rows=1), periods * PILOT_ROWS)):
            births[k % PILOT_ROWS] += np.exp(log_scale) * passage.values[recasting.births(self.p)]
        return (int(births.argmax()) + 0.5) / PILOT_ROWS * self.period


def seeded(population: Population, life: LifeHistory, density: float) -> Population:
    """With newborns as its only founders. Where only parents give the birth state, a founder's stands in for it."""
    groups = founders(population, {ex.parameter(name): value for name, value in life.parameters.items()})
    states = []
    for k, state in enumerate(population.states):
        given = [state.birth] if state.birth else []
        given += [e.newborn[k] for e in population.events if e.newborn and not _inherited(e.newborn[k])]
        given += [ex.const(float(np.median(group.quadrature(4)[1][2 + k]))) for group in groups[:1]]
        if not given:
            raise Unsuitable(f"Nothing says what '{state.name}' is at birth. Give it a 'birth' or an initial group.")
        states.append(replace(state, birth=given[0]))
    births = [one.birth or ex.ZERO for one in states]
    start = {ex.T: ex.ZERO} | {one.symbol: one.initial for one in life.environment}
    start |= {leaf: ex.const(RARE) for leaf in ex.leaves(births) if leaf.op in ("total", "lag")}
    values = (ex.ZERO, ex.ZERO, *(ex.substitute(birth, start) for birth in births))
    seed = Group(f"population.{population.name}", 0, ex.const(density), None, values)
    return replace(population, states=tuple(states), initial=(seed,))


def _inherited(value: Expr) -> bool:
    return any(leaf.kind in ex.INDIVIDUAL_KINDS for leaf in ex.leaves(value))


def _held(life: LifeHistory, values: dict[Expr, float]) -> tuple[LifeHistory, list[str]]:
    """With the environment at its initial values, but for balances and for what time drives."""
    moving = {ex.T}
    for _ in life.environment:
        for one in life.environment:
            if not moving.isdisjoint(ex.walk(ex.substitute(one.rate or one.balance or ex.ZERO, values, True), True)):
                moving.add(one.symbol)
    environment = [
        one if one.rate is None or one.symbol in moving else replace(one, rate=ex.ZERO) for one in life.environment
    ]
    forced = [one.name for one in life.environment if one.rate is not None and one.symbol in moving]
    return replace(life, environment=tuple(environment), outputs={}), forced


def _frozen(life: LifeHistory, q: int) -> LifeHistory:
    """With population q as it is at the start. Its ages become states, which can stand still."""
    population, ages = life.populations[q], {age: ex.state(f"first {age.name}") for age in (ex.AGE, ex.STAGE_AGE)}
    states = [replace(state, rate=ex.ZERO, noise=ex.ZERO) for state in population.states]
    states += [lives.State(symbol.name, symbol, ex.ZERO, ex.ZERO, ex.ZERO) for symbol in ages.values()]
    groups = tuple(replace(group, values=group.values + group.values[:2]) for group in population.initial)
    still = replace(population, states=tuple(states), inflow=ex.ZERO, events=(), initial=groups)

    def aged(node: Expr) -> Expr:
        if node.op == "total" and node.value == q:
            return ex.rebuild(node, [ex.substitute(node.args[0], ages)])
        if node.op == "others" and node.value[0] == q:
            partners = {x: ex.substitute(x, dict(ages), deep=True) for x in ex.leaves(node.args) if x.op == "other"}
            return ex.rebuild(node, [ex.substitute(node.args[0], partners)])
        return node

    life = replace(life, populations=(*life.populations[:q], still, *life.populations[q + 1 :]))
    return mapped(life, lambda expr: ex.rewrite(expr, aged, deep=True))

"""What a life history must be like for its past entries into each stage to determine its present."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from lifehistory import expr as ex
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.founders import Founders
from lifehistory.life import Event, Population, expressions
from lifehistory.problem import Problem

# For each stage, the variables that entry into it does not determine, and why.
Unknown = list[dict[Expr, str]]


def in_stage(expr: Expr, stage: int) -> Expr:
    return ex.substitute(expr, {ex.STAGE: stage})


def by_stage(exprs: list[Expr], stage: Expr = ex.STAGE) -> Expr:
    """The expression that belongs to the individual's stage."""
    chosen = exprs[-1]
    for index in range(len(exprs) - 2, -1, -1):
        chosen = ex.where(ex.apply("eq", stage, index), exprs[index], chosen)
    return chosen


def within(event: Event) -> Expr:
    return sum((ex.apply("eq", ex.STAGE, stage) for stage in sorted(event.stages)), ex.ZERO)


@dataclass(frozen=True)
class Route:
    """A way into a stage: by inflow (no event), as an event's offspring, or as the individual that it happens to."""

    event: Event | None
    origin: int | None
    stage: int
    birth: bool
    values: tuple[Expr, ...]  # of the population's variables, from those of the individual in `origin`

    @property
    def at_random(self) -> bool:
        return self.event is not None and self.event.trigger == "rate"


def routes(population: Population) -> Iterator[Route]:
    if population.inflow is not ex.ZERO:
        yield Route(None, None, 0, True, (ex.ZERO, ex.ZERO, *(one.birth or ex.ZERO for one in population.states)))
    for event in population.events:
        for origin in sorted(event.stages):
            if event.trigger == "rate" and in_stage(event.rate, origin) is ex.ZERO:
                continue
            if in_stage(event.offspring, origin) is not ex.ZERO:
                yield Route(event, origin, 0, True, (ex.ZERO, ex.ZERO, *(in_stage(x, origin) for x in event.newborn)))
            if event.to is not None or event.sets:
                values = tuple(in_stage(value, origin) for value in after(population, event))
                yield Route(event, origin, origin if event.to is None else event.to, False, values)


def after(population: Population, event: Event) -> list[Expr]:
    """An individual's variables just after an event."""
    changes = {**event.sets, **({} if event.to is None else {ex.STAGE_AGE: ex.ZERO})}
    return [changes.get(variable, variable) for variable in population.variables]


def untouched(problem: Problem, population: Population, founders: tuple[Founders, ...]) -> list[dict[Expr, Expr]]:
    """For each stage, the states that everyone in it still has at their one birth value."""
    ways, stages = list(routes(population)), range(len(population.stages))
    known: list[dict[Expr, Expr]] = [{} for _ in stages]
    for row, state in enumerate(population.states, 2):
        if state.birth is None or not ex.is_constant(state.birth) or state.noise is not ex.ZERO:
            continue
        changed = {stage for stage in stages if in_stage(state.rate, stage) is not ex.ZERO}
        birth = problem.value(state.birth)
        changed |= {group.stage for group in founders if np.any(group.quadrature(2)[1][row] != birth)}
        for _ in range(len(stages) + 1):
            for way in ways:
                carried = way.values[row] is state.symbol and way.origin not in changed
                if not carried and way.values[row] is not state.birth:
                    changed.add(way.stage)
        for stage in set(stages) - changed:
            known[stage][state.symbol] = state.birth
    return known


def spread_unknown(population: Population, unknown: Unknown) -> None:
    """Whatever is computed from an unknown variable is unknown too."""
    ways = list(routes(population))
    for _ in range(len(population.stages) * len(population.variables)):
        links = [
            (way.origin, way.stage, variable, value)
            for way in ways
            if way.origin is not None
            for variable, value in zip(population.variables, way.values, strict=True)
        ]
        links += [(k, k, one.symbol, in_stage(one.rate, k)) for k in range(len(unknown)) for one in population.states]
        for origin, stage, variable, value in links:
            for cause in sorted(ex.leaves(value) & unknown[origin].keys(), key=repr):
                unknown[stage].setdefault(variable, unknown[origin][cause])


def first_need(problem: Problem, population: Population, unknown: Unknown) -> str | None:
    """Why the first unknown variable that a rate or an output reads is unknown."""
    shared = [node.args[0] for node in problem.totals if node.value == population.index]
    shared += [arg for node in problem.fields if node.value[0] == population.index for arg in node.args]
    for stage, reasons in enumerate(unknown):
        read = list(shared)
        for index, event in enumerate(population.events):
            if stage in event.stages:
                read += [event.rate, event.when, event.probability, event.offspring]
                read += [
                    one.weight for one in problem.tallies if (one.population, one.event) == (population.index, index)
                ]
        needed = ex.leaves([in_stage(expr, stage) for expr in read])
        for variable, reason in reasons.items():
            if variable in needed:
                return reason
    return None


def mixing(way: Route, variable: Expr) -> str:
    assert way.event is not None
    if way.birth:
        return f"the '{variable.name}' of a newborn depends on its parent"
    return f"'{way.event.name}' comes at random times, so those who enter a stage together differ in '{variable.name}'"


def unknown_variables(problem: Problem, population: Population) -> Unknown:
    """What cannot be read off a clock and the time of entry."""
    unknown: Unknown = [{} for _ in population.stages]
    founders = problem.founders[population.index]
    for stage, state in product(range(len(unknown)), population.states):
        if in_stage(state.noise, stage) is not ex.ZERO:
            unknown[stage][state.symbol] = f"'{state.name}' changes at random"
        elif ex.individual(in_stage(state.rate, stage)):
            unknown[stage][state.symbol] = f"individuals in one stage do not all gain '{state.name}' at the same pace"
    for group in founders:
        if group.draws:
            x = np.mean(group.spread or 0.0)
            low, high = (group.at(x, dict.fromkeys(group.draws, draw))[1][:, 0] for draw in (0.3, 0.8))
            for variable in np.array(population.variables)[low != high]:
                unknown[group.stage][variable] = f"the founders' '{variable.name}' is random (give a 'spread' instead)"
    known = untouched(problem, population, founders)
    for way in routes(population):
        for variable, value in zip(population.variables, way.values, strict=True):
            if ex.draws(value):
                unknown[way.stage].setdefault(variable, f"newborns differ in '{variable.name}'")
            elif way.at_random and ex.individual(ex.substitute(value, known[way.origin or 0])):
                unknown[way.stage].setdefault(variable, mixing(way, variable))
    spread_unknown(population, unknown)
    return unknown


@dataclass(frozen=True)
class Thresholds:
    """A stage's `when` conditions, as logic on the signs of continuous levels."""

    levels: list[Expr]
    signs: list[Expr]  # a symbol for each level: 1 where it is not negative
    conditions: dict[int, Expr]  # by event, in the signs

    def first_event(self) -> np.ndarray:
        """For each pattern of signs, written as bits, the first event that holds, or -1."""
        codes = np.arange(2 ** len(self.signs))
        bits = {sign: codes >> k & 1 for k, sign in enumerate(self.signs)}
        first = np.full(len(codes), -1)
        for index, condition in reversed(self.conditions.items()):
            first = np.where(evaluate(condition, bits) != 0, index, first)
        return first


def thresholds(population: Population, stage: int) -> Thresholds:
    signs: dict[Expr, Expr] = {}

    def sign(level: Expr) -> Expr:
        return signs.setdefault(level, ex.symbol("sign", len(signs)))

    def logic(node: Expr) -> Expr:
        if node.op == "const":
            return node
        if node.op in ("lt", "le"):
            a, b = node.args
            return sign(b - a) if node.op == "le" else 1 - sign(a - b)
        if node.op in ("mul", "min", "max", "where", "sub") and ex.boolean(node) and all(map(ex.boolean, node.args)):
            return ex.rebuild(node, map(logic, node.args))
        return sign(ex.truth(node) - 0.5)

    conditions = {
        index: logic(in_stage(event.when, stage))
        for index, event in enumerate(population.events)
        if event.trigger == "when" and stage in event.stages
    }
    return Thresholds(list(signs), list(signs.values()), conditions)


def rates_of(problem: Problem, population: Population) -> list[Expr]:
    """Everything that is averaged over a population's individuals."""
    own = expressions([[event.rate, event.probability, event.offspring] for event in population.events])
    totals = [node.args[0] for node in problem.totals if node.value == population.index]
    return [*own, *totals, *(one.weight for one in problem.tallies if one.population == population.index)]

"""Which variables each stage needs a grid for, and the switches at which its cells are cut."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from deterministic.pde import layout as at
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.life import Event, Population, mapped
from lifehistory.pairs import lowered
from lifehistory.problem import Problem
from lifehistory.switches import Switch, switches
from lifehistory.tables import Table


def among(stages: Iterable[int], count: int) -> Expr:
    """1 for an individual in one of those stages, out of `count`."""
    chosen = sorted(stages)
    return ex.ONE if len(chosen) == count else sum((ex.apply("eq", ex.STAGE, stage) for stage in chosen), ex.ZERO)


def leaves_its_place(event: Event) -> bool:
    return event.dies or event.to is not None or bool(event.sets)


def stays(event: Event) -> bool:
    """Whether it is a `when` that could still be true for the individual after it has fired."""
    return event.trigger == "when" and not event.dies and event.to is None


class Structure:
    """`gridded[stage]` has the variables that bear on any result, then or later. `variables` are those of any stage."""

    def __init__(self, problem: Problem, population: Population) -> None:
        self.problem, self.population, self.stages = problem, population, range(len(population.stages))
        # As written: the rounding of ages in a pulse would add switches of its own.
        self._events = mapped(problem.model.life.populations[population.index].events, lowered)
        self.gridded: list[set[Expr]] = [set() for _ in self.stages]
        while (wider := [self._read(stage) for stage in self.stages]) != self.gridded:
            self.gridded = wider
        self.variables = tuple(x for x in population.variables if any(x in needed for needed in self.gridded))
        self.noises = {
            state.symbol: state.noise
            for state in population.states
            if state.symbol in self.variables and ex.substitute(state.noise, problem.parameters) is not ex.ZERO
        }

    def exprs(self, stage: int) -> Iterator[Expr]:
        """Everything that is worked out for an individual of the stage, and matters."""
        problem, index = self.problem, self.population.index
        yield from (total.args[0] for total in problem.totals if total.value == index)
        yield from (arg for field in problem.fields if index in field.value[:2] for arg in field.args)
        for state in self.population.states:
            if state.symbol in self.gridded[stage]:
                yield from (state.rate, state.noise)
        for number, event in enumerate(self._events):
            if stage in event.stages and ex.substitute(event.rate, {ex.STAGE: stage}) is not _never(event):
                yield from (event.rate, event.when, event.probability, event.offspring)
                yield from (one.weight for one in problem.tallies if (one.population, one.event) == (index, number))
                yield from self.newborn(event.newborn).values()
                if not event.dies:
                    after = self.changed(event)
                    yield from (after.get(x, x) for x in self.gridded[stage if event.to is None else event.to])

    def newborn(self, values: Iterable[Expr | None]) -> dict[Expr, Expr]:
        """The states that matter at birth, from the values of all of them."""
        given = zip(self.population.states, values, strict=False)
        return {state.symbol: x for state, x in given if x is not None and state.symbol in self.gridded[0]}

    def changed(self, event: Event) -> dict[Expr, Expr]:
        return event.sets | ({} if event.to is None else {ex.STAGE_AGE: ex.ZERO})

    def _read(self, stage: int) -> set[Expr]:
        read = ex.leaves(ex.substitute(expr, {ex.STAGE: stage}) for expr in self.exprs(stage))
        return self.gridded[stage] | (read & set(self.population.variables))


def _never(event: Event) -> Expr | None:
    return ex.ZERO if event.trigger == "rate" else None


class Sides:
    """The switches of a population, each with a symbol for the side on which a piece lies.

    Rates are written in those symbols, so that they are smooth over the whole of a move, whatever rounding does at
    its ends. `knots` are further places at which to cut, by variable.
    """

    def __init__(self, structure: Structure, knots: dict[Expr, np.ndarray]) -> None:
        by_stage = [list(structure.exprs(stage)) for stage in structure.stages]
        exprs = [expr for group in by_stage for expr in group]
        carried = set(structure.variables)
        found = [one for one in switches(exprs, carried.__contains__) if _knowable(one, structure)]
        found += [Switch(Table(places, places).position.at(x), True, True) for x, places in knots.items()]
        self.switches = found
        self.symbols = [ex.symbol("own", f"side {k}") for k in range(len(found))]
        self.kinds = np.zeros((len(by_stage), len(found)), dtype=np.int64)
        for stage, group in enumerate(by_stage):
            needed = structure.gridded[stage]
            present = {one.level for one in switches((_in(stage, expr) for expr in group), needed.__contains__)}
            for k, one in enumerate(found):
                read = ex.leaves(_in(stage, one.level)) & carried
                if _in(stage, one.level) in present or (one.smooth and read and read <= needed):
                    self.kinds[stage, k] = at.PERIODIC if one.periodic else at.PLAIN
        self._symbol = {(one.level, one.periodic): side for one, side in zip(found, self.symbols, strict=True)}

    def frozen(self, expr: Expr) -> Expr:
        """The expression with each jump replaced by the side on which the piece lies."""
        done: dict[Expr, Expr] = {}
        for node in ex.walk(expr):
            args = [] if node.op in ex.OPAQUE else [done[arg] for arg in node.args]
            done[node] = (self._side(node, args) or ex.rebuild(node, args)) if args else node
        return done[expr]

    def _side(self, node: Expr, args: list[Expr]) -> Expr | None:
        a, b = node.args[0], node.args[-1]
        if node.op == "lt":
            return self._symbol.get((b - a, False))
        if node.op == "le" and (side := self._symbol.get((a - b, False))):
            return 1 - side
        if node.op == "floor":
            return self._symbol.get((a, True))
        if node.op == "table" and len(knots := node.value.knots) < len(node.value.xs):
            if side := self._symbol.get((node.value.position.at(a), True)):
                # A table with jumps is read within the piece's own row.
                places = np.arange(-1, len(knots))
                low = Table(places, np.r_[-1e300, knots]).at(side)
                high = Table(places, np.r_[np.nextafter(knots, -np.inf), 1e300]).at(side)
                return node.value.at(ex.minimum(ex.maximum(args[0], low), high))
        return None


def _in(stage: int, expr: Expr) -> Expr:
    return ex.substitute(expr, {ex.STAGE: stage})


def _knowable(switch: Switch, structure: Structure) -> bool:
    absent = set(structure.population.variables) - set(structure.variables)
    return not ex.draws(switch.level) and absent.isdisjoint(ex.leaves(switch.level))

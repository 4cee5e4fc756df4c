"""Which variables each stage needs a grid for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.life import Event, Population, mapped
from lifehistory.pairs import lowered
from lifehistory.problem import Problem


def in_stage(stage: int, expr: Expr) -> Expr:
    return ex.substitute(expr, {ex.STAGE: stage})


def leaves_its_place(event: Event) -> bool:
    return event.dies or event.to is not None or bool(event.sets)


def stays(event: Event) -> bool:
    """Whether it is a `when` that could still be true for the individual after it has fired."""
    return event.trigger == "when" and not event.dies and event.to is None


class Structure:
    """`gridded[stage]` has the variables that bear on any result, then or later. `variables` are those of any stage.

    `latches` gives a bit to each event that `stays`, by its index.
    """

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
        staying = [number for number, event in enumerate(population.events) if stays(event)]
        self.latches = {number: 2**k for k, number in enumerate(staying)}

    def exprs(self, stage: int) -> Iterator[Expr]:
        """Everything that is worked out for an individual of the stage, and matters."""
        problem, index = self.problem, self.population.index
        yield from (total.args[0] for total in problem.totals if total.value == index)
        yield from (arg for field in problem.fields if index in field.value[:2] for arg in field.args)
        for state in self.population.states:
            if state.symbol in self.gridded[stage]:
                yield from (state.rate, state.noise)
        for number, event in enumerate(self._events):
            if stage in event.stages and (event.trigger != "rate" or in_stage(stage, event.rate) is not ex.ZERO):
                yield from (event.rate, event.when, event.probability, event.offspring)
                yield from (one.weight for one in problem.tallies if (one.population, one.event) == (index, number))
                yield from self.newborn(event.newborn).values()
                if not event.dies:
                    after, needed = self.changed(event), self.gridded[stage if event.to is None else event.to]
                    yield from (after.get(x, x) for x in self.population.variables if x in needed)

    def newborn(self, values: Iterable[Expr | None]) -> dict[Expr, Expr]:
        """The states that matter at birth, from the values of all of them."""
        given = zip(self.population.states, values, strict=False)
        return {state.symbol: x for state, x in given if x is not None and state.symbol in self.gridded[0]}

    def changed(self, event: Event) -> dict[Expr, Expr]:
        return event.sets | ({} if event.to is None else {ex.STAGE_AGE: ex.ZERO})

    def _read(self, stage: int) -> set[Expr]:
        read = ex.leaves(in_stage(stage, expr) for expr in self.exprs(stage))
        return self.gridded[stage] | (read & set(self.population.variables))

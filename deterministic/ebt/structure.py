"""What tells individuals apart in each stage: the variables that matter, and the thresholds in them."""

from __future__ import annotations

from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.life import Event, Population
from lifehistory.problem import Problem
from lifehistory.switches import switches


def moving(leaf: Expr) -> bool:
    """Whether it is a population-level quantity that changes within a step."""
    return leaf.kind in ("time", "environment", "total", "lag")


def changes(event: Event) -> bool:
    """Whether the individual leaves its cohort."""
    return event.dies or event.to is not None or bool(event.sets)


class Structure:
    """`live` lists by stage the indices of the variables on which anything depends, now or later in life.

    Each of `sides` is a whole number that changes where a cohort must be cut. `counters` are the variables that only
    jump and are tested for equality, so that no mean can stand for two of their values.
    """

    def __init__(self, problem: Problem, population: Population) -> None:
        self.problem, self.population = problem, population
        stages = range(len(population.stages))
        effects = [self._effects(stage) for stage in stages]
        live = [set(ex.leaves(exprs)) & set(population.variables) for exprs in effects]
        while self._spread(live):
            pass
        self.live = [[j for j, variable in enumerate(population.variables) if variable in matter] for matter in live]
        # With no structure, each stage is one number and the train is a system of ODEs.
        self.variables = population.variables if any(live) else ()
        equalities = [node for exprs in effects for node in ex.walk(exprs) if node.op in ("eq", "ne")]
        steady = {state.symbol for state in population.states if state.rate is ex.ZERO} & ex.leaves(equalities)
        self.counters = [j for j, variable in enumerate(self.variables) if variable in steady]
        where: dict[Expr, list[int]] = {}
        for stage in stages:
            carried = [expr for variable in self.variables for _, expr in self._sources(stage, variable)]
            for switch in switches(effects[stage] + carried):
                if not ex.draws(switch.level):
                    where.setdefault(switch.side, []).append(stage)
        self.sides = [
            side if len(among) == len(stages) else ex.where(in_stages(among), side, 0) for side, among in where.items()
        ]

    def _effects(self, stage: int) -> list[Expr]:
        """The ways in which an individual of the stage bears on the numbers."""
        problem, index = self.problem, self.population.index
        exprs = [total.args[0] for total in problem.totals if total.value == index]
        exprs += [arg for field in problem.fields if index in field.value[:2] for arg in field.args]
        for number, event in enumerate(self.population.events):
            if stage in event.stages:
                exprs += [event.rate, event.when, event.probability, event.offspring]
                exprs += [
                    tally.weight for tally in problem.tallies if (tally.population, tally.event) == (index, number)
                ]
        return [ex.substitute(expr, {ex.STAGE: stage}) for expr in exprs]

    def _sources(self, stage: int, variable: Expr) -> list[tuple[int, Expr]]:
        """What the variable is made from, out of this stage, each with the stage in which it then finds itself."""
        found = [(stage, state.rate) for state in self.population.states if state.symbol is variable]
        for event in self.population.events:
            if stage not in event.stages:
                continue
            if event.newborn and variable.kind == "state":
                found.append((0, event.newborn[self.population.variables.index(variable) - 2]))
            if not event.dies and (event.to is None or variable is not ex.STAGE_AGE):
                found.append((stage if event.to is None else event.to, event.sets.get(variable, variable)))
        return [(later, ex.substitute(expr, {ex.STAGE: stage})) for later, expr in found]

    def _spread(self, live: list[set[Expr]]) -> bool:
        before = sum(map(len, live))
        for stage, matter in enumerate(live):
            for variable in self.population.variables:
                for later, expr in self._sources(stage, variable):
                    if variable in live[later]:
                        matter |= ex.leaves(expr) & set(self.population.variables)
        return sum(map(len, live)) > before


def in_stages(stages: list[int]) -> Expr:
    return sum((ex.apply("eq", ex.STAGE, stage) for stage in stages), ex.ZERO)


def moving_levels(expr: Expr) -> list[Expr]:
    """The thresholds in an individual's variables whose places depend on the rest of the system."""
    plain = (switch.level for switch in switches([expr]) if not switch.periodic and not switch.smooth)
    return [level for level in plain if any(map(moving, ex.leaves(level)))]


def regimes(problem: Problem) -> list[Expr]:
    """Whole numbers that change with the population-level conditions. Those of time alone are among the stops."""
    # A lagged quantity jumps when its delay first reaches back to the start.
    starts = [ex.lt(ex.T, lag.args[1]) for lag in problem.lags]
    return [switch.side for switch in switches(rates(problem) + starts, moving) if _fed_back(switch.level)]


def latches(problem: Problem) -> list[Expr]:
    """The population-level conditions within the `when` events."""
    whens = [event.when for population in problem.populations for event in population.events]
    return [node for node in ex.walk(whens, stop=_latched) if _latched(node)]


def _latched(node: Expr) -> bool:
    return node.op in ("lt", "le", "floor") and _fed_back(node)


def _fed_back(expr: Expr) -> bool:
    """Whether it is the same for everyone, and cannot be known beforehand as a function of time."""
    return not ex.individual(expr) and any(moving(leaf) and leaf is not ex.T for leaf in ex.leaves(expr))


def rates(problem: Problem) -> list[Expr]:
    """All that acts between pulses."""
    exprs = [expr for one in problem.environment for expr in (one.rate, one.balance) if expr is not None]
    for population in problem.populations:
        exprs += [population.inflow, *(state.rate for state in population.states)]
        for event in population.events:
            exprs += [event.rate, event.offspring] if event.trigger == "rate" else [event.when]
    return exprs + [total.args[0] for total in problem.totals]

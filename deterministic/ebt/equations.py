"""One population's rates, rewritten for a cohort that spans the interval between two characteristics."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.bumps import Bump, averaged
from deterministic.ebt.structure import Structure, changes, in_stages, latches, moving, moving_levels
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.kernel import Kernel, kernel
from lifehistory.life import Event
from lifehistory.problem import Problem

Point = dict[Expr, Expr]

GAUSS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
ENDLESS_HAZARD = 1e100
# A rate is negative beyond rounding once it would add up to this over the whole run.
NEGLIGIBLE = 1e-9


def cell(row: int) -> Expr:
    return ex.symbol("row", row)


def own(index: int) -> Expr:
    return ex.symbol("train", index)


def slope(leaf: Expr) -> Expr:
    return Expr("symbol", (), ("slope", leaf))


def scalar_slots(problem: Problem) -> dict[Expr, int]:
    slopes = {slope(leaf): problem.size + slot for leaf, slot in problem.slots.items() if moving(leaf)}
    count = at.LATCHES + len(latches(problem))
    return problem.slots | slopes | {own(index): 2 * problem.size + index for index in range(count)}


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ex.ZERO)


def signature(sides: Iterable[Expr]) -> Expr:
    """One number that changes when any of these whole numbers does."""
    weights = np.random.default_rng(0)
    number = total(side * weights.uniform(1, 2) for side in sides)
    return ex.where(ex.lt(ex.apply("abs", number), np.inf), number, -1)


@dataclass(frozen=True)
class Outlet:
    """What an event gives off: newborns, or the individual itself, changed. No event means the inflow."""

    event: Event | None
    born: bool
    states: Point
    pooled: bool  # whether all of it is alike, whichever cohort it comes from

    @property
    def sets(self) -> bool:
        return self.event is not None and bool(self.event.sets)

    @property
    def draws(self) -> list[Expr]:
        return ex.draws(self.states.values())


class Equations:
    def __init__(self, problem: Problem, structure: Structure, bumps: Sequence[Bump]) -> None:
        self.bumps = bumps
        self.problem, self.structure, self.population = problem, structure, structure.population
        self.variables = structure.variables
        self.states = self.population.states if self.variables else ()
        self.hazards = [event for event in self.population.events if event.trigger == "rate"]
        self.whens = [event for event in self.population.events if event.trigger == "when"]
        self.a, self.b, self.new_a, self.new_b = (self._end(end) for end in (at.A, at.B, at.NEW_A, at.NEW_B))
        self.outlets = self._hazard_outlets()
        self.hazard_outlets = len(self.outlets)
        self.outlets += [
            self._newborns(event)
            for event in self.population.events
            if event.trigger != "rate" and event.offspring is not ex.ZERO
        ]
        self.first_flow_row = at.row(len(self.variables), 0)
        self.first_flow_sum = at.TALLIES + len(problem.tallies)
        self.rows = {cell(row): row for row in range(self.first_flow_row + self.hazard_outlets)}
        self.rows[ex.STAGE] = at.STAGE
        self.slots = scalar_slots(problem)
        self._held = {node: own(at.LATCHES + k) for k, node in enumerate(latches(problem))}
        self.truth = total(2**k * self.condition(event) for k, event in enumerate(self.whens))
        feet = [bump.within for bump in bumps if bump.variable in self.variables]
        self.region = signature([*structure.sides, *feet, self.truth])
        self.velocity = dict.fromkeys(self.variables, ex.ONE)
        self.velocity |= {state.symbol: when_empty(state.rate) for state in self.states}
        self.drifting = [leaf for leaf in ex.leaves(self.region) if moving(leaf)]

    def compile(
        self,
        stores: Mapping[int, Expr] | None = None,
        sums: Mapping[int, Expr] | None = None,
        values: Mapping[int, Expr] | None = None,
    ) -> Kernel:
        return kernel(self.slots, self.rows, stores, sums, values)

    def _end(self, end: int) -> Point:
        return {variable: cell(at.row(j, end)) for j, variable in enumerate(self.variables)}

    def condition(self, event: Event) -> Expr:
        return ex.truth(ex.substitute(event.when, self._held)) * self.within(event)

    def within(self, event: Event) -> Expr:
        if len(event.stages) == len(self.population.stages):
            return ex.ONE
        return in_stages(sorted(event.stages))

    def _newborns(self, event: Event | None) -> Outlet:
        states = self.population.states
        values = [state.birth or ex.ZERO for state in states] if event is None else event.newborn
        born = {ex.AGE: ex.ZERO, ex.STAGE_AGE: ex.ZERO} | {
            state.symbol: value for state, value in zip(states, values, strict=True)
        }
        born = {variable: born[variable] for variable in self.variables}
        inherited = any(leaf.kind in ex.INDIVIDUAL_KINDS for leaf in ex.leaves(born.values()))
        return Outlet(event, True, born, not inherited)

    def changed(self, event: Event) -> Outlet:
        states = {variable: event.sets.get(variable, variable) for variable in self.variables}
        return Outlet(event, False, states | ({} if event.to is None else {ex.STAGE_AGE: ex.ZERO}), False)

    def _hazard_outlets(self) -> list[Outlet]:
        outlets = [] if self.population.inflow is ex.ZERO else [self._newborns(None)]
        for event in self.hazards:
            if event.offspring is not ex.ZERO:
                outlets.append(self._newborns(event))
            if changes(event) and not event.dies:
                outlets.append(self.changed(event))
        return outlets

    # Scalars are those of one moment in the step. What must know the time better extrapolates them from there.

    def scalars_at(self, leaves: Iterable[Expr], left: Expr) -> Point:
        ahead = own(at.AHEAD) - left
        clock = ex.minimum(ex.maximum(ex.T + ahead, own(at.EARLIEST)), own(at.LATEST))
        return {leaf: clock if leaf is ex.T else leaf + slope(leaf) * ahead for leaf in leaves if moving(leaf)}

    def exactly(self, expr: Expr, point: Point, left: Expr) -> Expr:
        """The value for one individual at the moment when it has `left` of the step to go."""
        return ex.substitute(expr, point | self.scalars_at(ex.leaves(expr), left))

    def spent(self, event: Event) -> Expr:
        return ex.apply("mod", ex.apply("floor", cell(at.SPENT) * 0.5 ** self.whens.index(event)), 2)

    def tallies(self, event: Event) -> list[tuple[int, Expr]]:
        """Where each tally of the event is added up, and its weight."""
        return [
            (at.TALLIES + index, tally.weight)
            for index, tally in enumerate(self.problem.tallies)
            if tally.population == self.population.index and self.population.events[tally.event] is event
        ]

    def probe(self) -> Kernel:
        answers = {at.REGION: self.region, at.TRUE_NOW: self.truth}
        return self.compile({row: self.exactly(expr, self.a, cell(at.LEFT_A)) for row, expr in answers.items()})

    def on_event(self, event: Event, expr: Expr = ex.ONE) -> Expr:
        """A cohort's mass times its mean of `expr`, over those to whom a threshold or pulse happens."""
        if event.trigger == "pulse":
            chance = ex.minimum(ex.maximum(event.probability, 0), 1) * self.within(event)
            expr = ex.where(chance, chance * expr, 0)
        first, second = self.exactly(expr, self.a, cell(at.LEFT_A)), self.exactly(expr, self.b, cell(at.LEFT_B))
        return cell(at.MASS) * (first if first is second else 0.5 * (first + second))

    def transform(self, outlet: Outlet) -> Kernel:
        """Turns columns, in place, into what leaves them. The mass of a hazard's flow is already right."""
        event, stores, sums = outlet.event, {}, {}
        sudden = event is not None and event.trigger != "rate"
        for end, start in enumerate((self.a, self.b)):
            point = start | {draw: own(at.DRAWS + 2 * k + end) for k, draw in enumerate(outlet.draws)}
            for j, variable in enumerate(self.variables):
                stores[at.row(j, end)] = self.exactly(outlet.states[variable], point, cell(at.LEFT_A + end))
        if event is not None and sudden:
            weight = ex.maximum(event.offspring, 0) if outlet.born else ex.ZERO if event.dies else ex.ONE
            stores[at.MASS] = self.on_event(event, weight)
            if not outlet.born:
                sums = {index: self.on_event(event, weight) for index, weight in self.tallies(event)}
        stage = 0 if event is None or outlet.born else event.to
        if stage is not None:
            stores[at.STAGE], stores[at.SPENT] = ex.const(stage), ex.ZERO
        else:
            # What the change has made false can fire again.
            centre = {
                v: 0.5 * (stores[at.row(j, at.A)] + stores[at.row(j, at.B)]) for j, v in enumerate(self.variables)
            }
            left = 0.5 * (cell(at.LEFT_A) + cell(at.LEFT_B))
            still = [self.exactly(self.condition(when), centre, left) if outlet.sets else ex.ONE for when in self.whens]
            fired = [ex.ONE if when is event else self.spent(when) for when in self.whens]
            stores[at.SPENT] = total(2**k * fired[k] * still[k] for k in range(len(self.whens)))
        return self.compile(stores, sums)

    def share_of_total(self, expr: Expr) -> Expr:
        """A cohort's part in `total(expr)`, from its NEW rows."""

        def mean(lo: Expr, hi: Expr) -> Expr:
            places = [lo + place * (hi - lo) for place in GAUSS]
            points = [
                {v: self.new_a[v] + place * (self.new_b[v] - self.new_a[v]) for v in self.variables} for place in places
            ]
            first, second = (
                ex.substitute(expr, point | averaged(self.bumps, point, self.new_a, self.new_b)) for point in points
            )
            return first if first is second else 0.5 * (first + second)

        # Cohorts are cut at fixed thresholds. One that depends on the scalars being sought can be anywhere.
        cut = ex.ONE
        for level in moving_levels(expr):
            at_a, at_b = self.ends(level)
            cut = ex.where(ex.lt(at_a * at_b, 0), ex.minimum(cut, at_a / (at_a - at_b)), cut)
        average = mean(ex.ZERO, ex.ONE) if cut is ex.ONE else cut * mean(ex.ZERO, cut) + (1 - cut) * mean(cut, ex.ONE)
        return ex.where(cell(at.NEW_MASS), cell(at.NEW_MASS) * average, 0)

    def ends(self, expr: Expr) -> tuple[Expr, Expr]:
        return ex.substitute(expr, self.new_a), ex.substitute(expr, self.new_b)


def when_empty(expr: Expr, endless: bool = False) -> Expr:
    """With 0 / 0 read as 0 where totals are divided by, since a step's first newborns meet an empty population."""

    def rule(node: Expr) -> Expr:
        if node.op != "div" or not any(leaf.op == "total" for leaf in ex.leaves(node.args[1])):
            return node
        above, below = node.args
        return above / ex.where(below, below, 1e-200) if endless else ex.where(above, node, 0)

    return ex.rewrite(expr, rule)


def hazard(event: Event) -> Expr:
    """One that grows without bound as a total vanishes, like a quota over the stock, takes all who are left."""
    totals = sorted((leaf for leaf in ex.leaves(event.rate) if leaf.op == "total"), key=repr)
    rate = when_empty(event.rate, changes(event))
    if not totals or not changes(event):
        return rate
    vanishing = total(ex.lt(ex.apply("abs", leaf), 1e-30) for leaf in totals)
    return ex.where(vanishing, ex.minimum(rate, ENDLESS_HAZARD), rate)

"""What a population's events do, sorted into the few kinds that the compiled loops tell apart."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from ibm.counts import layout as at
from lifehistory import expr as ex
from lifehistory.expr import Expr

if TYPE_CHECKING:
    from lifehistory.problem import Problem


@dataclass
class Action:
    """An event, or the inflow, with its effects on every variable spelt out."""

    key: str
    trigger: str
    stages: frozenset[int]
    test: Expr  # the rate, the condition or the probability; zero outside its stages
    clutch: tuple[Expr, Expr, Expr]
    newborn: dict[Expr, Expr]
    changes: dict[Expr, Expr] = field(default_factory=dict)
    to: int | None = None
    dies: bool = False
    weights: dict[int, Expr] = field(default_factory=dict)  # by the tally's slot

    @property
    def breeds(self) -> bool:
        return any(part is not ex.ZERO for part in self.clutch)

    @property
    def effects(self) -> list[Expr]:
        return [*self.clutch, *self.newborn.values(), *self.changes.values(), *self.weights.values()]

    @property
    def kind(self) -> int:
        moves = not self.dies and (bool(self.changes) or self.to is not None)
        bits = {
            at.BY_RATE: self.trigger == "rate",
            at.BY_THRESHOLD: self.trigger == "when",
            at.LEAVES: moves or self.dies,
            at.DIES: self.dies,
            at.BREEDS: self.breeds,
            at.ALIKE: not moves and not any(map(ex.individual, self.effects)),
            at.POOLED: ex.is_constant(self.newborn.values()),
            at.UNSEEN: self.dies and not self.breeds and not self.weights,
        }
        return sum(bit for bit, holds in bits.items() if holds)


def within(stages: Iterable[int], count: int) -> Expr:
    """1 in these stages, of `count` in all."""
    chosen = sorted(stages)
    return ex.ONE if len(chosen) == count else sum((ex.apply("eq", ex.STAGE, k) for k in chosen), ex.ZERO)


class Life:
    """A population's variables and actions.

    A `when` event that leaves the individual where it could fire again gets a variable of its own, which is 1 while
    the event is armed.
    """

    def __init__(self, problem: Problem, index: int) -> None:
        self.population = population = problem.populations[index]
        self.stage_count = len(population.stages)
        self.rates = {ex.AGE: ex.ONE, ex.STAGE_AGE: ex.ONE} | {state.symbol: state.rate for state in population.states}
        repeating = [
            (k, event)
            for k, event in enumerate(population.events)
            if event.trigger == "when" and not event.dies and (event.to is None or event.to in event.stages)
        ]
        self.armed = {k: ex.symbol("state", ("armed", k)) for k, _ in repeating}
        # What each of them must see turn false.
        self.conditions = {k: ex.where(within(e.stages, self.stage_count), e.when, 0) for k, e in repeating}
        self.rates |= dict.fromkeys(self.armed.values(), ex.ZERO)
        self.variables = list(self.rates)
        self.actions = [self._action(k) for k in range(len(population.events))]
        for tally in problem.tallies:
            if tally.population == index:
                self.actions[tally.event].weights[tally.slot] = tally.weight
        births = {state.symbol: state.birth for state in population.states if state.birth is not None}
        arrivals = ex.ZERO if population.inflow is ex.ZERO else ex.ONE
        clutch = (arrivals, ex.ZERO, ex.ZERO)
        newborn = self._newborn(births) if arrivals is ex.ONE else {}
        self.inflow = Action(f"population.{population.name}.inflow", "inflow", frozenset(), ex.ZERO, clutch, newborn)

    @cached_property
    def multiplies(self) -> bool:
        """Whether every cohort gives rise to another at every step."""
        return any(
            kind & at.BY_RATE
            and (kind & (at.LEAVES | at.DIES) == at.LEAVES or kind & at.BREEDS and not kind & at.POOLED)
            for kind in (action.kind for action in self.actions)
        )

    def _newborn(self, states: dict[Expr, Expr]) -> dict[Expr, Expr]:
        return {ex.AGE: ex.ZERO, ex.STAGE_AGE: ex.ZERO} | states | dict.fromkeys(self.armed.values(), ex.ONE)

    def _action(self, k: int) -> Action:
        event = self.population.events[k]
        test = {"rate": event.rate, "when": event.when, "pulse": event.probability}[event.trigger]
        if event.trigger != "rate":
            test = ex.where(within(event.stages, self.stage_count) * self.armed.get(k, 1), test, 0)
        clutch = event.clutch or (event.offspring, ex.ZERO, ex.ZERO)
        action = Action(event.key, event.trigger, event.stages, test, clutch, {}, to=event.to, dies=event.dies)
        if action.breeds:
            action.newborn = self._newborn(dict(zip(self.population.variables[2:], event.newborn, strict=True)))
        if event.dies:
            action.to = None
            return action
        changes = dict(event.sets) | ({} if event.to is None else {ex.STAGE_AGE: ex.ZERO})
        afterwards = changes | ({} if event.to is None else {ex.STAGE: ex.const(event.to)})
        for j, armed in self.armed.items():
            released = 1 - ex.substitute(self.conditions[j], afterwards)
            touched = ex.depends(self.conditions[j], afterwards)
            if j == k:
                changes[armed] = released if touched else ex.ZERO
            elif touched:
                changes[armed] = ex.maximum(armed, released)
        action.changes = changes
        return action

    def in_stage(self, exprs: Iterable[Expr], stage: int) -> list[Expr]:
        return [ex.substitute(expr, {ex.STAGE: ex.const(stage)}) for expr in exprs]

    def live_variables(self, weights: list[Expr]) -> list[set[Expr]]:
        """For each stage, the variables that can still affect anything. `weights` are those of the totals."""
        live: list[set[Expr]] = []
        for stage in range(self.stage_count):
            read = list(weights)
            for action in self.actions:
                if stage in action.stages:
                    read += [action.test, *action.clutch, *action.newborn.values(), *action.weights.values()]
            live.append(set(ex.leaves(self.in_stage(read, stage))) & set(self.variables))
        known = -1
        while known < (known := sum(map(len, live))):
            for stage, needed in enumerate(live):
                read = [self.rates[variable] for variable in needed]
                for action in self.actions:
                    if stage in action.stages and not action.dies:
                        read += [action.changes.get(v, v) for v in live[stage if action.to is None else action.to]]
                needed |= ex.leaves(self.in_stage(read, stage)) & set(self.variables)
        return live

"""One population's life as a graph: which variables matter in each stage, and where births and random jumps lead."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from deterministic.steady.skeleton import JITTER, Skeleton
from lifehistory import expr as ex
from lifehistory.errors import Unsuitable
from lifehistory.expr import AGE, ONE, STAGE, STAGE_AGE, ZERO, Expr
from lifehistory.life import Event

Values = dict[Expr, Expr]


@dataclass(frozen=True)
class Family:
    """Entries into one stage. A variable's value is None if it takes a grid, because it depends on the life before."""

    stage: int
    values: tuple[Expr | None, ...]

    @property
    def gridded(self) -> list[int]:
        return [k for k, value in enumerate(self.values) if value is None]


@dataclass(frozen=True)
class Channel:
    """A flow from a stage into a family: of newborns, or of the individual itself. `event` is None for noise."""

    stage: int
    event: Event | None
    birth: bool
    flux: Expr  # per unit of time; 0 for a `when` event, which gives its offspring at an instant
    family: int
    values: tuple[Expr, ...]


def staged(expr: Expr, stage: int) -> Expr:
    return ex.substitute(expr, {STAGE: stage})


class Lifecycle:
    """What must be followed to know the totals of `weights`. With `whole`, what a picture of the population needs too.

    Family 0 is the newborn with the states' own birth values.
    """

    def __init__(self, skeleton: Skeleton, index: int, weights: Sequence[Expr], whole: bool = False) -> None:
        self.skeleton, self.index, self.weights, self.whole = skeleton, index, list(weights), whole
        self.population = population = skeleton.populations[index]
        self.rates = {AGE: ONE, STAGE_AGE: ONE} | {one.symbol: one.rate for one in population.states}
        self.noises = {one.symbol: one.noise for one in population.states if one.noise is not ZERO}
        self.stages = self._reachable()
        self.live = self._live()
        self.variables = [v for v in population.variables if whole or any(v in one for one in self.live.values())]
        self.lost: set[Expr] = set()  # variables that nothing reads, and that a random jump makes unknown
        self.families: list[Family] = []
        self._enter(0, self._newborn(None, 0))
        self.channels = [channel for stage in self.stages for channel in self._channels(stage)]
        self._refuse_repeats()

    def events(self, stage: int, trigger: str | None = None) -> list[Event]:
        """Those that can matter in a stage."""
        return [
            event
            for event in self.population.events
            if stage in event.stages
            and trigger in (None, event.trigger)
            and staged(event.rate if event.trigger == "rate" else event.when, stage) is not ZERO
        ]

    def after(self, event: Event, stage: int) -> tuple[int, Values]:
        """The stage and the variables of an individual that outlives an event."""
        values = {v: staged(event.sets.get(v, v), stage) for v in self.population.variables}
        return (stage, values) if event.to is None else (event.to, values | {STAGE_AGE: ZERO})

    def matters(self, event: Event, stage: int) -> bool:
        return self.whole or event.offspring is not ZERO or self.interrupts(event, stage)

    def interrupts(self, event: Event, stage: int) -> bool:
        return event.dies or event.to is not None or not self.live[stage].isdisjoint(event.sets)

    def rate(self, variable: Expr, stage: int) -> Expr:
        unknown = variable in self.lost and variable not in self.live[stage]
        return ZERO if unknown else staged(self.rates[variable], stage)

    def hazard(self, stage: int) -> Expr:
        """Of whatever ends a course."""
        deaths = [staged(event.rate, stage) for event in self.events(stage, "rate") if event.dies]
        return sum(deaths + [one.flux for one in self.channels if one.stage == stage and not one.birth], ZERO)

    def _reachable(self) -> list[int]:
        stages = [0]
        for stage in stages:
            stages += {event.to for event in self.events(stage) if event.to is not None} - set(stages)
        return sorted(stages)

    def _own(self, exprs: Iterable[Expr], stage: int) -> set[Expr]:
        return set(self.population.variables) & ex.leaves(staged(expr, stage) for expr in exprs)

    def _live(self) -> dict[int, set[Expr]]:
        """The variables whose present value has any bearing on the future."""
        states = [one.symbol for one in self.population.states]
        shown = (states if len(states) < 3 else list(self.noises)) if self.whole else []
        self.live = live = {stage: self._own([*self.weights, *shown], stage) for stage in self.stages}
        size = -1
        while size < (size := sum(map(len, live.values()))):
            for stage in self.stages:
                read = [part for v in live[stage] for part in (self.rates[v], self.noises.get(v, ZERO))]
                for event in self.events(stage):
                    if self.matters(event, stage):
                        to, values = self.after(event, stage)
                        read += [event.rate, event.when, event.offspring]
                        read += [] if event.dies else [values[v] for v in live[to]]
                        read += [x for v, x in zip(states, event.newborn, strict=False) if v in live[0]]
                live[stage] |= self._own(read, stage)
        return live

    def _newborn(self, event: Event | None, stage: int) -> Values:
        values = {AGE: ZERO, STAGE_AGE: ZERO}
        for k, state in enumerate(self.population.states):
            value = state.birth if event is None else staged(event.newborn[k], stage)
            if self._bred_true(k):
                value = self._founding_value(k)
            values[state.symbol] = self.nominal(state.symbol) if value is None else value
        return values

    def _bred_true(self, k: int) -> bool:
        state, events = self.population.states[k], self.population.events
        copies = [event.newborn[k] is state.symbol for event in events if event.newborn]
        fixed = state.rate is ZERO and state.noise is ZERO and not any(state.symbol in e.sets for e in events)
        return fixed and bool(copies) and all(copies) and self.population.inflow is ZERO

    def _founding_value(self, k: int) -> Expr | None:
        state = self.population.states[k]
        groups = self.skeleton.model.life.populations[self.index].initial
        values = {group.values[2 + k] for group in groups} or {state.birth or ZERO}
        if len(values) == 1 and ex.is_constant(values):
            return values.pop()
        if state.symbol in self.live[0]:
            raise Unsuitable(
                f"'{state.name}' is inherited unchanged and differs among the founders, so the outcome depends on who "
                "they are. Give them all one value, or make each type a population of its own."
            )
        self.lost.add(state.symbol)
        return None

    def nominal(self, variable: Expr) -> Expr:
        """A plausible value, where any will do."""
        groups, row = self.skeleton.founders[self.index], self.population.variables.index(variable)
        if variable.kind == "own":
            return ZERO
        return ex.const(groups[0].quadrature(1)[1][row].mean()) if groups else ONE

    def _enter(self, stage: int, values: Values) -> tuple[int, tuple[Expr, ...]]:
        """The family that takes individuals with these values, and the values as it takes them."""
        kept = []
        for variable in self.variables:
            value = values[variable]
            varies = bool(self._own([value], stage)) or (bool(ex.draws(value)) and not self.whole)
            if varies and variable not in self.live[stage]:
                self.lost.add(variable)
                value = self.nominal(variable)
            kept.append(value)
        gridded = any(self._own([value], stage) for value in kept)
        family = Family(stage, tuple(None if gridded and ex.individual(value) else value for value in kept))
        if family not in self.families:
            self.families.append(family)
        return self.families.index(family), tuple(kept)

    def _channels(self, stage: int) -> list[Channel]:
        channels = []
        for event in self.events(stage):
            rate = staged(event.rate, stage)
            if (offspring := staged(event.offspring, stage)) is not ZERO:
                newborn = self._enter(0, self._newborn(event, stage))
                channels.append(Channel(stage, event, True, rate * offspring, *newborn))
            if event.trigger == "rate" and not event.dies and self.interrupts(event, stage):
                channels.append(Channel(stage, event, False, rate, *self._enter(*self.after(event, stage))))
            elif event.trigger == "rate":
                self.lost.update(event.sets)
        # Frequent small jumps to either side have the same limit as noise, and the same mean and variance at any rate.
        for variable, noise in self.noises.items():
            jump = staged(noise, stage) / ex.apply("sqrt", JITTER)
            for sign in (1, -1) if jump is not ZERO and variable in self.live[stage] else ():
                values = {v: v for v in self.population.variables} | {variable: variable + sign * jump}
                channels.append(Channel(stage, None, False, JITTER / 2, *self._enter(stage, values)))
        return channels

    def _refuse_repeats(self) -> None:
        """A course forgets which thresholds have fired, so it cannot begin after one that stays true."""
        for channel in self.channels:
            if channel.birth or (channel.event and channel.event.to is not None):
                continue
            for event in self.events(channel.stage, "when"):
                if event.offspring is not ZERO and not self.interrupts(event, channel.stage):
                    raise Unsuitable(
                        f"{event.key} fires once for each crossing, in a stage where states also change at random, "
                        "which the steady-state analysis cannot follow. Let the event lead to a new stage with 'to'."
                    )

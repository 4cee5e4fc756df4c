"""A model made ready to run: its rates in final form, its schedule, and the place of each shared quantity."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from lifehistory import expr as ex
from lifehistory import noise, schedule
from lifehistory.appointments import appointments
from lifehistory.clocks import HAIR, with_exact_events, with_exact_sums
from lifehistory.errors import ModelError, RunError
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.founders import Founders, founders
from lifehistory.instants import Place, read_populations, take_turns, whens
from lifehistory.landmarks import nearest
from lifehistory.life import EnvironmentVariable, Population, expressions, mapped
from lifehistory.limits import Limits
from lifehistory.model import Model
from lifehistory.pairs import lowered

DEFAULT_UNTIL, DEFAULT_ROWS = 100.0, 100


@dataclass(frozen=True)
class Tally:
    population: int
    event: int
    weight: Expr
    slot: int


class Problem:
    """What every engine takes.

    Everything that is the same for all individuals lives in one vector of scalars, called g; `slots` says where.
    If `in_turn`, a `when` reads the totals, so the events of cohorts fire one by one, between steps.
    """

    populations: tuple[Population, ...]
    founders: tuple[tuple[Founders, ...], ...]
    columns: tuple[str, ...]
    parameters: dict[Expr, float]
    outputs: tuple[Expr, ...]
    warnings: list[str]
    _start: dict[Expr, float]

    def __init__(
        self,
        model: Model,
        until: float | None = None,
        every: float | None = None,
        environment_seed: int = 0,
        limits: Limits | Mapping[str, float] | None = None,
    ) -> None:
        life = model.life
        self.model, self.limits, self.environment_seed = model, Limits.of(limits), environment_seed
        self.until = _time("until", next(x for x in (until, life.until, DEFAULT_UNTIL) if x is not None), zero=True)
        self.every = _time("every", (life.every or self.until / DEFAULT_ROWS or 1) if every is None else every)
        if not isinstance(environment_seed, Integral) or environment_seed < 0:
            raise ModelError(f"The environment seed is {environment_seed!r}. Give a whole number of at least 0.")
        self.times: np.ndarray = schedule.recorded_times(self.until, self.every, self.limits)
        self.nudge: float = 4 * schedule.SAME_TIME * self.until
        self.parameters = {ex.parameter(name): value for name, value in life.parameters.items()}
        self.parameters[HAIR] = self.nudge / 2
        self._start = self.parameters | {ex.T: 0.0} | {one.symbol: self.value(one.initial) for one in life.environment}
        with model.blamed():
            self._check_start()
            self.founders = tuple(founders(population, self.parameters) for population in life.populations)
            self.pulses: schedule.Pulses = schedule.pulses(life.populations, self.parameters, self.times, self.limits)
        environment, warnings = noise.forced(life.environment, self._start, self.times, int(environment_seed))
        self.warnings = [*life.notes, *warnings]
        outputs = life.outputs or _default_outputs(life.populations, [one.name for one in environment])
        populations = tuple(map(with_exact_events, life.populations))
        environment, populations, outputs = with_exact_sums((environment, populations, outputs), populations)
        self.environment: tuple[EnvironmentVariable, ...] = mapped(environment, lowered)
        self.populations = mapped(populations, lowered)
        self.columns = (*(one.name for one in environment), *outputs)
        self.outputs = (*(one.symbol for one in environment), *map(lowered, outputs.values()))
        self._place()
        with model.blamed():
            self._check_series()

    def _place(self) -> None:
        nodes = ex.walk(self._expressions, deep=True)
        self.whens: list[Place] = whens(self.populations)
        self.in_turn: bool = read_populations(self.populations, self.environment, nodes)
        self._firings = {place: Expr("tally", (ex.ONE,), place) for place in self.whens if self.in_turn}
        nodes = list(dict.fromkeys([*nodes, *self._firings.values()]))
        self.totals, self.lags, self.fields, tallies = (
            tuple(node for node in nodes if node.op == op) for op in ("total", "lag", "field", "tally")
        )
        shared = [ex.T, ex.INVERSE_VOLUME, *self.parameters, *(one.symbol for one in self.environment)]
        self.slots = {
            node: slot for slot, node in enumerate([*shared, *self.totals, *self.lags, *tallies, *self.fields])
        }
        self.size = len(self.slots)
        self.tallies = tuple(Tally(node.value[0], node.value[1], node.args[0], self.slots[node]) for node in tallies)

    @property
    def _expressions(self) -> list[Expr]:
        return list(
            expressions([self.environment, [replace(one, initial=()) for one in self.populations], self.outputs])
        )

    @cached_property
    def stops(self) -> np.ndarray:
        """The times at which a step must end, 0 included."""
        # What an output does with time directly needs no stop: it is only read at recorded times.
        parts = [self.environment, [replace(one, initial=()) for one in self.populations], list(self.slots)]
        with self.model.blamed():
            return schedule.stops(list(expressions(parts)), self.parameters, self.times, self.pulses, self._ties)

    @cached_property
    def _ties(self) -> np.ndarray:
        return appointments(self)

    @cached_property
    def instants(self) -> frozenset[float]:
        """The stops at which events may be tied. A `when` that is met as a step reaches one must wait for it."""
        ties = self.stops if self.in_turn else nearest(self._ties, self.stops)
        return frozenset([*self.pulses, *ties.tolist()])

    def whens_before(self, event: Place | None) -> list[Place]:
        """Those listed before the event, or all."""
        return [place for place in self.whens if event is None or place < event]

    def take_turns(self, g: np.ndarray, fire: Callable[[Place], object], before: Place | None = None) -> None:
        """If `in_turn`, has an engine fire the `when` events that are due, singly; with `before`, earlier ones only.

        `fire` must bring g up to date.
        """

        def happened(place: Place) -> bool:
            slot = self.slots[self._firings[place]]
            so_far = g[slot]
            fire(place)
            return bool(g[slot] != so_far)

        take_turns(self.whens_before(before) if self.in_turn else [], happened)

    def value(self, expr: Expr) -> float:
        """The value of an expression of parameters."""
        return float(evaluate(expr, self.parameters))

    def scalars(self, volume: float = math.inf, extra: int = 0) -> np.ndarray:
        """A new g at t = 0, before any refresh, with room for an engine's own entries after `size`."""
        g = np.zeros(self.size + extra)
        g[self.slots[ex.INVERSE_VOLUME]] = 1 / volume
        g[[self.slots[symbol] for symbol in self._start]] = list(self._start.values())
        g[[self.slots[field] for field in self.fields]] = _NOBODY.ctypes.data
        return g

    def bad_rate(
        self, key: str, value: float, t: float, state: Mapping[Any, float] | None = None, population: Any = None
    ) -> RunError:
        """The error for a rate that is negative or not finite. `state` maps an individual's variables to values."""
        if isinstance(population, Integral):
            population = self.populations[int(population)]
        parts = []
        for variable, x in (state or {}).items():
            name = getattr(variable, "name", variable)
            if name != "stage":
                parts.append(f"{name} = {x:.6g}")
            elif isinstance(population, Population) and len(population.stages) > 1:
                parts.append(f"stage = {population.stages[int(x)]}")
        who = f" for an individual with {', '.join(parts)}" if parts else ""
        remedy = (
            "Keep it in range, for example with max(0, ...)."
            if math.isfinite(value)
            else "Look for a division by zero, an overflow, or the log or root of a negative number."
        )
        origin = f"{self.model.origin}: " if self.model.origin else ""
        return RunError(f"{origin}{key} is {value:.6g} at t = {t:.6g}{who}. {remedy}")

    def _check_start(self) -> None:
        for one in self.model.life.environment:
            if not math.isfinite(self._start[one.symbol]):
                raise ModelError(
                    f"environment.{one.name}.initial: This is {self._start[one.symbol]}. Check its formula."
                )

    def _check_series(self) -> None:
        used = set(ex.walk(self._expressions, deep=True))
        for series in self.model.life.series:
            early = [lag.args[1] for lag in self.lags if ex.depends(lag.args[2], series.value)]
            first = -max(
                (evaluate(d, {leaf: self._start.get(leaf, 0.0) for leaf in ex.leaves(d)}) for d in early), default=0
            )
            if series.value in used and (series.start > first + self.nudge or series.end < self.until - self.nudge):
                raise ModelError(
                    f"series.{series.name}: The data cover t = {series.start:g} to {series.end:g}, and the run needs "
                    f"{first:g} to {self.until:g}. Shorten the run with --until, move 'origin', or set 'repeat'."
                )


# The table of a sum over nobody, for kernels that run before the first refresh: no knots, no partners, value 0.
_NOBODY = np.array([1.0, 0, 0, 0, 2, 0, 0, 0, 0, 0])


def _time(name: str, value: Any, zero: bool = False) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (0 < float(value) < math.inf or (zero and value == 0))
    ):
        raise ModelError(f"'{name}' is {value!r}. Give a time greater than 0.")
    return float(value)


def _default_outputs(populations: tuple[Population, ...], taken: list[str]) -> dict[str, Expr]:
    """A model that names no outputs records each population's density."""
    names = [one.name + "_" * (one.name in (*taken, "t", "replicate")) for one in populations]
    return {name: Expr("total", (ex.ONE,), index) for index, name in enumerate(names)}

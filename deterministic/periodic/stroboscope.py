"""The map that takes the whole system through one period, computed by the Escalator Boxcar Train."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from deterministic import ebt
from deterministic.ebt.kernels import Kernels
from deterministic.ebt.merging import Cohorts
from deterministic.ebt.mesh import COARSEST, divided, parts_within, trial_mesh
from deterministic.ebt.pulses import pulse
from deterministic.ebt.train import Exhausted, Train
from deterministic.periodic.recasting import BEYOND, integral
from lifehistory import expr as ex
from lifehistory import history
from lifehistory.errors import Unsuitable
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.life import expressions
from lifehistory.model import Model
from lifehistory.problem import Problem

FEWEST_STEPS = 15.7  # in a period; not whole, so that a small change of a parameter leaves the count as it is
TRIAL_WORK, MOST_WORK = 1e9, 5e9  # in about nanoseconds: to choose the steps, and for one period
PYTHON_WORK = 300_000  # of setting up one period


Number = TypeVar("Number", float, np.ndarray)


@dataclass(frozen=True)
class State:
    """The system at one row of the period, after any pulse there."""

    cohorts: tuple[Cohorts, ...]
    environment: np.ndarray
    past: tuple[np.ndarray, ...]  # for each lag, times and values
    row: int = 0

    def density(self, p: int) -> float:
        return float(self.cohorts[p].mass.sum())

    def with_cohorts(self, p: int, cohorts: Cohorts) -> State:
        return replace(self, cohorts=(*self.cohorts[:p], cohorts, *self.cohorts[p + 1 :]))

    def scaled(self, p: int, factor: float | np.ndarray) -> State:
        scaled = replace(self.cohorts[p], mass=self.cohorts[p].mass * factor)
        return self.with_cohorts(p, scaled.take(np.flatnonzero(scaled.mass > 0)))


class Passage(NamedTuple):
    """Where a stretch ends, and the columns there. Tallies and integrals cover that stretch alone."""

    state: State
    values: dict[str, float]


class Stroboscope:
    """A recast model over one period, with `rows` places to stop in it. Each level is twice as fine as the last."""

    def __init__(self, model: Model, period: float, rows: int = 1, like: Stroboscope | None = None) -> None:
        """`like` is of the same model with other values of the parameters. Its code and its steps are taken over."""
        self.period, self.rows, self.work = period, rows, 0.0
        # The run that is repeated comes after enough periods for each delay to treble.
        self.waiting: int = like.waiting if like else max((1 + int(3 * d / period) for d in _delays(model)), default=0)
        self.start = self.waiting * period
        self.problem = problem = Problem(model, (self.waiting + 1) * period, period / rows)
        if reason := ebt.obstacle(problem):
            raise Unsuitable(f"Seasons and pulses are analysed with the method ebt, and {reason}. Use 'run' instead.")
        self._kernels: Kernels = copy.copy(like._kernels) if like else Kernels(problem)
        self._kernels.problem = problem
        self._steps: float = like._steps if like else self._trial_steps()
        self._trains: dict[int, tuple[Train, np.ndarray]] = {}
        self._settings: dict[int, float] = {}
        self._marks: list[int] = np.searchsorted(problem.stops, problem.times[-rows - 1 :]).tolist()
        self._environment = [problem.slots[one.symbol] for one in problem.environment]
        self.delays = [max(_at_start(model, lag.args[1]), 1e-3 * period) for lag in problem.lags]
        outputs = zip(problem.columns, problem.outputs, strict=True)
        self.counts = [name for name, value in outputs if value.op == "tally"]
        self._sums = [tally.slot for tally in problem.tallies]
        self.integrals = [one.name for one in problem.environment if one.name.startswith(integral(""))]
        self._sums += [problem.slots[ex.environment(name)] for name in self.integrals]
        # The places in a state's environment of the variables that have a life of their own.
        self.free = [
            k
            for k, one in enumerate(problem.environment)
            if one.rate is not None
            and ex.substitute(one.rate, problem.parameters) is not ex.ZERO
            and one.name not in self.integrals
        ]

    def _trial_steps(self) -> float:
        # The trial's first steps are short whatever the model.
        needed = len(trial_mesh(self._kernels, TRIAL_WORK)) - len(self.problem.stops) - 40
        return FEWEST_STEPS * 2 ** max(0, round(math.log2(max(needed / (self.waiting + 1), 1) / FEWEST_STEPS)))

    def variables(self, p: int) -> tuple[Expr, ...]:
        """The rows of a population's cohorts. There are none if nothing depends on any."""
        return tuple(self._kernels.populations[p].variables)

    def set(self, parameter: Expr, value: float) -> None:
        """For a parameter that moves no stop."""
        self._settings[self.problem.slots[parameter]] = value

    def founders(self, level: int = 0) -> tuple[Cohorts, ...]:
        return self._read(self._new_train(level), 0, 0.0).cohorts

    @cached_property
    def initial(self) -> State:
        """The model's own start; with lags, that run on until it has a past."""
        train, mesh = self._new_train(0), self._mesh(0)
        train.settle()
        self._travel(train, mesh, 0, self._marks[0])
        return self._read(train, 0, 0.0)

    def advance(self, state: State, level: int, rows: int | None = None) -> Passage:
        """On by so many rows, or to the end of the period."""
        if level not in self._trains:
            self._trains[level] = self._new_train(level), self._mesh(level)
        (train, mesh), row = self._trains[level], self.rows if rows is None else state.row + rows
        self._write(train, state)
        self._travel(train, mesh, self._marks[state.row], self._marks[row])
        reached = self._read(train, row % self.rows, self.period * (row == self.rows))
        return Passage(reached, dict(zip(self.problem.columns, train.values.tolist(), strict=True)))

    def _new_train(self, level: int) -> Train:
        return Train(self._kernels, COARSEST * 2**level)

    def _mesh(self, level: int) -> np.ndarray:
        stops = self.problem.stops
        return divided(stops, parts_within(stops, self.period / self._steps) * 2**level)

    def _travel(self, train: Train, mesh: np.ndarray, first: int, last: int) -> None:
        stops, before = self.problem.stops[first : last + 1], train.work
        places = np.searchsorted(mesh, stops).tolist()
        train.yard.allowed = before + MOST_WORK
        try:
            for k, stop in enumerate(stops[1:].tolist()):
                train.travel(mesh[places[k] + 1 : places[k + 1] + 1], stops[k], stop)
                if stop in self.problem.pulses:
                    pulse(train, self.problem.pulses[stop])
                if stop in self.problem.instants:
                    train.settle()
            train.settle()
        except Exhausted:
            raise Unsuitable(
                "The model has rates too fast to follow through one period. Write the fastest as a 'balance'."
            ) from None
        finally:
            self.work += train.work - before + PYTHON_WORK

    def _write(self, train: Train, state: State) -> None:
        g = train.g
        g[0] = train.now = float(self.problem.stops[self._marks[state.row]])
        g[self._environment], g[self._sums] = state.environment, 0.0
        g[list(self._settings)], g[self.problem.slots[BEYOND]] = list(self._settings.values()), np.nan
        for record, past in zip(train.feedback.records, state.past, strict=True):
            record[history.COUNT], record[history.PAST : history.PAST + past.size] = len(past), past.ravel()
        for p, cohorts in enumerate(state.cohorts):
            train.put(p, cohorts)
        train.rewind()
        for p in range(len(state.cohorts)):
            train.merge(p)  # so that later merging falls at times that depend on this state alone

    def _read(self, train: Train, row: int, elapsed: float) -> State:
        cohorts = [train.get(p) for p in range(len(self.problem.populations))]
        pasts = []
        for record in train.feedback.records:
            past = record[history.PAST :][: 2 * int(record[history.COUNT])].reshape(-1, 2) - [elapsed, 0.0]
            past[:, 0] = np.minimum(past[:, 0], self.problem.stops[self._marks[row]])
            pasts.append(past[max(0, np.searchsorted(past[:, 0], 0.0) - 2) :])
        copies = tuple(one.take(np.arange(len(one))) for one in cohorts)
        environment = train.g[self._environment]
        environment[len(environment) - len(self.integrals) :] = 0.0
        return State(copies, environment, tuple(pasts), row)


def extrapolated(values: Sequence[Number]) -> Number:
    """From results at successive levels, by Richardson's rule for a method of second order."""
    return values[-1] + (values[-1] - values[-2]) / 3 if len(values) > 1 else values[0]


def _delays(model: Model) -> list[float]:
    nodes = ex.walk(expressions(model.life), deep=True)
    return [_at_start(model, node.args[1]) for node in nodes if node.op == "lag"]


def _at_start(model: Model, delay: Expr) -> float:
    known = {ex.parameter(name): value for name, value in model.parameters.items()}
    known |= {one.symbol: evaluate(one.initial, known) for one in model.life.environment}
    length = float(evaluate(delay, {leaf: known.get(leaf, 0.0) for leaf in ex.leaves(delay)}))
    return length if 0 < length < math.inf else 0.0

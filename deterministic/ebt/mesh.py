"""The times of the steps. A coarse trial run finds where they must be short; finer runs divide its steps."""

from __future__ import annotations

import contextlib
import math
from itertools import pairwise

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.bumps import suspects
from deterministic.ebt.kernels import Kernels
from deterministic.ebt.train import Exhausted, Train
from lifehistory.errors import RunError
from lifehistory.expr import Expr

COARSEST = 12.0  # the trial's resolution
# What one trial step may change, as a share: of a stage's members, of a growth rate, of the trend of a shared quantity.
TURNOVER, BEND = 0.3, 0.015
GROWTH, MOST_PARTS = 1.4, 8
# As shares of the run: the first step, the longest, and the shortest that turnover and that bending may ask for.
FIRST, LONGEST, SHORTEST_FOR_TURNOVER, SHORTEST = 2.0**-12, 2.0**-5, 2.0**-13, 2.0**-24
SKEW, GOLDEN = 0.3, (5**0.5 - 1) / 2
STEP_WORK = 60_000
TRIAL_STEPS = 20_000  # beyond one for each stop; after them, steps no longer shrink


def divided(times: np.ndarray, parts: np.ndarray | int) -> np.ndarray:
    """Each interval cut into that many equal ones."""
    parts = np.broadcast_to(parts, len(times) - 1).astype(np.int64)
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(times[:-1], parts) + within * np.repeat(np.diff(times) / parts, parts), times[-1])


def staggered(times: np.ndarray, parts: int) -> np.ndarray:
    """Each interval cut into parts that grow or shrink smoothly across it.

    With equal steps, every cohort would meet a cusp in its rates at the same point of a step. Their errors would add
    up, and could be much the same in successive runs.
    """
    skew = SKEW * (2 * (np.arange(1, len(times)) * GOLDEN % 1) - 1)[:, None]
    share = np.arange(parts) / parts
    return np.append(times[:-1, None] + np.diff(times)[:, None] * share * (1 + skew * (1 - share)), times[-1])


def parts_within(times: np.ndarray, longest: float) -> np.ndarray:
    return np.maximum(np.ceil(np.diff(times) / longest - 1e-9), 1)


def trial_mesh(kernels: Kernels, allowed: float) -> np.ndarray:
    """Steps that resolve everything roughly. The kernels learn the ranges of the variables on the way.

    If the trial fails, the runs that follow will say why.
    """
    problem = kernels.problem
    trial = _Trial(kernels, allowed)
    with contextlib.suppress(RunError, Exhausted):
        trial.run()
    kernels.learn(trial.ranges)
    mesh = divided(np.array(trial.times), np.array(trial.parts))
    rest = np.r_[mesh[-1], problem.stops[problem.stops > mesh[-1]]]
    step = max(trial.step, problem.until * SHORTEST_FOR_TURNOVER)
    return np.r_[mesh[:-1], divided(rest, parts_within(rest, step or 1))]


class _Trial:
    def __init__(self, kernels: Kernels, allowed: float) -> None:
        self.kernels, self.problem, self.allowed = kernels, kernels.problem, allowed
        self.times, self.parts, self.step = [0.0], list[int](), FIRST * self.problem.until
        shared = [*(one.symbol for one in self.problem.environment), *self.problem.totals]
        self.watched = np.array([self.problem.slots[node] for node in shared], dtype=np.int64)
        self.peaks = np.zeros(len(shared))
        self.suspects = {variable for _, variable in suspects(self.problem)}
        self.ranges: dict[Expr, tuple[float, float]] = {}

    def run(self) -> None:
        until, stops = self.problem.until, self.problem.stops.tolist()
        train = Train(self.kernels, COARSEST, self.allowed)
        train.arrive()
        self._note_ranges(train)
        for since, stop in pairwise(stops):
            while train.now < stop:
                left = stop - train.now
                step = left / max(math.ceil(left / self.step - 1e-9), 1)
                target = stop if step == left else train.now + step
                masses = self._begin(train)
                train.travel(np.array([target]), since, stop)
                self._note_ranges(train)
                train.yard.work += STEP_WORK
                # Each measure is proportional to the step, and 1 at the limit.
                by_turnover = max(step / max(self._turnover(train, step, masses), 1e-9), until * SHORTEST_FOR_TURNOVER)
                by_bend = step / max(self._bend(train, step), 1e-9)
                shortest = SHORTEST if len(self.times) < TRIAL_STEPS + len(stops) else SHORTEST_FOR_TURNOVER
                fitting = max(min(by_turnover, by_bend), until * shortest, step / MOST_PARTS)
                self.times.append(target)
                self.parts.append(max(1, round(step / fitting)))
                self.step = min(fitting if step > self.step / 100 else self.step, GROWTH * self.step, LONGEST * until)
            train.arrive()
            if stop in self.problem.pulses:
                self.step = max(self.step / 4, min(self.step, FIRST * until))

    def _begin(self, train: Train) -> list[np.ndarray]:
        """Clears the counts of one step, and returns the mass in each stage."""
        train.yard.interruptions, masses = 0, []
        for p, siding in enumerate(train.sidings):
            cohorts = train.get(p)
            siding.exits[:] = 0
            masses.append(np.bincount(cohorts.stage.astype(int), cohorts.mass, len(siding.exits)))
        return masses

    def _note_ranges(self, train: Train) -> None:
        for variable in self.suspects:
            seen = [train.g[[self.problem.slots[variable]]]] if variable in self.problem.slots else []
            for p, one in enumerate(train.populations):
                if variable in one.variables:
                    cohorts, j = train.get(p), one.variables.index(variable)
                    seen += [cohorts.a[j], cohorts.b[j]]
            if len(values := np.concatenate([self.ranges.get(variable, ()), *seen])):
                self.ranges[variable] = float(values.min()), float(values.max())

    def _turnover(self, train: Train, step: float, masses: list[np.ndarray]) -> float:
        train.g[2 * self.problem.size + at.STEP], most = step, 0.0
        for one, siding, mass in zip(train.populations, train.sidings, masses, strict=True):
            sums = np.zeros(len(one.pace.recipe.sums))
            one.pace(train.g, siding.block, 0, siding.track.count, sums)
            exits = zip(siding.exits.tolist(), (mass + siding.exits).tolist(), strict=True)
            pairs = [*sums.reshape(-1, 2).tolist(), *exits]
            most = max([most, *(change / whole for change, whole in pairs if whole > 0 and change < math.inf)])
        return most / TURNOVER

    def _bend(self, train: Train, step: float) -> float:
        yard = train.yard
        start, middle, end = (g[self.watched] for g in (train.memory.start, train.memory.middle, train.g))
        self.peaks = np.fmax(self.peaks, np.abs(end))
        if yard.interruptions:
            return 0.0
        # What starts from nothing bends by the same share however short the step.
        usable = (start != 0) & np.isfinite(start + middle + end)
        scale = np.maximum(np.abs(start), np.abs(end)) + 0.03 * self.peaks
        bend = (np.abs(start - 2 * middle + end)[usable] / scale[usable]).max(initial=0)
        return math.sqrt(bend / BEND) * step / yard.last_step

"""One run at one resolution."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from deterministic.pde.pacing import Pacer
from deterministic.pde.scheme import Scheme
from deterministic.pde.system import System
from lifehistory.errors import RunError
from lifehistory.trajectory import Recorder, Trajectory

# Work is counted in about nanoseconds: for each row of a piece that a loop handles, each step tried, and each grid.
ROW_WORK, STEP_WORK, GRID_WORK = 4, 100_000, 400_000
MOST_RETRIES = 6
SHORTEST_STEP = 1e-11  # of the run: a failure that remains is the model's
PROMPT = 1e-7  # of the run: how late a cohort may be for an event that fires between steps
REDRAWINGS = 16


class Exhausted(Exception):
    """The run has used up the work that it was allowed."""


class Run:
    """With `dt`, no step is longer, and none is shorter except to meet a stop or after a failure."""

    def __init__(
        self,
        scheme: Scheme,
        fineness: float,
        allowed: float = math.inf,
        dt: float | None = None,
        known: np.ndarray | None = None,
    ) -> None:
        self.problem, self.allowed, self.dt = scheme.problem, allowed, dt
        self.system, self.recorder = System(scheme, fineness), Recorder(scheme.problem)
        self.pacer = Pacer(self.system, fineness, known)
        self.steps = self.attempts = self.cells = 0
        self._diffused = self._drawn = 0.0
        self._trusted = math.inf
        self._recorded = set(self.problem.times.tolist())

    @property
    def work(self) -> float:
        loops = sum(ROW_WORK * one.work * one.rows.size + GRID_WORK * one.redrawings for one in self.system.densities)
        return STEP_WORK * self.attempts + loops

    def solve(self) -> Trajectory:
        try:
            with np.errstate(all="ignore"):
                self.system.cut()
                self._arrive()
                for since, until in pairwise(self.problem.stops.tolist()):
                    self._travel(since, until)
                    self._arrive()
        except RunError as error:
            raise RunError(str(error), self._finish()) from None
        return self._finish()

    def _finish(self) -> Trajectory:
        return self.recorder.finish(steps=self.steps, cells=self.cells, work=self.work)

    def _arrive(self) -> None:
        """What is due at a stop: events, then the record."""
        system, now = self.system, self.system.now
        if now not in self._recorded and now not in self.problem.instants:
            return
        self.attempts += 1
        system.open(now, now)
        self._diffuse(now)
        system.show()
        if now in self.problem.pulses:
            system.pulse(self.problem.pulses[now])
        system.settle()
        if now in self._recorded:
            self.recorder.record(system.observe())
            if self.recorder.wants_distribution:
                for one in system.densities:
                    one.report(self.recorder)

    def _travel(self, since: float, until: float) -> None:
        system, nudge = self.system, min(self.problem.nudge, (until - since) / 2)
        system.open(since + nudge, until - nudge)
        system.show()
        if system.scheme.timed:
            system.settle()
        system.remember()
        while system.now < until:
            left = until - system.now
            step = left / max(math.ceil(left / min(self.dt or self.pacer.step, self._trusted) - 1e-9), 1)
            # Strang's splitting: random growth is half a step ahead of everything else.
            self._diffuse(system.now + step / 2)
            step = self._take(step)
            sudden = system.scheme.sudden or system.waited() is not None
            system.accept(until if step == left else system.now + step)
            if self.dt is None:
                self.pacer.accept(step)
            self.steps, self.cells = self.steps + 1, max(self.cells, sum(one.count for one in system.densities))
            if system.now > self._drawn + self.problem.until / REDRAWINGS:
                self._drawn = system.now
                for one in system.densities:
                    for stage in one.formulas.structure.stages:
                        one.redraw(system.g, stage)
            if sudden and system.now not in self.problem.instants:
                system.settle()
                system.remember()

    def _take(self, step: float) -> float:
        """Tries the step, and shorter ones until one will do. Returns its length."""
        retries = 0
        while True:
            self._check_limits()
            self.attempts += 1
            try:
                self.system.attempt(step)
            except RunError:
                if step < SHORTEST_STEP * self.problem.until:
                    raise
                step = self._trusted = step / 4
            else:
                shorter = None if self.dt else self.pacer.shorter(step)
                if shorter is None and (waited := self.system.waited() or 0.0) > PROMPT * self.problem.until:
                    shorter = step - waited + PROMPT * self.problem.until / 2
                if shorter is None or retries == MOST_RETRIES:
                    self._trusted *= 2
                    return step
                step, retries = shorter, retries + 1
            self.system.undo()

    def _diffuse(self, until: float) -> None:
        if self.system.scheme.diffusions and until > self._diffused:
            self.attempts += 2
            self.system.diffuse(until - self._diffused)
            self._diffused = until

    def _check_limits(self) -> None:
        limits = self.problem.limits
        if self.work > self.allowed:
            raise Exhausted
        if self.steps >= limits.steps:
            raise RunError(f"The grid needs too many steps. Shorten the run with --until. {limits.exceeded('steps')}")
        if self.cells > limits.cohorts:
            raise RunError(f"The grid needs too many cells. Loosen --tol. {limits.exceeded('cohorts')}")

"""A few small runs of an engine, which show how noisy a model is and what a larger run would cost.

Costs are in seconds of a typical core, but come from the work that a run counts. The clock never decides anything, so
a comparison repeats on any machine.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from comparison import methods
from comparison.rungs import Rung
from comparison.solutions import Solutions
from lifehistory.problem import Problem
from lifehistory.trajectory import StepChoice

SEED = 0
FOR_NOISE, FOR_COST = 8, 2  # replicates
SECOND_TRY = 30  # how much larger a pilot is made if it fails
# Counts cost the same at any N, so their pilot can be large enough for the noise to be linear.
INDIVIDUALS = {methods.AGENTS: 1e3, methods.COUNTS: 1e8}
EVENTS_EACH = 200  # a pilot is made smaller if it has more events than this for each individual
LOOSEST = 0.04  # the bias of the first step that is tried
STOP_SECONDS = 1.5e-4
SECONDS = {
    methods.AGENTS: {"steps": 5e-6, "agent_steps": 1.5e-8, "events": 1e-7},
    methods.COUNTS: {"steps": 5e-6, "agent_steps": 2e-7, "events": 0.0},
}
PAIRS = 3.0  # how much dearer a step is with sums over others


class Pilot:
    """It must fly before it can say anything."""

    def __init__(self, method: str, problem: Problem, solutions: Solutions, margin: float) -> None:
        self.method, self._problem, self._solutions, self._margin = method, problem, solutions, margin
        crowd = max(solutions.peak_density, solutions.events / EVENTS_EACH) or 1.0
        self._volume = float(f"{INDIVIDUALS[method] / crowd:.1g}")
        self._steps: dict[float, StepChoice] = {}

    def fly(self, fill: Callable[[list[Rung], int], None], for_noise: bool) -> None:
        """`fill` runs the replicates of rungs, of which a number may fail."""
        for may_fail in (1, 0):
            self._rung = self.rung(self._volume, self._step(LOOSEST), FOR_NOISE if for_noise else FOR_COST, SEED)
            fill([self._rung], may_fail)
            if not self._rung.failure:
                return
            self._volume *= SECOND_TRY

    def rung(self, volume: float, step: StepChoice, replicates: int, seed: int) -> Rung:
        return Rung(volume, self.method, step, replicates, seed, self._margin, self._solutions)

    def noise(self, volume: float) -> np.ndarray:
        """The spread between replicates in each of the model's columns, if it falls as N^(-1/2)."""
        return np.asarray(self._rung.noise * np.sqrt(self._volume / volume))

    def seconds(self, volume: float, step: StepChoice) -> float:
        """The cost of one run."""
        runs, finer = self._rung.runs, self._rung.step.dt / step.dt
        each = {
            name: price * np.mean([run.statistics[name] for run in runs])
            for name, price in SECONDS[self.method].items()
        }
        # A shorter step makes more cohorts, as a larger volume makes more agents.
        more = finer if self.method == methods.COUNTS else volume / self._volume
        sweeps = each["agent_steps"] * finer * (PAIRS if self._problem.fields else 1)
        return float(STOP_SECONDS * len(self._problem.stops) + each["steps"] * finer + more * (sweeps + each["events"]))

    def step(self, volume: float, tol: float, seconds: float) -> StepChoice:
        """The step for a bias of `tol`, or else the shortest with which one run costs no more than `seconds`."""
        best, tried = self._step(LOOSEST), LOOSEST
        while tried > tol and self.seconds(volume, candidate := self._step(tried := tried / 2)) <= max(
            seconds, self.seconds(volume, best)
        ):
            best = candidate
        return best

    def _step(self, tol: float) -> StepChoice:
        if tol not in self._steps:
            self._steps[tol] = methods.engine(self.method).choose_step(self._problem, tol, self._volume)
        return self._steps[tol]

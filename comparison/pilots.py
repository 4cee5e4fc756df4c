"""A few small runs of an engine, which show how noisy a model is and what a larger run would cost.

Costs are in seconds of a typical core, but come from the work that a run counts. The clock never decides anything, so
a comparison repeats on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from comparison import methods
from comparison.rungs import Rung
from comparison.slope import SATURATED
from comparison.solutions import Solutions
from lifehistory.problem import Problem
from lifehistory.trajectory import StepChoice

SEED = 0
FOR_COST, FOR_NOISE = 2, (3, 8)  # replicates
# Counts cost the same at any N, so their pilot can be large enough for the noise to be linear.
INDIVIDUALS = {methods.AGENTS: 1e3, methods.COUNTS: 1e8}
EVENTS_EACH = 200  # a pilot is made smaller if it has more events than this for each individual
LARGER, MOST_TRIES, MOST_SECONDS = 10, 3, 2.0  # for a pilot that fails, or whose error has saturated
LOOSEST, TIGHTER = 0.04, 2**0.5  # the bias of the first step that is tried, and its fall from one to the next
STOP_SECONDS, STEP_SECONDS = 1e-4, 5e-6
AGENT_STEP_SECONDS, EVENT_SECONDS = 1e-8, 2e-7
COHORT_STEP_SECONDS, COHORT_WORK_SECONDS = 1.5e-7, 4e-8
PAIRS = 4.0  # how much dearer a step is with sums over others

Fill = Callable[[list[Rung], int], None]  # runs the replicates of rungs, of which a number may fail


class Pilot:
    def __init__(
        self, method: str, problem: Problem, solutions: Solutions, margin: float, fill: Fill, for_noise: bool
    ) -> None:
        self.method, self._problem, self._solutions, self._margin = method, problem, solutions, margin
        self._fill = fill
        crowd = max(solutions.peak_density, solutions.events / EVENTS_EACH) or 1.0
        self._volume = float(f"{INDIVIDUALS[method] / crowd:.1g}")
        self._steps: dict[float, StepChoice] = {}
        step = self._step(LOOSEST)
        for left in reversed(range(MOST_TRIES)):
            self._flights = [first := self._fly(step, FOR_COST, may_fail=left > 0)]
            if for_noise and not first.failure:
                first.replicates = int(np.clip(MOST_SECONDS / self.seconds(self._volume, step), *FOR_NOISE))
                fill([first], left > 0)
            affordable = (
                not first.failure and first.replicates * self.seconds(LARGER * self._volume, step) < MOST_SECONDS
            )
            if not (left and (first.failure or (first.error > SATURATED and affordable))):
                break
            self._volume *= LARGER

    def rung(self, volume: float, step: StepChoice, replicates: int) -> Rung:
        return Rung(volume, self.method, step, replicates, SEED, self._margin, self._solutions)

    def noise(self, volume: float) -> np.ndarray:
        """The spread between replicates in each of the model's columns, if it falls as N^(-1/2)."""
        return np.asarray(self._flights[0].noise * np.sqrt(self._volume / volume))

    def seconds(self, volume: float, step: StepChoice) -> float:
        """The cost of one run."""
        flight = self._nearest(step)
        finer, price = flight.step.dt / step.dt, PAIRS if self._problem.fields else 1

        def counted(name: str) -> float:
            return float(np.mean([run.statistics[name] for run in flight.runs]))

        fixed = STOP_SECONDS * len(self._problem.stops) + STEP_SECONDS * counted("steps") * finer
        if self.method == methods.COUNTS:  # a shorter step also makes more cohorts
            sweeps = price * COHORT_STEP_SECONDS * counted("agent_steps") + COHORT_WORK_SECONDS * counted("work")
            return fixed + sweeps * finer**2
        # A pilot may have died out, where a larger run would follow the limit.
        alive = float(self._solutions.head_counts.sum(axis=1).mean())
        sweeps = max(counted("agent_steps") / self._volume, alive * counted("steps")) * finer
        events = max(counted("events") / self._volume, self._solutions.events)
        return fixed + volume * (price * AGENT_STEP_SECONDS * sweeps + EVENT_SECONDS * events)

    def step(self, volume: float, tol: float, seconds: float) -> StepChoice:
        """The step for a bias of `tol`, or else the shortest with which one run costs no more than `seconds`."""
        best, tried = self._step(LOOSEST), LOOSEST
        while tried > tol:
            tried /= TIGHTER
            step, allowed = self._step(tried), max(seconds, self.seconds(volume, best))
            # How the number of cohorts grows as the step shrinks differs from model to model.
            far = self.method == methods.COUNTS and step.dt < self._nearest(step).step.dt / 2
            if far and self.seconds(volume, step) <= allowed:
                self._flights.append(self._fly(step, 1, may_fail=False))
            if self.seconds(volume, step) > allowed:
                break
            best = step
        return best

    def _fly(self, step: StepChoice, replicates: int, may_fail: bool) -> Rung:
        rung = self.rung(self._volume, step, replicates)
        self._fill([rung], may_fail)
        return rung

    def _nearest(self, step: StepChoice) -> Rung:
        return min(self._flights, key=lambda flight: abs(math.log(flight.step.dt / step.dt)))

    def _step(self, tol: float) -> StepChoice:
        if tol not in self._steps:
            self._steps[tol] = methods.engine(self.method).choose_step(self._problem, tol, self._volume)
        return self._steps[tol]

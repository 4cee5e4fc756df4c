"""Chooses the train's steps and resolution, and refines both until the result meets the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from deterministic.ebt.kernels import Kernels
from deterministic.ebt.mesh import COARSEST, divided, parts_within, trial_mesh
from deterministic.ebt.train import Exhausted, Train
from deterministic.refinement import refine, shortfalls
from lifehistory.errors import ModelError, RunError
from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory

EFFORT = 25e9  # work, which is counted in about nanoseconds
# A failure that two finer runs repeat belongs to the model, not to the step.
CONFIRMATIONS = 2
FINEST = 2.0**16

Run = Callable[[np.ndarray, float, float], Trajectory]


def solve_with(problem: Problem, tol: float, dt: float | None, budget: float | None, scheme: str) -> Trajectory:
    kernels, effort = Kernels(problem), EFFORT * (1.0 if budget is None else budget)

    def run(mesh: np.ndarray, resolution: float, allowed: float) -> Trajectory:
        trajectory = Train(kernels, min(resolution, FINEST), allowed).run(mesh)
        trajectory.statistics |= {"scheme": scheme, "dt": float(np.diff(mesh).max(initial=0))}
        return trajectory

    trial = trial_mesh(kernels, max(effort, EFFORT) / 8)
    if dt is None:
        return _Ladder(problem, run, trial, effort).climb(tol)
    parts = parts_within(problem.stops, dt)
    if parts.sum() > problem.limits.steps:
        raise ModelError(f"That is {parts.sum():.3g} steps. Give a longer --dt. {problem.limits.exceeded('steps')}")
    # Cohorts are as much finer than the trial's as the steps are, so that the whole error falls with dt.
    typical = problem.until / max(len(trial) - 1, 1)
    return run(divided(problem.stops, parts), COARSEST * max(typical / dt, 1), math.inf)


class _Ladder:
    def __init__(self, problem: Problem, run: Run, mesh: np.ndarray, effort: float) -> None:
        self.problem, self.run, self.mesh, self.effort = problem, run, mesh, effort
        self.rung = self.failures = 0
        self.solutions: list[Trajectory] = []

    def climb(self, tol: float) -> Trajectory:
        while True:
            try:
                return refine(self._next, self.problem, tol, 2, self._affordable, most_levels=20)
            except Exhausted:
                return self._best(tol)
            except RunError as error:
                self.failures += 1
                if self.failures > CONFIRMATIONS or error.partial is None or not self._affordable(error.partial):
                    raise
                self.solutions.clear()

    def _next(self, level: int) -> Trajectory:
        parts, limits = 2**self.rung, self.problem.limits
        if (len(self.mesh) - 1) * parts > limits.steps:
            raise RunError(f"The train needs too many steps. Shorten the run with --until. {limits.exceeded('steps')}")
        self.rung += 1
        self.solutions.append(self.run(divided(self.mesh, parts), COARSEST * parts, 2 * max(self.effort, EFFORT)))
        return self.solutions[-1]

    def _affordable(self, latest: Trajectory) -> bool:
        works = [solution.statistics["work"] for solution in self.solutions]
        growth = max(works[-1] / works[-2], 2) if len(works) > 1 else 4
        limits = self.problem.limits
        fits = (len(self.mesh) - 1) * 2**self.rung <= limits.steps and 2 * latest.statistics[
            "cohorts"
        ] <= limits.cohorts
        return bool(fits and sum(works) + 1.1 * growth * latest.statistics["work"] <= self.effort)

    def _best(self, tol: float) -> Trajectory:
        """What there is when a run has cost far more than was foreseen."""
        if not self.solutions:
            raise RunError(
                "The model has rates too fast for the train to follow for this long. "
                "Shorten the run with --until, or write the fastest process as a 'balance'."
            ) from None
        best = self.solutions[-1]
        best.error = np.ones(len(best.columns)) if best.error is None else best.error
        best.warnings += shortfalls(self.problem, best.error, tol)
        return best

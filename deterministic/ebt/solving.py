"""Chooses the train's steps and resolution, and refines both until the result meets the tolerance."""

from __future__ import annotations

import math

import numpy as np

from deterministic.ebt.boundary import BoundaryTrain
from deterministic.ebt.extrapolation import best_of
from deterministic.ebt.kernels import Kernels
from deterministic.ebt.mesh import COARSEST, divided, parts_within, staggered, trial_mesh
from deterministic.ebt.train import Exhausted, Overcrowded, Train
from deterministic.refinement import difference, shortfalls
from lifehistory.errors import ModelError, RunError, Unsuitable
from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory

EFFORT = 20e9  # work, which is counted in about nanoseconds
CONFIRMATIONS, MOST_FAILURES = 2, 8
FINEST = 2.0**16
# A step follows an individual through two hazards. If more than this share need both, some need a third, and
# runs can agree with each other while all are wrong.
MOST_CHURN = 0.05
# Cohorts are made this much finer if merging changes a run by more than this share of what the next level does.
SHARPER, MOST_BLUR = 4, 0.4


def solve_with(problem: Problem, tol: float, dt: float | None, budget: float | None, scheme: str) -> Trajectory:
    ladder = _Ladder(problem, scheme, EFFORT * (1.0 if budget is None else budget))
    return ladder.climb(tol) if dt is None else ladder.fixed(dt)


class _Ladder:
    """Runs whose steps and cohorts are each twice as fine as those before."""

    def __init__(self, problem: Problem, scheme: str, effort: float) -> None:
        self.problem, self.scheme, self.effort, self.kernels = problem, scheme, effort, Kernels(problem)
        self.mesh = trial_mesh(self.kernels, max(effort, EFFORT) / 8)
        self.rung = 0
        self.failures: list[float] = []
        self.runs: list[Trajectory] = []
        self.works: list[float] = []
        self.spent, self.sharpened = 0.0, False

    def fixed(self, dt: float) -> Trajectory:
        problem = self.problem
        parts = parts_within(problem.stops, dt)
        if parts.sum() > problem.limits.steps:
            raise ModelError(f"That is {parts.sum():.3g} steps. Give a longer --dt. {problem.limits.exceeded('steps')}")
        # Cohorts are as much finer than the trial's as the steps are, so that the whole error falls with dt.
        typical = problem.until / max(len(self.mesh) - 1, 1)
        run = self._run(divided(problem.stops, parts), max(typical / dt, 1), math.inf)
        if run.statistics["churn"] > MOST_CHURN:
            run.warnings.append("Many individuals have several events within one step. Give a shorter --dt.")
        return run

    def climb(self, tol: float) -> Trajectory:
        best = None
        while self._extend():
            runs = self.runs
            blur = self._blur() if len(runs) == 3 and not self.sharpened else 0.0
            if len(runs) > 2 or not self.sharpened:
                best = best_of(runs, 2 if self.scheme == "interval" else 1, blur / 2)
                if len(runs) > 2 and not shortfalls(self.problem, best.error, tol):
                    break
            if len(runs) > 1 and not self._affordable(runs[-1]):
                break
            if np.any(blur) and np.max(blur) > MOST_BLUR * difference(*runs[1:]).max():
                self.sharpened, self.rung, self.runs = True, self.rung - 3, []
        if best is None:
            raise Unsuitable(
                "it has rates too fast for the train to follow for this long. Shorten the run with --until, "
                "or write the fastest process as a 'balance'"
            )
        best.warnings += shortfalls(self.problem, best.error, tol)
        return best

    def _blur(self) -> np.ndarray | float:
        """The error that merging gives the second of three runs. It is uneven, so their gaps can hide it."""
        structured = self.scheme == "interval" and any(one.variables for one in self.kernels.populations)
        allowed, parts = SHARPER * self.works[-1], 2 ** (self.rung - 2)
        if not structured or 2 * allowed > self.effort:
            return 0.0
        try:
            sharp = self._run(staggered(self.mesh, parts), SHARPER * parts, allowed)
        except (Exhausted, RunError):
            return 0.0
        self.spent += sharp.statistics["work"]
        return difference(sharp, self.runs[1])

    def _extend(self) -> bool:
        """Adds the next run that can be trusted, if there is one within reach."""
        limits = self.problem.limits
        while True:
            parts, self.rung = 2**self.rung, self.rung + 1
            if (len(self.mesh) - 1) * parts > limits.steps:
                if self.runs:
                    return False
                raise RunError(f"The train needs too many steps. Shorten the run. {limits.exceeded('steps')}")
            try:
                allowed = 1.25 * max(self.effort, EFFORT) - self.spent - sum(self.works)
                run = self._run(staggered(self.mesh, parts), parts * (SHARPER if self.sharpened else 1), allowed)
            except Exhausted:
                return False
            except Overcrowded:
                if self.runs:
                    return False
                raise
            except RunError as error:
                if error.partial is None or self._confirmed(error.partial):
                    raise
                self.runs.clear()
                continue
            self.works.append(run.statistics["work"])
            run.statistics["level"] = self.rung - 1
            if run.statistics["churn"] <= MOST_CHURN:
                self.runs.append(run)
                return True
            if not self._affordable(run):
                return False

    def _confirmed(self, partial: Trajectory) -> bool:
        """Whether a failure is the model's: finer runs repeat it at about the same time. An unstable step's moves."""
        self.works.append(partial.statistics["work"])
        times = self.failures = [*self.failures, partial.statistics["failed_at"]]
        repeated = len(times) > CONFIRMATIONS and abs(times[-1] - times[-2]) <= 0.1 * times[-1]
        return repeated or len(times) > MOST_FAILURES or not self._affordable(partial)

    def _run(self, mesh: np.ndarray, fineness: float, allowed: float) -> Trajectory:
        train = Train if self.scheme == "interval" else BoundaryTrain
        run = train(self.kernels, min(COARSEST * fineness, FINEST), allowed).run(mesh)
        run.statistics |= {"scheme": self.scheme, "dt": float(np.diff(mesh).max(initial=0))}
        return run

    def _affordable(self, latest: Trajectory) -> bool:
        works = self.works
        growth = max(works[-1] / works[-2], 2) if len(works) > 1 else 4
        room = 4 * latest.statistics["cohorts"] <= self.problem.limits.cohorts
        return room and self.spent + sum(works) + 1.1 * growth * works[-1] <= self.effort

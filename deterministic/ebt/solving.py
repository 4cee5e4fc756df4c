"""Chooses the train's steps and resolution, and refines both until the result meets the tolerance."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from deterministic.ebt.boundary import BoundaryTrain
from deterministic.ebt.kernels import Kernels
from deterministic.ebt.mesh import COARSEST, divided, parts_within, staggered, trial_mesh
from deterministic.ebt.train import Exhausted, Overcrowded, Train
from deterministic.refinement import difference, estimate, shortfalls
from lifehistory.errors import ModelError, RunError, Unsuitable
from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory

EFFORT = 20e9  # work, which is counted in about nanoseconds
CONFIRMATIONS, MOST_FAILURES = 2, 8
FINEST = 2.0**16
# A step follows an individual through two hazards. If more than this share need both, some need a third, and
# runs can agree with each other while all are wrong.
MOST_CHURN = 0.05
# An extrapolation is never believed to be more than this many times as accurate as the run that it improves.
BEST_GAIN = 8
# Cohorts are made this much finer if that changes a run by more than this share of what the next level does.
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
            if len(self.runs) > 2 or not self.sharpened:
                best = _best(self.runs, 2 if self.scheme == "interval" else 1)
            if best is not None and best.error is not None and len(self.runs) > 2 and np.all(best.error <= tol):
                break
            if len(self.runs) > 1 and not self._affordable(self.runs[-1]):
                break
            if len(self.runs) == 3 and not self.sharpened and self._blurred():
                self.sharpened, self.rung = True, self.rung - 3
                self.runs.clear()
        if best is None:
            raise Unsuitable(
                "it has rates too fast for the train to follow for this long. Shorten the run with --until, "
                "or write the fastest process as a 'balance'"
            )
        best.error = np.ones(len(best.columns)) if best.error is None else best.error
        best.warnings += shortfalls(self.problem, best.error, tol)
        return best

    def _blurred(self) -> bool:
        """Whether merging makes much of the error. It is an uneven part, which is cheap to remove by finer cohorts."""
        structured = self.scheme == "interval" and any(one.variables for one in self.kernels.populations)
        if not structured or 2 * SHARPER**2 * self.works[-1] > self.effort:
            return False
        parts = 2 ** (self.rung - 2)
        try:
            sharp = self._run(staggered(self.mesh, parts), SHARPER * parts, SHARPER**2 * self.works[-1])
        except (Exhausted, RunError):
            return False
        self.spent += sharp.statistics["work"]
        return bool(difference(sharp, self.runs[1]).max() > MOST_BLUR * difference(*self.runs[1:]).max())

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


def _best(runs: list[Trajectory], order: int) -> Trajectory:
    """The last run with its error, or Richardson's extrapolation of it if that is seen to converge better."""
    if len(runs) == 1:
        return runs[0]
    gaps = _gaps(runs[-4:])
    # An error that had been growing may be at its turning point, where two runs agree by chance.
    doubt = np.where(gaps[1] > gaps[0] / 1.5, gaps[1], 0) if len(gaps) == 3 else 0.0
    plain = np.maximum(estimate(gaps, order), doubt)
    if len(runs) > 2 and order == 2:
        better = [_extrapolated(coarse, fine) for coarse, fine in zip(runs[-4:], runs[-4:][1:], strict=False)]
        gaps = _gaps(better)
        # One gap shows no rate of convergence, so it is taken at the slowest that the estimate allows for.
        error = np.maximum(
            estimate(gaps, order) if len(gaps) > 1 else 2 * gaps[0], np.maximum(plain / BEST_GAIN, doubt)
        )
        if error.max(initial=0) < plain.max(initial=0):
            return replace(better[-1], error=error)
    return replace(runs[-1], error=plain)


def _gaps(runs: list[Trajectory]) -> list[np.ndarray]:
    return list(map(difference, runs, runs[1:]))


def _extrapolated(coarse: Trajectory, fine: Trajectory) -> Trajectory:
    """All columns get the same weights, so what the train conserves stays conserved. No value changes its sign."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = fine.values + (fine.values - coarse.values) / 3
    values = np.where(np.isfinite(values) & (np.sign(values) == np.sign(fine.values)), values, fine.values)
    return replace(fine, values=values, statistics=fine.statistics | {"extrapolated": True})

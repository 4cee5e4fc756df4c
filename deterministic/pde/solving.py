"""Refines the grid and the steps together until the result meets the tolerance."""

from __future__ import annotations

import contextlib

import numpy as np

from deterministic.pde.run import Exhausted, Run
from deterministic.pde.scheme import Scheme
from deterministic.refinement import refine, shortfalls
from lifehistory import expr as ex
from lifehistory.errors import ModelError, RunError, Unsuitable
from lifehistory.expr import Expr
from lifehistory.landmarks import landmarks
from lifehistory.problem import Problem
from lifehistory.switches import switches
from lifehistory.trajectory import Trajectory

COARSEST = 0.2  # the fineness of the first run
EFFORT = 22e9  # work, in about nanoseconds
CONFIRMATIONS = 1  # a failure that a finer run repeats belongs to the model
FEWEST_KNOTS, MOST_KNOTS = 5, 4096
FINEST_WITH_DT = 2.0**-9


def solve_with(problem: Problem, tol: float, dt: float | None, budget: float | None) -> Trajectory:
    if dt is not None and problem.until / dt > problem.limits.steps:
        steps = problem.until / dt
        raise ModelError(f"That is {steps:.3g} steps. Give a longer --dt. {problem.limits.exceeded('steps')}")
    scheme = Scheme(problem)
    pilot = Run(scheme, 2 * COARSEST, EFFORT / 16)
    with contextlib.suppress(RunError, Exhausted):  # the runs that follow will say why
        pilot.solve()
    knots = _knots(pilot)
    scheme = Scheme(problem, knots) if any(knots) else scheme
    if dt is None:
        return _Ladder(scheme, np.array(pilot.pacer.peaks), EFFORT * (1.0 if budget is None else budget)).climb(tol)
    # The grid is as much finer than the pilot's as the steps are, so that the whole error falls with dt.
    typical = pilot.system.now / pilot.steps if pilot.steps else problem.until / 20
    fineness = min(max(2 * COARSEST * dt / (typical or dt), FINEST_WITH_DT), COARSEST)
    return Run(scheme, fineness, dt=dt).solve()


def _knots(pilot: Run) -> list[dict[Expr, np.ndarray]]:
    """For each population, the places that resolve the narrow bumps of its rates, within the range that it reached."""
    found: list[dict[Expr, np.ndarray]] = []
    for one in pilot.system.densities:
        structure = one.formulas.structure
        exprs = [expr for stage in structure.stages for expr in structure.exprs(stage)]
        found.append({})
        for x, low, high in zip(structure.variables, one.grid.low.T, one.grid.high.T, strict=True):

            def smooth(node: Expr, x: Expr = x) -> bool:
                return all(switch.smooth for switch in switches([node], lambda leaf: leaf is x))

            parts = [node for node in ex.walk(exprs, stop=smooth) if ex.depends(node, x) and smooth(node)]
            places = landmarks(parts, x, low.min(), high.max(), structure.problem.parameters)
            if FEWEST_KNOTS <= len(places) <= MOST_KNOTS:
                found[-1][x] = places
    return found


class _Ladder:
    def __init__(self, scheme: Scheme, peaks: np.ndarray, effort: float) -> None:
        self.scheme, self.problem, self.peaks, self.effort = scheme, scheme.problem, peaks, effort
        self.rung = 0
        self.solutions: list[Trajectory] = []

    def climb(self, tol: float) -> Trajectory:
        failures = 0
        while True:
            try:
                return refine(self._next, self.problem, tol, self.scheme.order, self._affordable, most_levels=20)
            except Exhausted:
                return self._best(tol)
            except RunError as error:
                failures += 1
                if failures > CONFIRMATIONS or error.partial is None or not self._affordable(error.partial):
                    raise
                self.solutions.clear()

    def _next(self, level: int) -> Trajectory:
        spent = sum(solution.statistics["work"] for solution in self.solutions)
        run = Run(self.scheme, COARSEST / 2**self.rung, 1.25 * max(self.effort, EFFORT) - spent, known=self.peaks)
        self.rung += 1
        self.solutions.append(run.solve())
        return self.solutions[-1]

    def _affordable(self, latest: Trajectory) -> bool:
        works, limits = [solution.statistics["work"] for solution in self.solutions], self.problem.limits
        growth = max(works[-1] / works[-2], 2) if len(works) > 1 else 4
        fits = 2.5 * latest.statistics["steps"] <= limits.steps and 4 * latest.statistics["cells"] <= limits.cohorts
        return bool(fits and sum(works) + 1.1 * growth * latest.statistics["work"] <= self.effort)

    def _best(self, tol: float) -> Trajectory:
        """What there is when a run has cost far more than was foreseen."""
        if len(self.solutions) < 2:
            raise Unsuitable("its rates are too fast, or its variables too many, for a grid to follow for this long")
        best = self.solutions[-1]
        best.warnings += shortfalls(self.problem, best.error, tol)
        return best

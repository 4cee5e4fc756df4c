"""Choosing the resolution, and estimating the error that is left."""

from __future__ import annotations

import math

from deterministic.delay.brevity import briefest
from deterministic.delay.collocation import Collocation
from deterministic.delay.equations import Stalled
from deterministic.delay.renewal import Solution
from deterministic.delay.renewal_equation import Equation
from deterministic.refinement import difference, refine, shortfalls
from lifehistory.errors import RunError
from lifehistory.feedback import Feedback, refresh
from lifehistory.problem import Problem
from lifehistory.trajectory import Recorder, Trajectory

# What a budget of 1 buys: about nanoseconds of the renewal equation, or evaluations of the delay equations.
WORK, EVALUATIONS = 20e9, 2e5
FIRST_STEPS = 128  # features of the forcing too brief for this many are already among the stops
RETRIES = 4
FINEST_RTOL = 1e-11


def solve_renewal(problem: Problem, tol: float, dt: float | None, budget: float) -> Trajectory:
    equation = Equation(problem)
    if dt is not None:
        return Solution(equation, dt, 1, 16 * dt / (problem.until or dt)).solve()
    step, failed_at = (problem.until or 1.0) / FIRST_STEPS, math.inf
    for retries_left in range(RETRIES, -1, -1):
        runs: list[Solution] = []
        try:
            return _refined(equation, step, tol, budget * WORK, runs)
        except RunError:
            # A step that is too long can overshoot into a bad rate. A true failure comes at the same time again.
            if not runs or not retries_left or runs[-1].work > budget * WORK / 32:
                raise
            if abs(runs[-1].t - failed_at) <= 4 * runs[-1].step and retries_left < RETRIES - 1:
                raise
            step, failed_at = runs[-1].step / 4, runs[-1].t
    raise AssertionError("the last try returns or raises")


def _refined(equation: Equation, step: float, tol: float, work: float, runs: list[Solution]) -> Trajectory:
    problem = equation.problem

    coarsest = min(5 * math.sqrt(tol), 0.4)

    def solve_at(parts: int, coarseness: float) -> Trajectory:
        runs[:] = [Solution(equation, step, parts, coarseness, 2 * max(work, WORK))]
        return runs[0].solve()

    def affordable(trajectory: Trajectory, levels: int = 1) -> bool:
        done = trajectory.statistics
        return bool(3.3**levels * done["work"] <= work and 2**levels * done["steps"] <= problem.limits.steps)

    # The step is first brought near to what is needed, so that the history is not refined for the step's sake.
    parts, first, near = 1, solve_at(1, coarsest), False
    brief, variable = briefest(problem, equation.plan.clock_of, runs[0].run.motion)
    while not near and affordable(first, 3):
        parts *= 2
        coarse, first = first, solve_at(parts, coarsest)
        near = first.statistics["dt"] <= brief and difference(coarse, first).max(initial=0) <= 32 * tol

    def refined(level: int) -> Trajectory:
        return solve_at(parts * 2**level, coarsest / 2**level) if level else first

    trajectory = refine(refined, problem, tol, 2, affordable, 20)
    if trajectory.statistics["dt"] > brief:
        trajectory.warnings.append(
            f"A rate has a peak or trough in '{variable}' that is passed in {brief:.2g}, less than the step of "
            f"{trajectory.statistics['dt']:.2g}, so the error may be larger than estimated. Set --dt below that."
        )
    return trajectory


def solve_equations(problem: Problem, tol: float, dt: float | None, budget: float) -> Trajectory:
    """For a model without individuals. The error is the gap to a solution with 30 times the local errors."""
    try:
        rtol, spent = max(min(tol, 1e-3) / 10, 30 * FINEST_RTOL), 0
        fine = _collocated(problem, 1e-9 if dt else rtol, dt, math.inf if dt else budget * EVALUATIONS / 4)
        while dt is None:
            spent += fine.statistics["work"]
            rtol /= 30
            coarse, fine = fine, _collocated(problem, rtol, None, 2 * budget * EVALUATIONS)
            fine.error = difference(coarse, fine)
            unaffordable = spent + 3.5 * fine.statistics["work"] > budget * EVALUATIONS or rtol < 30 * FINEST_RTOL
            if fine.error.max(initial=0) <= tol or unaffordable:
                fine.warnings += shortfalls(problem, fine.error, tol)
                break
    except Stalled:
        # Fixed steps pass where a solution slides along a jump, and say what is wrong where it ends.
        return solve_renewal(problem, tol, dt, budget)
    return fine


def _collocated(problem: Problem, rtol: float, dt: float | None, evaluations: float) -> Trajectory:
    solver, recorder = Collocation(problem, rtol, dt, evaluations), Recorder(problem)
    if any(variable.rate is None for variable in problem.environment):
        # Every method must start on the same root of a balance.
        feedback, g = Feedback(problem, []), problem.scalars()
        feedback.check(refresh(feedback.plan, g, False), g)
        solver.z[: len(problem.environment)] = [g[problem.slots[one.symbol]] for one in problem.environment]
    for row in solver.rows():
        recorder.record(row)
    breakpoints = len(solver.equations.past.breaks) - 2
    return recorder.finish(steps=solver.steps, work=solver.equations.evaluations, breakpoints=breakpoints)

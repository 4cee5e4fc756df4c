"""One run, from recorded time to recorded time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ibm.counts import layout as at
from ibm.counts.cohorts import Cohorts
from ibm.counts.suitability import obstacle
from ibm.pacing import Pacer
from lifehistory.errors import ModelError, RunError, Unsuitable
from lifehistory.feedback import observe, remember
from lifehistory.problem import Problem
from lifehistory.trajectory import Recorder, Trajectory


def simulate(problem: Problem, volume: float, dt: float, seed: np.random.SeedSequence, threads: int = 1) -> Trajectory:
    """One replicate. A run is too quick to gain from `threads`."""
    check(problem)
    if problem.until / dt > problem.limits.steps:
        raise ModelError(f"A step of {dt:g} needs {problem.until / dt:,.0f} steps. {problem.limits.exceeded('steps')}")
    cohorts, recorder = Cohorts(problem, volume, dt, seed), Recorder(problem)
    try:
        for values in rows(cohorts):
            recorder.record(values)
            for p in range(len(problem.populations) if recorder.wants_distribution else 0):
                counts, lo, hi = cohorts.view(p)
                recorder.distribution(p, np.minimum(lo, hi), np.maximum(lo, hi), counts / volume)
    except RunError as error:
        error.partial = _finish(recorder, cohorts)
        raise
    return _finish(recorder, cohorts)


def check(problem: Problem) -> None:
    if reason := obstacle(problem):
        raise Unsuitable(f"ibm-counts cannot run this model: {reason}.")


def rows(cohorts: Cohorts) -> Iterator[np.ndarray]:
    """Runs on, and gives the columns at each recorded time."""
    problem, feedback = cohorts.problem, cohorts.feedback
    recorded, previous, pacer = set(problem.times.tolist()), 0.0, Pacer(problem, cohorts.dt)
    for t in problem.stops.tolist():
        for start, stop, steps in pacer.stretches(previous, t, feedback.plan, cohorts.g):
            cohorts.march(start, stop, steps)
        cohorts.arrive(previous := t)
        values = np.empty(len(problem.columns))
        feedback.check(observe(feedback.plan, cohorts.g, values), cohorts.g)
        if problem.lags:
            remember(feedback.plan, cohorts.g)
        if t in recorded:
            yield values


def _finish(recorder: Recorder, cohorts: Cohorts) -> Trajectory:
    """`agent_steps` counts a cohort as one. `work` counts half steps and merging too."""
    fields = {"steps": at.STEPS, "agent_steps": at.COHORT_STEPS, "events": at.EVENTS, "peak": at.PEAK, "work": at.WORK}
    names = [population.name for population in cohorts.problem.populations]
    return recorder.finish(
        **{name: float(cohorts.own[field]) for name, field in fields.items()},
        extinct_at=dict(zip(names, cohorts.plan.sums[:, at.EMPTY_SINCE].tolist(), strict=True)),
    )

"""One replicate, from start to end."""

from __future__ import annotations

import numpy as np

from ibm.individuals.run import Run
from lifehistory.errors import RunError, Unsuitable
from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory


def obstacle(problem: Problem) -> str | None:
    return None if problem.populations else "the model has no individuals"


def check(problem: Problem) -> None:
    if reason := obstacle(problem):
        raise Unsuitable(f"The method ibm cannot solve this model: {reason}.")


def simulate(problem: Problem, volume: float, dt: float, seed: np.random.SeedSequence, threads: int = 1) -> Trajectory:
    """The result does not depend on `threads`."""
    check(problem)
    run = Run(problem, volume, dt, seed, threads)
    try:
        while not run.finished:
            run.record_row(run.advance())
    except RunError as error:
        error.partial = run.trajectory()
        raise
    return run.trajectory()

"""Small models for the finite volumes, and runs at one resolution."""

import numpy as np

from deterministic import pde
from deterministic.pde.run import Run
from deterministic.pde.scheme import Scheme
from lifehistory.problem import Problem
from lifehistory.trajectory import largest
from tests.support import model_from

ONE = "initial = [{ density = 1 }]\n"
STREAM = "inflow = 1\n"


def problem(population, until, every, more="", **outputs):
    named = "\n".join(f"{name} = '{expr}'" for name, expr in outputs.items())
    return Problem(model_from(f"{more}\n[population.p]\n{population}\n[outputs]\n{named}"), until, every)


def coarse(task):
    """The run, on a grid far too coarse for accuracy to explain what is conserved."""
    run = Run(Scheme(task), 0.2)
    return run, run.solve()


def assert_solves(task, right, tol=1e-3):
    """The only column meets the tolerance without a warning, and so does the truth, within the usual factor."""
    result = pde.solve(task, tol)
    assert not result.warnings
    wanted = np.asarray(right(result.times), dtype=float)[:, None]
    np.testing.assert_allclose(result.values[:, -1:], wanted, rtol=0, atol=2 * tol * largest(wanted)[0])

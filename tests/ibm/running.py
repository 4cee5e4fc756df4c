"""Short ways to run individuals on a model given as text."""

import numpy as np

from ibm.individuals import simulate
from lifehistory.problem import Problem
from tests.support import model_from

ONE = "initial = [{ density = 1 }]\n"


def posed(population, until, every=None, more="", limits=None, **outputs):
    named = "\n".join(f"{name} = '{formula}'" for name, formula in (outputs or {"n": "total(1)"}).items())
    model = model_from(f"{more}\n[population.p]\n{population}\n[outputs]\n{named}")
    return Problem(model, until, every or until, limits=limits)


def once(problem, volume, dt, seed=1, threads=1):
    return simulate(problem, volume, dt, np.random.SeedSequence(seed), threads)


def replicates(problem, volume, dt, count):
    return [once(problem, volume, dt, seed) for seed in range(count)]

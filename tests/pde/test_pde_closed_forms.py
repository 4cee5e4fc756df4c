"""The finite volumes against solutions that are known."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

from deterministic import pde
from lifehistory.problem import Problem
from tests.pde.support import ONE, STREAM, assert_solves, problem
from tests.support import model_from

GROWS = "states.x = { birth = 0, rate = 1 }\n"


def death(rate):
    return f"events.death = {{ rate = '{rate}', dies = true }}\n"


def stream(share, *kinks):
    """The total under a unit inflow, from one individual's expected part in it at each age."""
    return lambda times: [quad(share, 0, t, points=[x for x in kinks if x < t] or None)[0] for t in times]


def passed(t, barrier=1.0, drift=0.5, noise=0.6):
    """The inverse Gaussian law of a first passage."""
    deviation = noise * np.sqrt(np.maximum(t, 1e-12))
    mirrored = math.exp(2 * barrier * drift / noise**2) * ndtr((-barrier - drift * t) / deviation)
    return ndtr((drift * t - barrier) / deviation) + mirrored


def window(t):
    return np.minimum(t, 5) + np.maximum(t - 5, 0) / math.e


NOISY = "states.x = { birth = 0, rate = 0.5, noise = 0.6 }\n"
CASES = {
    "first passage": (ONE + NOISY + "events.out = { when = 'x >= 1', dies = true }", "tally(out)", 4, passed),
    "a barrier between stages": (
        STREAM + NOISY + "stages = ['a', 'b']\nevents.up = { in = 'a', when = 'x >= 1', to = 'b' }",
        "total(b)", 4, stream(passed),
    ),
    "noise in proportion to size": (
        ONE + "states.x = { birth = 1, rate = '0.1 * x', noise = '0.4 * x' }",
        "total(x^2)", 4, lambda t: np.exp(0.36 * t),
    ),
    "killed Brownian motion": (
        ONE + "states.x = { birth = 0, noise = 1 }\n" + death("x^2 / 2"), "total(1)", 3, lambda t: np.cosh(t) ** -0.5,
    ),
    "noise with age": (
        STREAM + "states.x = { birth = 0, rate = 1, noise = 0.5 }\n" + death("0.3 * age"),
        "total(x^2)", 2, stream(lambda a: (a * a + a / 4) * math.exp(-0.15 * a * a)),
    ),
    "a random trait": (
        STREAM + "states.x = { birth = 0, rate = 'g' }\nstates.g = { birth = 'lognormal(0, 0.5)' }",
        "total(x)", 2, lambda t: math.exp(0.125) * t**2 / 2,
    ),
    "a counter": (
        ONE + "states.k = { birth = 0 }\nevents.hit = { rate = 2, set.k = 'k + 1' }",
        "total(k == 3)", 4, lambda t: np.exp(-2 * t) * (2 * t) ** 3 / 6,
    ),
    "sizes over ten decades": (
        STREAM + "states.x = { birth = 1e-9, rate = '2 * x' }\n" + death("0.3 * (1e-7 < x < 1e-5)"),
        "total(1)", 12, stream(lambda a: math.exp(-0.3 * np.clip(a - math.log(10), 0, math.log(10))), 2.3, 4.6),
    ),
    "a threshold that is passed again and again": (
        STREAM + GROWS + "events.again = { when = 'sin(3 * x) > 0.5', offspring = 0 }",
        "tally(again)", 5, lambda t: sum(np.maximum(t - (1 + 12 * k) * math.pi / 18, 0) for k in range(3)),
    ),
    "a threshold that moves": (
        STREAM + GROWS + "events.out = { when = 'x > 3 - t', dies = true }",
        "tally(out)", 4, lambda t: t - np.maximum(np.minimum(t, 3 - t), 0),
    ),
    "a window written as a square": (
        ONE + GROWS + death("50 * ((x - 5)^2 < 1e-4)"), "total(1)", 9, lambda t: np.exp(-1.0 * (t > 5)),
    ),
    "a stream through a narrow bump": (
        STREAM + GROWS + death("exp(-((x - 5) / 0.01)^2) / 0.01 / sqrt(pi)"), "total(1)", 9, window,
    ),
    "growth that stops at a size": (
        STREAM + "states.x = { birth = 0, rate = 'x < 1' }", "total(x >= 1)", 4, lambda t: np.maximum(t - 1, 0),
    ),
    "growth that points at a threshold from both sides": (
        STREAM + "states.x = { birth = 0, rate = 'where(x < 1, 1, -2)' }",
        "total(x)", 4, stream(lambda a: min(a, 1), 1),
    ),
    "the larger eat the smaller": (
        "initial = [{ density = 1, spread = { x = [0, 1] } }]\n" + GROWS + death("others(other.x > x)"),
        "total(1)", 4, lambda t: 2 / (2 + t),
    ),
    "a cohort's event reads the total from before it": (
        ONE + "events.spawn = { when = 'age >= 0.77', offspring = '3 / (1 + total(1))', dies = true }",
        "total(1)", 2, lambda t: np.array([1, 1.5, 1.8])[(t / 0.77).astype(int)],
    ),
    "events at one instant read the totals in turn": (
        ONE + "stages = ['a', 'b']\nevents.up = { in = 'a', when = 'age >= 0.77', to = 'b' }\n"
        "events.spawn = { in = 'b', when = 'age > 0', offspring = '1 + total(b)', dies = true }",
        "total(1)", 2, lambda t: np.array([1, 2, 6])[(t / 0.77).astype(int)],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_closed_form(name):
    population, output, until, right = CASES[name]
    assert_solves(problem(population, until, until / 4, n=output), right, 3e-3 if name == "noise with age" else 1e-3)


def test_the_renewal_solution():
    """From one newborn cohort, with fecundity b after age 1 and no deaths, N(t) is the sum of b^k (t - k)^k / k!."""
    task = problem(ONE + "events.birth = { rate = '2 * (age > 1)', offspring = 1 }", 5, 0.25, n="total(1)")
    assert_solves(task, lambda t: sum((2 * np.maximum(t - k, 0)) ** k / math.factorial(k) for k in range(6)), 1e-4)


def test_the_stationary_length_distribution():
    """With growth k (1 - x) and mortality m, those shorter than x number (1 - (1 - x)^(m / k)) / m."""
    task = problem(STREAM + "states.x = { birth = 0, rate = '0.5 * (1 - x)' }\n" + death(0.8), 20, 20, n="total(x)")
    lengths = pde.solve(task, 1e-4).distributions["p", "x"]
    x = np.linspace(0, 1, 21)
    np.testing.assert_allclose(lengths.cumulative(1, x), (1 - (1 - x) ** 1.6) / 0.8, atol=1e-3)


def test_cannibals_gain_what_their_victims_lose():
    life = """
    initial = [{ density = 1, spread = { x = [0.1, 2] } }]
    states.x = { rate = 'others(other.x * (other.x < x / 2))' }
    events.eaten = { rate = 'others(x < other.x / 2)', dies = true }"""
    result = pde.solve(problem(life, 2, 0.5, mass="total(x)", eaten="tally(eaten, x)"), 1e-3)
    assert result["eaten"][-1] > 0.1 * result["mass"][0]
    np.testing.assert_allclose(result["mass"], result["mass"][0], rtol=1e-3)


def test_one_population_feeds_on_another():
    text = """
    [population.prey]
    initial = [{ density = 1 }]
    events.eaten = { rate = "total(x, hunter)", dies = true }
    [population.hunter]
    inflow = 1
    states.x = { birth = 0, rate = 1 }
    [outputs]
    n = "total(1, prey)"
    """
    assert_solves(Problem(model_from(text), 3, 0.5), lambda t: np.exp(-(t**3) / 6))

"""Solutions that are known exactly, and what the train must conserve."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf
from scipy.stats import poisson

from deterministic import ebt
from lifehistory.model import Model
from lifehistory.problem import Problem
from tests.support import bundled, model_from

TOL = 1e-3
ONE, STREAM = "initial = [{ density = 1 }]\n", "inflow = 1\n"
CLOCK = "[environment]\nclock = { initial = 0, rate = 1 }\n"
E = math.exp(-1)


def solved(population, output="total(1)", more="", until=10, every=1, **options):
    model = model_from(f"{more}\n[population.p]\n{population}\n[outputs]\nn = '{output}'")
    return ebt.solve(Problem(model, until, every), **options)


def death(rate):
    return f"events.death = {{ rate = '{rate}', dies = true }}\n"


def grows(rate, birth=0):
    return f"states.x = {{ birth = '{birth}', rate = '{rate}' }}\n"


def bump(variable, centre=5.3):
    return f"exp(-(({variable} - {centre}) / 1e-5)^2) / 1e-5 / sqrt(pi)"


def integral(function, t):
    return np.array([quad(function, 0, end)[0] for end in t])


def test_the_renewal_equation():
    """Births at rate b from age 1: generation k has (b (t - k))^k / k! members, before mortality."""
    births = "events.birth = { rate = '1.5 * (age > 1)', offspring = 1 }"
    solution = solved(ONE + death(0.3) + births, until=6, every=0.5, tol=1e-6)
    t = solution.times
    right = np.exp(-0.3 * t) * sum((1.5 * np.maximum(t - k, 0)) ** k / math.factorial(k) for k in range(7))
    np.testing.assert_allclose(solution["n"], right, atol=3e-6 * right.max())


def test_pulses_give_the_leslie_matrix():
    population = f"""{ONE}
    events.spawn = {{ every = 1, offspring = "interp(age, [1, 2, 3], [0, 2, 5])" }}
    events.die = {{ every = 1, probability = "interp(age, [1, 2, 3], [0.5, 0.2, 1])", dies = true }}"""
    leslie = np.array([[0, 2, 5], [0.5, 0, 0], [0, 0.8, 0]])
    right = [np.linalg.matrix_power(leslie, year)[:, 0].sum() for year in range(21)]
    np.testing.assert_allclose(solved(population, until=20)["n"], right, rtol=1e-12)


def test_the_implicit_solution_of_the_fishery():
    """With u = (N / K)^gamma, u' = gamma u (a - b u) / (1 + beta u), which integrates by partial fractions."""
    r, capacity, beta, gamma, effort = 3, 100, 0.2, 5, 0.5
    model = bundled("food_limited_fishery").with_parameters(alpha_r=0, alpha_K=0, quota=0)
    solution = ebt.solve(Problem(model, until=0.6, every=0.05), 1e-8)
    u, a, b = (solution["biomass"] / capacity) ** gamma, r - effort, r + effort * beta
    clock = (np.log(u) / a - (beta / b + 1 / a) * np.log(a - b * u)) / gamma
    np.testing.assert_allclose(clock - clock[0], solution.times, atol=1e-6)
    assert solution.statistics["cohorts"] == 1  # it has no structure, so it is one ODE


def test_individuals_are_conserved_through_exits():
    model = bundled("larval_season").with_outputs({"dead": "tally(death)"})
    solution = ebt.solve(Problem(model), dt=1)
    accounted = sum(solution[name] for name in ("passive", "exited", "starved", "dead"))
    # The midpoint rule integrates the season's sin^2 exactly.
    np.testing.assert_allclose(accounted[solution.times >= 60], 40 * 60 / 2, rtol=1e-10)


def test_fission_conserves_mass():
    fission = "events.split = { rate = 'x', offspring = 2, newborn = { x = 'x / 2' }, dies = true }"
    founders = "initial = [{ density = 1, spread = { x = [1, 2] } }]\nstates.x = {}\n"
    np.testing.assert_allclose(solved(founders + fission, "total(x)", until=3, tol=TOL)["n"], 1.5, rtol=3 * TOL)
    assert solved(founders + fission, until=3)["n"][-1] == pytest.approx(1 + 1.5 * 3, rel=3 * TOL)


def test_cannibals_gain_what_their_victims_lose():
    population = f"""initial = [{{ density = 1, spread = {{ x = [1, 4] }} }}]
    states.x = {{ rate = "others(0.2 * other.x * (x > 1.5 * other.x))" }}
    {death("others(0.2 * (other.x > 1.5 * x))")}"""
    np.testing.assert_allclose(solved(population, "total(x)", until=3, tol=TOL)["n"], 7.5, rtol=3 * TOL)
    assert solved(population, until=3)["n"][-1] < 2.5


SWITCHES = "stages = ['a', 'b']\nevents.up = { rate = 500, in = 'a', to = 'b' }\n"
SWITCHES += "events.down = { rate = 500, in = 'b', to = 'a' }\n"
HARD = {
    "a bump in age": (lambda t: np.minimum(t, 5.3) + E * np.maximum(t - 5.3, 0), STREAM + death(bump("age"))),
    "a bump in size": (lambda t: E ** ((t > 5.2) / 0.6), ONE + grows("1 - x / 10") + death(bump("x", 4))),
    "a bump in a total": (lambda t: 1.0 * (t > 5.3), STREAM, f"total({bump('age')})"),
    "a bump in the environment": (lambda t: E ** (t > 5.3), ONE + death(bump("clock")), "total(1)", CLOCK),
    "a bump that feeds the environment": (
        lambda t: 1.0 * (t > 5.3), ONE, "y", CLOCK + f"y = {{ initial = 0, rate = '{bump('clock')}' }}"
    ),
    "windows that the environment keeps opening": (
        lambda t: np.exp(-t / 10), ONE + death("100 * (0.05 < mod(clock, 0.1) < 0.0501)"), "total(1)", CLOCK
    ),
    "a brief trigger in the environment": (
        lambda t: 1.0 * (t < 5.3), ONE + "events.out = { when = 'abs(clock - 5.3) < 0.001', dies = true }",
        "total(1)", CLOCK,
    ),
    "a trigger that its own effect undoes": (
        lambda t: t % 0.77, STREAM + "events.crash = { when = 'total(1) > 0.77', dies = true }"
    ),
    "a threshold that moves": (
        lambda t: np.minimum(t, 3 + 0.5 * np.sin(t)),
        STREAM + "events.out = { when = 'age > 3 + 0.5 * sin(clock)', dies = true }", "total(1)", CLOCK,
    ),
    "a threshold that resets": (
        lambda t: np.floor(t / 0.7) * 0.245 + (t % 0.7) ** 2 / 2,
        STREAM + grows(1) + "events.moult = { when = 'x >= 0.7', set = { x = 0 } }", "total(x)",
    ),
    "newborns who live for an instant": (lambda t: 1.0 * (t > 0), "inflow = 1e6\n" + death("1e6")),
    "a fast state": (lambda t: t * (2 + np.sin(t)), STREAM + grows("1e6 * (2 + sin(t) - x)"), "total(x)"),
    "a fast state that is not linear": (
        lambda t: np.sqrt(4 + np.sin(t)), ONE + grows("1e4 * (4 + sin(t) - x^2)", 2), "total(x)"
    ),
    "growth with an infinite slope at birth": (
        lambda t: 1.0 * (t > 0), ONE + grows("1 - sqrt(x)"), "total(x > 0.1)"
    ),
    "growth towards a threshold from both sides": (
        lambda t: np.where(t < 2, t * t / 2, 2 * t - 2), STREAM + grows("where(x < 2, 1, -1)"), "total(x)"
    ),
    "time shared between the sides of a threshold": (
        lambda t: np.exp(-np.maximum(t - 2, 0) / 4), ONE + grows("where(x < 2, 1, -3)") + death("x >= 2")
    ),
    "a harvest that holds the stock at its trigger": (
        lambda t: np.minimum(t, 2.5), STREAM + death("2 * (total(1) > 2.5)")
    ),
    "equals that grow together do not eat each other": (
        np.ones_like, ONE + grows("1 - x^2 / 9") + death("others(other.x > x) + others(other.x < x)")
    ),
    "a large counter stays whole": (
        lambda t: poisson.pmf(35, 4 * t),
        ONE + "states.k = { birth = 0 }\nevents.hit = { rate = 4, set = { k = 'k + 1' } }", "total(k == 35)",
    ),
    "fast moves between stages": (lambda t: np.exp(-0.2 * t), ONE + SWITCHES + death("0.4 * b")),
    "a hazard that is infinite at birth": (
        lambda t: integral(lambda age: math.exp(-math.sqrt(age)), t), STREAM + death("0.5 / sqrt(age)")
    ),
    "random sizes at birth": (
        lambda t: integral(lambda age: (1 + erf((age - 3) / 2**0.5)) / 2, t),
        STREAM + grows(1, "normal(0, 1)"), "total(x > 3)",
    ),
}  # fmt: skip


LONG = {"a large counter stays whole"}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in HARD])
def test_hard_cases(name):
    right, *model = HARD[name]
    solution = solved(*model, tol=TOL)
    values = right(solution.times)
    assert not solution.warnings
    np.testing.assert_allclose(solution["n"], values, rtol=0, atol=3 * TOL * values.max())


@pytest.mark.slow
def test_three_variables_that_spread_independently():
    """Each of two counts of Poisson jumps has mean and variance equal to the age."""
    population = "".join(
        f"states.{x} = {{ birth = 0 }}\nevents.{x} = {{ rate = 1, set = {{ {x} = '{x} + 1' }} }}\n" for x in "xy"
    )
    solution = solved(STREAM + population, "total(x * y + age)", until=4, tol=3 * TOL)
    right = solution.times**3 / 3 + solution.times**2 / 2
    assert not solution.warnings
    np.testing.assert_allclose(solution["n"], right, atol=9 * TOL * right.max())


def test_a_survey_of_many_rows_is_right_and_takes_few_steps():
    lengths = np.random.default_rng(1).uniform(1, 5, 800).round(4)
    text = f"""format = 1
    [population.p]
    initial = [{{ file = "survey.csv", columns = {{ x = "length" }}, volume = 800 }}]
    {grows(1)}{death("x > 5")}"""
    model = Model.from_toml(text, {"survey.csv": "\n".join(["length", *map(str, lengths)]).encode()})
    solution = ebt.solve(Problem(model, until=5, every=1), TOL)
    right = np.exp(-np.maximum(solution.times[:, None] + lengths - 5, 0)).mean(axis=1)
    np.testing.assert_allclose(solution["p"], right, atol=3 * TOL)
    assert solution.statistics["steps"] < len(lengths)


def test_the_distribution_is_recorded():
    """Constant mortality gives an exponential age distribution, and here size is twice the age."""
    solution = solved(STREAM + grows(2) + death("0.5 * (x > -1)"), tol=1e-4)
    ages = np.linspace(0, 10, 21)
    for variable, scale in [("age", 1), ("x", 2)]:
        below = solution.distributions["p", variable].cumulative(-1, scale * ages)
        np.testing.assert_allclose(below, 2 * (1 - np.exp(-ages / 2)), atol=0.01)

"""The bias of the time step, and the choice of the step."""

import math

import numpy as np
import pytest

from ibm.individuals import choose_step
from lifehistory.problem import Problem
from tests.ibm.running import ONE, once, posed
from tests.support import bundled, expected

FEEDBACK = {
    "a total": ("states.x = { birth = 0.1, rate = 'x * (2 - total(x))' }", ""),
    "the environment": (
        "states.x = { birth = 0.1, rate = 'R * x' }",
        "[environment]\nR = { initial = 1, rate = '1 + sin(t) - R * (1 + total(x))' }",
    ),
    "a balance that cannot be factored": (
        "states.x = { birth = 0.1, rate = 'R * x' }",
        "[environment]\nR = { initial = 1, balance = '1 - R - total(x * R / (x + R))' }",
    ),
    "a stiff environment": (
        "states.x = { birth = 0.1, rate = 'R * x' }",
        "[environment]\nR = { initial = 1, rate = '1e6 * (1 - R - R * total(x))' }",
    ),
    "a lag": ("states.x = { birth = 0.1, rate = 'x * (1 - lag(total(x), 0.5, 0.1))' }", ""),
    "equals in a window": ("states.x = { birth = 0.1, rate = 'x - 0.5 * x * others(other.x * (other.x <= x))' }", ""),
    "a threshold that a cohort meets": (
        "stages = ['a', 'b']\nstates.x = { birth = 0.1, rate = '(1 + total(b)) * (2 - x)' }\n"
        "events.up = { in = 'a', when = 'x > 1.3', to = 'b' }",
        "",
    ),
    "a switch in the environment": (
        "states.x = { birth = 0.1, rate = '(R > 0.7) * (2 - x)' }",
        "[environment]\nR = { initial = 0, rate = '1 - R' }",
    ),
}


def order(values, steps):
    """The slope of the change at each halving against the step."""
    gaps = np.abs(np.diff(values, axis=0)).max(axis=1)
    return np.polyfit(np.log(steps[:-1]), np.log(gaps), 1)[0]


@pytest.mark.parametrize("name", FEEDBACK)
def test_growth_under_feedback_is_second_order(name):
    text, more = FEEDBACK[name]
    problem, steps = posed(ONE + text, 4, 0.125, more, n="total(x)"), 0.125 / 2.0 ** np.arange(1, 6)
    assert order([once(problem, 100, dt)["n"] for dt in steps], steps) == pytest.approx(2, abs=0.25)


def test_births_deaths_and_exits_are_second_order():
    """Runs with one seed are coupled, so the bias stands out from the noise."""
    text = """initial = [{ density = 0.2, spread = { age = [0, 1] } }]
    states.x = { birth = 0, rate = "2 - total(1)" }
    events.birth = { rate = "3 * (age > 0.2)", offspring = 1 }
    events.death = { rate = "2 * total(1)^2 + age / 4", dies = true }
    events.exit = { when = "x >= 2", dies = true }"""
    problem, steps = posed(text, 2, 0.25), 0.25 / 2.0 ** np.arange(4)
    assert order([once(problem, 4e5, dt)["n"] for dt in steps], steps) == pytest.approx(2, abs=0.3)


def test_the_chosen_step_meets_the_tolerance_and_its_error_is_honest():
    problem = posed(ONE + FEEDBACK["a total"][0], 4, 1, n="total(x)")
    right, steps = 2 / (1 + 19 * np.exp(-2 * problem.times)), []
    for tol in (1e-3, 1e-5):
        choice = choose_step(problem, tol, 100)
        error = np.abs(once(problem, 100, choice.dt)["n"] - right).max() / right.max()
        assert choice.error[0] / 3 < error <= choice.error[0] <= tol
        steps.append(choice.dt)
    assert steps[0] == choose_step(problem, 1e-3, 1e6).dt > 5 * steps[1]


def test_a_tolerance_out_of_reach_gives_a_warning():
    problem = posed(ONE + FEEDBACK["a total"][0], 4, 1, limits={"steps": 1000}, n="total(x)")
    choice = choose_step(problem, 1e-8, 100)
    assert choice.error[0] > 1e-8
    assert "'n'" in choice.warnings[0]


def test_pilots_that_cannot_reach_the_end_say_so():
    choice = choose_step(posed(ONE + "events.birth = { rate = 1, offspring = 1 }", 30, 1), 1e-2, 1)
    assert "measured only up to t = 7" in choice.warnings[-1]  # 300 founders pass 400,000 at t = 7.2


VOLUMES = {
    "daphnia": 1000,
    "larval_season": 200,
    "larval_simplified": 500,
    "size_cannibalism": 10_000,
    "egg_cannibalism": 200,
    "chinook_food": 100,
    "cell_fission": 5000,
    "food_limited_fishery": 300,
    "noisy_growth": 3000,
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "volume"), VOLUMES.items())
def test_the_papers_models(name, volume):
    problem, right, count = Problem(bundled(name)), expected(name), 16
    dt = choose_step(problem, 1e-3, volume).dt
    runs = [once(problem, volume, dt, seed) for seed in range(count)]
    for column in right.keys() - {"t"}:
        values = np.array([run[column] for run in runs])
        noise = 6 * values.std(axis=0, ddof=1) / math.sqrt(count)
        allowed = 2e-3 * np.abs(right[column]).max() + noise
        assert np.all(np.abs(values.mean(axis=0) - right[column]) <= allowed), column

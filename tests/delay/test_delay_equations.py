"""Models that are written directly as delay equations, against closed forms."""

import math

import numpy as np
import pytest

from deterministic import delay
from lifehistory.errors import RunError
from lifehistory.problem import Problem
from tests.support import bundled, expected, model_from


def solved(rate, initial=1, until=4, every=0.5, more="", **settings):
    text = f"[environment]\ny = {{ initial = {initial}, rate = '{rate}' }}\n{more}"
    return delay.solve(Problem(model_from(text), until, every), **({"tol": 1e-7} | settings))


def by_steps(t, delay):
    """y' = -y(t - delay), with y = 1 before the start."""
    return sum((-1) ** k * np.maximum(t - (k - 1) * delay, 0) ** k / math.factorial(k) for k in range(40))


def test_a_constant_delay():
    run = solved("-lag(y, 0.7, 1)")
    np.testing.assert_allclose(run["y"], by_steps(run.times, 0.7), atol=1e-7)


def test_a_jump_at_the_start_comes_back():
    run = solved("-lag(y, 0.7, 0)")
    np.testing.assert_allclose(run["y"], by_steps(run.times - 0.7, 0.7), atol=1e-7)


@pytest.mark.parametrize("length", ["0", "1e-9"])
def test_a_delay_of_nothing_gives_the_ode(length):
    run = solved(f"-lag(y, {length}, 1)")
    np.testing.assert_allclose(run["y"], np.exp(-run.times), atol=1e-7)
    assert run.statistics["steps"] < 2000


def test_a_delay_that_vanishes_at_the_start():
    run = solved("lag(y, t / 2, 1)", until=2)
    right = sum(run.times**n / math.factorial(n) / 2 ** (n * (n - 1) / 2) for n in range(20))
    np.testing.assert_allclose(run["y"], right, rtol=1e-7)


def test_a_delay_that_depends_on_the_state():
    """Neves's equation y' = y(t) y(log y) / t from y = 1 at t = 1, whose breakpoints are at e and e²."""
    run = solved("y * lag(y, t + 1 - log(y), 1) / (t + 1)", until=6, every=0.25)
    t = run.times + 1
    np.testing.assert_allclose(run["y"], np.where(t < math.e, t, np.exp(t / math.e)), rtol=3e-7)
    assert run.statistics["breakpoints"] >= 2


def test_a_stiff_equation_takes_few_steps():
    run = solved("1e8 * (sin(t) - y) + cos(t) + lag(y, 1, sin(t)) - sin(t - 1)", initial=0, tol=1e-5)
    np.testing.assert_allclose(run["y"], np.sin(run.times), atol=1e-5)
    assert run.statistics["steps"] < 2000


def test_a_balance_with_a_delay():
    run = solved("-z", more="z = { initial = 1, balance = 'z**3 - lag(y, 0.7, 1)**3' }", until=1, every=0.25)
    np.testing.assert_allclose(run["y"], by_steps(run.times, 0.7), atol=1e-6)


def test_a_brief_window_that_the_state_opens():
    run = solved("-50 * y * (5 < clock < 5.02)", more="clock = { initial = 0, rate = 1 }", until=10, every=10)
    assert run["y"][-1] == pytest.approx(math.exp(-1), rel=1e-5)


def test_sliding_along_a_jump():
    run = solved("where(y > 0, -1, 1)", tol=1e-3)
    np.testing.assert_allclose(run["y"], np.maximum(1 - run.times, 0), atol=3e-3)


def test_fourth_order_or_better_at_a_fixed_step():
    """The stored past is a cubic, so the order lies between its 4 and the collocation's 5."""
    steps = np.array([0.5, 0.25, 0.125])
    runs = [solved("-lag(y, pi / 2, cos(t))", until=8, every=1, dt=step) for step in steps]
    found = [np.abs(run["y"] - np.cos(run.times)).max() for run in runs]
    assert 3.7 <= np.polyfit(np.log(steps), np.log(found), 1)[0] <= 5.3


def test_the_larval_equations():
    run, right = delay.solve(Problem(bundled("larval_dde")), tol=1e-6), expected("larval_dde")
    np.testing.assert_allclose(run["passive"], right["passive"], atol=3e-6 * right["passive"].max())


@pytest.mark.parametrize(("rate", "words"), [("-lag(y, 1 - t, 1)", "negative"), ("y**2", "environment")])
def test_a_failure_says_why_and_keeps_the_rows_so_far(rate, words):
    with pytest.raises(RunError, match=words) as caught:
        solved(rate, until=2, every=0.25, tol=1e-3)
    assert len(caught.value.partial.times) >= 4

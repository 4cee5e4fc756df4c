"""The textbook train, with its boundary cohort."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from deterministic import ebt
from lifehistory.errors import RunError, Unsuitable
from lifehistory.problem import Problem
from tests.support import bundled, expected, model_from

SMOOTH = """
[population.p]
inflow = 2
states.x = { birth = 1, rate = "3 - x^2 / 4" }
events.death = { rate = "0.1 * x^2", dies = true }
[outputs]
number = "total(1)"
size = "total(x)"
"""


def test_the_first_cycle_follows_the_equations_for_n0_and_b0():
    solution = ebt.solve(Problem(model_from(SMOOTH), until=0.05, every=0.05), dt=0.05, scheme="boundary")
    g, dg, d, dd = 2.75, -0.5, 0.1, 0.2  # the rates and their slopes at birth

    def slopes(t, y):
        return [2 - d * y[0] - dd * y[1], g * y[0] + (dg - d) * y[1]]

    n0, b0 = solve_ivp(slopes, (0, 0.05), [0, 0], rtol=1e-12, atol=1e-14).y[:, -1]
    # One Runge-Kutta step errs by about h^4 of the value.
    np.testing.assert_allclose(solution.values[-1], [n0, n0 + b0], rtol=0.05**4)


def test_it_is_second_order_without_thresholds():
    problem, steps = Problem(model_from(SMOOTH), until=4, every=1), 0.125 / 2.0 ** np.arange(3)
    right = ebt.solve(problem, 1e-7).values
    errors = [np.abs(ebt.solve(problem, dt=dt, scheme="boundary").values - right).max() for dt in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(("name", "until", "tol"), [("daphnia", 20, 0.02), ("chinook_food", 2, 1e-3)])
def test_it_meets_a_tolerance(name, until, tol):
    solution = ebt.solve(Problem(bundled(name), until), tol, scheme="boundary")
    assert solution.statistics["scheme"] == "boundary"
    assert not solution.warnings
    right = expected(name)["number"][: len(solution.times)]
    np.testing.assert_allclose(solution["number"], right, atol=3 * tol * right.max())


def test_a_threshold_makes_it_less_accurate_than_intervals():
    problem, right = Problem(bundled("larval_season")), expected("larval_season")["passive"]
    points, intervals = (ebt.solve(problem, dt=0.125, scheme=scheme)["passive"] for scheme in ("boundary", "interval"))
    one_cohort = 40 * 0.125  # at the peak of the season: an exit is late by at most one cycle
    assert one_cohort > np.abs(points - right).max() > np.abs(intervals - right).max()


@pytest.mark.parametrize(("name", "reason"), [("cell_fission", "not all alike"), ("aldenberg", "at random times")])
def test_it_refuses_arrivals_away_from_the_boundary(name, reason):
    with pytest.raises(Unsuitable, match=reason):
        ebt.solve(Problem(bundled(name)), scheme="boundary")


@pytest.mark.parametrize("rate", ["2 - x", "sqrt(2 - x)"])
def test_a_bad_rate_stops_it_and_is_named(rate):
    model = model_from(SMOOTH.replace("0.1 * x^2", rate))
    with pytest.raises(RunError, match=r"events\.death\.rate .* x = 2"):
        ebt.solve(Problem(model, until=4), dt=0.04, scheme="boundary")

"""The order of the train, and whether its error is what it says."""

import numpy as np
import pytest

from deterministic import ebt
from deterministic.ebt.extrapolation import best_of
from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory
from tests.support import bundled, expected

QUICK = ["daphnia", "larval_season", "larval_simplified", "egg_cannibalism", "chinook_food", "food_limited_fishery"]
QUICK += ["larval_dde", "size_cannibalism", "cell_fission"]


def true_errors(name, solution):
    """For each column that has a reference."""
    right = expected(name)
    return {
        column: np.abs(solution[column] - values[: len(solution.times)]).max() / np.abs(values).max()
        for column, values in right.items()
        if column != "t"
    }


def fitted_order(name, steps, until=None, **options):
    problem = Problem(bundled(name), until=until)
    errors = [max(true_errors(name, ebt.solve(problem, dt=dt, **options)).values()) for dt in steps]
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(
    ("name", "coarsest"),
    [
        ("daphnia", 0.25),  # a threshold in a rate, crossed both ways
        ("larval_season", 0.25),  # two competing exits
        ("larval_simplified", 0.5),  # an exit and a lag
        ("egg_cannibalism", 0.125),  # a threshold in a total
        ("chinook_food", 1 / 128),  # points and pulses
    ],
)
def test_second_order_through_thresholds(name, coarsest):
    assert fitted_order(name, coarsest / 2.0 ** np.arange(4)) > 2 - 0.3


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        *((name, 1e-3) for name in QUICK),
        *(pytest.param(name, 1e-4, marks=pytest.mark.slow) for name in [*QUICK, "larval_life_cycle"]),
    ],
)
def test_the_error_is_about_what_is_claimed(name, tol):
    solution = ebt.solve(Problem(bundled(name)), tol)
    assert not solution.warnings
    assert solution.error.max() <= tol
    # An estimate from the gaps between runs is right to a small factor, not a bound.
    assert max(true_errors(name, solution).values()) <= 2 * solution.error.max()


def test_a_tolerance_out_of_reach_is_reported_with_the_error_reached():
    solution = ebt.solve(Problem(bundled("daphnia")), 1e-9, budget=0.01)
    assert any("'number' reached an error of about" in warning for warning in solution.warnings)
    assert true_errors("daphnia", solution)["number"] <= 2 * solution.error[solution.columns.index("number")]


def test_a_fixed_step_has_no_estimate_and_repeats():
    first, second = (ebt.solve(Problem(bundled("larval_season")), dt=0.5) for _ in range(2))
    assert first.error is None
    assert first.values.tolist() == second.values.tolist()


def test_work_is_linear_in_the_length_of_the_run():
    short, long = (ebt.solve(Problem(bundled("daphnia"), until=days), dt=0.25).statistics for days in (300, 3000))
    assert long["work"] < 12 * short["work"]
    assert long["cohorts"] < 2 * short["cohorts"]


def runs_with(errors):
    return [Trajectory(np.zeros(1), ("n",), np.array([[1 + error]])) for error in errors]


def test_clean_convergence_is_extrapolated():
    best = best_of(runs_with([0.16, 0.04, 0.01]), 2)
    assert best.values[0, 0] == pytest.approx(1)
    assert 0 < best.error[0] < 0.01


@pytest.mark.parametrize("errors", [[0.04, 0.02, 0.01], [0.08, 0.04, 0.02, 0.01], [0.002, 0.004, 0.009, 0.0091]])
def test_slow_or_stalled_convergence_is_not_taken_for_accuracy(errors):
    best = best_of(runs_with(errors), 2)
    assert abs(best.values[0, 0] - 1) <= 2 * best.error[0]

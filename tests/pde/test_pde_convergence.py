"""The order of the finite volumes, the honesty of their error estimate, and their agreement with the EBT."""

import numpy as np
import pytest

from deterministic import ebt, pde
from deterministic.pde.run import Run
from deterministic.pde.scheme import Scheme
from lifehistory.problem import Problem
from lifehistory.trajectory import largest
from tests.support import ROOT, bundled, expected

BUNDLED = sorted(path.stem for path in (ROOT / "cohortia" / "models").glob("*.toml"))


def errors(name, result):
    """For each column that has an expected trajectory, by its index."""
    right = expected(name)
    known = {k: column for k, column in enumerate(result.columns) if column in right}
    return {k: np.abs(result[c] - right[c]).max() / np.abs(right[c]).max() for k, c in known.items()}


@pytest.mark.parametrize("name", ["cell_fission", "egg_cannibalism", "larval_simplified"])
def test_the_order_is_two(name):
    scheme, finenesses = Scheme(Problem(bundled(name))), 0.1 / 2.0 ** np.arange(4)
    worst = [max(errors(name, Run(scheme, fineness).solve()).values()) for fineness in finenesses]
    assert np.polyfit(np.log(finenesses), np.log(worst), 1)[0] == pytest.approx(2, abs=0.25)


def test_a_fixed_step_converges_at_that_order_and_has_no_estimate():
    task, steps = Problem(bundled("cell_fission")), [0.05, 0.025, 0.0125]
    results = [pde.solve(task, dt=dt) for dt in steps]
    assert [result.statistics["steps"] for result in results] == [100, 200, 400]
    assert results[0].error is None
    worst = [max(errors("cell_fission", result).values()) for result in results]
    assert np.polyfit(np.log(steps), np.log(worst), 1)[0] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("name", ["larval_season", "size_cannibalism", "noisy_growth", "daphnia", "chinook_food"])
def test_the_estimate_covers_the_error(name):
    result = pde.solve(Problem(bundled(name)), 1e-3)
    assert result.error.max() <= 1e-3
    for k, error in errors(name, result).items():
        assert error <= 3 * result.error[k] + 1e-6  # the expected values are rounded


def test_a_tolerance_beyond_the_budget_gets_a_warning():
    result = pde.solve(Problem(bundled("daphnia")), 1e-8, budget=0.01)
    assert result.error.min() > 1e-8
    assert len(result.warnings) == len(result.columns)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUNDLED)
def test_it_agrees_with_the_ebt(name):
    task = Problem(bundled(name))
    assert pde.obstacle(task) is None
    if ebt.obstacle(task):
        pytest.skip("the EBT refuses it")
    grid, train = pde.solve(task, 2e-3, budget=0.15), ebt.solve(task, 1e-3, budget=0.05)
    gaps = np.abs(grid.values - train.values).max(axis=0) / largest(train.values)
    np.testing.assert_array_less(gaps, 2 * (grid.error + train.error) + 1e-6)

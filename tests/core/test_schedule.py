"""Recorded times, the places where steps must end, and the path of a random environment."""

import numpy as np
import pytest
from scipy import stats

from lifehistory.errors import ModelError
from lifehistory.noise import wiener
from lifehistory.problem import Problem
from tests.support import model_from


def forced(rate, **settings):
    return Problem(model_from(f"[environment]\nx = {{ initial = 0, rate = '{rate}' }}"), **settings)


def test_rows_end_at_until():
    assert forced("1", until=10, every=3).times.tolist() == [0, 3, 6, 9, 10]
    assert forced("1", until=0.3, every=0.1).times.tolist() == [0, 0.1, 0.2, 0.3]
    assert forced("1", until=0).times.tolist() == [0]


def test_too_many_rows_are_refused_with_the_way_to_raise_the_limit():
    with pytest.raises(ModelError, match="--every.*--limit rows="):
        forced("1", until=1e9, every=1)
    assert len(forced("1", until=2e6, every=1, limits={"rows": 3e6}).times) == 2_000_001


@pytest.mark.parametrize(
    ("rate", "edges"),
    [
        ("5 < t < 5.0002", [5, 5.0002]),
        ("abs(t - 7) < 1e-5", [7 - 1e-5, 7 + 1e-5]),
        ("(t - 7)^2 < 1e-10", [7 - 1e-5, 7 + 1e-5]),
        ("1 < mod(t, 4) < 1.001", [1, 1.001, 5, 5.001, 9, 9.001]),
        ("cos(t - 1) > cos(1e-4)", [1 - 1e-4, 1 + 1e-4, 1 + 2 * np.pi - 1e-4, 1 + 2 * np.pi + 1e-4]),
        ("interp(t, [3, 3.0001, 3.0002], [0, 1, 0])", [3, 3.0001, 3.0002]),
    ],
)
def test_steps_end_at_the_edges_of_brief_windows(rate, edges):
    stops = forced(rate, until=10, every=10).stops
    assert np.abs(np.subtract.outer(edges, stops)).min(axis=1).max() < 1e-10


def test_a_narrow_smooth_bump_is_resolved():
    stops = forced("exp(-((t - 3.3) / 1e-4)^2)", until=100, every=100).stops
    area = np.trapezoid(np.exp(-(((stops - 3.3) / 1e-4) ** 2)), stops)
    assert area == pytest.approx(1e-4 * np.sqrt(np.pi), rel=0.02)


def test_the_wiener_path_has_independent_normal_increments():
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 1, 4000))
    steps = np.diff(wiener(times, 5, 0)) / np.sqrt(np.diff(times))
    assert stats.kstest(steps, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(steps[1:], steps[:-1])[0, 1]) < 3.3 / np.sqrt(len(steps))


def test_one_seed_is_one_path_wherever_it_is_read():
    fine, coarse = wiener(np.linspace(0, 80, 801), 5, 0), wiener(np.linspace(0, 10, 11), 5, 0)
    assert fine[:101:10] == pytest.approx(coarse, abs=1e-5)
    assert np.abs(wiener(np.linspace(0, 10, 11), 6, 0) - coarse)[1:].min() > 1e-3

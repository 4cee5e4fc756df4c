"""The bias of the time step, its estimate, and the cost."""

import numpy as np
import pytest

from ibm import counts
from lifehistory.errors import ModelError, RunError
from lifehistory.problem import Problem
from tests.support import bundled, expected, model_from

HUGE = 1e16  # noise of about 1e-8


def run(problem, dt, volume=HUGE):
    return counts.simulate(problem, volume, dt, np.random.SeedSequence(1))


def errors(trajectory, name):
    """For each column, relative to its largest value."""
    right, rows = expected(name), len(trajectory.times)
    checked = [column for column in trajectory.columns if column in right]
    return np.array([np.abs(trajectory[c] - right[c][:rows]).max() / np.abs(right[c]).max() for c in checked])


@pytest.mark.parametrize(
    ("name", "dt"), [("larval_season", 1 / 2), ("egg_cannibalism", 1 / 8), ("cell_fission", 1 / 4), ("daphnia", 1 / 4)]
)
def test_the_bias_is_of_second_order(name, dt):
    problem, steps = Problem(bundled(name), 60 if name == "daphnia" else None), dt / 2.0 ** np.arange(4)
    biases = [errors(run(problem, step), name).max() for step in steps]
    assert np.polyfit(np.log(steps), np.log(biases), 1)[0] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    "name",
    [
        *("larval_season", "larval_simplified", "size_cannibalism", "chinook_food", "food_limited_fishery"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("daphnia", "larval_life_cycle", "cell_fission")),
    ],
)
def test_the_chosen_step_meets_the_tolerance_and_knows_its_bias(name):
    problem = Problem(bundled(name))
    choice = counts.choose_step(problem, 1e-3, HUGE)
    found = errors(run(problem, choice.dt), name)
    assert not choice.warnings
    assert found.max() <= 1e-3
    assert np.all(found <= 1.5 * choice.error[np.isin(problem.columns, list(expected(name)))] + 1e-5)


@pytest.mark.parametrize(
    ("rate", "output", "right"),
    [
        ("events.death = { rate = '3 * (total(1) > 0.777)', dies = true }", "total(1)", lambda t: np.minimum(t, 0.777)),
        ("states.x = { birth = 0, rate = '1 * (x < 0.777)' }", "total(x >= 0.777)", lambda t: np.maximum(t - 0.777, 0)),
    ],
)
def test_what_sticks_at_a_threshold_gets_a_step_for_its_first_order_bias(rate, output, right):
    problem = Problem(model_from(f"[population.p]\ninflow = 1\n{rate}\n[outputs]\nn = '{output}'"), 2, 0.1)
    stuck = run(problem, counts.choose_step(problem, 3e-3, HUGE).dt)
    assert stuck["n"] == pytest.approx(right(stuck.times), abs=2 * 3e-3 * right(2))


def test_a_tolerance_out_of_reach_gives_a_warning():
    choice = counts.choose_step(Problem(bundled("larval_season"), limits={"steps": 2000}), 1e-8, HUGE)
    assert choice.error.max() > 1e-8
    assert "biases 'passive'" in choice.warnings[0]


def test_the_work_depends_neither_on_the_volume_nor_on_how_long_the_run_has_been():
    def work(volume, until):
        return run(Problem(bundled("daphnia"), until, 10), 0.1, volume).statistics["agent_steps"] / until

    assert work(1e11, 200) < 1.2 * work(1e5, 200)
    assert work(1e11, 1000) < 1.5 * work(1e11, 200)


def test_limits_stop_a_run_with_the_remedy():
    with pytest.raises(ModelError, match="--limit steps"):
        run(Problem(bundled("daphnia")), 1e-9)
    with pytest.raises(RunError, match="--limit cohorts") as caught:
        run(Problem(bundled("cell_fission"), limits={"cohorts": 1000}), 0.02)
    assert caught.value.partial["number"][0] == pytest.approx(1)


def test_founders_count_towards_the_limit_on_cohorts():
    text = "[population.p]\ninitial = [{ density = 1, spread = { age = [0, 1] } }]"
    with pytest.raises(RunError, match="--limit cohorts"):
        run(Problem(model_from(text), 1, limits={"cohorts": 10}), 0.1)

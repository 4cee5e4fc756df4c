import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import gammainc

from deterministic import delay
from lifehistory.errors import RunError, Unsuitable
from lifehistory.problem import Problem
from tests.support import bundled, expected, model_from


def solved(model, until=None, every=None, **settings):
    return delay.solve(Problem(model_from(model) if isinstance(model, str) else model, until, every), **settings)


def errors(run, right):
    return np.array([np.abs(run[name] - right[name]).max() / np.abs(right[name]).max() for name in run.columns])


@pytest.mark.parametrize(
    "name",
    [
        "larval_season",
        "larval_simplified",
        "egg_cannibalism",
        pytest.param("larval_life_cycle", marks=pytest.mark.slow),
    ],
)
def test_the_error_is_within_the_tolerance_and_near_its_estimate(name):
    run = solved(bundled(name), tol=3e-4)
    actual = errors(run, expected(name))
    assert not run.warnings
    assert np.all(actual <= 3e-4)
    assert np.all(actual <= 3 * run.error + 1e-6)


@pytest.mark.parametrize(("name", "dt"), [("larval_season", 0.25), ("egg_cannibalism", 0.0625)])
def test_second_order_through_thresholds(name, dt):
    steps = dt / 2.0 ** np.arange(4)
    found = [errors(solved(bundled(name), dt=step), expected(name)).max() for step in steps]
    assert np.polyfit(np.log(steps), np.log(found), 1)[0] == pytest.approx(2, abs=0.3)


def test_individuals_are_conserved_through_exits():
    outputs = {"entered": "total(1) + tally(death) + tally(exit) + tally(starvation)"}
    run = solved(bundled("larval_season").with_outputs(outputs), dt=0.5)
    # The midpoint rule is exact for sin² over its whole period.
    np.testing.assert_allclose(run["entered"][run.times >= 60], 40 * 60 / 2, rtol=1e-9)


RENEWAL = """
[population.p]
initial = [{ density = 1 }]
events.death = { rate = 0.5, dies = true }
events.birth = { rate = "2 * (age > 1)", offspring = 1 }
[outputs]
n = "total(1)"
born = "tally(birth)"
"""


def test_the_renewal_solution():
    """Generation k has a closed form, and there are finitely many by any time."""
    run = solved(RENEWAL, 6, 0.25, tol=1e-5)
    late = [np.maximum(run.times - k, 0) for k in range(7)]
    number = np.exp(-0.5 * run.times) * sum((2 * t) ** k / math.factorial(k) for k, t in enumerate(late))
    born = sum((4 * math.exp(-0.5)) ** k * gammainc(k, 0.5 * late[k]) for k in range(1, 7))
    assert np.all(errors(run, {"n": number, "born": born}) <= 2e-5)


def test_pulses_give_the_leslie_matrix_in_a_population_with_no_states():
    text = """
    [population.p]
    initial = [{ density = 1 }]
    events.death = { rate = 0.3, dies = true }
    events.spawn = { every = 1, offspring = "2 * (age > 1.5)" }
    events.old = { every = 1, probability = "age > 2.5", dies = true }
    """
    leslie = math.exp(-0.3) * np.array([[0, 2, 2], [1, 0, 0], [0, 1, 0]])
    right = [np.linalg.matrix_power(leslie, k)[:, 0].sum() for k in range(11)]
    np.testing.assert_allclose(solved(text, 10, 1)["p"], right, rtol=1e-9)


def test_offspring_at_a_threshold_start_at_age_zero():
    text = """
    [population.p]
    initial = [{ density = 1 }]
    events.split = { when = "age >= 1.1", offspring = 2, dies = true }
    """
    run = solved(text, 5, 0.5)
    np.testing.assert_allclose(run["p"], 2 ** np.floor(run.times / 1.1), rtol=1e-9)


def test_the_passive_stage_lasts_until_the_quota_is_eaten():
    """a1(t) solves: the integral of K1 / (N1 + C1) over [t - a1, t] is Q1."""
    run = solved(bundled("larval_season"), every=0.05, tol=1e-4)
    eaten = cumulative_trapezoid(20 / (run["passive"] + 100), run.times, initial=0)
    a1 = run.times - np.interp(eaten - 1, eaten, run.times)
    duration = run.extra["duration_larvae_exit"]
    exits = np.isfinite(duration)
    np.testing.assert_allclose(duration[exits], a1[exits], rtol=1e-3)
    assert duration[exits].min() >= 100 / 20 * (1 - 1e-6)
    # Nobody exits before the first quota is eaten, nor in mid-season, when that would take longer than T1.
    shut = (eaten < 0.99) | (a1 > 12.05)
    assert (a1 > 12.05).sum() > 100
    assert not exits[shut].any()
    assert exits[(eaten > 1.01) & (a1 < 11.95) & (run.times < 60)].all()
    np.testing.assert_allclose(run.extra["duration_larvae"][a1 > 12.05], 12, rtol=1e-5)


def test_nobody_gets_through_if_the_deadline_is_too_early():
    assert solved(bundled("larval_season").with_parameters(T1=4.99))["exited"][-1] == 0


def test_the_equilibrium_stage_duration():
    run = solved(bundled("larval_simplified").with_parameters(N_past=38.629436), 40, 5, tol=1e-5)
    np.testing.assert_allclose(run.extra["duration_larvae"], 6.9314718, rtol=3e-5)


def test_thinning_keeps_the_history_short_and_the_numbers_right():
    text = """
    [population.p]
    inflow = "1 + sin(t / 400)"
    events.death = { rate = 0.01, dies = true }
    """
    run = solved(text, 4000, 40, tol=1e-3)
    t, w = run.times, 1 / 400
    right = 100 * (1 - np.exp(-t / 100)) + (0.01 * np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-t / 100)) / (
        1e-4 + w * w
    )
    assert errors(run, {"p": right}) <= 1e-3
    assert run.statistics["history"] < run.statistics["steps"] / 2


def test_a_threshold_on_a_total_fires_when_it_is_reached():
    text = """
    [population.p]
    inflow = 1
    events.crash = { when = "total(1) > 0.75", dies = true }
    [outputs]
    lost = "tally(crash)"
    """
    np.testing.assert_allclose(solved(text, 2, 1)["lost"], [0, 0.75, 1.5], atol=3e-3)


def test_a_small_budget_gives_a_warning_with_the_error_reached():
    run = solved(bundled("egg_cannibalism"), tol=1e-8, budget=0.002)
    assert "reached an error" in run.warnings[0]
    assert np.all(errors(run, expected("egg_cannibalism")) <= 3 * run.error)


def test_the_limit_on_cohorts_stops_the_run_and_keeps_its_rows():
    with pytest.raises(RunError, match="--limit cohorts") as caught:
        delay.solve(Problem(model_from(RENEWAL), 6, 0.25, limits={"cohorts": 100}), dt=0.001)
    assert len(caught.value.partial.times) >= 4


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("daphnia", "'length' at the same pace"),
        ("cell_fission", "depends on its parent"),
        ("noisy_growth", "changes at random"),
        ("size_cannibalism", "others"),
    ],
)
def test_refusals(name, reason):
    assert reason in delay.obstacle(Problem(bundled(name)))
    with pytest.raises(Unsuitable, match=reason):
        solved(bundled(name))

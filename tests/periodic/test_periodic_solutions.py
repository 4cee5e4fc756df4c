import cmath
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import lambertw

from deterministic import delay, ebt
from deterministic.periodic import cycles, period
from lifehistory.problem import Problem
from tests.support import bundled, model_from


def found_in(model, guess=None):
    model = model_from(model) if isinstance(model, str) else model
    return cycles(model, period(model), guess)


@pytest.mark.parametrize("eggs", [8, 25])
def test_rickers_fixed_point_stable_or_not(eggs):
    (cycle, empty), notes = found_in(bundled("ricker_pulse").with_parameters(a=eggs))
    R0 = eggs * math.exp(-0.5)
    spawners = math.log(R0) / (0.1 * (1 - math.exp(-0.05)) / 0.05)
    assert cycle.flows["population.fish.events.spawn"] == pytest.approx(spawners, rel=1e-6)
    assert cycle.multiplier == pytest.approx(1 - math.log(R0), rel=1e-5)
    assert cycle.stable == (eggs == 8)
    assert (empty.absent, empty.stable) == (("fish",), False)
    assert empty.multiplier == pytest.approx(R0, rel=1e-6)
    assert not notes


def test_a_quota_makes_a_threshold_cycle_below_the_stable_one():
    """Against shooting on the one equation that the fishery comes to."""

    def year(stock):
        def rates(t, y, quota):
            season = 1 + 0.3 * math.sin(2 * math.pi * t)
            crowding = (y[0] / 100 / season) ** 5
            return [y[0] * (3 * season * (1 - crowding) / (1 + 0.2 * crowding) - 0.5) - quota, y[0]]

        y = [stock, 0]
        for span, quota in [((0, 8 / 12), 0), ((8 / 12, 11 / 12), 48), ((11 / 12, 1), 0)]:
            y = solve_ivp(rates, span, y, "DOP853", args=(quota,), rtol=1e-12, atol=1e-12).y[:, -1]
        return y

    (high, low, empty), _ = found_in(bundled("food_limited_fishery"))
    for cycle, bracket in [(high, (50, 150)), (low, (1.3, 5))]:
        stock = brentq(lambda x: year(x)[0] - x, *bracket, xtol=1e-12)
        slope = (year(stock + 1e-3)[0] - year(stock - 1e-3)[0]) / 2e-3
        assert cycle.values["biomass"] == pytest.approx(year(stock)[1], rel=3e-6)
        assert cycle.series["biomass"][[0, -1]] == pytest.approx(stock, rel=1e-4 * max(1, slope))
        assert cycle.multiplier == pytest.approx(slope, rel=1e-3)
    assert [cycle.stable for cycle in (high, low, empty)] == [True, False, True]


@pytest.mark.parametrize("r", [1.2, 1.8])
def test_a_delay_equation_on_each_side_of_its_hopf_point(r):
    text = (
        f"environment.N = {{ initial = 0.5, rate = '{r} * N * (1 + 1e-4 * sin(2 * pi * t / 0.7) - lag(N, 1, 0.5))' }}"
    )
    found, _ = found_in(text)
    zero, cycle = sorted(found, key=lambda one: one.values["N"])
    assert cycle.values["N"] == pytest.approx(1, rel=1e-6)
    assert cycle.multiplier == pytest.approx(cmath.exp(0.7 * lambertw(-r)), rel=1e-4)
    assert cycle.stable == (r < math.pi / 2)
    assert zero.multiplier == pytest.approx(math.exp(0.7 * r), rel=1e-4)


def test_every_set_of_populations_is_tried():
    found, _ = found_in("""
    [population.prey]
    initial = [{ density = 1 }]
    events.birth = { rate = "1 + 0.2 * sin(2 * pi * t)", offspring = 1 }
    events.death = { rate = "total(1, prey) / 3 + total(1, hunter)", dies = true }
    [population.hunter]
    initial = [{ density = 0.5 }]
    events.birth = { rate = "total(1, prey)", offspring = 1 }
    events.death = { rate = 0.6, dies = true }
    """)
    assert [(cycle.absent, cycle.stable) for cycle in found] == [
        ((), True),
        (("hunter",), False),
        (("prey", "hunter"), False),
    ]
    # Volterra's averages.
    assert found[0].values == pytest.approx({"prey": 0.6, "hunter": 0.8}, rel=1e-6)
    assert abs(found[0].multiplier) == pytest.approx(math.exp(-0.1), rel=1e-4)
    assert found[1].multiplier == pytest.approx(math.exp(3 - 0.6), rel=1e-4)


def test_an_inflow_alone():
    (cycle,), _ = found_in("[population.p]\ninflow = '1 + sin(t)'\nevents.death = { rate = 0.5, dies = true }")
    assert cycle.values["p"] == pytest.approx(2, rel=1e-6)
    assert cycle.multiplier == pytest.approx(math.exp(-math.pi), rel=1e-5)


def test_a_population_with_no_founders_can_still_invade():
    (cycle, empty), _ = found_in("""
    environment.poison = { initial = 5, rate = "-poison" }
    [population.p]
    events.birth = { every = 1, offspring = "3 * exp(-poison) / (1 + total(1))", dies = true }
    """)
    assert cycle.values == pytest.approx({"poison": 0, "p": 2}, abs=1e-6)
    assert cycle.multiplier == pytest.approx(math.exp(-1), rel=1e-3)
    assert empty.multiplier == pytest.approx(3)


def test_a_model_with_no_limit_has_only_the_empty_cycle_and_says_so():
    (empty,), notes = found_in(bundled("coho"))
    assert empty.absent == ("salmon",)
    assert "No solution with every population present" in notes[0]


@pytest.mark.parametrize(
    ("name", "engine"), [("chinook_food", ebt), ("adaptive_quota", delay), ("ricker_pulse", delay)]
)
def test_a_run_that_starts_on_a_cycle_stays_on_it(name, engine):
    cycle = found_in(bundled(name))[0][0]
    run = engine.solve(Problem(cycle.as_model(), 3, 0.25), tol=1e-4)
    for column, series in cycle.series.items():
        np.testing.assert_allclose(run[column], np.r_[np.tile(series[:-1:50], 3), series[0]], atol=5e-4 * series.max())


def test_the_multiplier_is_the_pace_at_which_a_run_returns():
    cycle = found_in(bundled("adaptive_quota"))[0][0]
    stock = delay.solve(Problem(bundled("adaptive_quota"), 50, 1), dt=1 / 240)["biomass"]
    assert np.diff(stock)[-1] / np.diff(stock)[-2] == pytest.approx(cycle.multiplier.real, rel=2e-3)


def test_a_guess_follows_one_branch():
    low = found_in(bundled("food_limited_fishery"))[0][1]
    (followed,), _ = found_in(bundled("food_limited_fishery").with_parameters(quota=13), low)
    assert not followed.stable
    # So far below capacity the model is nearly linear, and the threshold is in proportion to the quota.
    assert followed.values["biomass"] / low.values["biomass"] == pytest.approx(13 / 12, rel=1e-3)


def seasonal_eggs(amplitude, **values):
    model = bundled("egg_cannibalism").with_parameters(values)
    spec = model.spec
    spec["population"]["fish"]["events"]["spawn"]["rate"] += f" * (1 + {amplitude} * cos(2 * pi * t))"
    return model.with_spec(spec)


@pytest.mark.slow
def test_faint_seasons_leave_the_equilibrium_and_its_root():
    cycle = found_in(seasonal_eggs(1e-6))[0][0]
    assert cycle.values["adults"] == pytest.approx(24.011974, rel=1e-6)
    assert cycle.multiplier == pytest.approx(cmath.exp(-0.357421 + 1.897345j), rel=1e-3)


@pytest.mark.slow
def test_an_unstable_cycle_of_an_age_structured_stock():
    cycle = found_in(seasonal_eggs(0.5, b0=120))[0][0]
    assert not cycle.stable
    adults = delay.solve(Problem(cycle.as_model(), 3, 1), tol=1e-3)["adults"]
    np.testing.assert_allclose(adults, cycle.series["adults"][0], rtol=3e-3)


@pytest.mark.slow
def test_the_larval_life_cycle_ends_on_its_cycle():
    cycle = found_in(bundled("larval_life_cycle"))[0][0]
    run = delay.solve(Problem(bundled("larval_life_cycle"), 25 * 365, 365), dt=0.25)
    assert cycle.stable
    for name in ("juveniles", "adults"):
        assert run[name][-1] == pytest.approx(cycle.series[name][0], rel=2e-3)

"""Values from each model's own characteristic equation, and from PSPManalysis's examples."""

import numpy as np
import pytest
from pytest import approx

import cohortia
from tests.steady.support import places, rare, steady

STILL = {"alpha_r": 0, "alpha_K": 0, "quota": 0}


def test_larval_equilibrium_is_unstable():
    state, empty = steady("larval_simplified").equilibria
    assert state["passive"] == approx(38.629436, rel=1e-6)
    assert state.distribution("age")[0][-1] == approx(6.9314718, rel=1e-2)
    assert -np.log(state.flows["exit"] / (0.2 * state["passive"])) / 0.1 == approx(6.9314718, rel=1e-6)
    assert state.leading_root == approx(0.00899446, rel=1e-4)
    assert not state.stable and empty.stable and empty.absent == ("larvae",)


def test_differentiated_larval_equilibria_are_not_isolated():
    result = steady("larval_dde")
    state = result.equilibria[0]
    assert state["a1"] == approx(6.9314718, rel=1e-6) and state["N1"] > 0
    assert not any(one.isolated or one.stable for one in result.equilibria)
    assert "not isolated" in str(result) and "not isolated" in result.warnings[0]


@pytest.mark.parametrize(
    "beta, gamma, stock, effort, most",
    [(0, 1, 83.333333, 1.5, 75), (0.2, 5, 95.789005, 2.487857, 169.414409), (4, 0.5, 25, 0.398347, 12.778916)],
)
def test_fishery_yield(beta, gamma, stock, effort, most):
    result = steady("food_limited_fishery", "E=0:3.5", "effort_yield", beta=beta, gamma=gamma, **STILL)
    assert result.equilibria[0]["biomass"] == approx(stock, rel=1e-6)
    assert result.maximum.at == approx(effort, rel=1e-5) and result.maximum.value == approx(most, rel=1e-6)
    assert places(result, "branch") == approx([3], rel=1e-6)


def test_kappa_rule():
    growth, result = rare("kappa_rule"), steady("kappa_rule", "harvest=0:0.5", "yield_rate")
    assert (growth.R0, growth.growth_rate) == approx((15.201116, 0.26792439), rel=1e-6)
    values = result.equilibria[0].values
    assert [values[name] for name in ("x", "number", "biomass")] == approx([0.57481827, 13.589873, 2.2131169], rel=1e-6)
    assert result.maximum.at == approx(0.144232, rel=1e-4) and result.maximum.value == approx(0.16301154, rel=1e-6)


def test_egg_cannibalism():
    result = steady("egg_cannibalism", "b0=1:100")
    assert approx(11.036383, rel=1e-6) == rare("egg_cannibalism").R0
    assert result.equilibria[0]["adults"] == approx(24.011974, rel=1e-6)
    assert result.equilibria[0].leading_root == approx(-0.357421 + 1.897345j, abs=1e-6)
    assert places(result, "hopf") == approx([70.9394], abs=1e-4)
    assert places(result, "branch") == approx([np.e], rel=1e-8)


@pytest.mark.parametrize("v, d", [(0.5, 0.8), (300, 2e-5)])
def test_fission_grows_at_the_root_of_v_d(v, d):
    growth = rare("cell_fission", v=v, d=d)
    assert (growth.R0, growth.growth_rate) == approx((2, np.sqrt(v * d)), rel=1e-6)
    assert growth.sensitivity == approx({"v": np.sqrt(d / v) / 2, "d": np.sqrt(v / d) / 2}, rel=1e-5)


def test_daphnia():
    growth, state = rare("daphnia"), steady("daphnia").equilibria[0]
    assert (growth.R0, growth.growth_rate) == approx((31.051434, 0.21260710), rel=1e-6)
    assert (state["F"], state["number"]) == approx((0.10957665, 18.123723), rel=1e-6)
    assert state.leading_root == approx(0.091832 + 0.453891j, abs=1e-6) and not state.stable


def test_daphnia_adults():
    counted = cohortia.load("daphnia").with_outputs({"adults": "total(length > lj)"})
    assert cohortia.equilibrium(counted).equilibria[0]["adults"] == approx(1.1521950, rel=1e-6)


@pytest.mark.parametrize("span", ["K=0.05:0.3", pytest.param("K=0:20", marks=pytest.mark.slow)])
def test_daphnia_along_k(span):
    result = steady("daphnia", span)
    assert [point.kind for point in result.points[:2]] == ["branch", "hopf"]
    assert [point.at for point in result.points[:2]] == approx([0.10957665, 0.116066], rel=5e-6)
    branch = result.branches[0]
    assert np.array_equal(branch.stable[branch.at < 1], branch.at[branch.at < 1] <= result.points[1].at)


def test_daphnia_roots_come_near_the_axis_and_turn_back():
    leading = [steady("daphnia", K=K).equilibria[0].leading_root.real for K in (0.111, 0.1128, 0.114)]
    assert -3e-4 < leading[1] < 0 and leading[1] == max(leading)


def test_medfly():
    growth = rare("medfly")
    assert growth.growth_rate == approx(0.41905662, rel=1e-6)
    assert list(growth.sensitivity.values()) == approx([0.0016159, -0.16459, -0.031982, -1.5264, -0.011325], rel=1e-4)


def test_predator_has_several_equilibria():
    found = [(one["R"], one["P"]) for one in steady("resource_fish_predator").equilibria]
    assert np.array(found) == approx(np.array([(1.561276e-4, 1.27033e-4), (8.856903e-6, 0), (3e-4, 0)]), rel=1e-5)


@pytest.mark.slow
def test_predator_is_bistable_between_its_fold_and_its_threshold():
    between = steady("resource_fish_predator", Rmax=1.5e-4).equilibria
    assert [one.stable for one in between if one["P"] > 0] == [True, False]


@pytest.mark.slow
def test_predator_along_productivity():
    result = steady("resource_fish_predator", "Rmax=0:4e-4")
    assert places(result, "branch") == approx([8.856903e-6, 2.536023e-4], rel=1e-6)
    assert [point.invader for point in result.points if point.kind == "branch"] == ["fish", "P"]
    assert places(result, "fold") == approx([8.8476e-5], rel=1e-4)
    assert len(result.branches) == 3 and not result.warnings


@pytest.mark.slow
def test_chinook_by_age_and_size():
    growth = rare("chinook_size")
    assert (growth.R0, np.exp(growth.growth_rate)) == approx((124.285844, 6.92219837), rel=1e-6)


@pytest.mark.slow
def test_daphnias_long_run_cycle():
    run = cohortia.run("daphnia", "ebt", until=1000, every=0.1, dt=0.05)
    t, food = run.t[6000:], run["F"][6000:]
    rising = t[1:][(food[:-1] < 0.1) & (food[1:] >= 0.1)]
    assert np.diff(rising).mean() == approx(32.26, abs=0.02)
    assert (food.min(), food.max()) == approx((0.08660, 0.12558), abs=1e-5)

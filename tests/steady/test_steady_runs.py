"""Steady states and their stability, confirmed by the methods that run through time."""

import numpy as np
import pytest
from pytest import approx

import cohortia
from tests.steady.support import fitted_root, model, nudged, rare, steady

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("b0", [60, 82])
def test_each_side_of_the_hopf_point_of_egg_cannibalism(b0):
    state = steady("egg_cannibalism", b0=b0).equilibria[0]
    run = cohortia.run(state.as_model(), "ebt", set={"theta": 0.1001}, until=30, every=0.25, dt=0.02)
    root = fitted_root(run.t[40:], run["adults"][40:])
    assert root == approx(state.leading_root, abs=3e-3) and (root.real < 0) == state.stable == (b0 < 70.9394)


@slow
@pytest.mark.parametrize("K", [0.1155, 0.117])
def test_each_side_of_daphnias_hopf_point(K):
    state = steady("daphnia", K=K).equilibria[0]
    run = cohortia.run(nudged(state, "F", 1 + 1e-5), "ebt", until=600, every=2, dt=0.25)
    early, late = (np.ptp(run["F"][(start < run.t) & (run.t < start + 150)]) for start in (100, 450))
    assert (late < early) == state.stable == (K < 0.116066)


@slow
def test_a_root_with_birth_states_thresholds_and_jumps_that_follow_the_food():
    state = steady("maternal").equilibria[0]
    run = cohortia.run(nudged(state, "F", 1.001), "ebt", until=40, every=0.5, dt=0.02)
    assert fitted_root(run.t[30:], run["F"][30:]) == approx(state.leading_root, abs=0.01)


@pytest.mark.parametrize(
    "name, method, until, error",
    [
        ("kappa_rule", "ebt", 20, 1e-3),
        ("larval_simplified", "ebt", 40, 1e-3),
        pytest.param("kappa_rule", "pde", 20, 2e-3, marks=slow),
        pytest.param("egg_cannibalism", "delay", 5, 1e-3, marks=slow),
        pytest.param("larval_simplified", "delay", 40, 1e-3, marks=slow),
        pytest.param("blowflies", "delay", 40, 1e-6, marks=slow),
        pytest.param("resource_fish_predator", "ebt", 100, 1e-3, marks=slow),
        pytest.param("juvenile_cannibalism", "ebt", 5, 1e-3, marks=slow),
        pytest.param("size_cannibalism", "ebt", 3, 2e-3, marks=slow),
        pytest.param("competition", "ebt", 5, 1e-3, marks=slow),
        pytest.param("stages", "pde", 5, 5e-3, marks=slow),
        pytest.param("noisy_breeders", "pde", 5, 5e-3, marks=slow),
    ],
)
def test_a_run_that_starts_at_a_steady_state_stays_there(name, method, until, error):
    state = steady(name).equilibria[0]
    run = cohortia.run(state.as_model(), method, until=until, every=until / 10)
    for column, value in state.values.items():
        assert run[column] == approx(value, rel=error), column


@slow
@pytest.mark.parametrize(
    "name, method", [("kappa_rule", "ibm"), ("kappa_rule", "ibm-counts"), ("clutches", "ibm"), ("sexes", "ibm")]
)
def test_individuals_start_at_a_steady_state(name, method):
    state, volume, until = steady(name).equilibria[0], 3e4, 2
    run = cohortia.run(state.as_model(), method, volume=volume, until=until, every=0.5, dt=0.02, seed=1, workers=1)
    # Each event moves the number by at most its clutch, which is below 3 here.
    noise = 3 * np.sqrt(sum(state.flows.values()) * until / volume)
    assert run["number"][0] == approx(state["number"], abs=4 * noise)


@slow
@pytest.mark.parametrize("name", ["aldenberg", "fission_range"])
def test_growth_rate_with_a_grid_of_birth_states(name):
    run = cohortia.run(model(name), "pde", until=40, every=10)
    assert np.log(run["number"][-1] / run["number"][-2]) / 10 == approx(rare(name).growth_rate, abs=2e-3)

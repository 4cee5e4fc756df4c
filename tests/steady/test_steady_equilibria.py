"""Equilibria, roots and bifurcations of other published and made-up models, against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, newton
from scipy.special import lambertw

from cohortia.analysis.steady_states import equilibria_of
from tests.steady.support import moment, places, steady
from tests.support import model_from


def solved(text, scan=None):
    return equilibria_of(model_from(text), scan)


def test_blowflies_as_a_delay_equation():
    result = steady("blowflies", "P=0.1:4")
    state, gain = result.equilibria[0], 0.175 * (1 - np.log(3 / 0.175))
    assert state["N"] == approx(600 * np.log(3 / 0.175))
    roots = [lambertw(15 * gain * np.exp(15 * 0.175), k) / 15 - 0.175 for k in range(len(state.roots))]
    assert len(roots) > 1 and state.roots == approx(np.array(roots))
    frequency = brentq(lambda w: np.tan(15 * w) + w / 0.175, 0.11, 0.2)
    assert places(result, "hopf") == approx([0.175 * np.exp(1 + np.hypot(0.175, frequency) / 0.175)], rel=1e-6)
    assert places(result, "branch") == approx([0.175])


@pytest.mark.parametrize("tau", [0, 1e-6])
def test_a_vanishing_delay_gives_the_roots_of_the_ode(tau):
    assert steady("blowflies", tau=tau).equilibria[0].leading_root == approx(-0.175 * np.log(3 / 0.175), rel=1e-5)


def test_budworm_has_three_positive_states_and_two_folds():
    result = steady("budworm", "r=0.1:1")
    assert sorted(one["u"] for one in result.equilibria) == approx([0, 4 - np.sqrt(11), 2, 4 + np.sqrt(11)])
    assert [one.stable for one in sorted(result.equilibria, key=lambda one: one["u"])] == [False, True, False, True]
    turning = np.sort(np.roots([2, -10, 0, 10]))[1:]
    assert places(result, "fold") == approx(sorted(2 * turning**3 / (1 + turning**2) ** 2), rel=1e-8)


@pytest.mark.parametrize("unit, pace", [(1, 1), (1e-9, 1 / 86400), (1e9, 3e4)])
def test_two_populations_at_any_scale(unit, pace):
    result = steady("predator_prey", unit=unit, pace=pace)
    found = np.array([list(one.values.values()) for one in result.equilibria])
    assert found / unit == approx(np.array([[1, 1], [2, 0], [0, 0]]))
    assert [one.leading_root / pace for one in result.equilibria] == approx([-1 / 8 + 1j * np.sqrt(7) / 8, 1 / 6, 1])
    assert [one.absent for one in result.equilibria] == [(), ("predator",), ("prey", "predator")]


@pytest.mark.slow
def test_paradox_of_enrichment():
    result = steady("predator_prey", "K=0.5:5", unit=1e-9, pace=1 / 86400)
    assert [(point.kind, point.at) for point in result.points] == [("branch", approx(1)), ("hopf", approx(3))]


@pytest.mark.slow
def test_allee_states_are_cut_off_from_the_empty_one():
    result = steady("allee", "b=1:10")
    adults = np.sort(np.roots([1 / 1e6, 1 + 2e4 / 1e6 - 8 / np.e, 2e4]))
    assert [(one["adults"], one.stable) for one in result.equilibria] == [
        (approx(adults[1]), True), (approx(adults[0]), False), (0, True)
    ]  # fmt: skip
    assert [(point.kind, point.at) for point in result.points] == [("fold", approx(np.e * (1 + np.sqrt(0.02)) ** 2))]


def test_hazards_between_stages_and_an_output_that_reads_age():
    state = steady("stages").equilibria[0]
    jacobian = [[-0.9 - 2.85, 3 - 2.28], [0.5, -0.4]]
    assert (state["juveniles"], state["adults"]) == approx((22.8, 28.5))
    assert state["mean_age"] == approx(1 / 3.75 + 28.5 / 51.3 / 0.4, rel=1e-6)
    assert state.roots == approx(np.sort(np.linalg.eigvals(jacobian))[::-1])
    assert state.flows == approx({"mature": 11.4, "birth": 85.5, "death": 85.5}, rel=1e-5)


def test_births_at_a_threshold_that_moves():
    text = """
    [population.a]
    inflow = 1
    states.x = { birth = 0, rate = "1 / (1 + total(1))" }
    events = { lay = { when = "x > 1", offspring = 0.8, dies = true }, death = { rate = 0.1, dies = true } }
    """
    (state,) = solved(text).equilibria
    tau = 1 + state["a"]
    left = np.exp(-0.1 * tau)
    births = 1 / (1 - 0.8 * left)
    assert state["a"] == approx(births * (1 - left) / 0.1)

    def characteristic(z):
        by_births, by_number = left * np.exp(-z * tau), -births * left / tau * (1 - np.exp(-z * tau)) * (1 + 0.1 / z)
        return (1 - 0.8 * by_births) * (z + 0.1 + by_number) - 0.8 * by_number * (1 - by_births)

    assert len(state.roots) and all(root == approx(newton(characteristic, root)) for root in state.roots)


def test_reproduction_by_way_of_the_environment():
    present, empty = steady("seed_bank").equilibria
    assert present["plants"] == approx(2 * np.exp(-0.5) - 1) and present.stable
    z = empty.leading_root.real
    assert z > 0 and (z + 1) * (z + 0.5) == approx(np.exp(-(z + 0.5)))


def test_random_growth_has_the_moments_of_its_process():
    (state,) = steady("noisy_growth").equilibria
    number = 5 / 0.3
    first = (5 * 3 + 5 * number) / 0.8
    second = (5 * (9 + 1 / 3) + 10 * first + 0.36 * number) / 1.3
    assert list(state.values.values()) == approx([number, first, second], rel=1e-6)
    assert [moment(state.distribution("length"), k) for k in range(3)] == approx([number, first, second], rel=5e-3)


def test_distribution_over_length():
    state = steady("kappa_rule").equilibria[0]
    edges, density = state.distribution("length")
    final = 0.7 * state["x"] / (0.5 + state["x"]) / 0.3
    longer = state["number"] * ((final - edges) / (final - 0.2)) ** 3
    assert density * np.diff(edges) == approx(-np.diff(longer), abs=1e-4)


@pytest.mark.slow
def test_a_pitchfork_in_a_variable_of_either_sign():
    result = solved("parameters.a = 1\nenvironment.x = { initial = -0.3, rate = 'a * (x - 1) - (x - 1)**3' }", "a=-1:2")
    assert sorted(one["x"] for one in result.equilibria) == approx([0, 1, 2], abs=1e-9)
    assert places(result, "branch")[0] == approx(0, abs=1e-6)
    assert max(branch.values["x"].max() for branch in result.branches) == approx(1 + np.sqrt(2))


def test_a_closed_loop_of_states():
    result = solved("parameters.a = 0\nenvironment.x = { initial = 3, rate = '1 - a**2 - (x - 3)**2' }", "a=-2:2")
    assert places(result, "fold") == approx([-1, 1]) and len(result.branches) == 1


def test_a_conserved_quantity():
    text = "environment = { a = { initial = 1, rate = 'b - 2 * a' }, b = { initial = 1, rate = '2 * a - b' } }"
    state = solved(text).equilibria[0]
    assert state["b"] == approx(2 * state["a"]) and not state.isolated and state.verdict == "neutral"


def test_a_variable_without_a_rate_is_a_constant():
    (state,) = solved("environment = { a = { initial = 3, rate = 0 }, b = { initial = 0, rate = 'a - b' } }").equilibria
    assert state.values == approx({"a": 3, "b": 3}) and state.stable and state.isolated


def test_a_constant_follows_its_parameter_through_a_scan():
    (branch,) = solved("parameters.K = 3\nenvironment.a = { initial = '2 * K', rate = 0 }", "K=-1:5").branches
    assert branch.values["a"] == approx(2 * branch.at, abs=1e-9) and branch.at[[0, -1]] == approx([-1, 5])


def test_exactly_at_the_threshold_there_is_only_the_empty_state():
    result = steady("food_limited_fishery", alpha_r=0, alpha_K=0, quota=0, E=3)
    assert [one["biomass"] for one in result.equilibria] == [0]


def test_rates_that_change_at_a_date_are_taken_after_it():
    result = solved("[population.a]\ninflow = 6\nevents.death = { rate = '1 + 2 * (t > 3)', dies = true }")
    assert result.equilibria[0]["a"] == approx(2) and "after the last" in result.warnings[0]


@pytest.mark.parametrize(
    "name, parameters, reason",
    [("medfly", {}, "nothing stops its growth"), ("daphnia", {"K": 0.1}, "at no density tried does it replace itself")],
)
def test_a_missing_state_is_explained(name, parameters, reason):
    result = steady(name, **parameters)
    assert len(result.equilibria) == 1 and result.equilibria[0].absent and reason in str(result)


@pytest.mark.parametrize(
    "text, reason",
    [
        ("environment.x = { initial = 1, rate = 2 }", "'x' changes at a rate of 2"),
        ("environment.x = { initial = 1, rate = '1 + x**2' }", "balanced nowhere"),
        ("[population.a]\ninflow = 1\nevents.death = { rate = -1, dies = true }", "events.death.rate is -1"),
        ("[population.a]\ninflow = 1", "No steady state was found"),
    ],
)
def test_an_empty_search_says_why(text, reason):
    result = solved(text)
    assert not result.equilibria and reason in " ".join(result.notes)


@pytest.mark.slow
def test_a_verdict_that_the_grid_cannot_settle_is_flagged():
    # Cells that grow exponentially and halve keep their phases for ever, so roots lie on the imaginary axis.
    result = steady("chemostat")
    state = result.equilibria[0]
    assert (state["S"], state["biomass"]) == approx((3 / 7, 2 - 3 / 7), rel=1e-5)
    assert state.leading_root == approx(2j * np.pi * 0.3 / np.log(2), abs=2e-3) and "neutral" in result.warnings[0]


EPIDEMIC = """
parameters.beta = 3e-4
outputs.infected = "total(I)"
[population.hosts]
stages = ["S", "I", "R"]
inflow = 1e4
events.infection = { in = "S", rate = "beta * total(I)", to = "I" }
events.recovery = { in = "I", when = "stage_age > 0.05", to = "R" }
events.death = { rate = 0.02, dies = true }
"""


@pytest.mark.slow
def test_an_infection_within_a_population_has_its_own_threshold():
    result = solved(EPIDEMIC, "beta=1e-5:4e-4")
    ill = (1 - np.exp(-0.02 * 0.05)) / 0.02
    assert [(one["infected"], one.stable) for one in result.equilibria] == [
        (approx(1e4 * ill - 0.02 / 3e-4), True), (0, False)
    ]  # fmt: skip
    assert places(result, "branch") == approx([0.02 / 1e4 / ill], rel=1e-5)


def test_a_quota_makes_the_empty_state_stable():
    births = "birth = { rate = 1, offspring = 1 }"
    result = solved(
        f"[population.x]\nevents = {{ {births}, death = {{ rate = 'total(1) + 0.16 / total(1)', dies = true }} }}"
    )
    assert [(one["x"], one.stable) for one in result.equilibria] == [
        (approx(0.8), True),
        (approx(0.2), False),
        (0, True),
    ]


@pytest.mark.slow
def test_mutation_and_selection_settle_where_crowding_cancels_growth():
    text = """
    [population.x]
    initial = [{ density = 1, state = { z = 1 } }]
    states.z = {}
    events.birth = { rate = 1, offspring = 1, newborn = { z = "z + normal(0, 0.1)" } }
    events.death = { rate = "z**2 + total(1)", dies = true }
    """
    present, empty = solved(text).equilibria
    assert present["x"] == approx(empty.leading_root.real, rel=1e-5)
    assert present["x"] == approx(1 - 0.1 / np.sqrt(2), abs=0.1**2)  # the diffusion limit

"""Demography against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm

import cohortia
from cohortia.analysis.demographics import demography_of
from tests.steady.support import model, moment, rare
from tests.support import model_from


def events(text, more=""):
    return demography_of(model_from(f"{more}\n[population.a]\n{text}"))


def test_lotka():
    growth = rare("renewal")

    def survival(a):
        return np.exp(-0.1 * a - 0.01 * a * a)

    def births(rate, after=2, power=0):
        return quad(lambda a: 0.5 * a**power * survival(a) * np.exp(-rate * a), min(max(after, 2), 10), 10)[0]

    rate = brentq(lambda r: births(r) - 1, 0, 1, xtol=1e-14)
    assert (growth.R0, growth.growth_rate, growth.generation_time) == approx((births(0), rate, births(rate, power=1)))
    assert growth.life_expectancy == approx(quad(survival, 0, np.inf)[0])
    assert growth.characteristic([0, rate, 0.4]) == approx([births(0), 1, births(0.4)])
    table = growth.life_table
    ages = table["age"]
    assert table["survival"] == approx(survival(ages), rel=1e-6)
    values = [births(rate, a) * np.exp(rate * a) / survival(a) for a in ages]
    assert table["reproductive_value"] == approx(values, abs=1e-5)
    edges, density = growth.distribution()
    shape = [quad(lambda a: survival(a) * np.exp(-rate * a), *ends)[0] for ends in zip(edges, edges[1:], strict=False)]
    assert density * np.diff(edges) == approx(np.array(shape) / sum(shape), rel=1e-3)


def test_maturation_at_a_hazard_is_a_matrix_model():
    growth = rare("stages")
    assert growth.growth_rate == approx(np.linalg.eigvals([[-0.9, 3], [0.5, -0.4]]).max())
    assert approx(0.5 / 0.9 * 3 / 0.4) == growth.R0
    assert growth.generation_time == approx(1 / (0.9 + 0.6) + 1 / (0.4 + 0.6))
    table = growth.life_table
    assert table["survival"] == approx(np.exp(-0.4 * table["age"]), rel=3e-3)
    assert table["adult"] == approx(1 - np.exp(-0.5 * table["age"]), abs=3e-3)
    assert table["reproductive_value"] == approx(1 + 2 * table["adult"], rel=1e-3)


def test_fission_has_a_linear_reproductive_value_and_the_mean_size_of_its_moments():
    growth = rare("cell_fission")
    size, value = growth.reproductive_value("size")
    line = 1 + np.sqrt(0.8 / 0.5) * size
    assert (value / line)[3:] == approx(np.median(value / line), rel=1e-2)
    assert moment(growth.distribution("size"), 1) == approx(np.sqrt(0.5 / 0.8), rel=2e-3)


def test_drawn_birth_states_and_a_rate_that_reads_their_ratio():
    def total(rate):  # size - 2 at birth is normal, and so is the age at maturity
        z = 0.5 + rate
        return 10 * 0.3 * 0.7 * np.exp(-z + (0.1 * z) ** 2 / 2) / z

    growth = rare("sexes")
    rate = brentq(lambda r: total(r) - 1, 0, 2, xtol=1e-14)
    assert (growth.R0, growth.growth_rate) == approx((total(0), rate), rel=1e-7)
    assert growth.sensitivity["p"] == approx((1 / 0.3 - 1 / 0.7) / growth.generation_time, rel=1e-6)


def test_a_draw_on_both_sides_of_a_threshold():
    growth = events(
        "states.x = { birth = 'normal(0, 1)' }\n"
        "events = { birth = { rate = '3 * (x > 0.4)', offspring = 1 }, death = { rate = 1, dies = true } }"
    )
    assert approx(3 * norm.sf(0.4), rel=1e-6) == growth.R0


@pytest.mark.slow
def test_random_growth_against_its_moments():
    k, L, sigma, mu, b = 0.5, 10, 0.8, 0.3, 0.02
    moments = [[-mu, 0, b], [k * L, -k - mu, 3 * b], [sigma**2, 2 * k * L, -2 * k - mu + 9 * b]]
    assert rare("noisy_breeders").growth_rate == approx(np.linalg.eigvals(moments).real.max(), rel=1e-5)


def test_breeding_once_at_a_threshold():
    growth = events(
        "events = { lay = { when = 'age > 3', offspring = 20, dies = true }, end = { rate = 0.5, dies = true } }"
    )
    assert (growth.growth_rate, growth.generation_time) == approx((np.log(20) / 3 - 0.5, 3))
    table = growth.life_table
    assert table["reproductive_value"][table["age"] < 3] == approx(20 ** (table["age"][table["age"] < 3] / 3), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-7, 1, 86400])
def test_those_who_never_die(unit):
    growth = events(f"events.birth = {{ rate = '(age > {unit}) / {unit}', offspring = 1 }}")
    rate = growth.growth_rate * unit
    assert np.inf == growth.R0 and rate * np.exp(rate) == approx(1)
    assert growth.to_dict()["R0"] is None and moment(growth.distribution()) == approx(1, abs=1e-3)


def test_a_declining_population():
    growth = rare("egg_cannibalism", b0=0.05)
    assert 0.05 * np.exp(-(1 + growth.growth_rate)) / (1 + growth.growth_rate) == approx(1)


def test_without_offspring_the_growth_rate_is_that_of_dying_out():
    growth = rare("daphnia", K=0.1)
    assert (growth.R0, growth.growth_rate, growth.sensitivity["mu"]) == approx((0, -0.05, -1))
    assert np.isnan(growth.generation_time) and "Nobody has offspring" in growth.warnings[0]
    assert np.isnan(rare("medfly", beta0=0).growth_rate)
    assert rare("allee").R0 == 0


def test_inflow_that_answers_to_the_population_counts_as_births():
    growth = rare("larval_simplified")
    z = 0.1 + growth.growth_rate
    assert 0.2 * np.exp(-20 * growth.growth_rate) * (1 - np.exp(-5 * z)) / z == approx(1)


def test_sensitivity_goes_through_the_initial_environment_and_balances():
    for name in ("kappa_rule", "fast_resource"):
        above, below = (rare(name, supply=3 + step).growth_rate for step in (1e-3, -1e-3))
        assert rare(name).sensitivity["supply"] == approx((above - below) / 2e-3, rel=1e-5)
        assert rare(name).sensitivity["harvest"] == approx(-1)  # at 0, where less is not allowed


def test_other_populations_are_held_as_they_start():
    assert cohortia.demography(model("predator_prey", pace=4), population="predator").growth_rate == approx(0, abs=1e-9)
    assert rare("predator_prey").growth_rate == approx(1 - 0.1)


def test_best_birth_weight():
    best = cohortia.demography("birth_weight", maximize="wb=1e-4:0.5")
    search = minimize_scalar(lambda x: -rare("birth_weight", wb=np.exp(x)).growth_rate, (-6, -4), tol=1e-6)
    assert best.maximum.at == approx(np.exp(search.x), rel=1e-4) and best.maximum.value == approx(best.growth_rate)
    assert abs(best.elasticity["wb"]) < 1e-4
    with pytest.warns(UserWarning, match="end of the range"):
        assert cohortia.demography("birth_weight", set={"risk": 0}, maximize=("wb", 1e-4, 0.5)).maximum.at == approx(
            1e-4
        )


def test_rates_without_a_limit_are_flagged():
    growth = demography_of(model("fox_fishery", alpha_r=0, alpha_K=0))
    assert "no limit" in growth.warnings[0]


def test_a_bad_rate_is_named():
    with pytest.raises(cohortia.RunError, match=r"events.death.rate is -.* age = "):
        events("events = { birth = { rate = 2, offspring = 1 }, death = { rate = '1 - age', dies = true } }")


def test_types_that_never_mix_are_refused():
    text = (
        "initial = [{ density = 1, state = { b = 1 } }, { density = 1, state = { b = 2 } }]\nstates.b = {}\n"
        "events = { birth = { rate = 'b', offspring = 1, newborn = { b = 'b' } }, death = { rate = 0.5, dies = true } }"
    )
    with pytest.raises(cohortia.ModelError, match="inherited unchanged"):
        events(text)
    assert events(text.replace("b = 1", "b = 2")).growth_rate == approx(1.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "state, fecundity, R0",
    [
        ("birth = 1, noise = 2", "x**2", 1 + 4),
        ("birth = 1, rate = '-x', noise = 1", "(x < 0)", None),
        ("birth = 1, rate = '0.1 * x', noise = '0.2 * x'", "x", 1 / 0.9),
    ],
)
def test_other_kinds_of_noise(state, fecundity, R0):
    R0 = R0 or quad(lambda a: np.exp(-a) * norm.cdf(-np.exp(-a) / np.sqrt((1 - np.exp(-2 * a)) / 2)), 0, 40)[0]
    births = f"birth = {{ rate = '{fecundity}', offspring = 1 }}"
    growth = events(f"states.x = {{ {state} }}\nevents = {{ {births}, death = {{ rate = 1, dies = true }} }}")
    assert approx(R0, rel=1e-3) == growth.R0

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

from deterministic.periodic import growth, period
from lifehistory.errors import Unsuitable
from tests.support import bundled, model_from


def grown(model, sensitivity=False, population=0):
    model = model_from(model) if isinstance(model, str) else model
    return growth(model, period(model), population, sensitivity)


def test_chinook_by_age_and_size():
    found = grown(bundled("chinook_size"))
    assert pytest.approx(124.285844, rel=1e-6) == found.R0
    assert math.exp(found.growth_rate) == pytest.approx(6.92219837, rel=1e-6)
    assert not found.warnings


def test_everything_agrees_with_the_leslie_matrix():
    s_j, s_a, h, f = 0.2, 0.6, 0.6, 10
    homing = np.array([0, (1 - h) / 2, 2 * h / (1 + h), 1])
    alive = np.array([1, s_j, 1, 1])
    leslie = np.diag((alive * (1 - homing))[:3], -1)
    leslie[0] = alive * homing * s_a * f
    (factor, stable), (_, value) = (_perron(matrix) for matrix in (leslie, leslie.T))
    lifetime = np.cumprod(np.r_[1, np.diag(leslie, -1)]) * leslie[0]
    ages = np.arange(1, 5)
    generation = ages * lifetime @ factor**-ages

    found = grown(bundled("salmon_age_classes"), sensitivity=True)
    assert found.growth_rate == pytest.approx(math.log(factor), rel=1e-8)
    assert pytest.approx(lifetime.sum(), rel=1e-8) == found.R0
    assert found.generation_time == pytest.approx(generation, rel=1e-6)
    assert found.sensitivity["f"] == pytest.approx(1 / (f * generation), rel=1e-6)
    assert found.sensitivity["s_j"] == pytest.approx(1 / (s_j * generation), rel=1e-6)
    np.testing.assert_allclose(found.life_table["reproductive_value"], value / value[0], rtol=1e-6)
    np.testing.assert_allclose(found.life_table["fecundity"], leslie[0], atol=1e-9)
    np.testing.assert_allclose(_by_year(found, 4), stable / stable.sum(), atol=1e-4)


def _perron(matrix):
    values, vectors = np.linalg.eig(matrix)
    return values.real.max(), np.abs(vectors[:, values.real.argmax()])


def _by_year(found, years):
    edges, density = found.distributions["age"]
    return np.bincount(np.round(edges[:-1]).astype(int), density * np.diff(edges), years)


def test_brood_lines_that_never_mix():
    found = grown(bundled("coho"))
    survival = np.exp(-0.7 * np.arange(4) - 4.3 * 0.55 * (1 - np.exp(-np.arange(4) / 0.55)))
    rate = math.log(100 * survival[3]) / 3
    stable = (survival * np.exp(-rate * np.arange(4)))[:3]
    assert found.growth_rate == pytest.approx(rate, rel=1e-6)
    assert found.generation_time == pytest.approx(3, rel=1e-6)
    np.testing.assert_allclose(_by_year(found, 3), stable / stable.sum(), atol=1e-3)


SEMELPAROUS = """
[parameters]
year = 1
ripe = 16.5
[population.p]
events.death = { rate = 0.1, dies = true }
events.spawn = { every = "year", first = 0.3, probability = "age >= ripe", offspring = 20, dies = true }
"""


def test_a_long_wait_and_a_period_that_is_a_parameter():
    found = grown(SEMELPAROUS, sensitivity=True)
    assert found.growth_rate == pytest.approx(math.log(20) / 17 - 0.1, rel=1e-6)
    assert found.phase == pytest.approx(0.3)
    assert found.life_expectancy == pytest.approx(10 * (1 - math.exp(-1.7)), rel=1e-6)
    assert found.sensitivity == pytest.approx({"year": -math.log(20) / 17, "ripe": 0}, rel=1e-5, abs=1e-7)


def test_a_maturity_that_falls_on_a_pulse_has_no_derivative():
    found = grown(model_from(SEMELPAROUS).with_parameters(ripe=2), sensitivity=True)
    assert math.isnan(found.sensitivity["ripe"])
    assert "no derivative in 'ripe'" in " ".join(found.warnings)


def test_the_faster_of_two_lineages_that_breed_in_different_years():
    found = grown("""
    [population.p]
    events.spawn = { every = 1, probability = "age > 1.5", offspring = "where(mod(t + 0.5, 2) < 1, 2, 9)", dies = true }
    """)
    assert found.growth_rate == pytest.approx(math.log(9) / 2, rel=1e-8)


def test_seasons_without_structure_average_out():
    found = grown(bundled("food_limited_fishery").with_parameters(quota=0))
    assert (found.growth_rate, found.R0, found.generation_time) == pytest.approx((2.5, 6, 1 / 3), rel=1e-6)


@pytest.mark.slow
def test_two_stages_against_the_monodromy_matrix():
    def rate(fertility):
        summer, winter = np.array([[-1.2, 4 * fertility], [1, -0.3]]), np.array([[-0.6, 0], [0.1, -0.3]])
        return math.log(_perron(expm(0.6 * winter) @ expm(0.4 * summer))[0])

    found = grown("""
    [definitions]
    summer = "mod(t, 1) < 0.4"
    [population.p]
    stages = ["young", "old"]
    events.grow = { in = "young", rate = "where(summer, 1, 0.1)", to = "old" }
    events.birth = { in = "old", rate = "4 * summer", offspring = 1 }
    events.death = { rate = { young = "where(summer, 0.2, 0.5)", old = 0.3 }, dies = true }
    """)
    assert found.growth_rate == pytest.approx(rate(1), rel=1e-6)
    assert pytest.approx(1 / brentq(rate, 0.01, 1, xtol=1e-14), rel=1e-6) == found.R0


SURROUNDED = """
[parameters]
K = 2
prey0 = 3
[environment]
food = { initial = "K", rate = "K - food - total(1, hunter)" }
[population.prey]
initial = [{ density = "prey0", state = { age = 2 } }]
events.death = { rate = 1, dies = true }
[population.hunter]
events.birth = { every = 1, offspring = "food * total(age, prey)", dies = true }
"""


def test_the_environment_and_the_other_populations_are_held():
    found = grown(SURROUNDED, sensitivity=True, population=1)
    assert found.growth_rate == pytest.approx(math.log(2 * 3 * 2), rel=1e-9)
    assert found.sensitivity == pytest.approx({"K": 1 / 2, "prey0": 1 / 3}, rel=1e-6)
    assert found.environment == {"food": 2}


def test_an_environment_that_the_seasons_drive_follows_its_cycle():
    found = grown("""
    [environment]
    food = { initial = 9, rate = "2 + sin(2 * pi * t) - food" }
    [population.p]
    events.birth = { rate = "food", offspring = 1 }
    """)
    assert found.growth_rate == pytest.approx(2, rel=1e-6)
    assert found.R0 == found.life_expectancy == math.inf
    assert "food" in found.warnings[0]


def test_a_quota_wipes_out_a_rare_stock():
    found = grown(bundled("food_limited_fishery"))
    assert (found.R0, found.growth_rate) == (0, -math.inf)
    assert "dies out" in found.warnings[0]


@pytest.mark.parametrize(
    ("population", "reason"),
    [
        ("events.b = { rate = '(1 + sin(t)) * -log(total(1))', offspring = 1 }", "the rarer it is"),
        ("events.b = { every = 1, offspring = 'x' }\nstates.x = { birth = 1, noise = 1 }", "at random"),
        ("inflow = '(1 + sin(t)) * total(1)'", "depends on the population itself"),
        ("events.b = { every = 1, offspring = 'age > 900' }", "before they breed"),
    ],
)
def test_refusals(population, reason):
    with pytest.raises(Unsuitable, match=reason):
        grown(f"[population.p]\n{population}")


@pytest.mark.slow
def test_faint_seasons_leave_the_constant_values():
    spec = bundled("egg_cannibalism").spec
    spec["population"]["fish"]["events"]["spawn"]["rate"] += " * (1 + 1e-5 * cos(2 * pi * t))"
    found = grown(bundled("egg_cannibalism").with_spec(spec))
    rate = brentq(lambda r: 30 * math.exp(-1 - r) - 1 - r, 0, 5, xtol=1e-14)
    assert pytest.approx(11.036383, rel=1e-5) == found.R0
    assert found.growth_rate == pytest.approx(rate, rel=1e-5)
    assert found.generation_time == pytest.approx(1 + 1 / (1 + rate), rel=1e-4)


@pytest.mark.slow
def test_fission_with_faint_seasons():
    spec = bundled("cell_fission").spec
    spec["population"]["cells"]["states"]["size"]["rate"] += " * (1 + 1e-5 * sin(2 * pi * t))"
    found = grown(bundled("cell_fission").with_spec(spec))
    assert found.growth_rate == pytest.approx(math.sqrt(0.5 * 0.8), abs=max(3 * found.error, 1e-6))
    assert found.error < 1e-3
    assert pytest.approx(2, rel=1e-3) == found.R0

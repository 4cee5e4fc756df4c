"""Seasonal and pulsed models, which the same two functions pass on to the periodic analysis."""

import numpy as np
import pytest
from pytest import approx

import cohortia
from cohortia.analysis.demographics import demography_of
from cohortia.analysis.steady_states import equilibria_of
from tests.support import model_from

LOGISTIC = """
parameters = { a = 0.5, E = 0.25 }
outputs = { number = "total(1)", harvest = "E * total(1)" }
[population.fish]
initial = [{ density = 1 }]
events.birth = { rate = "1 + a * cos(2 * pi * t)", offspring = 1 }
events.death = { rate = "E + total(1)", dies = true }
"""
pytestmark = pytest.mark.slow


def test_the_mean_of_a_seasonal_logistic_and_its_multiplier():
    result = equilibria_of(model_from(LOGISTIC))
    state = result.equilibria[0]
    assert state.period == 1 and state.stable and state["number"] == approx(0.75, rel=1e-3)
    assert state.leading_root == approx(-0.75, rel=1e-2) and state.multiplier == approx(np.exp(-0.75), rel=1e-2)
    assert "periodic solution" in str(result) and result.plot().axes[0].get_ylabel() == "number"


def test_seasons_are_judged_after_set():
    assert cohortia.equilibrium(model_from(LOGISTIC), set={"a": 0}).equilibria[0].period is None


def test_sensitivity_to_a_season_that_is_switched_off_counts_the_whole_year():
    growth = demography_of(model_from(LOGISTIC).with_parameters(a=0))
    assert growth.period is None and growth.sensitivity == approx({"a": 0, "E": -1}, abs=1e-4)


def test_a_seasonal_scan():
    result = equilibria_of(model_from(LOGISTIC), "E=0:1.3", "harvest")
    assert [(point.kind, point.at) for point in result.points] == [("branch", approx(1, rel=1e-3))]
    assert (result.maximum.at, result.maximum.value) == approx((0.5, 0.25), rel=5e-3)


def test_forcing_that_neither_repeats_nor_settles_is_refused():
    with pytest.raises(cohortia.ModelError, match="events.birth"):
        equilibria_of(model_from(LOGISTIC.replace("cos(2 * pi * t)", "t")))

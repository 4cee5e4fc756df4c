import math

import pytest

from deterministic.periodic import period
from lifehistory.errors import Unsuitable
from lifehistory.model import Model
from tests.support import bundled, model_from


def with_rate(rate, more=""):
    return model_from(f"[parameters]\na = 0\n[population.p]\nevents.death = {{ rate = '{rate}', dies = true }}\n{more}")


@pytest.mark.parametrize(
    ("rate", "right"),
    [
        ("1 + age", None),
        ("1 + a * sin(t)", None),
        ("sin(t)^2 + cos(t)^2", None),
        ("mod(t, 3) < 3", None),
        ("lag(total(1), 2, exp(t))", None),
        ("1 + sin(2 * pi * (t - 30) / 365)", 365),
        ("sin(t)^2", math.pi),
        ("abs(cos(pi * t))", 1),
        ("mod(12 * t - 8, 12) < 3", 1),
        ("t - floor(t) < 1e-6", 1),
        ("2 + sin(pi * t) + sin(2 * pi * t / 3)", 6),
        ("1 + sin(2 * pi * (t - age))", 1),
        ("total(1 + sin(t))", 2 * math.pi),
        ("2 + sin(2 * pi * t) + 1e-4 * (mod(t, 2) < 1e-5)", 2),
    ],
)
def test_the_period_of_a_rate(rate, right):
    assert period(with_rate(rate)) == (right and pytest.approx(right, rel=1e-12))


@pytest.mark.parametrize(
    "rate", ["t", "t > 1e9", "1 + sin(t^2)", "exp(-t) * sin(t)^2", "floor(t)", "lag(total(1), t / 2, 1)"]
)
def test_a_rate_that_does_not_repeat_is_named(rate):
    with pytest.raises(Unsuitable, match=r"population\.p\.events\.death .* does not repeat"):
        period(with_rate(rate))


def test_cycles_that_never_fall_into_step_are_refused():
    with pytest.raises(Unsuitable, match="back into step"):
        period(with_rate("2 + sin(t) + sin(2 * pi * t)"))


def test_pulses_count_unless_they_are_switched_off():
    assert period(with_rate("1 + sin(2 * pi * t)", "events.cull = { every = 1.5, dies = true }")) == 3
    assert period(with_rate("1", "events.cull = { every = 1.5, probability = 'a', dies = true }")) is None


def test_the_fishery_is_judged_after_its_parameters_are_set():
    fishery = bundled("food_limited_fishery").with_parameters(alpha_r=0, alpha_K=0)
    assert period(fishery) == 1
    assert period(fishery.with_parameters(quota=0)) is None


def test_a_series_repeats_only_if_it_says_so():
    def model(key):
        text = f"""format = 1
        series.heat = {{ file = "heat.csv", time = "t", value = "v"{key} }}
        population.p.events.death = {{ rate = "heat", dies = true }}"""
        return Model.from_toml(text, {"heat.csv": b"t,v\n0,1\n1,3\n2,2\n3,5\n"})

    assert period(model(", repeat = 4")) == 4
    with pytest.raises(Unsuitable, match="repeat"):
        period(model(""))

"""Whole numbers are free of rounding, so a model must give the same in periods of 0.1 or 1/3 as in periods of 1."""

import math

import numpy as np
import pytest

import cohortia
from lifehistory.errors import Unsuitable
from tests.pitfalls.test_one_instant import assert_close
from tests.pitfalls.test_right_values import EACH_METHOD, solved
from tests.support import model_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FOUNDER = "[population.p]\ninitial = [{ density = 1 }]\nstates.x = { birth = 0, rate = 0.7 }\n"
OLD = "events.die = { when = 'age >= 4 * k', dies = true }\n"


def spawning(offspring, dying="0"):
    return (
        f"events.spawn = {{ every = 'k', offspring = '{offspring}' }}\n"
        f"events.die = {{ every = 'k', probability = '{dying}', dies = true }}\n"
    )


CASES = {
    "age classes": (spawning("0.9 * (age >= 2 * k) / (1 + total(age >= 3 * k))", "age >= 4 * k"), "total(1)"),
    "strict": (spawning("0.9 * (age > 2 * k) / (1 + total(age < 2 * k))", "age > 4 * k"), "total(age <= 2 * k)"),
    "equal": (spawning("1.5 * (age == 2 * k)", "age == 3 * k"), "total(1) + total(age == 2 * k)"),
    "floor": (spawning("0.05 * floor(age / k)"), "total(floor(age / k))"),
    "size": (spawning("0.4 * (x >= 2.1 * k)"), "total(x >= 2.1 * k)"),
    "season": (spawning("0.4 * (3 * k <= t < 7 * k)"), "total(1)"),
    "reset": (OLD + "events.spawn = { when = 'x >= 1.4 * k', set = { x = 0 }, offspring = 1.5 }\n", "total(1)"),
    "cycle": ("events.spawn = { when = 'mod(age, 2 * k) < k < age', offspring = 0.5 }\n" + OLD, "total(1)"),
    "on the threshold": ("events.spawn = { when = 'age >= 3 * k', offspring = 'age >= 3 * k' }\n", "total(1)"),
}


@pytest.mark.parametrize("method", EACH_METHOD)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "age classes" else pytest.mark.slow) for name in CASES]
)
def test_the_unit_of_time_changes_nothing(name, method):
    events, output = CASES[name]

    def run(k, by):
        return solved(
            f"[parameters]\nk = {k}\n{FOUNDER}{events}[outputs]\nn = '{output}'", by, until=12 * k, every=3 * k
        )

    right = np.ravel(run(1, "ebt")["n"])
    assert np.ptp(right) > 0
    for k in (0.1, 1 / 3):
        try:
            assert_close(run(k, method), right)
        except Unsuitable:
            assert method == "delay"


@pytest.mark.parametrize("k", [1, 0.1, 1 / 3, 0.7])
@pytest.mark.parametrize("third", ["age == 3 * k", "2 * k < age <= 3 * k", "2.1 * k <= x < 2.8 * k"])
def test_demography_of_those_who_spawn_in_their_third_period(third, k):
    model = model_from(f"[parameters]\nk = {k}\n{FOUNDER}{spawning(f'1.5 * ({third})', 'age >= 6 * k')}")
    assert cohortia.demography(model).growth_rate == pytest.approx(math.log(1.5) / (3 * k))


@pytest.mark.parametrize("method", EACH_METHOD)
def test_a_threshold_that_barely_misses_a_recorded_time(method):
    text = FOUNDER + "events.die = { rate = 't > 3 + 2e-11', dies = true }\n[outputs]\nn = 'total(1)'"
    assert_close(solved(text, method, until=6, every=3), np.array([1, 1, math.exp(-3)]))

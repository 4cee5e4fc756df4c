"""Small inputs that simulators of this kind get wrong, with their closed forms, in every method that applies."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy.special import erf, lambertw

import cohortia
from lifehistory.errors import Unsuitable
from lifehistory.noise import wiener
from tests.support import model_from

METHODS = ("ebt", "pde", "delay", "ibm", "ibm-counts")
# The same, with all but the two defaults left to the slow tests.
EACH_METHOD = [pytest.param(name, marks=() if name in ("ebt", "ibm") else pytest.mark.slow) for name in METHODS]
TOL = 1e-3
VOLUMES = {"ibm": 40_000, "ibm-counts": 1e11}
ONE = "initial = [{ density = 1 }]\n"
STREAM = "inflow = 1\n"
GROWS = "states.x = { birth = 0, rate = 1 }\n"
E = math.exp(-1)


class Case(NamedTuple):
    population: str
    right: object  # the output as a function of time
    output: str = "total(1)"
    until: float = 10
    every: float = 10
    more: str = ""
    may_refuse: tuple = ()


def death(rate):
    return f"events.death = {{ rate = '{rate}', dies = true }}\n"


def through_window(t):
    """A steady stream, of which 1/e survive age 5."""
    return np.minimum(t, 5.01) + E * np.maximum(t - 5.01, 0)


CASES = {
    "an empty start": Case("inflow = '2 * t'", lambda t: t**2, every=3),
    "a brief window in time": Case(ONE + death("50 * (5 < t < 5.02)"), lambda t: E ** (t > 6)),
    "a brief window in age": Case(STREAM + death("50 * (5 < age < 5.02)"), through_window),
    "a brief window in size": Case(STREAM + GROWS + death("50 * (5 < x < 5.02)"), through_window),
    "one cohort in a window of size": Case(ONE + GROWS + death("50 * (abs(x - 5) < 0.01)"), lambda t: E ** (t > 6)),
    "a window of stage age": Case(
        ONE + "stages = ['a', 'b']\nevents.up = { when = 'age >= 2', in = 'a', to = 'b' }\n"
        + death("50 * b * (3 < stage_age < 3.02)"),
        lambda t: E ** (t > 6),
    ),
    "recurring windows in time": Case(ONE + death("10 * (0.5 < mod(t, 1) < 0.51)"), lambda t: np.exp(-t / 10)),
    "recurring windows in age": Case(ONE + death("10 * (0.5 < mod(age, 1) < 0.51)"), lambda t: np.exp(-t / 10)),
    "a bump in time": Case(ONE + death("exp(-((t - 5.3) / 0.01)^2) / 0.01 / sqrt(pi)"), lambda t: E ** (t > 6)),
    "a bump in age": Case(ONE + death("exp(-((age - 5.3) / 0.01)^2) / 0.01 / sqrt(pi)"), lambda t: E ** (t > 6)),
    "a spike in a table": Case(ONE + death("interp(age, [5, 5.01, 5.02], [0, 100, 0])"), lambda t: E ** (t > 6)),
    "a brief inflow": Case("inflow = '100 * (5 < t < 5.01)'", lambda t: 1.0 * (t > 6)),
    "a brief threshold": Case(
        STREAM + "events.out = { when = '5 < age < 5.001', dies = true }", lambda t: np.minimum(t, 5), every=2
    ),
    "a window that the environment opens": Case(
        ONE + death("50 * (5 < clock < 5.02)"),
        lambda t: E ** (t > 6),
        more="[environment]\nclock = { initial = 0, rate = 1 }",
    ),
    "effort that starts late": Case(
        ONE + death("0.5 * (t > 3)"), lambda t: 1 - np.exp(-0.5 * np.maximum(t - 3, 0)), "tally(death)", every=1
    ),
    "a quota larger than the stock": Case(ONE + death("0.3 / total(1)"), lambda t: np.maximum(1 - 0.3 * t, 0), every=1),
    "the catch is what was there": Case(
        ONE + death("0.3 / total(1)"), lambda t: np.minimum(0.3 * t, 1), "tally(death)", every=1
    ),
    "pairs": Case(ONE + death("others(2)"), lambda t: 1 / (1 + 2 * t), every=1),
    "a pile at the final size": Case(
        STREAM + "states.x = { birth = 0, rate = '1 - x' }", lambda t: t - 1 + np.exp(-t), "total(x * (x <= 1))", 25, 5,
        may_refuse=("delay",),
    ),
    "growth that stops at a threshold": Case(
        ONE + "states.x = { birth = 0, rate = 'x < 1' }\n" + death("2 * (x >= 1)"),
        lambda t: np.exp(-2 * np.maximum(t - 1, 0)), until=3, every=0.75, may_refuse=("delay",),
    ),
    "an event that undoes its own condition": Case(
        STREAM + "events.crash = { when = 'total(1) > 0.75', dies = true }",
        lambda t: 0.75 * np.floor(t / 0.75), "tally(crash)", 2, 1, may_refuse=("pde", "delay"),
    ),
    "equals are not larger": Case(
        ONE + GROWS + death("others(other.x > x)"), np.ones_like, until=2, every=1, may_refuse=("pde", "delay")
    ),
    "equals are as large": Case(
        ONE + GROWS + death("others(other.x >= x)"), lambda t: 1 / (1 + t), until=2, every=1,
        may_refuse=("pde", "delay"),
    ),
    "a counter stays whole": Case(
        ONE + "states.k = { birth = 0 }\nevents.hit = { rate = 1, set = { k = 'k + 1' } }",
        lambda t: t**3 * np.exp(-t) / 6, "total(k == 3)", 4, 1, may_refuse=("pde", "delay"),
    ),
    "growth that turns negative at birth": Case(
        STREAM + "states.x = { birth = 1, rate = '1 - t / 2' }",
        lambda t: t + t**2 / 2 - t**3 / 6,
        "total(x)",
        until=3.5,
        every=0.5,
        may_refuse=("pde", "delay"),
    ),
    "a stiff environment": Case(
        ONE + death("y"),
        lambda t: np.exp(-0.2 * (t + 1 - np.cos(t))),
        every=1,
        more="[environment]\ny = { initial = 5, rate = '1e7 * (0.2 * (1 + sin(t)) - y)' }",
    ),
    "a stiff resource that is eaten": Case(
        ONE + death("1 - R"),
        lambda t: np.array([_lambert(x) for x in t]),
        every=1,
        more="[environment]\nR = { initial = 1, rate = '1e6 * (1 - R - total(R))' }",
    ),
    "a delay of zero": Case(ONE + death("lag(total(1), 0, 1)"), lambda t: 1 / (1 + t), every=1),
    "a tiny delay": Case(ONE + death("lag(total(1), 1e-6, 1)"), lambda t: 1 / (1 + t), every=1),
    "a delay of half the time": Case(
        "initial = [{ density = 1 }]\ninflow = 'lag(total(1), t / 2, 1)'",
        lambda t: sum(t**n / math.factorial(n) / 2 ** (n * (n - 1) / 2) for n in range(20)),
        until=1,
        every=0.25,
    ),
    "a threshold that is true at birth": Case(
        STREAM + "events.out = { when = 'age >= 0', dies = true }", lambda t: t, "tally(out)", may_refuse=("delay",)
    ),
    "a pulse at a recorded time": Case(
        ONE + "events.cull = { every = 0.1, probability = 0.5, dies = true }",
        lambda t: 0.5 ** np.round(10 * t),
        until=0.3,
        every=0.1,
        may_refuse=("delay",),
    ),
    "a rate with no value where nobody is": Case(
        ONE + GROWS + death("0.5 / sqrt(x + 1)"), lambda t: np.exp(1 - np.sqrt(t + 1)), every=2
    ),
    "founders spread thinly": Case(
        "initial = [{ density = 'exp(-((age - 3) / 0.01)^2) / 0.01 / sqrt(pi)', spread = { age = [0, 50] } }]\n"
        "events.out = { when = 'age >= 8', dies = true }",
        lambda t: (1 - erf((t - 5) / 0.01)) / 2,
        every=2,
    ),
}  # fmt: skip


def _lambert(t):
    """N' = -N^2 / (1 + N) from 1, which is log N - 1 / N = -1 - t."""
    return 1 / lambertw(math.exp(1 + t)).real


def solved(text, method, **settings):
    if method in VOLUMES:
        settings = {"volume": VOLUMES[method], "seed": 1} | settings
    return cohortia.run(model_from(text), method, tol=TOL, **settings)


def assert_right(result, right):
    """Within three times the tolerance, and five standard deviations of a count that varies as twice a Poisson one."""
    scale = np.abs(right).max()
    noise = 5 * math.sqrt(2 * scale / result.settings["volume"]) if result.stochastic else 0
    np.testing.assert_allclose(np.ravel(result["n"]), right, rtol=0, atol=3 * TOL * scale + noise)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", EACH_METHOD)
@pytest.mark.parametrize("name", CASES)
def test_closed_form(name, method):
    case = CASES[name]
    text = f"{case.more}\n[population.p]\n{case.population}\n[outputs]\nn = '{case.output}'"
    try:
        result = solved(text, method, until=case.until, every=case.every)
    except Unsuitable as refusal:
        assert method in case.may_refuse, refusal
        assert "Use --method" in str(refusal)
        return
    assert_right(result, case.right(result.t))
    assert np.all(result["n"] >= 0)


RENEWAL = """
[parameters]
"{b}" = 1
"{m}" = 1
"{n}" = 1
[population.p]
initial = [{{ density = "{n}" }}]
states.{x} = {{ birth = 0, rate = "{m}" }}
events.death = {{ rate = "{m} * total(1) / {n} / 2", dies = true }}
events.birth = {{ rate = "{b} * ({x} > 0.5)", offspring = 1 }}
[outputs]
n = "total({x}) / {n}"
"""
PLAIN = RENEWAL.format(b="b", m="m", n="n0", x="size")


@pytest.mark.parametrize("method", METHODS)
def test_renaming_changes_nothing(method):
    awkward = RENEWAL.format(b="lambda", m="γ", n="N", x="E")
    first, second = (solved(text, method, until=3, every=1)["n"] for text in (PLAIN, awkward))
    assert first.tolist() == second.tolist()


@pytest.mark.parametrize("method", METHODS)
def test_values_depend_neither_on_every_nor_on_units(method):
    right = solved(PLAIN, "ebt", until=3, every=0.25)["n"][::6]
    for density, unit in [(1, 1), (1e-9, 86400), (1e9, 1 / 365)]:
        volume = {"volume": VOLUMES[method] / density} if method in VOLUMES else {}
        values = {"n0": density, "b": 1 / unit, "m": 1 / unit}
        result = solved(PLAIN, method, set=values, until=3 * unit, every=1.5 * unit, **volume)
        result.settings["volume"] = VOLUMES.get(method, 0) / 4  # sizes and births add to the variance of a count
        assert_right(result, right)


@pytest.mark.parametrize("method", METHODS)
def test_a_mean_is_empty_after_extinction(method):
    text = f"[population.p]\n{ONE}{GROWS}events.out = {{ when = 'age >= 2.5', dies = true }}\n"
    result = solved(text + "[outputs]\nn = 'total(x) / total(1)'", method, until=5, every=1)
    np.testing.assert_allclose(np.ravel(result["n"]), [0, 1, 2, np.nan, np.nan, np.nan], atol=6 * TOL)


@pytest.mark.parametrize("method", VOLUMES)
def test_five_individuals_and_a_long_step(method):
    text = f"[population.p]\n{ONE}{death(3)}[outputs]\nn = 'total(1)'"
    left = 5 * solved(text, method, volume=5, dt=1, until=1, every=1, replicates=400, workers=1)["n"][:, -1]
    assert left.min() >= 0
    assert left.sum() == pytest.approx(2000 * math.exp(-3), abs=4 * math.sqrt(2000 * math.exp(-3)))


@pytest.mark.parametrize("method", VOLUMES)
def test_nobody_is_its_own_partner(method):
    """Two individuals make N(N - 1) = 2 ordered pairs, and the one that is left makes none."""
    text = f"[population.p]\n{ONE}{death('others(1)')}[outputs]\nn = 'total(1)'"
    counts = 2 * solved(text, method, volume=2, until=8, every=1, replicates=400, workers=1)["n"]
    assert counts.min() == 1
    assert np.mean(counts[:, 1] == 2) == pytest.approx(E, abs=4 * math.sqrt(E * (1 - E) / 400))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", ["2 - x", "sqrt(2 - x)", "1 / (x < 2)"])
def test_a_bad_rate_stops_the_run_and_says_where(rate, method):
    text = f"[population.p]\n{STREAM}{GROWS}{death(rate)}[outputs]\nn = 'total(1)'"
    with pytest.raises(cohortia.RunError, match=r"events\.death.* at t = [23].*x = [23]") as caught:
        solved(text, method, until=4, every=1)
    assert caught.value.result.t[:2].tolist() == [0, 1]


@pytest.mark.parametrize("method", METHODS)
def test_an_explosion_stops_and_keeps_the_rows_so_far(method):
    text = f"[population.p]\n{ONE}events.birth = {{ rate = 'total(1)', offspring = 1 }}\n[outputs]\nn = 'total(1)'"
    with pytest.raises(cohortia.RunError) as caught:
        solved(text, method, until=2, every=0.25, limits={"agents": 1e6})
    assert np.ravel(caught.value.result["n"])[:3] == pytest.approx([1, 4 / 3, 2], rel=0.05)


def test_a_run_too_large_for_memory_is_refused_before_it_starts():
    with pytest.raises(cohortia.ModelError, match="ibm-counts"):
        cohortia.run("daphnia", "ibm", volume=1e12)


@pytest.mark.parametrize("method", METHODS)
def test_one_environment_seed_is_one_path(method):
    """Geometric Brownian motion has a closed form in its Wiener path."""
    text = f"""
    [environment]
    y = {{ initial = 1, rate = "0.1 * y", noise = "0.3 * y" }}
    [population.p]
    {ONE}{death("0.1 * y")}"""

    result = solved(text, method, until=4, every=1, environment_seed=7)
    right = np.exp((0.1 - 0.3**2 / 2) * result.t + 0.3 * wiener(result.t, 7, 0))
    np.testing.assert_allclose(np.ravel(result["y"]), right, atol=3 * TOL * right.max())

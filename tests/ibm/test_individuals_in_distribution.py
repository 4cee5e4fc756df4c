"""The engine against theory and against an exact simulator. Bounds are four standard errors, or p > 1e-4."""

import math

import numpy as np
import pytest
from scipy import stats

from ibm.individuals import chance
from lifehistory.compiling import entry
from tests.ibm.exact import final_ages
from tests.ibm.running import ONE, once, posed, replicates


def assert_share(found, count, chance):
    assert found / count == pytest.approx(chance, abs=4 * math.sqrt(chance * (1 - chance) / count))


def assert_same_mean(a, b):
    assert np.mean(a) == pytest.approx(np.mean(b), abs=4 * math.hypot(stats.sem(a), stats.sem(b)))


def test_linear_birth_and_death():
    """Kendall's closed forms, from three founders, with a step as long as a life."""
    b, d, t, count = 1.2, 1.0, 2.0, 1000
    events = f"events.birth = {{ rate = {b}, offspring = 1 }}\nevents.death = {{ rate = {d}, dies = true }}"
    runs = replicates(posed(ONE + events, t), 3, 1.0, count)
    n = np.array([3 * run["n"][-1] for run in runs])

    def extinct(t):
        return (d * np.expm1((b - d) * t) / (b * np.exp((b - d) * t) - d)) ** 3

    growth = math.exp((b - d) * t)
    variance, squares = 3 * (b + d) / (b - d) * growth * (growth - 1), (n - 3 * growth) ** 2
    assert n.mean() == pytest.approx(3 * growth, abs=4 * math.sqrt(variance / count))
    assert squares.mean() == pytest.approx(variance, abs=4 * stats.sem(squares))
    assert_share(np.sum(n == 0), count, extinct(t))
    times = np.array([run.statistics["extinct_at"]["p"] for run in runs])
    assert np.array_equal(np.isnan(times), n > 0)
    assert stats.kstest(times[n == 0], lambda x: extinct(x) / extinct(t)).pvalue > 1e-4


@pytest.mark.parametrize(("volume", "count"), [(5, 600), (60, 250)], ids=["event by event", "in steps"])
def test_crowded_ages_match_the_exact_simulator(volume, count):
    events = """
    events.birth = { rate = "2.5 * (age > 0.5)", offspring = 1 }
    events.death = { rate = "0.2 * age + others(0.8)", dies = true }
    events.old = { when = "age >= 2", dies = true }"""
    runs = replicates(posed(ONE + events, 3, n="total(1)", ages="total(age)"), volume, 0.1, count)
    found = np.round(volume * np.array([run.values[-1] for run in runs]), 9)

    def death(age, n):
        return 0.2 * age + 0.8 * (n - 1) / volume

    rng = np.random.default_rng(1)
    lives = [
        final_ages(rng, [0] * volume, 3, lambda age, n: 2.5 * (age > 0.5), death, 2, lambda n: 2.5 + death(2, n))
        for _ in range(count)
    ]
    for ours, exact in zip(found.T, np.array([(len(ages), sum(ages)) for ages in lives]).T, strict=True):
        assert_same_mean(ours, exact)
        assert_same_mean((ours - ours.mean()) ** 2, (exact - exact.mean()) ** 2)
        assert_same_mean(ours == 0, exact == 0)
        assert stats.ks_2samp(ours, exact, method="asymp").pvalue > 1e-4


def test_inflow_is_a_poisson_process():
    n = np.array([run["n"][-1] for run in replicates(posed("inflow = '2 * t'", 3), 1, 1.0, 400)])
    assert n.mean() == pytest.approx(9, abs=4 * math.sqrt(9 / 400))
    assert np.mean((n - 9) ** 2) == pytest.approx(9, abs=4 * math.sqrt((9 + 2 * 81) / 400))


@pytest.mark.parametrize(
    ("offspring", "mean", "variance"), [(2.3, 2.3, 0.21), ("'poisson(4)'", 4, 4), ("'poisson(50)'", 50, 50)]
)
def test_clutches(offspring, mean, variance):
    text = f"{ONE}events.spawn = {{ every = 1, offspring = {offspring}, dies = true }}"
    n = np.array([run["n"][-1] for run in replicates(posed(text, 1), 1, 1.0, 300)])
    assert n.mean() == pytest.approx(mean, abs=4 * math.sqrt(variance / 300))
    assert np.mean((n - mean) ** 2) == pytest.approx(variance, abs=4 * stats.sem((n - mean) ** 2))


@pytest.mark.parametrize("when", ["x >= 1", "1 < x < 1.001", "exp(x) > exp(1)"])
def test_a_noisy_threshold_is_not_missed_between_steps(when):
    """Brownian motion reaches 1 by t = 1 twice as often as it ends beyond it. Four steps alone would see 0.21."""
    text = f"{ONE}states.x = {{ birth = 0, noise = 1 }}\nevents.out = {{ when = '{when}', dies = true }}"
    count, dt = 20_000, 1 / 64 if "exp" in when else 1 / 4
    assert_share(count * once(posed(text, 1, n="tally(out)"), count, dt)["n"][-1], count, 2 * stats.norm.sf(1))


def test_noise_is_read_as_ito():
    """Geometric Brownian motion keeps its mean, where Stratonovich's would grow by 13%."""
    run = once(
        posed(ONE + "states.x = { birth = 1, noise = '0.5 * x' }", 1, n="total(x)", m="total(x^2)"), 40_000, 0.02
    )
    assert run["n"][-1] == pytest.approx(1, abs=4 * math.sqrt(math.expm1(0.25) / 40_000))
    assert run["m"][-1] == pytest.approx(math.exp(0.25), abs=4 * math.sqrt((math.exp(1.5) - math.exp(0.5)) / 40_000))


exponential, normal = chance.exponential, chance.normal


@entry
def _fill(out):
    for i in range(out.shape[1]):
        out[0, i], out[1, i] = exponential(7, i), normal(8, i)


def test_clocks_and_noise_have_their_distributions():
    _fill(out := np.empty((2, 400_000)))
    assert stats.kstest(out[0], "expon").pvalue > 1e-4
    assert stats.kstest(out[1], "norm").pvalue > 1e-4
    assert_share(np.sum(out[0] > 8), out.shape[1], math.exp(-8))

import numpy as np
import pytest
from scipy import stats

from ibm.counts import draws

SAMPLES = 100_000
LEVEL = 1e-4


def stream(seed=1):
    return draws.stream(np.random.SeedSequence(seed))


def fits(sample, law):
    """The p-value of a chi-square test on about fifty cells that reach into both tails."""
    quantiles = np.concatenate([[1e-3, 5e-3], np.linspace(0.02, 0.98, 49), [0.995, 0.999]])
    edges = np.unique(np.floor(law.mean() + law.std() * stats.norm.ppf(quantiles)))
    edges = edges[(law.cdf(edges) > 5e-4) & (law.sf(edges) > 5e-4)]
    expected = np.diff(np.concatenate([[0], law.cdf(edges), [1]])) * len(sample)
    return stats.chisquare(np.bincount(np.searchsorted(edges, sample), minlength=len(expected)), expected).pvalue


def test_the_stream_is_numpys_sfc64():
    rng = stream()
    ours = [draws.uniform(rng) for _ in range(100)]
    assert ours == pytest.approx(np.random.Generator(np.random.SFC64(1)).random(100), abs=2**-52)


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (5, 0.95), (39, 0.5), (41, 0.5), (1000, 0.021), (1e5, 0.7), (1e12, 3e-12), (1e12, 9e-6)]
)
def test_binomial_draws_follow_the_law(n, p):
    sample = np.empty(SAMPLES)
    draws.binomials(stream(), np.full(SAMPLES, float(n)), np.full(SAMPLES, p), sample)
    assert fits(sample, stats.binom(int(n), p)) > LEVEL


@pytest.mark.parametrize("n", [1e9, 1e15, 1e22])
def test_huge_counts_keep_their_noise(n):
    sample = np.empty(SAMPLES)
    draws.binomials(stream(), np.full(SAMPLES, n), np.full(SAMPLES, 0.2), sample)
    assert stats.kstest((sample - 0.2 * n) / np.sqrt(0.16 * n), "norm").pvalue > LEVEL


@pytest.mark.parametrize("mean", [0.05, 3, 19.9, 20.1, 5e4, 9e6, 2e7])
def test_poisson_draws_follow_the_law(mean):
    rng = stream()
    assert fits(np.array([draws.poisson(rng, float(mean)) for _ in range(SAMPLES // 2)]), stats.poisson(mean)) > LEVEL


@pytest.mark.parametrize(("parents", "base", "scale"), [(3, 0.25, 2), (3, 0.25, 0.3), (1e6, 0.25, 0.3), (7, 1.5, 0)])
def test_clutches_have_the_mean_and_variance_of_a_sum_over_parents(parents, base, scale):
    k = np.arange(60)
    chance, clutch = stats.poisson(4).pmf(k), base + scale * k
    mean = chance @ clutch
    variance = chance @ ((clutch - mean) ** 2 + (clutch % 1) * (1 - clutch % 1))
    rng, n = stream(), 20_000
    sample = np.array([draws.clutches(rng, float(parents), base, float(scale), 4.0) for _ in range(n)])
    assert np.all(sample % 1 == 0)
    assert abs(sample.mean() - parents * mean) < 4 * np.sqrt(parents * variance / n)
    assert sample.var() / (parents * variance) == pytest.approx(1, abs=5 * np.sqrt(2 / n))


def test_sharing_out_is_multinomial():
    weights = np.array([1.0, 0, 2, 3, 4])
    counts = draws.share_out(stream(), 1e6, weights)
    assert counts.sum() == 1e6
    assert counts[1] == 0
    assert stats.chisquare(counts[weights > 0], 1e5 * weights[weights > 0]).pvalue > LEVEL

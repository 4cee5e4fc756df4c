"""Counts have the demographic noise of individuals: against closed forms, and against single agents."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

from ibm import counts, individuals
from lifehistory.problem import Problem
from tests.support import bundled, model_from

LEVEL = 1e-4
SIGMAS = 4


def ensemble(problem, volume, dt, replicates, engine=counts, seed=1):
    return [engine.simulate(problem, volume, dt, one) for one in np.random.SeedSequence(seed).spawn(replicates)]


def at_the_end(runs, volume=1):
    return volume * np.array([run.values[-1] for run in runs])


def unstructured(birth, death, until):
    text = f"""
    [population.p]
    initial = [{{ density = 1 }}]
    events.birth = {{ rate = "{birth}", offspring = 1 }}
    events.death = {{ rate = "{death}", dies = true }}
    """
    return Problem(model_from(text), until, until)


def assert_follows(sample, chances):
    """A chi-square test of whole numbers, with the rare large ones in one cell."""
    last = np.flatnonzero(np.cumsum(chances[::-1])[::-1] * len(sample) > 20)[-1]
    expected = len(sample) * np.append(chances[:last], 1 - chances[:last].sum())
    seen = np.bincount(np.minimum(np.rint(sample).astype(int), last), minlength=last + 1)
    possible = expected > 1e-9
    assert not seen[~possible].any()
    assert stats.chisquare(seen[possible], expected[possible]).pvalue > LEVEL


def test_one_founder_has_kendalls_law():
    """Extinction, and a geometric number of descendants otherwise."""
    birth, death, until = 1.0, 0.7, 2.0
    growth = math.exp((birth - death) * until)
    extinct = death * (growth - 1) / (birth * growth - death)
    ratio = extinct * birth / death
    runs = ensemble(unstructured(birth, death, until), 1, 0.1, 1200)
    left = at_the_end(runs)[:, 0]
    assert_follows(left, np.append(extinct, (1 - extinct) * (1 - ratio) * ratio ** np.arange(200)))
    assert [math.isfinite(run.statistics["extinct_at"]["p"]) for run in runs] == (left == 0).tolist()


@pytest.mark.parametrize("volume", [1e3, 1e12, 1e18])
def test_the_variance_of_birth_and_death_at_any_size(volume):
    birth, death, replicates = 1.0, 0.7, 400
    growth = math.exp(birth - death)
    left = at_the_end(ensemble(unstructured(birth, death, 1), volume, 0.03, replicates), volume)[:, 0]
    variance = volume * (birth + death) / (birth - death) * growth * (growth - 1)
    low, high = stats.chi2(replicates - 1).ppf([LEVEL, 1 - LEVEL]) / (replicates - 1)
    assert low < left.var(ddof=1) / variance < high
    assert left.mean() / volume == pytest.approx(growth, abs=1e-3 + SIGMAS * math.sqrt(variance / replicates) / volume)


@pytest.mark.parametrize("natural", [0, 0.5])
def test_competing_pairs_follow_the_master_equation(natural):
    """With no other cause of death, the last individual never dies."""
    volume, n = 3, np.arange(60)
    generator = np.diag(1.0 * n[:-1], 1) + np.diag((n * (natural + (n - 1) / volume))[1:], -1)
    chances = linalg.expm(2 * (generator - np.diag(generator.sum(axis=1))))[volume]
    runs = ensemble(unstructured(1, f"{natural} + others(1)", 2), volume, 0.03, 600)
    assert_follows(at_the_end(runs, volume)[:, 0], chances)


def test_an_inflow_that_leaves_at_a_threshold_is_poisson():
    text = """
    [population.p]
    inflow = 3
    states.x = { birth = 0, rate = 2 }
    events.death = { rate = 1, dies = true }
    events.out = { when = "x >= 1.5", dies = true }
    [outputs]
    n = "total(1)"
    out = "tally(out)"
    """
    alive, out = at_the_end(ensemble(Problem(model_from(text), 2, 2), 1, 0.1, 600)).T
    assert_follows(alive, stats.poisson(3 * (1 - math.exp(-0.75))).pmf(np.arange(40)))
    assert_follows(out, stats.poisson(3 * 1.25 * math.exp(-0.75)).pmf(np.arange(40)))


def assert_alike(ours, theirs):
    """The same mean, variance and distribution in every column."""
    for a, b in zip(ours.T, theirs.T, strict=True):
        assert stats.ttest_ind(a, b, equal_var=False).pvalue > LEVEL
        assert stats.ttest_ind((a - a.mean()) ** 2, (b - b.mean()) ** 2, equal_var=False).pvalue > LEVEL
        assert stats.ks_2samp(a.round(6), b.round(6), method="asymp").pvalue > LEVEL


@pytest.mark.parametrize("replicates", [200, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "volume", "until", "dt", "dies_out"),
    [("daphnia", 1, 30, 0.2, True), ("size_cannibalism", 4, 8, 0.05, True), ("larval_season", 0.3, 40, 0.25, False)],
)
def test_counts_match_single_agents(name, volume, until, dt, dies_out, replicates):
    problem = Problem(bundled(name), until, until)
    both = [ensemble(problem, volume, dt, replicates, engine, k) for k, engine in enumerate((counts, individuals))]
    assert_alike(*map(at_the_end, both))
    extinct = [sum(math.isfinite(*run.statistics["extinct_at"].values()) for run in runs) for runs in both]
    assert (min(extinct) > 0) == dies_out
    assert stats.fisher_exact([extinct, [replicates - k for k in extinct]]).pvalue > LEVEL


def test_a_seed_repeats_and_counts_are_whole():
    problem = Problem(bundled("daphnia"), 20, 5)
    first, second, other = (counts.simulate(problem, 1024, 0.25, np.random.SeedSequence(seed)) for seed in (1, 1, 2))
    assert first.values.tolist() == second.values.tolist() != other.values.tolist()
    assert np.all(1024 * first["number"] % 1 == 0)

"""The statistics of the verdict, on made-up replicates whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from comparison.bands import noise_bound, rms, simultaneous_band
from comparison.distances import wasserstein
from comparison.rungs import Rung
from comparison.slope import fit_power
from comparison.solutions import Solutions
from comparison.verdict import Evidence
from comparison.watching import Watch
from lifehistory.distribution import BINS, Distribution
from lifehistory.trajectory import StepChoice, Trajectory

TIMES = np.arange(21.0)
WATCH = Watch(("x", "number of fish", "fish.death"), ("column", "number", "flow"), {})
LIMIT = np.ones((len(TIMES), 3))


def most_misses(trials, chance):
    """A right method exceeds this once in a thousand seeds."""
    return stats.binom.isf(1e-3, trials, chance)


def wandering(rng, *shape):
    """Noise of variance 1 over [..., time, column], correlated along both."""
    walks = np.cumsum(rng.standard_normal((*shape, len(TIMES), 3)), axis=-2) / np.sqrt(TIMES + 1)[:, None]
    return (walks + walks[..., :1]) / np.sqrt([4, 2, 2])


def solved(values=LIMIT, error=1e-6):
    return Trajectory(TIMES, WATCH.labels, values, np.full(3, error))


def solutions(**others):
    return Solutions(WATCH, {"ebt": solved(), **others}, {}, {}, resolution=1e-3)


def rung(volume, limit, seed=0, bias=0.0, replicates=16, method="ibm", step_error=0.0, dead=0):
    rng = np.random.default_rng([seed, int(volume), len(method)])
    made = Rung(volume, method, StepChoice(0.1, np.full(3, step_error)), replicates, seed, 0.02, limit)
    for number, values in enumerate(LIMIT + bias + np.clip(wandering(rng, replicates) / volume**0.5, -1, 1)):
        ended = {"extinct_at": {"fish": 5.0 if number < dead else np.nan}}
        made.add(number, Trajectory(TIMES, WATCH.labels, values, statistics=ended))
    return made


def evidence(volumes=(1e3, 1e4, 1e6), limit=None, **settings):
    limit = limit or solutions()
    return Evidence(limit, [rung(volume, limit, **settings) for volume in volumes], 0.02)


@pytest.mark.parametrize("replicates", [4, 16])
def test_the_band_holds_everywhere_at_once(replicates):
    samples = wandering(np.random.default_rng(1), 200, replicates)
    misses = sum(np.any(np.abs(band.mean) > band.width) for band in (simultaneous_band(one, 0.1) for one in samples))
    assert misses <= most_misses(200, 0.1)
    if replicates == 16:  # and resampling wastes no power, as Bonferroni would
        assert misses >= stats.binom.ppf(1e-3, 200, 0.1)


def test_the_bound_on_noise_holds_when_all_times_move_together():
    samples = np.random.default_rng(2).standard_normal((1000, 8, 1, 1)) * np.ones((5, 1))
    misses = sum(rms(one.mean(axis=0)) > noise_bound(one)[0] for one in samples)
    assert stats.binom.ppf(1e-3, 1000, 0.05) <= misses <= most_misses(1000, 0.05)


def test_the_interval_covers_the_true_slope():
    rng, volumes = np.random.default_rng(3), [1e2, 1e3, 1e4, 1e5]
    fits = [fit_power(volumes, [rng.chisquare(2, 12) / volume for volume in volumes]) for _ in range(400)]
    assert sum(not fit.interval[0] < -0.5 < fit.interval[1] for fit in fits) <= most_misses(400, 0.05)


def test_right_replicates_agree_and_give_the_volume_for_one_percent():
    found = evidence(replicates=200)
    assert found.verdict == "agree"
    assert found.fit.slope == pytest.approx(-0.5, abs=0.03)
    assert found.volume_needed == pytest.approx(1e4, rel=0.3)


def test_false_alarms_are_within_their_level():
    verdicts = [evidence((1e4, 1e6), seed=seed).verdict for seed in range(200)]
    assert verdicts.count("disagree") <= most_misses(200, 0.01)


def test_a_bias_within_the_margin_still_disagrees_when_it_is_proven():
    found = evidence(bias=0.01)
    assert found.verdict == "disagree"
    assert "above the limit" in found.reasons[0]
    assert found.volume_needed is None


def test_a_bias_in_a_flow_alone_disagrees():
    found = evidence(bias=np.array([0, 0, 0.02]))
    assert found.verdict == "disagree"
    assert "'fish.death'" in found.reasons[0]


def test_the_measured_bias_of_the_step_is_not_held_against_a_model():
    assert evidence(bias=0.005, step_error=0.005).verdict == "agree"
    coarse = evidence(bias=0.03, step_error=0.03)
    assert coarse.verdict == "inconclusive"
    assert "time step" in coarse.reasons[-1]


def test_a_bias_of_one_individual_is_not_held_against_a_model():
    limit = solutions()
    few = Rung(10, "ibm", StepChoice(0.1, None), 100, 0, 0.02, limit)
    for number in range(100):
        few.add(number, Trajectory(TIMES, WATCH.labels, 0.92 * LIMIT, statistics={"extinct_at": {"fish": np.nan}}))
    assert Evidence(limit, [few], 0.02).verdict == "inconclusive"


def test_too_little_evidence_says_what_to_raise():
    assert "--volumes" in evidence((30, 100), replicates=4).reasons[-1]
    assert "--replicates" in evidence(replicates=1).reasons[-1]
    assert {evidence((30, 100), replicates=4).verdict, evidence(replicates=1).verdict} == {"inconclusive"}


def test_methods_that_contradict_each_other_prevent_agreement():
    found = evidence(limit=solutions(pde=solved(1.01 * LIMIT, error=1e-3)))
    assert found.verdict == "inconclusive"
    assert "ebt and pde differ" in found.reasons[0]
    assert evidence(limit=solutions(pde=solved(1.01 * LIMIT, error=1e-2))).verdict == "agree"


def test_agents_that_differ_from_counts_disagree_though_the_top_rung_is_right():
    limit = solutions()
    counts = [rung(volume, limit, method="ibm-counts") for volume in (1e4, 1e6)]
    found = Evidence(limit, [counts[0], rung(1e4, limit, bias=0.05), counts[1]], 0.02)
    assert not found.test.failed
    assert found.verdict == "disagree"


def test_rungs_that_cannot_follow_the_law_are_left_out_of_the_fit():
    limit = solutions()
    rungs = [rung(1, limit), rung(50, limit, dead=8), rung(1e3, limit), rung(1e5, limit)]
    Evidence(limit, [*rungs, last := rung(1e10, limit, bias=5e-4, step_error=1e-3)], 0.02)
    assert [one.note for one in (*rungs, last)] == ["saturated", "dies out", "", "", "at the numerical error"]
    assert rungs[1].extinction == 0.5
    assert rungs[1].extinction_interval == pytest.approx(tuple(stats.binomtest(8, 16).proportion_ci()))


def test_the_horizon_ends_when_the_error_so_far_passes_the_margin():
    # The mean square of 0.004 t over t = 0 ... n is 0.004^2 n (2n + 1) / 6, which passes 0.02^2 after n = 8.
    assert rung(1e12, solutions(), bias=0.004 * TIMES[:, None]).horizon == 8


def test_the_distance_between_shifted_distributions_is_the_shift():
    def block(start, height):
        mass = np.tile(height * (np.arange(BINS) < 32), (3, 1))
        return Distribution(np.arange(3.0), np.full(3, start), np.full(3, 0.125), mass)

    assert wasserstein(block(1.5, 7.0), block(0.0, 1.0)) == pytest.approx(1.5)

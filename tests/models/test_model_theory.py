"""The bundled files say what their sources say: each against a result worked out apart from the file."""

import numpy as np
import pytest
from scipy import integrate, optimize

import cohortia


def solved(name, outputs=None, **settings):
    return cohortia.run(cohortia.load(name).with_outputs(outputs or {}), workers=1, **settings)


def test_salmon_age_classes_return_at_the_stated_ages():
    result = solved("salmon_age_classes", until=4, set={"f": 0}, outputs={"runs": "tally(spawn, age - t < 0.5)"})
    s_j, s_a, h = 0.2, 0.6, 0.6
    assert np.diff(result["runs"]) == pytest.approx(10 * s_j * s_a * np.array([0, (1 - h) / 2, h, (1 - h) / 2]))


def survival(age):
    """Of coho and of chinook by age."""
    return np.exp(-0.7 * age - 4.3 * 0.55 * -np.expm1(-age / 0.55))


def test_coho_lines_grow_by_eggs_times_survival():
    runs = np.diff(solved("coho", every=1, tol=1e-6)["spawners"])
    assert runs[3:] / runs[:-3] == pytest.approx(100 * survival(3), rel=1e-5)


def test_chinook_runs_obey_their_renewal_equation():
    runs = np.diff(solved("chinook_age", every=1, tol=1e-6)["spawners"])
    kernel = 100 * survival(np.arange(1, 5)) * [0, 0.2, 0.8 * 0.75, 0.8 * 0.25]
    assert runs[4:] == pytest.approx(np.convolve(runs, kernel, "valid")[:-1], rel=1e-5)


def test_chinook_by_size_leave_the_stated_offspring():
    first_brood = "tally(spawn, beta * size**3 * (age > t - 0.5))"
    assert solved("chinook_size", {"eggs": first_brood}, until=4, tol=1e-7)["eggs"][-1] == pytest.approx(1242.85844)


def test_the_first_medflies_lay_the_published_eggs():
    result = solved("medfly", {"births": "tally(birth)"}, until=11, tol=1e-4)

    def eggs(start):
        def laying(age):
            return 47 * np.exp(-0.04 * (age - 11) - 0.00095 / 0.0581 * (np.exp(0.0581 * age) - np.exp(0.0581 * start)))

        return np.exp(-0.4 * start) * integrate.quad(laying, max(start, 11), start + 11)[0]

    assert result["births"][-1] == pytest.approx(integrate.quad(eggs, 0, 20, points=[11])[0], rel=2e-4)


def test_renewal_grows_at_lotkas_rate():
    rate = optimize.brentq(
        lambda r: integrate.quad(lambda a: np.exp(-(r + 0.1) * a - 0.01 * a * a), 2, 10)[0] - 2, 0, 1
    )
    number = solved("renewal", until=40, every=1, tol=1e-4)["number"]
    assert np.log(number[-1] / number[-2]) == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize(("name", "off"), [("larval_age_share", "bias"), ("larval_storms", "duration")])
def test_an_extension_switched_off_is_the_papers_model(name, off):
    plain, extended = solved("larval_season"), solved(name, set={off: 0})
    assert extended["exited"] == pytest.approx(plain["exited"], abs=2e-3 * plain["exited"][-1])
    assert abs(solved(name)["exited"][-1] / plain["exited"][-1] - 1) > 0.2


def test_the_misprint_shows_only_after_the_first_delay():
    printed, corrected = solved("larval_dde_printed", tol=1e-6), solved("larval_dde", tol=1e-6)
    early = printed.t < 20
    assert printed["N1"][early] == pytest.approx(corrected["N1"][early], rel=1e-5)
    assert abs(printed["N1"][-1] / corrected["N1"][-1] - 1) > 0.1


def test_the_fox_stock_settles_where_growth_meets_effort():
    result = solved("fox_fishery", set={"alpha_r": 0, "alpha_K": 0}, tol=1e-6)
    assert result["biomass"][-1] == pytest.approx(100 * np.exp(-((0.5 / 3) ** (1 / 1.5))), rel=1e-5)


def test_an_adaptive_quota_is_cut_in_proportion():
    # The survey is older than the season, so the whole first catch is set by the stock before the start.
    result = solved("adaptive_quota", set={"N0": 25, "delay": 0.5}, until=1)
    assert result["catch"][-1] == pytest.approx(12 * 25 / 50, rel=1e-3)


def test_a_pulse_of_spawners_gives_rickers_curve():
    result = solved("ricker_pulse", set={"nu": 0}, until=1.5, tol=1e-6)
    assert result["recruits"][-1] == pytest.approx(8 * 3 * np.exp(-0.1 * 3), rel=1e-5)


def test_early_predation_settles_at_the_adults_of_egg_cannibalism():
    assert solved("early_predation", until=25)["adults"][-1] == pytest.approx(24.011974, rel=2e-3)


def test_juvenile_cannibals_obey_the_corrected_condition():
    result = solved("juvenile_cannibalism")
    assert result["p"] ** 2 == pytest.approx(10 * result["adults"] * -np.expm1(-0.3 * result["p"]), rel=1e-3)
    assert result["p"][-1] == pytest.approx((np.log(10) - 1) / 0.3, rel=2e-3)


@pytest.mark.parametrize("name", ["aldenberg", "aldenberg_smooth"])
def test_production_is_gain_in_biomass_plus_the_dead(name):
    result = solved(name, until=3, every=0.05, tol=3e-3)
    made = result["biomass"][-1] - result["biomass"][0] + result["eliminated"][-1]
    assert integrate.simpson(result["production"], x=result.t) == pytest.approx(made, rel=5e-3)


def test_cannibals_eat_what_their_victims_weigh():
    result = solved("cannibal_growth", {"feeding": "total(meals)"}, until=2, tol=1e-2)
    assert integrate.simpson(result["feeding"], x=result.t) == pytest.approx(result["biomass_eaten"][-1], rel=2e-2)


def test_a_fast_resource_is_in_balance():
    result = solved("fast_resource", {"area": "total(length**2)"}, until=10)
    x = result["x"]
    assert 3 - 2 * x == pytest.approx(x / (0.5 + x) * result["area"], rel=1e-3)


def test_a_pollutant_that_only_enters_is_conserved_through_growth():
    still = {"release": 0, "killing": 0, "mu": 0, "b": 0}
    result = solved("pollutant", {"intake": "uptake * C * total(length**2)"}, set=still, until=4, every=0.1)
    assert integrate.simpson(result["intake"], x=result.t) == pytest.approx(result["burden"][-1], rel=2e-3)

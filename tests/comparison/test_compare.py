"""`compare` from end to end, with the real engines."""

import html
import json
import re
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest

import cohortia
from benchmarks.calibration import calibrate
from benchmarks.verdicts import PLANTED
from comparison import ensembles
from comparison.comparing import Experiment
from comparison.running import quiet
from comparison.settings import Request
from comparison.store import Store
from comparison.workers import Workers
from deterministic import ebt
from tests.support import command, model_from

LOGISTIC = """
format = 1
name = "<script>alert(1)</script> $x$"
about = "</p><img src=x onerror=alert(2)>"
parameters = { b = 1, c = 0.5, start = 1 }
run = { until = 4, every = 0.5 }
outputs = { number = "total(1)" }
[population.fish]
initial = [{ density = "start" }]
events.birth = { rate = "b", offspring = 1 }
events.death = { rate = "0.2 + c * total(1)", dies = true }
"""
NOISY = """
run = { until = 2, every = 0.5 }
[population.fish]
inflow = 5
states.trait = { birth = "normal(0, 1)" }
events.death = { rate = "0.5 + 0.1 * trait^2", dies = true }
"""
MODEL = model_from(LOGISTIC)
SMALL = {"effort": 0.05, "seed": 1, "workers": 1}
FLAGS = "--effort 0.05 --seed 1 --workers 1"


@pytest.fixture(scope="module")
def result():
    return cohortia.compare(MODEL, **SMALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(LOGISTIC)
    return tmp_path


def ladder(model, **settings):
    return Experiment(model, Request(effort=0.3, **settings), Workers(1), Store(None), quiet).rungs


def test_a_right_model_agrees_over_five_decades(result):
    assert result.verdict == "agree"
    assert result.slope == pytest.approx(-0.5, abs=0.12)
    assert result.volumes[-1] >= 1e5 * result.volumes[0]


def test_agents_are_below_counts_with_one_rung_of_both(result):
    rungs = result.to_pandas()
    agents, counts = (rungs[rungs.method == method] for method in ("ibm", "ibm-counts"))
    assert agents.volume.max() == counts.volume.min()


def test_the_step_tightens_as_the_volume_grows():
    steps = [rung.step.dt for rung in ladder(cohortia.load("larval_season"), method="ibm-counts")]
    assert steps == sorted(steps, reverse=True)
    assert steps[-1] < steps[0] / 2


def test_errors_are_the_root_mean_square_of_what_the_runs_recorded(result):
    data = result.to_xarray().sel(column="number")
    limit = data.limit.sel({"method": result.to_dict()["limit"]})
    errors = np.sqrt((((data.individuals - limit) / limit.max()) ** 2).mean(["replicate", "t"]))
    assert result.errors == pytest.approx(list(dict(zip(data.volume.values, errors.values, strict=True)).values()))


def test_one_replicate_of_a_rung_can_be_run_alone(result):
    for index, rung in enumerate(result.to_dict()["rungs"]):
        alone = cohortia.run(MODEL, only=3, **{key: rung[key] for key in ("method", "volume", "dt", "seed")})
        within = result.to_xarray().individuals.sel(column="number")[index, 3]
        assert alone["number"][0] == pytest.approx(within.values, rel=1e-12)


def test_the_ladder_follows_the_unit_of_volume():
    usual, dilute = ladder(MODEL), ladder(MODEL.with_parameters(c=0.5e9, start=1e-9))
    assert [rung.volume for rung in dilute] == pytest.approx([1e9 * rung.volume for rung in usual])


def test_a_model_that_counts_cannot_run_is_compared_by_agents_alone():
    found = cohortia.compare(model_from(NOISY), **SMALL)
    assert found.verdict == "agree"
    assert set(found.to_pandas().method) == {"ibm"}
    assert len(found.volumes) >= 4


def test_a_faulty_deterministic_method_is_outvoted_and_prevents_agreement(monkeypatch):
    def skewed(problem, real=ebt.solve, **options):
        solution = real(problem, **options)
        return replace(solution, values=1.01 * solution.values)

    monkeypatch.setattr(ebt, "solve", skewed)
    found = cohortia.compare(MODEL, volumes=[1e6], replicates=4, method="ibm-counts", **SMALL)
    assert found.verdict == "inconclusive"
    assert "ebt and delay differ" in found.reasons[0]
    assert found.to_dict()["limit"] != "ebt"


def test_extinction_matches_the_birth_death_process():
    # Five founders, births at rate 1 and deaths at 0.8: each line has ended by t = 10 with this probability.
    model = model_from(LOGISTIC.replace("0.2 + c * total(1)", "0.8"))
    line = 0.8 * (np.exp(2) - 1) / (np.exp(2) - 0.8)
    found = cohortia.compare(model, volumes=[5], replicates=300, until=10, every=5, method="ibm", **SMALL)
    assert found.extinction[0] == pytest.approx(line**5, abs=3.3 * np.sqrt(line**5 * (1 - line**5) / 300))
    assert (found.verdict, found.slope) == ("inconclusive", None)


def test_a_small_calibration():
    verdicts = calibrate(MODEL, Request([1e4], 12, effort=0.2), seeds=20, workers=1)
    assert verdicts["disagree"] <= 2  # at a level of 1%, three or more in 20 have a chance of 0.001
    assert verdicts["agree"] >= 18


def test_an_interrupted_comparison_resumes_with_its_seed(tmp_path, monkeypatch):
    def interrupt(label, done, total):
        if label == "Replicates" and done == 5:
            raise KeyboardInterrupt

    settings = SMALL | {"volumes": [100, 1000], "replicates": 4, "seed": None, "method": "ibm-counts"}
    with pytest.raises(KeyboardInterrupt):
        cohortia.compare(MODEL, store=tmp_path, progress=interrupt, **settings)
    runs, real = [], ensembles.Ensemble.run
    monkeypatch.setattr(ensembles.Ensemble, "run", lambda job, number: runs.append(number) or real(job, number))
    resumed = cohortia.compare(MODEL, store=tmp_path, **settings)
    assert len(runs) == 3
    assert cohortia.compare(MODEL, workers=1, **resumed.settings).to_dict() == resumed.to_dict()


def test_a_planted_error_has_status_1_and_json_is_all_that_is_written(folder):
    done = command(f"compare model.toml --ibm-set c=0.51 --json {FLAGS}")
    facts = json.loads(done.out, parse_constant=pytest.fail)
    assert (done.status, facts["verdict"]) == (1, "disagree")
    assert len(facts["volumes"]) == len(facts["errors"])
    assert facts["slope_interval"][0] < facts["slope"] < facts["slope_interval"][1]
    assert [path.name for path in folder.iterdir()] == ["model.toml"]


def test_a_tiny_run_has_status_3_and_its_report_says_how_to_repeat_it(folder):
    done = command(f"compare model.toml --volumes 3,10 --replicates 3 {FLAGS}")
    assert done.status == 3
    assert "--volumes" in done.out
    line = re.search(r"<pre>cohortia (compare .*)</pre>", (folder / "model-report.html").read_text())[1]
    assert command(html.unescape(line) + " --no-report --workers 1").out == done.out


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("model.toml --volumes 10,,100", "--volumes"),
        ("model.toml --volumes 0", "greater than 0"),
        ("model.toml --margin 2", "less than 1"),
        ("model.toml --ibm-set strat=2", "Did you mean 'start'?"),
        ("model.toml --method ebt", "ibm or ibm-counts"),
        ("model.toml --report nowhere/report.html", "no folder"),
        ("model.toml --until 0", "nothing to compare"),
        ("larval_dde", "no individuals"),
        ("noisy_growth --method ibm-counts", "Use --method ibm."),
    ],
)
def test_bad_input_has_status_2(folder, line, said):
    done = command(f"compare {line}")
    assert done.status == 2
    assert said in done.err


def test_a_rate_that_only_individuals_drive_negative_has_status_4(folder):
    (folder / "model.toml").write_text(LOGISTIC.replace('rate = "b"', 'rate = "b * (2 - total(1))"'))
    done = command(f"compare model.toml --volumes 1 --replicates 50 --set start=1.5 --set c=0 {FLAGS}")
    assert done.status == 4
    assert "birth" in done.err


def test_a_default_rung_too_small_for_the_rates_is_left_out_with_a_warning():
    # The limit settles at 1.8, which 10 to 100 individuals soon overshoot by a tenth.
    model = model_from(LOGISTIC.replace('rate = "b"', 'rate = "b * (1.99 - total(1))"'))
    with pytest.warns(UserWarning, match="A rung is left out.*birth"):
        assert cohortia.compare(model, set={"start": 1.5, "c": 0}, **SMALL).verdict == "agree"


def test_the_report_is_self_contained_and_text_stays_text(result, tmp_path):
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in page
    assert "<script" not in page
    assert [source[:18] for source in re.findall(r"<img src=(\S+)", page)] == ['"data:image/svg+xm'] * 5
    assert "href" not in page


def test_plots_are_named(result):
    assert result.plot().axes[-1].get_xscale() == "log"
    with pytest.raises(cohortia.ModelError, match="Did you mean 'error'"):
        result.plot("errors")


@pytest.mark.browser
def test_the_report_shows_in_a_browser(result, tmp_path):
    from playwright.sync_api import sync_playwright

    result.report(path := tmp_path / "report.html")
    with sync_playwright() as driver:
        page, asked = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(path.as_uri())
        assert page.inner_text("h1").startswith(MODEL.name)
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
        assert page.evaluate("document.querySelector('mfrac, msub, mi').getBoundingClientRect().width") > 0
    assert [url for url in asked if not url.startswith("data:")] == [path.as_uri()]


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTED)
def test_the_main_comparisons_agree_and_catch_an_error_of_two_percent(name, tmp_path):
    right = command(f"compare {name} --seed 1 --json --store {shlex.quote(str(tmp_path))}")
    assert right.status == 0
    assert json.loads(right.out)["slope"] == pytest.approx(-0.5, abs=0.12)
    wrong = {PLANTED[name]: 1.02 * cohortia.load(name).parameters[PLANTED[name]]}
    assert cohortia.compare(name, ibm_set=wrong, seed=1, store=tmp_path).verdict == "disagree"

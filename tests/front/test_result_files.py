import csv
import gc
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import cohortia
from cohortia.storage.record import FORMAT

STORED = Path(__file__).parent / "stored"
MODEL = """
format = 1
name = "<script>alert(1)</script> $x$,=1+1"
time_unit = "day"
[series.warmth]
file = "lake.csv"
time = "date"
value = "temp"
[parameters]
"γ" = 0.02
[population.fish]
initial = [{ density = 1, spread = { age = [0, 2] } }]
states.length = { birth = 1, rate = "γ * warmth" }
events.death = { rate = 0.1, dies = true }
[outputs]
number = "total(1)"
mean = "total(length) / total(1)"
nobody = "total(length * (age > 99)) / total(age > 99)"
[run]
until = 4
every = 1
"""
LAKE = b"Date;Temp\r\n2024-05-01;6,5\r\n2024-05-11;11,5\r\n"
SETTINGS = {"ebt": {}, "ibm": {"volume": 50, "replicates": 3, "workers": 1}}


def run(method):
    return cohortia.run(
        cohortia.Model.from_toml(MODEL, {"lake.csv": LAKE}), method, set={"γ": 0.04}, **SETTINGS[method]
    )


def right_mean(t):
    return 1 + 0.04 * (6.5 * t + 0.25 * t**2)


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
@pytest.mark.parametrize("method", SETTINGS)
def test_a_file_loads_back_and_reruns_to_the_same_numbers(method, suffix, tmp_path):
    result = run(method)
    result.save(tmp_path / f"result{suffix}")
    loaded = cohortia.load_result(tmp_path / f"result{suffix}")
    assert (loaded.settings, loaded.error, loaded.versions) == (result.settings, result.error, result.versions)
    assert loaded.model.name == result.model.name
    pd.testing.assert_frame_equal(loaded.to_pandas(), result.to_pandas(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.rerun(workers=1).to_pandas(), result.to_pandas(), check_exact=True)
    if suffix == ".nc":
        xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_format_version_still_opens(version, suffix):
    result = cohortia.load_result(STORED / f"format_{version}{suffix}")
    assert (result.method, result.replicates, result.model.files) == ("ibm", [0, 1, 2], {"lake.csv": LAKE})
    for one in (result, result.rerun(workers=1)):
        np.testing.assert_allclose(one["mean"], [right_mean(one.t)] * 3, rtol=3e-3)
    if suffix == ".nc":
        _, edges, density = result.distribution("length")
        np.testing.assert_allclose(density @ np.diff(edges), result["number"], rtol=1e-5)


@pytest.mark.parametrize("method", SETTINGS)
def test_the_distribution_adds_up_to_the_total(method):
    result = run(method)
    _, edges, density = result.distribution("age")
    np.testing.assert_allclose(density @ np.diff(edges), result["number"], rtol=1e-5)


def test_other_programs_read_the_files(tmp_path):
    result = run("ibm")
    result.save(tmp_path / "result.csv")
    result.save(tmp_path / "result.nc")
    assert list(pd.read_csv(tmp_path / "result.csv", comment="#")) == ["t", "replicate", "number", "mean", "nobody"]
    with xr.open_dataset(tmp_path / "result.nc") as dataset:
        assert dataset["number"].values.tolist() == result["number"].tolist()
    for separator in ",;\t":
        with open(tmp_path / "result.csv", encoding="utf-8") as lines:
            assert not [cell for row in csv.reader(lines, delimiter=separator) for cell in row if cell.startswith("=")]


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_a_cut_file_is_refused(suffix, tmp_path):
    whole = (STORED / f"format_1{suffix}").read_bytes()
    (tmp_path / f"cut{suffix}").write_bytes(whole[:-40])
    with pytest.raises(cohortia.ModelError, match="damaged"):
        cohortia.load_result(tmp_path / f"cut{suffix}")


def test_a_later_format_is_refused(tmp_path):
    text = (STORED / "format_1.csv").read_text("utf-8")
    (tmp_path / "later.csv").write_text(text.replace("result_format: 1", f"result_format: {FORMAT + 1}"), "utf-8")
    with pytest.raises(cohortia.ModelError, match="Upgrade"):
        cohortia.load_result(tmp_path / "later.csv")


@pytest.mark.parametrize("method", SETTINGS)
def test_a_plot_shows_the_columns_and_a_name_as_it_was_written(method, tmp_path):
    result = run(method)
    figure = result.plot()
    figure.savefig(tmp_path / "plot.svg")
    assert "<script>" not in (tmp_path / "plot.svg").read_text()
    drawn = [line.get_ydata() for axes in figure.axes for line in axes.lines]
    assert any(np.allclose(y, right_mean(result.t), rtol=3e-3) for y in drawn if len(y) == len(result.t))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ebt", "pde", "delay", "ibm", "ibm-counts"])
def test_memory_stays_flat_over_two_hundred_runs(method):
    settings = {"volume": 1e4, "seed": 1} if method.startswith("ibm") else {}

    def memory_after(runs):
        for index in range(runs):
            cohortia.run("egg_cannibalism", method, set={"b0": 20 + index / 100}, until=1, dt=0.05, **settings)
        gc.collect()
        return psutil.Process().memory_info().rss

    before = memory_after(20)
    # One run's kernels, or its individuals, take more than 100 kB.
    assert memory_after(200) - before < 200 * 100_000

"""Replicates repeat, survive an interruption, and do not depend on where they run."""

import gc
import json
import os
import shutil
import signal
import socket
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import cohortia
from comparison import ensembles, store, workers
from comparison.settings import default_volume
from comparison.workers import Workers
from lifehistory.problem import Problem
from tests.support import command, model_from

TEXT = """
format = 1
parameters = { mu = 0.5 }
run = { until = 4, every = 1 }
[population.fish]
inflow = 10
events.death = { rate = "mu", dies = true }
"""
MODEL = model_from(TEXT)
SETTINGS = {"method": "ibm-counts", "volume": 100, "dt": 0.25, "replicates": 10, "seed": 5}


def run(**changes):
    return cohortia.run(MODEL, **SETTINGS | ({} if "scheduler" in changes else {"workers": 1}) | changes)


def interrupt_after(count):
    def progress(label, done, total):
        if label == "Replicates" and done >= count:
            raise KeyboardInterrupt

    return progress


@pytest.fixture
def simulated(monkeypatch):
    """The numbers of the replicates that are really run."""
    numbers, real = [], ensembles.Ensemble.run
    monkeypatch.setattr(ensembles.Ensemble, "run", lambda job, number: numbers.append(number) or real(job, number))
    return numbers


def test_replicates_differ_repeat_and_can_be_run_alone():
    fish = run()["fish"]
    assert len(np.unique(fish, axis=0)) == 10
    assert np.array_equal(run()["fish"], fish)
    assert np.array_equal(run(only=7)["fish"][0], fish[7])
    assert not np.array_equal(run(seed=6)["fish"], fish)


def test_local_processes_give_the_same_numbers():
    assert np.array_equal(run(workers=2)["fish"], run()["fish"])


def test_an_interrupted_study_resumes_with_its_seed(tmp_path, simulated):
    with pytest.raises(KeyboardInterrupt) as stopped:
        run(seed=None, store=tmp_path, progress=interrupt_after(4))
    assert stopped.value.result.replicates == [0, 1, 2, 3]
    resumed = run(seed=None, store=tmp_path)
    assert simulated == list(range(10))
    assert np.array_equal(resumed["fish"], run(seed=resumed.settings["seed"])["fish"])


def test_a_damaged_replicate_is_run_again_and_another_study_is_never_taken_up(tmp_path, simulated):
    first = run(store=tmp_path)
    [damaged] = tmp_path.glob("*.3.npz")
    damaged.write_bytes(damaged.read_bytes()[:200])
    simulated.clear()
    again = run(store=tmp_path)
    assert simulated == [3]
    assert np.array_equal(again.distribution()[2], first.distribution()[2])
    assert not np.array_equal(run(store=tmp_path, set={"mu": 0.6})["fish"], first["fish"])


def test_a_store_that_cannot_be_written_costs_no_result(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="Cannot keep finished replicates"):
        assert np.array_equal(run(store=tmp_path / "file" / "store")["fish"], run()["fish"])


def test_a_sweep_runs_each_point_with_a_seed_of_its_own():
    results = cohortia.sweep(MODEL, {"mu": [0.5, 1], "volume": [1e8, 1e9]}, **SETTINGS, workers=1)
    assert [one.settings["volume"] for one in results] == [1e8, 1e9] * 2
    assert len({one.settings["seed"] for one in results}) == 4
    for result, mu in zip(results, [0.5, 0.5, 1, 1], strict=True):
        assert result["fish"][:, -1].mean() == pytest.approx(10 / mu * (1 - np.exp(-4 * mu)), rel=0.01)
    assert np.array_equal(results[3].rerun(workers=1)["fish"], results[3]["fish"])


def test_memory_grows_by_the_results_alone():
    def peak(replicates):
        gc.collect()
        tracemalloc.start()
        run(replicates=replicates)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    run()
    # A result is five rows and five histograms of 128 bins: under 3 kB of numbers, and Python's objects around them.
    assert peak(120) - peak(20) < 100 * 10_000


@pytest.mark.parametrize(
    ("population", "volume"),
    [
        ("initial = [{ density = 1e-9 }]", 1e12),
        ("initial = [{ density = 2e9 }]", 1e-6),
        ('inflow = "2 * t"', 100),  # 100 arrive by t = 10, and count for a tenth
        ("", 1000),
    ],
)
def test_the_default_volume_follows_the_density(population, volume):
    assert default_volume(Problem(model_from(f"[population.fish]\n{population}"), until=10)) == volume


def die_once(marker):
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return "done"


@pytest.mark.slow
def test_the_task_of_a_killed_local_worker_is_run_again(tmp_path):
    tasks = [(key, partial(die_once, tmp_path / "died")) for key in range(5)]
    assert dict(Workers(2).map(tasks, seconds=1)) == dict.fromkeys(range(5), "done")


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        victims = list(client.run(os.getpid).values())
        assert len({*victims, os.getpid()}) == 3

        def kill_one(label, done, total):
            if label == "Replicates" and done == 10:
                os.kill(victims.pop(), signal.SIGKILL)

        result = run(replicates=60, scheduler=cluster.scheduler_address, progress=kill_one)
        assert len(victims) == 1
        assert np.array_equal(result["fish"], run(replicates=60)["fish"])
        request = {"volumes": [100, 1000], "replicates": 4, "seed": 1, "method": "ibm-counts"}
        remote = cohortia.compare(MODEL, scheduler=client, **request)
        assert remote.to_dict() == cohortia.compare(MODEL, workers=1, **request).to_dict()
        assert client.status == "running"


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(cohortia.ModelError, match="No Dask scheduler answers"):
            run(scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


@pytest.mark.parametrize("flags", ["--replicates 0", "--volume -1", "--seed -1", "--workers 0", "--method ibn"])
def test_bad_settings_are_refused(flags):
    done = command(f"run larval_season --method ibm-counts {flags}")
    assert done.status == 2
    assert flags.split()[0][2:] in done.err


@pytest.mark.parametrize("version", range(1, store.FORMAT + 1))
def test_a_study_interrupted_under_an_earlier_release_resumes(version, simulated, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "stored" / f"format_{version}", tmp_path / "store")
    with pytest.warns(UserWarning, match="another version"), pytest.MonkeyPatch.context() as upgrade:
        upgrade.setattr(store, "_software", lambda: ["a later release"])
        result = run(seed=None, replicates=4, store=folder)
    assert simulated == [2, 3]
    assert result.settings["seed"] == json.loads(next(folder.glob("*.seed")).read_text())["seed"]
    # Those present at t = 4 are a Poisson number.
    mean = 20 * (1 - np.exp(-2))
    assert result["fish"][:, -1] == pytest.approx([mean] * 4, abs=5 * np.sqrt(mean / 100))
    assert result.distribution("age")[2].shape[:2] == (4, 5)

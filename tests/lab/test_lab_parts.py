"""The lab without a browser."""

import importlib.metadata
import json
import socket

import numpy as np
import pytest

from cohortia.lab import charts, server
from cohortia.lab.backdrop import Backdrop
from cohortia.lab.experiment import Experiment
from cohortia.lab.lives import AT_ONCE
from tests.support import bundled, command, model_from

STREAM = "[population.p]\ninflow = 1\nstates.x = { birth = 0, rate = 2 }\n"


def played(backdrop, volume, seed="1"):
    experiment = Experiment(backdrop, volume, seed)
    while experiment.running:
        experiment.step()
    return experiment


@pytest.fixture(scope="module")
def stream():
    return played(Backdrop(model_from(STREAM + "events.death = { rate = 1, dies = true }"), 4), 20_000)


def test_the_histogram_lies_on_the_limit_and_holds_everyone(stream):
    own, limit = (np.array(series["data"]) for series in charts.histogram(stream, ("p", "x"))["series"])
    assert np.trapezoid(own[:, 1], own[:, 0]) == pytest.approx(stream.values["p"], rel=1e-5)
    # A bar is at least 1/8 wide, so that the highest holds a Poisson count of 1250 or more.
    assert np.abs(own - limit).max() < 5 * 0.5 / np.sqrt(1250)


def test_lives_are_those_of_single_individuals(stream):
    lives = stream.lives["p"]
    assert len(lives.living) == AT_ONCE
    assert set(lives.living) <= set(stream.arrays()["unique_id"])
    assert len(lives.ended) > AT_ONCE
    for life in [*lives.living.values(), *lives.ended]:
        assert life[0]["age"] <= stream.problem.every
        assert np.ptp([point["t"] - point["x"] / 2 for point in life]) < 1e-6


def test_a_seed_repeats_and_each_finished_run_is_kept():
    backdrop = Backdrop(bundled("larval_season"))
    runs = [played(backdrop, backdrop.volume_for(100), seed).seen.values.tolist() for seed in ("x", " x", "", "")]
    assert runs[0] == runs[1] != runs[2] != runs[3]
    assert [size for size, _ in backdrop.finished] == pytest.approx([100] * 4, rel=0.05)


def test_a_failed_run_keeps_its_rows_and_can_be_drawn():
    text = STREAM + "events.death = { rate = '3 - x', dies = true }\n[outputs]\nmean = 'total(x) / total(1)'"
    experiment = played(Backdrop(model_from(text), 4), 1000)
    backdrop, key = experiment.backdrop, ("p", "x")
    assert "death.rate is -" in experiment.failure
    assert "The limit stopped early" in backdrop.notes[0]
    assert not backdrop.finished
    course = charts.trajectory(backdrop, experiment.seen, "mean")
    json.dumps([course, charts.histogram(experiment, key), charts.convergence(backdrop)], allow_nan=False)
    assert course["series"][0]["data"][0] == [None, None]
    assert course["series"][0]["data"][-1][0] == pytest.approx(1.5, abs=0.2)


def test_bad_input_is_refused_before_anything_is_served(monkeypatch):
    assert "Did you mean 'daphnia'?" in command("lab dafnia").err
    assert "Did you mean 'mu'?" in command("lab --set muu=1").err
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "1")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command(f"lab --port {taken.getsockname()[1]}")
    assert done.status == 2
    assert "Cannot listen there" in done.err


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(server, "_NEEDED", ("absent-package",))
    done = command("lab")
    assert done.status == 2
    assert 'pip install ".[lab]"' in done.err


@pytest.mark.parametrize(
    ("kind", "headers", "answer"),
    [
        ("http", {"host": "127.0.0.1:8765"}, "served"),
        ("websocket", {"host": "localhost:8765", "origin": "http://localhost:8765"}, "served"),
        ("http", {"host": "elsewhere.test:8765"}, 403),
        ("websocket", {"host": "127.0.0.1:8765", "origin": "http://elsewhere.test"}, "websocket.close"),
    ],
)
def test_only_the_labs_own_page_is_answered(kind, headers, answer):
    said = []

    async def app(scope, receive, send):
        said.append("served")

    async def send(message):
        said.append(message.get("status", message["type"]))

    scope = {"type": kind, "headers": [(name.encode(), value.encode()) for name, value in headers.items()]}
    # Nothing waits, so one turn takes the coroutine to its end.
    with pytest.raises(StopIteration):
        server.own_pages_only(app, 8765)(scope, None, send).send(None)
    assert said[0] == answer

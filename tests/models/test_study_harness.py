"""The studies' checks can fail, and a failure reaches the exit status."""

import ast
import importlib

import numpy as np
import pytest

import cohortia
from experiments import command, gallery
from experiments.study import Study, edited
from tests.support import ROOT


def verdict(check, *arguments, **options):
    study = Study("trial")
    getattr(study, check)("claim", *arguments, **options)
    return study.claims[0].holds


@pytest.mark.parametrize(("found", "near", "far"), [(1.005, True, False), (1.02, False, True), (np.nan, False, False)])
def test_equal_and_differ(found, near, far):
    assert verdict("equal", [0, found], [0, 1], 0.01) == near
    assert verdict("differ", [0, found], [0, 1], 0.01) == far


def test_replicates_follow_their_mean_and_no_other():
    rng, curve = np.random.default_rng(1), np.linspace(1, 2, 30)
    ensembles = curve * (1 + 0.02 * rng.standard_normal((200, 12, 1)))  # perfectly correlated: the worst case
    assert sum(not verdict("follows", one, curve, bias=0) for one in ensembles) <= 1  # two have a chance of 2e-4
    assert not any(verdict("follows", one, 1.15 * curve, bias=0) for one in ensembles)


def test_replicates_too_noisy_to_tell_do_not_pass():
    assert not verdict("follows", [[0.0], [2.0], [0.0], [2.0]], [1.0])


def test_edits_leave_the_bundled_model_alone():
    model = cohortia.load("kappa_rule")
    held = edited(model, {"environment": None, "parameters.x": 1.5})
    assert held.parameters["x"] == 1.5 and "environment" not in held.spec and "x" not in model.parameters


def holds(study):
    study.panels("Title")
    study.claim("True", True, "")


def fails(study):
    holds(study)
    study.claim("False", False, "")


def breaks(study):
    raise cohortia.RunError("Broken.")


@pytest.mark.parametrize(("body", "status"), [(holds, 0), (fails, 1), (breaks, 1), (lambda study: None, 1)])
def test_the_status_tells_whether_every_claim_held(body, status, tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.import_module("experiments.larvae.deadline"), "run", body)
    monkeypatch.setattr(importlib.import_module("experiments.larvae.storms"), "run", holds)
    assert command.several(["deadline", "larvae.storms", "--out", str(tmp_path)]) == status
    assert {"larvae_storms.png", "larvae_storms.pdf", "larvae_storms.txt"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("arguments", [["nonsense"], ["--seed", "-1"], ["--workers", "0"], ["--out", __file__]])
def test_bad_options_are_refused_before_any_work(arguments, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        command.several(["--out", str(tmp_path), *arguments])
    assert not capsys.readouterr().out


def test_studies_use_the_public_api_alone():
    private = ("cohortia.", "comparison", "deterministic", "ibm", "lifehistory")
    for path in (ROOT / "experiments").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith(private) for alias in node.names), path
            elif isinstance(node, ast.ImportFrom):
                assert not f"{node.module}.".startswith(private), path
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "cohortia":
                assert node.attr in cohortia.__all__, path


@pytest.mark.parametrize("name", command.names())
def test_the_manual_shows_every_study(name):
    image = f"img/studies/{name.replace('.', '_')}.png"
    assert f"({image})" in (ROOT / "docs" / "studies.md").read_text(encoding="utf-8")
    assert (ROOT / "docs" / image).is_file()


@pytest.mark.parametrize(("name", "curves"), [("coho", 2), ("larval_dde", 1)])
def test_the_gallery_draws_individuals_where_there_are_any(name, curves):
    figure = gallery.portrait(name, Study(name, quick=True))
    assert [len(panel.lines) for panel in figure.axes] == [curves, curves]

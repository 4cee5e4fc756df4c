"""What the page shows of a run."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import solara
from mesa.visualization.utils import update_counter

from cohortia.lab import charts
from cohortia.lab.backdrop import Backdrop
from cohortia.lab.experiment import Experiment

# What each panel shows, kept from run to run. Solara gives every open page its own value.
_choices: solara.Reactive[dict[str, str]] = solara.reactive({})


@solara.component
def Status(experiment: Experiment) -> None:
    update_counter.get()
    run, backdrop = experiment.seen, experiment.backdrop
    distance = backdrop.error(run)
    parts = [f"t = {run.times[-1]:g} of {backdrop.problem.until:g}", f"seed {experiment.seed_text}"]
    parts += [] if distance is None else [f"distance from the limit {distance:.2%}"]
    solara.Text(" · ".join(parts), classes=["lab-status"], style="padding: 0 16px")
    if experiment.failure:
        solara.Error(experiment.failure)
    for note in dict.fromkeys([*backdrop.notes, *run.warnings]):
        solara.Warning(note, dense=True)


@solara.component
def LimitAlone(backdrop: Backdrop) -> None:
    for note in backdrop.notes if backdrop.problem.populations else ["The model has no individuals.", *backdrop.notes]:
        solara.Warning(note, dense=True)
    Panel("Trajectory", _columns(backdrop), lambda column: charts.trajectory(backdrop, None, column))


@solara.component
def Course(experiment: Experiment) -> None:
    backdrop = experiment.backdrop
    Panel("Trajectory", _columns(backdrop), lambda column: charts.trajectory(backdrop, experiment.seen, column))


@solara.component
def Histogram(experiment: Experiment) -> None:
    Panel("Distribution", _variables(experiment.backdrop), partial(charts.histogram, experiment))


@solara.component
def Histories(experiment: Experiment) -> None:
    Panel("A few lives", _variables(experiment.backdrop), partial(charts.lives, experiment))


@solara.component
def Convergence(experiment: Experiment) -> None:
    Panel("Finished runs", {"distance against size": experiment.backdrop}, charts.convergence)


def _columns(backdrop: Backdrop) -> dict[str, str]:
    """The outputs before the environment."""
    columns, skipped = backdrop.problem.columns, len(backdrop.problem.environment)
    return {name: name for name in columns[skipped:] + columns[:skipped]}


def _variables(backdrop: Backdrop) -> dict[str, tuple[str, str]]:
    return {f"{name} of {population}": (population, name) for population, name in backdrop.variables}


@solara.component
def Panel(title: str, options: dict[str, Any], draw: Callable[[Any], charts.Option]) -> None:
    """A chart of one of the options, drawn again at every frame."""
    update_counter.get()
    label = _choices.value.get(title)
    label = label if label in options else next(iter(options), None)
    with solara.Column(gap="0", style="height: 100%; padding: 8px 8px 0"):
        solara.Select(title, list(options), label, lambda new: _choices.set(_choices.value | {title: new}), dense=True)
        if label is not None:
            attributes = {"style": "flex: 1; min-height: 320px"}
            solara.FigureEcharts(draw(options[label]), attributes=attributes, responsive=True)

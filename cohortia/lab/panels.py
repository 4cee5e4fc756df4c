"""What the page shows of a run."""

from __future__ import annotations

from collections.abc import Callable

import solara
from mesa.visualization.utils import update_counter

from cohortia.lab import charts
from cohortia.lab.backdrop import Backdrop
from cohortia.lab.experiment import Experiment

# What the panels show, kept from run to run. Solara gives every open page its own values.
_column, _variable = solara.reactive(""), solara.reactive("")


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
def Choosers(backdrop: Backdrop) -> None:
    """Above the panels, since Mesa's grid takes a click inside one for the start of a drag."""
    with solara.Row(gap="32px", style="padding: 8px 16px 0; max-width: 700px"):
        solara.Select("Column", _columns(backdrop), _column_of(backdrop), _column.set, dense=True)
        if variables := list(_variables(backdrop)):
            solara.Select("Variable", variables, _chosen(_variable, variables), _variable.set, dense=True)


@solara.component
def LimitAlone(backdrop: Backdrop) -> None:
    for note in backdrop.notes if backdrop.problem.populations else ["The model has no individuals.", *backdrop.notes]:
        solara.Warning(note, dense=True)
    Choosers(backdrop)
    Panel("Trajectory", lambda: charts.trajectory(backdrop, None, _column_of(backdrop)))


@solara.component
def Course(experiment: Experiment) -> None:
    backdrop = experiment.backdrop
    Panel("Trajectory", lambda: charts.trajectory(backdrop, experiment.seen, _column_of(backdrop)))


@solara.component
def Histogram(experiment: Experiment) -> None:
    Panel("Distribution", lambda: charts.histogram(experiment, _variable_of(experiment.backdrop)))


@solara.component
def Histories(experiment: Experiment) -> None:
    Panel("A few lives", lambda: charts.lives(experiment, _variable_of(experiment.backdrop)))


@solara.component
def Convergence(experiment: Experiment) -> None:
    Panel("Finished runs", lambda: charts.convergence(experiment.backdrop))


@solara.component
def Panel(title: str, draw: Callable[[], charts.Option]) -> None:
    """A chart that is drawn again at every frame."""
    update_counter.get()
    option = draw() | {"title": {"text": title, "left": 10, "textStyle": {"fontSize": 15}}}
    solara.FigureEcharts(option, attributes={"style": "height: 100%; min-height: 360px"}, responsive=True)


def _columns(backdrop: Backdrop) -> list[str]:
    """The outputs before the environment."""
    columns, skipped = backdrop.problem.columns, len(backdrop.problem.environment)
    return [*columns[skipped:], *columns[:skipped]]


def _variables(backdrop: Backdrop) -> dict[str, tuple[str, str]]:
    return {f"{name} of {population}": (population, name) for population, name in backdrop.variables}


def _chosen(choice: solara.Reactive[str], options: list[str]) -> str:
    return choice.value if choice.value in options else next(iter(options), "")


def _column_of(backdrop: Backdrop) -> str:
    return _chosen(_column, _columns(backdrop))


def _variable_of(backdrop: Backdrop) -> tuple[str, str]:
    return _variables(backdrop)[_chosen(_variable, list(_variables(backdrop)))]

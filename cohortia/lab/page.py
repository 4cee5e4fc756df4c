"""The page: Mesa's SolaraViz, with a choice of life history beside it."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import solara
from mesa.visualization import SolaraViz

from cohortia.cli.options import number
from cohortia.lab import charts, panels
from cohortia.lab.backdrop import Backdrop
from cohortia.lab.controls import ModelPicker, Number, TextBox
from cohortia.lab.experiment import Experiment
from cohortia.library import load
from lifehistory.errors import ModelError, RunError
from lifehistory.model import Model
from lifehistory.problem import DEFAULT_UNTIL

SETTLING = 0.3  # seconds for which a slider must rest before a new run is prepared
FIRST_SIZE = 3.0
UNTIL = "run until"  # with a space, so that no parameter can have this name
_STYLE = """
.v-alert__content { white-space: pre-wrap; overflow-wrap: anywhere }
.v-tabs-bar { display: none }  /* Mesa's tabs, of which there is one */
/* In the sidebar, the life history goes between Mesa's first card, which has the buttons, and its others. */
div:has(> .lab-life) { display: flex; flex-direction: column }
div:has(> .lab-life) > :not(.lab-life) { display: contents !important }
div:has(> .lab-life) > :not(.lab-life) > :first-child { order: -2 }
div:has(> .lab-life) > :not(.lab-life) > :nth-child(2) { display: none }  /* Mesa's parameters: none */
.lab-life { order: -1 }
"""
_WAITING = """
.solara-echarts, .v-navigation-drawer .v-card:not(.lab-life) { opacity: 0.4; pointer-events: none }
.lab-status { display: none }
"""


@dataclass(frozen=True, eq=False)
class Opened:
    """A model as it was read, or why it could not be, and the numbers that have been typed over its own."""

    source: str
    model: Model | None
    complaint: str = ""
    typed: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, source: str) -> Opened:
        try:
            return cls(source, load(source))
        except ModelError as error:
            return cls(source, None, str(error))


class Prepared(NamedTuple):
    request: tuple[Opened, float, str] | None = None
    backdrop: Backdrop | None = None
    experiment: Experiment | None = None
    complaint: str = ""


class Start:
    """What a new page shows. The server sets it."""

    opened = Opened("", None)


@solara.component
def Page() -> None:
    opened, size, seed = solara.use_reactive(Start.opened), solara.use_reactive(FIRST_SIZE), solara.use_reactive("")
    solved: dict[Opened, Backdrop] = solara.use_memo(dict, [])
    wanted = (opened.value, size.value, seed.value)
    result = solara.use_thread(partial(_prepare, *wanted, solved), list(wanted), intrusive_cancel=False)
    request, backdrop, experiment, complaint = result.value or Prepared()  # the last run stays until the next is ready
    ready = request == wanted
    # Mesa's buttons live in the sidebar, and keep their state and settings unless they leave it for one render.
    mounted, set_mounted = solara.use_state(experiment)
    solara.use_effect(lambda: set_mounted(experiment), [experiment])
    solara.Title("Cohortia lab")
    solara.Style(_STYLE if ready else _STYLE + _WAITING)
    with solara.Row(gap="32px", style="align-items: center; padding: 0 16px"):
        solara.SliderFloat("Volume (log scale)", size, charts.FEWEST, charts.MOST, 0.25, thumb_label=False)
        volume = f"volume {experiment.volume:g}: " if experiment and ready else ""
        solara.Text(f"{volume}about {float(f'{10**size.value:.2g}'):,.0f} individuals", style="flex: 0 0 330px")
        TextBox("Seed (empty: random)", seed.value, seed.set, 160)
    if result.state == solara.ResultState.ERROR:
        solara.Error(f"A fault in Cohortia: {result.error!r}. Please report it.")
    elif not ready:
        solara.Text("Preparing the run. The first one also compiles, for up to a minute.", style="padding: 0 16px")
    elif complaint:
        solara.Error(complaint)
    if experiment is not None and experiment is mounted:
        Player(experiment).key("run")
    elif experiment is None and backdrop is not None:
        panels.LimitAlone(backdrop).key("limit")
    with solara.Sidebar().key("life history"):
        LifeHistory(opened)


def _prepare(
    opened: Opened, size: float, seed: str, solved: dict[Opened, Backdrop], cancel: threading.Event
) -> Prepared:
    if cancel.wait(SETTLING):
        raise solara.util.CancelledError
    experiment, complaint = None, opened.complaint
    try:
        if opened.model is not None and opened not in solved:
            values = {name: number(text, name) for name, text in opened.typed.items()}
            until = values.pop(UNTIL, None)
            solved.clear()
            solved[opened] = Backdrop(opened.model.with_parameters(values), until)
        if (backdrop := solved.get(opened)) and backdrop.problem.populations:
            experiment = Experiment(backdrop, backdrop.volume_for(10**size), seed)
    except (ModelError, RunError) as error:
        complaint = str(error)
    return Prepared((opened, size, seed), solved.get(opened), experiment, complaint)


@solara.component
def LifeHistory(opened: solara.Reactive[Opened]) -> None:
    now = opened.value

    def type_over(name: str, text: str) -> None:
        opened.value = replace(opened.value, typed=opened.value.typed | {name: text})

    with solara.Card("Life history", classes=["lab-life"]):
        ModelPicker(now.source, lambda source: opened.set(Opened.read(source)))
        if now.model is not None:
            solara.Text(now.model.life.about, style="display: block; margin: 16px 0")
            for name, written in ({UNTIL: now.model.life.until or DEFAULT_UNTIL} | now.model.parameters).items():
                text = now.typed.get(name, f"{written:.12g}")
                Number(name, written, text, partial(type_over, name)).key(f"{now.source} {name}")


@solara.component
def Player(first: Experiment) -> None:
    playing: solara.Reactive[Experiment] = solara.use_reactive(first)  # Mesa's Reset puts a new experiment in it
    experiment = playing.value
    solara.use_effect(lambda: lambda: setattr(experiment, "abandoned", True), [experiment])
    shown = [(panel, 0) for panel in (panels.Course, panels.Histogram, panels.Histories, panels.Convergence)]
    settings = {"backdrop": first.backdrop, "volume": first.volume, "seed": first.seed_asked}
    panels.Status(experiment)
    panels.Choosers(first.backdrop)
    SolaraViz(playing, components=shown, model_params=settings, name=f"Cohortia lab: {first.backdrop.model.name}")

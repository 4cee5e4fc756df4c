"""The pictures of a life history, of steady states, and of a bifurcation diagram."""

from __future__ import annotations

from itertools import cycle, groupby
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cohortia.plots.style import ACCENT, COLOURS, INDIVIDUALS, LIMIT, MUTED, literal, panels, time_label

if TYPE_CHECKING:
    from cohortia.analysis import Demography, Equilibria
    from deterministic.steady.diagram import Branch

_MARKERS = {"branch": "s", "fold": "D", "hopf": "o", "flip": "v", "torus": "^"}
_MOST_BARS = 12


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    return panels(count, 2 if count in (2, 4) else 3, 3.6)


def _label(variable: str, unit: str | None) -> str:
    return f"{variable} ({unit}s)" if unit and variable in ("age", "stage_age") else variable


def _density(panel: Axes, edges: np.ndarray, density: np.ndarray, colour: str, label: str | None = None) -> None:
    panel.stairs(density, edges, color=colour, alpha=0.2, fill=True)
    panel.plot((edges[1:] + edges[:-1]) / 2, density, color=colour, linewidth=1.3, label=label)


def demography_figure(result: Demography) -> Figure:
    life, table = result.model.life, result.life_table
    states = next([state.name for state in one.states] for one in life.populations if one.name == result.population)
    columns = [name for name in ("survival", "fecundity", *states, "reproductive_value") if name in table]
    spreads = [name for name in result.variables if name != "stage_age"]
    sizes = {name: x for name, x in result.elasticity.items() if 1e-6 < abs(x) < np.inf}
    figure, axes = _grid(len(columns) + len(spreads) + bool(sizes) + (result.maximum is not None))
    free = iter(axes)
    for name, panel in zip(columns, free, strict=False):
        panel.plot(table["age"], table[name], color=LIMIT, linewidth=1.3)
        panel.set(xlabel=_label("age", life.time_unit), ylabel=name.replace("reproductive_", "reproductive "))
        if name == "survival" and table[name][len(table[name]) // 4] < 0.02:
            panel.set_yscale("log", nonpositive="mask")
        elif np.nanmin(table[name], initial=0) >= 0:
            panel.set_ylim(0, 1.05 * np.nanmax(table[name], initial=0) or 1)
    for name, panel in zip(spreads, free, strict=False):
        _density(panel, *result.distribution(name), INDIVIDUALS)
        panel.set(xlabel=_label(name, life.time_unit), ylabel="stable density")
    if sizes:
        panel, names = next(free), sorted(sizes, key=lambda name: abs(sizes[name]))[-_MOST_BARS:]
        panel.barh(names, [sizes[x] for x in names], color=[INDIVIDUALS if sizes[x] > 0 else ACCENT for x in names])
        panel.set_xlabel("elasticity of the growth rate")
    if (top := result.maximum) is not None and top.curve is not None:
        panel = next(free)
        panel.plot(*top.curve, color=LIMIT, linewidth=1.3)
        panel.plot(top.at, top.value, "*", color=ACCENT, markersize=11)
        panel.set(xlabel=result.maximized, ylabel="growth rate", xscale=_scale(top.curve[0]))
    title = f"{result.model.name}: R0 = {result.R0:.5g}, growth rate {result.growth_rate:.5g}"
    figure.suptitle(literal(title), fontsize=11)
    return figure


def states_figure(result: Equilibria) -> Figure:
    states, unit = result.equilibria, result.model.life.time_unit
    spreads = list(dict.fromkeys(key for one in states for key in one.distributions if key[1] != "stage_age"))
    series = list(states[0].values) if states and states[0].period else []
    figure, axes = _grid(len(series) + len(spreads) + 1)
    last = axes[-1]
    for number, (state, colour) in enumerate(zip(states, cycle(COLOURS), strict=False), 1):
        course, kept = state.cycle or {}, state.distributions
        for name, panel in zip(series, axes, strict=False):
            panel.plot(course["t"], course[name], "-" if state.stable else "--", color=colour, linewidth=1.3)
            panel.set(xlabel=time_label(unit), ylabel=name)
        for (population, variable), panel in zip(spreads, axes[len(series) :], strict=False):
            if (population, variable) in kept:
                _density(panel, *kept[population, variable], colour)
            panel.set(xlabel=_label(variable, unit), ylabel=f"density of {population}")
        roots = state.roots[np.abs(state.roots) < 1e30] if state.multiplier is None else np.array([state.multiplier])
        roots, fill = np.r_[roots, roots.conj()], colour if state.stable else "none"
        last.plot(roots.real, roots.imag, "o", color=colour, mfc=fill, markersize=5, label=f"{number}: {state.verdict}")
    for key, panel in zip(spreads, axes[len(series) :], strict=False):
        densities = [one.distributions[key][1] for one in states if key in one.distributions]
        if any(0 < 100 * np.quantile(x, 0.6) < x.max() for x in densities):  # as when most are newborn
            top = max(x.max() for x in densities)
            panel.set(yscale="log", ylim=(1e-6 * top, 2 * top))
    if series:
        turn = np.linspace(0, 2 * np.pi, 200)
        last.plot(np.cos(turn), np.sin(turn), color=MUTED, linewidth=0.8)
    else:
        last.axvline(0, color=MUTED, linewidth=0.8)
    last.set(xlabel=f"real part of {'multipliers' if series else 'the rightmost roots'}", ylabel="imaginary part")
    if states:
        figure.legend(loc="outside lower center", ncols=min(len(states), 5), frameon=False, fontsize=9)
    what = "periodic solutions" if series else "steady states" if states else "no steady state was found"
    figure.suptitle(literal(f"{result.model.name}: {what}"), fontsize=11)
    return figure


def diagram_figure(result: Equilibria) -> Figure:
    names = list(result.branches[0].values) if result.branches else []
    figure, axes = _grid(len(names))
    for name, panel in zip(names, axes, strict=False):
        for branch in result.branches:
            _branch(panel, branch, name)
        for point in result.points:
            panel.plot(point.at, point.values[name], **_marker(point.kind))
        if (top := result.maximum) is not None:
            panel.plot(top.at, top.values[name], **_marker("maximum"))
        scale = _scale(np.array(result.span))
        panel.set(xlabel=result.scanned, ylabel=name, xscale=scale)
        panel.ticklabel_format(axis="both" if scale == "linear" else "y", scilimits=(-3, 5))
    kinds = [*dict.fromkeys(point.kind for point in result.points), *["maximum"] * (result.maximum is not None)]
    handles = [Line2D([], [], label=label, **_line(label == "stable")) for label in ("stable", "unstable")]
    handles += [Line2D([], [], label=kind.replace("hopf", "Hopf"), **_marker(kind)) for kind in kinds]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=9)
    figure.suptitle(literal(f"{result.model.name}: along {result.scanned}"), fontsize=11)
    return figure


def _scale(x: np.ndarray) -> str:
    return "log" if x.max() > 50 * x.min() > 0 else "linear"


def _line(stable: bool) -> dict:
    return (
        {"color": LIMIT, "linewidth": 1.7} if stable else {"color": MUTED, "linewidth": 1.1, "linestyle": (0, (3, 2))}
    )


def _marker(kind: str) -> dict:
    if kind == "maximum":
        return {"marker": "*", "color": COLOURS[4], "markersize": 11, "linestyle": "none"}
    colour = dict(zip(_MARKERS, COLOURS, strict=False))[kind]
    return {"marker": _MARKERS[kind], "color": colour, "markersize": 5, "linestyle": "none"}


def _branch(panel: Axes, branch: Branch, name: str) -> None:
    firm = branch.stable[1:] & branch.stable[:-1]
    for stable, run in groupby(range(len(firm)), firm.__getitem__):
        steps = list(run)
        part = slice(steps[0], steps[-1] + 2)
        panel.plot(branch.at[part], branch.values[name][part], **_line(stable))
    if not len(firm):
        panel.plot(branch.at, branch.values[name], ".", color=_line(branch.stable[0])["color"])

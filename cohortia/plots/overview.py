"""The picture of one result: each column through time, and each distribution."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from cohortia.plots.style import INDIVIDUALS, LIMIT, literal, panels, time_label

if TYPE_CHECKING:
    from cohortia.results import Result

_FEW = 5  # up to this many replicates are drawn one by one


def overview(result: Result, columns: Sequence[str] | None = None) -> Figure:
    series = list(columns or [*result.columns, *result.trajectories[0].extra])
    spreads = [] if columns else list(result.trajectories[0].distributions)
    figure, axes = panels(len(series) + len(spreads), 2 if len(series) + len(spreads) < 5 else 3)
    for name, panel in zip(series, axes, strict=False):
        draw_column(panel, result, name)
        panel.set_ylabel(name)
    for (population, variable), panel in zip(spreads, axes[len(series) :], strict=False):
        times, edges, density = result.distribution(variable, population)
        density = np.nanmean(density, axis=0) if result.stochastic else density
        top = np.quantile(density[density > 0], 0.99) if density.any() else 1.0
        centres = (edges[1:] + edges[:-1]) / 2
        mesh = panel.pcolormesh(times, centres, density.T, cmap="Blues", norm=PowerNorm(0.5, 0, top), rasterized=True)
        figure.colorbar(mesh, ax=panel, label="density", extend="max").ax.tick_params(labelsize=8)
        panel.set_ylabel(f"{variable} of {population}")
    for panel in axes:
        panel.set_xlabel(time_label(result.model.life.time_unit))
    count = len(result.trajectories)
    runs = (
        f", {count} replicate{'s' * (count > 1)} at volume {result.settings['volume']:g}" if result.stochastic else ""
    )
    band = " (mean and 90% band)" if count > _FEW else ""
    figure.suptitle(literal(f"{result.model.name}: {result.method}{runs}{band}"), fontsize=11)
    return figure


def draw_column(panel: Axes, result: Result, name: str) -> None:
    values = result[name]
    if not result.stochastic:
        panel.plot(result.t, values, color=LIMIT, linewidth=1.3)
    elif len(values) <= _FEW:
        panel.plot(result.t, values.T, color=INDIVIDUALS, linewidth=0.9, alpha=0.8)
    else:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # times with no value in any replicate
            panel.fill_between(
                result.t, *np.nanquantile(values, [0.05, 0.95], axis=0), color=INDIVIDUALS, alpha=0.25, lw=0
            )
            panel.plot(result.t, np.nanmean(values, axis=0), color=INDIVIDUALS, linewidth=1.3)

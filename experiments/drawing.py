"""One look for all figures: a solid line is the limit, dots and bands are individuals, dashes are a formula."""

from __future__ import annotations

import io
import math
import string
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image
from scipy import stats

import cohortia

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, RED, GREEN, PURPLE, ORANGE = COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
BLACK, GREY = "#111111", "#888888"
STYLE: Any = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.2,
    "pdf.fonttype": 42,
}
PANEL = (3.2, 2.6)  # inches


def panels(figure: Figure, titles: Sequence[str], columns: int) -> list[Axes]:
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure.set_size_inches(PANEL[0] * max(columns, 1.4), PANEL[1] * rows)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for panel, letter, title in zip(axes, string.ascii_lowercase, titles, strict=False):
        panel.set_title(rf"$\bf{{{letter}}}$  {title}" if len(titles) > 1 else title)
    return axes


def label(panel: Axes, x: str, y: str, headroom: float = 0, **legend: Any) -> None:
    """Names the axes, and adds a legend if anything has a label. `headroom` is the share of the panel kept for it."""
    panel.set(xlabel=x, ylabel=y)
    panel.tick_params(which="minor", labelbottom=False)  # they collide on a short logarithmic axis
    if headroom:
        scale = panel.yaxis.get_transform()
        low, high = scale.transform(np.array(panel.get_ylim()))
        panel.set_ylim(top=scale.inverted().transform(np.array([low + (high - low) / (1 - headroom)]))[0])
    if panel.get_legend_handles_labels()[0]:
        panel.legend(**({"loc": "upper left"} if headroom else {}) | legend)


def band(panel: Axes, x: ArrayLike, samples: np.ndarray, colour: str = BLUE, name: str | None = None) -> None:
    """The central 90% of the replicates, and the first of them."""
    low, high = np.quantile(samples, [0.05, 0.95], axis=0)
    panel.fill_between(x, low, high, color=colour, alpha=0.22, linewidth=0, label=name)
    panel.plot(x, samples[0], color=colour, linewidth=0.5, alpha=0.8)


def overlay(
    panel: Axes,
    limit: cohortia.Result,
    individuals: cohortia.Result,
    column: str,
    colour: str | None = None,
    name: str | None = None,
) -> None:
    """One column of both results. Without a colour, they are told apart in the legend."""
    band(panel, individuals.t, individuals[column], colour or BLUE, None if colour else "individuals")
    panel.plot(limit.t, limit[column], color=colour or BLACK, label=name if colour else name or "limit")


def dots(panel: Axes, x: ArrayLike, samples: np.ndarray, colour: str = BLUE, name: str | None = None) -> None:
    """The mean of the replicates, with two standard errors either side."""
    panel.errorbar(x, samples.mean(axis=0), 2 * stats.sem(samples), fmt="o", color=colour, lw=0.8, label=name, zorder=3)


def shares(panel: Axes, x: ArrayLike, happened: np.ndarray, colour: str = BLUE, name: str | None = None) -> None:
    """The share of the replicates in which something happened, with Wilson's 95% interval."""
    share = happened.mean(axis=0)
    ends = np.transpose(
        [stats.binomtest(k, len(happened)).proportion_ci(method="wilson") for k in happened.sum(axis=0)]
    )
    panel.errorbar(x, share, np.abs(ends - share), fmt="o", color=colour, lw=0.8, label=name, zorder=3)


def histogram(panel: Axes, edges: np.ndarray, density: np.ndarray, colour: str = BLUE, name: str | None = None) -> None:
    panel.stairs(density, edges, fill=True, color=colour, alpha=0.3, label=name)


def formula(panel: Axes, x: ArrayLike, y: ArrayLike, name: str | None = None, colour: str = RED) -> None:
    panel.plot(x, y, linestyle="--", color=colour, linewidth=1.1, label=name, zorder=4)


def branches(panel: Axes, scan: Any, column: str) -> None:
    """A bifurcation diagram: stable equilibria solid, unstable ones dotted, and the points between them."""
    for branch in scan.branches:
        at, values, stable = np.asarray(branch.at), np.asarray(branch.values[column]), np.asarray(branch.stable)
        panel.plot(at, values, ":", color=BLACK, linewidth=0.9)
        panel.plot(at, np.where(stable, values, np.nan), color=BLACK)
    for kind, name, marker in (("branch", "invasion", "s"), ("fold", "fold", "^"), ("hopf", "Hopf", "D")):
        if points := [(point.at, point.values[column]) for point in scan.points if point.kind == kind]:
            panel.plot(*np.transpose(points), marker, color=RED, markersize=4, zorder=5, label=name)


def save_png(figure: Figure, path: Path, dpi: int = 140) -> None:
    """With a palette, which makes the file a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="tiff", dpi=dpi)
    with Image.open(buffer) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(path, optimize=True)

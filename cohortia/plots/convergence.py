"""The pictures of a comparison."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cohortia.plots.style import ACCENT, COLOURS, INDIVIDUALS, LIMIT, MUTED, literal, panels, time_label
from comparison.bands import mean_where_finite, rms
from comparison.distances import snapshot
from comparison.methods import AGENTS, COUNTS
from comparison.rounding import figures
from comparison.rungs import Rung
from comparison.verdict import EXPECTED_SLOPE, Evidence
from lifehistory.distribution import common_edges
from lifehistory.errors import ModelError, suggest
from lifehistory.model import Model

MOST_ROWS, MOST_PANELS = 6, 12
BARS = 48
MARKERS = {AGENTS: ("o", INDIVIDUALS, "agents"), COUNTS: ("s", COLOURS[2], "counts")}


def draw(kind: str, evidence: Evidence, model: Model) -> Figure:
    if kind not in KINDS:
        raise ModelError(f"There is no plot {kind!r}. {suggest(kind, KINDS)}")
    return KINDS[kind](evidence, time_label(model.life.time_unit))


def overview(evidence: Evidence, time: str) -> Figure:
    columns, rung = _most_biased(evidence, evidence.solutions.watch.of_kind("column"), 5), _showcase(evidence)
    figure, axes = panels(len(columns) + 1, 2 if len(columns) < 4 else 3)
    for column, panel in zip(columns, axes, strict=False):
        _ensemble(panel, rung, column)
        panel.set(xlabel=time, ylabel=_label(evidence, column))
    _title(axes[0], rung)
    _errors(axes[-1], evidence)
    figure.suptitle(f"Verdict: {evidence.verdict}", fontsize=11)
    return figure


def error(evidence: Evidence, time: str) -> Figure:
    names = list(evidence.top.distances)
    figure, axes = panels(1 + bool(names), width=4.4, height=3.1)
    _errors(axes[0], evidence)
    for name in names[: len(COLOURS)]:
        points = [(rung.individuals, rung.distances.get(name, np.nan)) for rung in evidence.rungs]
        points = [point for point in points if point[1] > 0]
        axes[1].plot(*np.reshape(points, (-1, 2)).T, marker="o", ms=3.5, lw=1, label=literal(name))
    if names:
        _finish_log_log(axes[1], "Wasserstein distance")
    return figure


def trajectories(evidence: Evidence, time: str) -> Figure:
    columns = _most_biased(evidence, evidence.solutions.watch.of_kind("column"), MOST_ROWS)
    rungs = list({rung.volume: rung for rung in evidence.rungs}.values())
    # Above the third rung or so, the eye cannot tell one from another.
    rungs = [*rungs[:2], rungs[-1]] if len(rungs) > 2 else rungs
    figure, axes = panels(len(columns) * len(rungs), len(rungs), width=3.0, height=1.9)
    for row, column in zip(np.reshape(np.array(axes), (len(columns), -1)), columns, strict=True):
        for panel, rung in zip(row, rungs, strict=True):
            _ensemble(panel, rung, column)
            if panel is not row[0]:
                panel.sharey(row[0])
                panel.tick_params(labelleft=False)
        row[0].set_ylabel(_label(evidence, column))
        row[0].autoscale(axis="y")
    for first, last, rung in zip(axes, axes[-len(rungs) :], rungs, strict=False):
        _title(first, rung)
        last.set_xlabel(time)
    return figure


def bias(evidence: Evidence, time: str) -> Figure:
    test, watch, times = evidence.test, evidence.solutions.watch, evidence.solutions.limit.times
    biased = [k for k in np.flatnonzero(test.ratio.max(axis=0) > 1).tolist() if watch.kinds[k] != "column"]
    columns = _most_biased(evidence, [*watch.of_kind("column"), *biased], MOST_PANELS)
    figure, axes = _grid(len(columns))
    for column, panel in zip(columns, axes, strict=True):
        difference, allowed = test.difference[:, column], test.allowed[:, column]
        allowed = np.where(np.isfinite(allowed), allowed, np.nan)
        panel.fill_between(times, -allowed, allowed, color=MUTED, alpha=0.22, lw=0)
        panel.axhline(0, color=LIMIT, lw=0.7)
        panel.plot(times, difference, color=INDIVIDUALS, lw=1.1)
        panel.plot(times, np.where(test.ratio[:, column] > 1, difference, np.nan), ".", color=ACCENT, ms=4)
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.set_title(_label(evidence, column), fontsize=10)
        panel.set_xlabel(time)
    return figure


def flows(evidence: Evidence, time: str) -> Figure:
    columns, rung = _most_biased(evidence, evidence.solutions.watch.of_kind("flow"), MOST_PANELS), _showcase(evidence)
    figure, axes = _grid(len(columns))
    limit = evidence.solutions.limit
    for column, panel in zip(columns, axes, strict=False):
        rates = np.diff(rung.values[:, :, column]) / np.diff(limit.times)
        _band(
            panel,
            (limit.times[1:] + limit.times[:-1]) / 2,
            rates,
            np.diff(limit.values[:, column]) / np.diff(limit.times),
        )
        panel.set_title(_label(evidence, column), fontsize=10)
        panel.set_xlabel(time)
    figure.suptitle(_described(rung), fontsize=10)
    return figure


def distributions(evidence: Evidence, time: str) -> Figure:
    rung, known = _showcase(evidence), evidence.solutions.distributions
    keys = [key for key in rung.example if key in known][:MOST_ROWS]
    figure, axes = panels(3 * len(keys), 3, width=3.0, height=1.9)
    for index, key in enumerate(keys):
        sample, limit = rung.example[key], known[key]
        times, mine, theirs = np.intersect1d(sample.times, limit.times, return_indices=True)
        number = limit.mass[theirs].sum(axis=1)
        busy = np.flatnonzero(number >= 0.02 * number.max(initial=0))
        chosen = [busy[round((len(busy) - 1) * share)] for share in (0.25, 0.6, 1)] if len(busy) else []
        for k, panel in zip(chosen, axes[3 * index :], strict=False):
            pair = [snapshot(sample, mine[k]), snapshot(limit, theirs[k])]
            edges = common_edges(pair, most=BARS)
            counted, expected = (one.binned(edges)[0] / np.diff(edges) for one in pair)
            panel.stairs(counted, edges, fill=True, color=INDIVIDUALS, alpha=0.45)
            panel.stairs(expected, edges, color=LIMIT, lw=1.1)
            panel.set_title(f"t = {times[k]:g}", fontsize=9)
            panel.set_xlabel(literal(f"{key[1]} of {key[0]}"))
        axes[3 * index].set_ylabel("density")
    figure.suptitle(_described(rung), fontsize=10)
    return figure


KINDS: dict[str, Callable[[Evidence, str], Figure]] = {
    one.__name__: one for one in (overview, error, trajectories, bias, flows, distributions)
}


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    across = 2 if count in (2, 4) else 3
    return panels(count, across, width=9.0 / max(min(count, across), 2), height=2.2)


def _label(evidence: Evidence, column: int) -> str:
    return literal(evidence.solutions.watch.labels[column])


def _most_biased(evidence: Evidence, columns: Sequence[int], most: int) -> list[int]:
    """All the columns if there is room, and otherwise those that come nearest to failing."""
    ratio = evidence.test.ratio.max(axis=0)
    return sorted(sorted(columns, key=lambda column: -ratio[column])[:most])


def _showcase(evidence: Evidence) -> Rung:
    """A rung of real agents, with noise that can be seen but does not hide the limit."""
    agents = [rung for rung in evidence.rungs if rung.method == AGENTS] or evidence.rungs
    return next((rung for rung in agents if rms(rung.noise) < 0.05), agents[-1])


def _described(rung: Rung) -> str:
    return f"{MARKERS[rung.method][2]}, volume {figures(rung.volume, 6)} (N = {figures(rung.individuals)})"


def _title(panel: Axes, rung: Rung) -> None:
    panel.set_title(_described(rung), fontsize=9)


def _ensemble(panel: Axes, rung: Rung, column: int) -> None:
    limit = rung.solutions.limit
    _band(panel, limit.times, rung.values[:, :, column], limit.values[:, column])


def _band(panel: Axes, times: np.ndarray, values: np.ndarray, limit: np.ndarray) -> None:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # times with no value in any replicate
        panel.fill_between(times, *np.nanquantile(values, [0.05, 0.95], axis=0), color=INDIVIDUALS, alpha=0.25, lw=0)
    panel.plot(times, mean_where_finite(values, 0), color=INDIVIDUALS, lw=1.6)
    panel.plot(times, limit, color=LIMIT, lw=0.9, dashes=(4, 1.5))


def _errors(panel: Axes, evidence: Evidence) -> None:
    rungs = [rung for rung in evidence.rungs if rung.error > 0 and rung.individuals > 0]
    for method, (marker, colour, name) in MARKERS.items():
        for fitted in (True, False):
            points = [(one.individuals, one.error) for one in rungs if (one.method, one.fitted) == (method, fitted)]
            if points:
                label, face = (name, colour) if fitted else (f"{name}, not fitted", "none")
                panel.plot(*np.transpose(points), marker, color=colour, mfc=face, ms=5.5, label=label, zorder=3)
    if fit := evidence.fit:
        ends = np.array([rung.volume for rung in rungs if rung.fitted])[[0, -1]]
        sizes, middle = ends * evidence.solutions.peak_density, float(np.sqrt(ends.prod()))
        panel.plot(
            sizes,
            [fit.error_at(end) for end in ends],
            color=ACCENT,
            lw=1.2,
            label=f"fit: {fit.slope:.2f}".replace("-", "−"),
        )
        theory = fit.error_at(middle) * (ends / middle) ** EXPECTED_SLOPE
        panel.plot(sizes, theory, color=LIMIT, lw=0.9, dashes=(4, 2), label="theory: −1/2")
    _finish_log_log(panel, "error of one run")


def _finish_log_log(panel: Axes, label: str) -> None:
    panel.set(xlabel="individuals, N", ylabel=label)
    if any(len(np.asarray(line.get_xdata())) for line in panel.lines):
        panel.set(xscale="log", yscale="log")
        panel.legend(frameon=False, fontsize=8)

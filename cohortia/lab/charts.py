"""The page's charts, as ECharts options. The browser draws them, so a frame costs the server almost nothing."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from cohortia.lab.backdrop import Backdrop
from cohortia.lab.experiment import Experiment
from cohortia.plots.style import ACCENT, INDIVIDUALS, LIMIT, MUTED, time_label
from lifehistory.distribution import common_edges
from lifehistory.trajectory import Trajectory

BARS = 64
FEWEST, MOST = 1, 6  # individuals at the peak, as powers of ten

Option = dict[str, Any]


def trajectory(backdrop: Backdrop, run: Trajectory | None, column: str) -> Option:
    curves = [("individuals", INDIVIDUALS, run), (f"limit ({backdrop.method})", LIMIT, backdrop.limit)]
    series = [_line(name, colour, one.times, one[column]) for name, colour, one in curves if one and column]
    return _chart(_time_axis(backdrop), _axis(column, scale=True), series)


def histogram(experiment: Experiment, key: tuple[str, str]) -> Option:
    """Both at the latest frame, on bins that cover every time, so that the axis stays still."""
    backdrop = experiment.backdrop
    own, limit = (run.distributions.get(key) if run else None for run in (experiment.seen, backdrop.limit))
    edges, series = common_edges([one for one in (own, limit) if one is not None], most=BARS), []
    frame = len(own.times) - 1 if own else 0
    for name, colour, one in (("individuals", INDIVIDUALS, own), (f"limit ({backdrop.method})", LIMIT, limit)):
        if one is not None and frame < len(one.times):
            density = np.diff(one.cumulative(frame, edges)) / np.diff(edges)
            outline = _line(name, colour, np.repeat(edges, 2), np.r_[0, np.repeat(density, 2), 0])
            series.append(outline | ({"areaStyle": {"opacity": 0.55}, "lineStyle": {"width": 0}} if one is own else {}))
    return _chart(_span(key[1], edges[0], edges[-1]), _axis(f"per volume and unit of {key[1]}"), series)


def lives(experiment: Experiment, key: tuple[str, str]) -> Option:
    followed, variable = experiment.lives[key[0]], key[1]
    ended, series = list(followed.ended), []
    for name, colour, some in (("alive", INDIVIDUALS, list(followed.living.values())), ("gone", MUTED, ended)):
        points = [point for life in some for point in (*life, {"t": math.nan, variable: math.nan})]
        series.append(_line(name, colour, [point["t"] for point in points], [point[variable] for point in points]))
    last = _points([life[-1]["t"] for life in ended], [life[-1][variable] for life in ended])
    series.append({"type": "scatter", "name": "last seen", "color": ACCENT, "symbolSize": 6, "data": last})
    return _chart(_time_axis(experiment.backdrop), _axis(variable, scale=True), series)


def convergence(backdrop: Backdrop) -> Option:
    """Each finished run's distance from the limit, and the line of slope -1/2 through their middle."""
    sizes, errors = np.reshape(list(backdrop.finished), (-1, 2)).T
    ends = 10.0 ** np.array([FEWEST, MOST])
    level = np.exp(np.mean(np.log(errors * np.sqrt(sizes)))) if len(sizes) else math.nan
    series: list[Option] = [
        {"type": "scatter", "name": "finished runs", "color": INDIVIDUALS, "data": _points(sizes, errors)},
        _line("slope −1/2", MUTED, ends, level / np.sqrt(ends)) | {"lineStyle": {"type": "dashed"}},
    ]
    x = _axis("individuals at the peak", type="log", min=ends[0], max=ends[1])
    y = _axis("distance from the limit", type="log") | ({} if len(sizes) else {"min": 1e-3, "max": 1})
    return _chart(x, y, series)


def _points(x: Iterable[float], y: Iterable[float]) -> list[list[float | None]]:
    """JSON has no NaN, and None breaks a line."""
    return [[float(a), float(b)] if math.isfinite(a + b) else [None, None] for a, b in zip(x, y, strict=True)]


def _line(name: str, colour: str, x: Iterable[float], y: Iterable[float]) -> Option:
    style = {"symbol": "none", "silent": True, "lineStyle": {"width": 1.2 if colour == LIMIT else 1.8}}
    return {"type": "line", "name": name, "color": colour, "data": _points(x, y), **style}


def _axis(name: str, **more: Any) -> Option:
    return {"type": "value", "name": name, "splitLine": {"show": False}, "axisLine": {"onZero": False}, **more}


def _span(name: str, low: float, high: float) -> Option:
    """An axis with fixed ends, which are labelled only if they are round numbers."""
    labels = {key: float(f"{end:.2g}") == end for key, end in (("showMinLabel", low), ("showMaxLabel", high))}
    return _axis(name, min=float(low), max=float(high), axisLabel={key: bool(on) for key, on in labels.items()})


def _time_axis(backdrop: Backdrop) -> Option:
    return _span(time_label(backdrop.model.life.time_unit), 0.0, backdrop.problem.until)


def _chart(x: Option, y: Option, series: list[Option]) -> Option:
    return {
        "animation": False,
        "backgroundColor": "white",  # in the dark theme too, where the limit's black would vanish
        "grid": {"left": 16, "right": 28, "top": 58, "bottom": 30, "containLabel": True},
        "legend": {"right": 20, "top": 4, "itemHeight": 8, "itemWidth": 14, "icon": "rect", "selectedMode": False},
        "xAxis": x | {"nameLocation": "middle", "nameGap": 26},
        "yAxis": y | {"nameTextStyle": {"align": "left"}},
        "series": series,
    }

"""Pseudo-arclength continuation of a chart that has one more unknown than equations."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from deterministic.steady import newton
from deterministic.steady.chart import Chart

_SHORTEST = 1e-6
_KINK = 2e-3  # a turn that no step this short smooths out is taken as it comes


class Lost(Exception):
    """The curve could not be followed."""


@dataclass
class Station:
    """A point of the curve, with the chart centred on it. It is also the chart of the slices across its tangent."""

    chart: Chart
    g: np.ndarray
    tangent: np.ndarray
    matrix: np.ndarray

    @classmethod
    def at(cls, chart: Chart, g: np.ndarray, toward: np.ndarray) -> Station:
        chart = copy.copy(chart)
        g = chart.centre(g)
        matrix = newton.jacobian(chart, g, chart.residual(g))
        if not np.isfinite(matrix).all():
            raise Lost
        rows = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-30)
        tangent = np.linalg.svd(rows)[2][-1] if len(rows) else np.ones(1)
        return cls(chart, g, tangent if tangent @ toward >= 0 else -tangent, matrix)

    def ahead(self, distance: float, across: np.ndarray | None = None, iterations: int = 25) -> np.ndarray:
        """The curve's point in the slice at this distance along the tangent. `across` is another normal for it."""
        chart, predicted = self.chart, distance * self.tangent
        cut = _Slice(self, self.tangent if across is None else across, predicted)
        # Beyond a cliff nobody breeds. The steepest equation points back from it.
        steepest = max(self.matrix, key=np.linalg.norm, default=self.tangent)
        back = steepest - cut.normal * (steepest @ cut.normal)
        back *= abs(distance) / (np.linalg.norm(back) or 1.0)
        for nudge in (0, 1e-4, 1e-3, 1e-2, 0.1):
            if np.isfinite(cut.residual(start := predicted + nudge * back)).all():
                outcome = newton.solve(cut, start, iterations, np.vstack([self.matrix, cut.normal]))
                if outcome.converged and (found := chart.system.read(chart.move(self.g, outcome.x), chart.face)):
                    return found.g
                break
        raise Lost

    def distance(self, g: np.ndarray) -> float:
        return float(self.chart.offset(g, self.g) @ self.tangent)

    def locate(self, length: float, test: Callable[[np.ndarray], float], precision: float = 1e-9) -> np.ndarray:
        """The point within `length` at which `test` changes sign, on the side where it is positive."""
        seen: dict[float, tuple[float, np.ndarray]] = {}

        def along(distance: float) -> float:
            if distance not in seen:
                g = self.ahead(distance, iterations=60)
                seen[distance] = float(np.nan_to_num(test(g), nan=-1.0)), g
            return seen[distance][0]

        # A grid that has moved since may put the change just outside.
        for low, high in ((0.0, length), (-0.3 * length, 1.3 * length)):
            if along(low) * along(high) <= 0:
                root = brentq(along, low, high, xtol=precision * length)
                return seen[min((s for s in seen if seen[s][0] >= 0), key=lambda s: abs(s - root))][1]
        raise Lost


@dataclass
class _Slice:
    station: Station
    normal: np.ndarray
    through: np.ndarray

    def __post_init__(self) -> None:
        self.size = len(self.normal)

    def centre(self, x: np.ndarray) -> np.ndarray:
        return x

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return x + step

    def residual(self, x: np.ndarray) -> np.ndarray:
        chart = self.station.chart
        return np.append(chart.residual(chart.move(self.station.g, x)), self.normal @ (x - self.through))


def walk(here: Station, longest: Callable[[Station], tuple[float, np.ndarray | None]]) -> Iterator[Station]:
    """The stations after this one. `longest` bounds each step, and may give the slice in which the longest ends."""
    chart, step = here.chart, 0.3
    while True:
        bound, across = longest(here)
        step = min(step, bound)
        try:
            g = here.ahead(step, across if step == bound else None)
            drift = np.linalg.norm(here.chart.offset(g, here.g) - step * here.tangent)
            if drift > max(0.25 * step, 10 * _KINK * (step < _KINK)):
                raise Lost
            there = Station.at(chart, g, here.tangent)
            if there.tangent @ here.tangent < 0.9 and step > _KINK:
                raise Lost
            if chart.system.meshed:
                there = _refitted(there, across if step == bound else None)
        except Lost:
            step /= 3
            if step < _SHORTEST:
                raise
            continue
        yield there
        step *= 2 if there.tangent @ here.tangent > 0.98 else 1
        here = there


def _refitted(station: Station, across: np.ndarray | None) -> Station:
    chart = station.chart
    moved = Station(chart, chart.system.refit(station.g, chart.face), station.tangent, station.matrix)
    moved.g = moved.ahead(0.0, across)
    return moved

"""The cells' edges, for each stage and each variable that it needs. They are redrawn as the population spreads."""

from __future__ import annotations

import math

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.layout import Rows
from deterministic.pde.structure import Structure

MOST_LOG_RANGE = 24.0  # a wider range, in powers of e, gets no more cells
NARROWEST = 1e-3  # range, and width of the crowded part, as a share of the values themselves
_SAMPLES = np.linspace(0, 1, 257)


def ends(pieces: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value of each variable in each piece."""
    a, b = pieces[rows.place : rows.draw : 2], pieces[rows.place + 1 : rows.draw : 2]
    beyond = at.REACH * np.abs(b - a)
    return np.minimum(a, b) - beyond, np.maximum(a, b) + beyond


def graded(low: float, high: float, centre: float, spread: float, resolution: float) -> np.ndarray:
    """Edges from three overlaid spacings: even, finest where most individuals are, and geometric if all is positive."""
    spread = max(spread, NARROWEST * (high - low), NARROWEST * abs(centre))
    first, last = math.asinh((low - centre) / spread), math.asinh((high - centre) / spread)
    samples = [low + (high - low) * _SAMPLES, centre + spread * np.sinh(first + (last - first) * _SAMPLES)]
    decades = math.log(high) - math.log(low) if low > 0 else 0.0
    if decades:
        samples.append(np.exp(math.log(low) + decades * _SAMPLES))
    x = np.sort(np.clip(np.concatenate(samples), low, high))
    index = (x - low) / (high - low) + (np.arcsinh((x - centre) / spread) - first) / 3
    if decades:
        index += (np.log(x) - math.log(low)) * min(1, MOST_LOG_RANGE / decades) / 3
    return np.unique(np.interp(np.linspace(0, index[-1], math.ceil(resolution * index[-1]) + 1), index, x))


class Grid:
    """`sizes[stage, j]` counts the cells along a variable, and is 0 where the stage does not need it."""

    def __init__(self, structure: Structure, resolution: float) -> None:
        self.resolution = resolution
        shape = (len(structure.stages), len(structure.variables))
        needed = [[x in gridded for x in structure.variables] for gridded in structure.gridded]
        self.needed = np.array(needed, dtype=bool).reshape(shape)
        self.sizes = self.needed.astype(np.int64)
        # Nothing fits at first.
        self.edges = np.zeros((*shape, 2)) + np.array([math.inf, -math.inf])
        self.low, self.high = np.full(shape, math.inf), np.full(shape, -math.inf)

    def fit(self, pieces: np.ndarray, rows: Rows) -> None:
        """Covers these pieces and all that went before, with room to spare."""
        weights = pieces[rows.weight] + pieces[rows.weight + 1]
        for stage in np.flatnonzero(self.needed.any(axis=1)):
            chosen = (pieces[at.STAGE] == stage) & (weights > at.NOBODY)
            if not chosen.any():
                continue
            least, most = ends(pieces[:, chosen], rows)
            shares, variables = weights[chosen] / weights[chosen].sum(), np.flatnonzero(self.needed[stage])
            ranges = {j: self._widen(stage, j, least[j].min(), most[j].max()) for j in variables}
            varied = sum(high - low > 4 * NARROWEST * abs(high) > 1e-100 for low, high in ranges.values())
            for j, (low, high) in ranges.items():
                centre = shares @ (least[j] + most[j]) / 2
                spread = shares @ (np.abs(least[j] - centre) + np.abs(most[j] - centre)) / 2
                self._put(stage, j, graded(low, high, centre, spread, self.resolution / max(varied, 1)))

    def _widen(self, stage: int, j: int, least: float, most: float) -> tuple[float, float]:
        low = self.low[stage, j] = min(self.low[stage, j], least)
        high = self.high[stage, j] = max(self.high[stage, j], most)
        margin = max(0.25 * (high - low), NARROWEST * abs(high), 1e-150)
        # What is positive by more than rounding stays so, for the sake of the geometric spacing.
        return max(low - margin, low / 2) if low > 1e-14 * high else low - margin, high + margin

    def _put(self, stage: int, j: int, edges: np.ndarray) -> None:
        if len(edges) > self.edges.shape[2]:
            self.edges = np.pad(self.edges, ((0, 0), (0, 0), (0, 2 * len(edges))))
        self.edges[stage, j, : len(edges)], self.sizes[stage, j] = edges, len(edges) - 1

"""The cells' edges, for each stage and each variable that it needs. They are redrawn as the population spreads.

Along an age the edges move with the individuals, so that nothing flows between cells and nothing is smeared.
"""

from __future__ import annotations

import math

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.layout import Rows
from deterministic.pde.structure import Structure

MOST_LOG_RANGE = 24.0  # a wider range, in powers of e, gets no more cells
NARROWEST = 1e-3  # range, and width of the crowded part, as a share of the values themselves
MARGIN = 0.25
_SAMPLES = np.linspace(0, 1, 129)


def ends(pieces: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value of each variable in each piece."""
    a, b = pieces[rows.place : rows.draw : 2], pieces[rows.place + 1 : rows.draw : 2]
    beyond = at.REACH * np.abs(b - a)
    return np.minimum(a, b) - beyond, np.maximum(a, b) + beyond


def graded(low: float, high: float, centre: float, spread: float, resolution: float) -> np.ndarray:
    """Edges from three overlaid spacings: even, finest where most individuals are, and geometric if all is positive."""
    first, last = math.asinh((low - centre) / spread), math.asinh((high - centre) / spread)
    samples = [low + (high - low) * _SAMPLES, centre + spread * np.sinh(first + (last - first) * _SAMPLES)]
    decades = math.log(high) - math.log(low) if low > 0 else 0.0
    if decades:
        samples.append(np.exp(math.log(low) + decades * _SAMPLES))
    x = np.sort(np.concatenate(samples))
    index = (x - low) / (high - low) + (np.arcsinh((x - centre) / spread) - first) / 3
    if decades:
        index += (np.log(x) - math.log(low)) * min(1, MOST_LOG_RANGE / decades) / 3
    return np.interp(np.linspace(0, index[-1], math.ceil(resolution * index[-1]) + 1), index, x)


def nested(edges: np.ndarray, now: float, stops: np.ndarray) -> np.ndarray:
    """Edges in age with about that spacing, at birth times that are multiples of powers of two, so that redrawing
    only joins or halves cells. Stops that are well apart are edges too: the density may jump or bend there."""
    widths = np.diff(edges)
    units = 2.0 ** np.round(np.log2(widths))
    births = (np.floor((now - edges[1:]) / units) + np.arange(3)[:, None]) * units
    first, last = np.searchsorted(stops, now - edges[[-1, 0]])
    gaps = np.diff(stops[first : last + 1], append=math.inf)[: last - first]
    apart = stops[first:last][gaps > np.interp(now - stops[first:last], edges[1:], widths)]
    ages = np.unique(now - np.r_[births.ravel(), apart, now - edges[0]])
    return ages[np.diff(ages, prepend=-math.inf) > 1e-6 * widths.min()]


class Grid:
    """`sizes[stage, j]` counts the cells along a variable, and is 0 where the stage does not need it."""

    def __init__(self, structure: Structure, resolution: float) -> None:
        self.resolution, self.stops, self.now = resolution, structure.problem.stops, 0.0
        shape = (len(structure.stages), len(structure.variables))
        needed = [[x in gridded for x in structure.variables] for gridded in structure.gridded]
        self.needed = np.array(needed, dtype=bool).reshape(shape)
        self.sizes = self.needed.astype(np.int64)
        self.ages = sum(x.kind == "own" for x in structure.variables)  # they come first
        self.edges = np.zeros((*shape, 2)) + np.array([math.inf, -math.inf])  # nothing fits at first
        self.low, self.high = np.full(shape, math.inf), np.full(shape, -math.inf)

    def advance(self, now: float) -> None:
        if self.ages and now != self.now:
            self.edges[:, : self.ages] += now - self.now
        self.now = now

    def fit(self, stage: int, pieces: np.ndarray, rows: Rows) -> None:
        """Covers these pieces of a stage and all that went before, with room to spare."""
        weights, (least, most) = pieces[rows.weight] + pieces[rows.weight + 1], ends(pieces, rows)
        low = self.low[stage] = np.minimum(self.low[stage], least.min(axis=1))
        high = self.high[stage] = np.maximum(self.high[stage], most.max(axis=1))
        extent = np.maximum(high - low, NARROWEST * np.abs(high) + 1e-150)
        shares = weights / weights.sum() / 2
        centres = (least + most) @ shares
        spreads = (np.abs(least.T - centres) + np.abs(most.T - centres)).T @ shares
        spreads = np.maximum(spreads, NARROWEST * np.maximum(extent, np.abs(centres)))
        resolution = self.resolution / max(int(np.sum(self.needed[stage] & (high - low >= extent))), 1)
        for j in np.flatnonzero(self.needed[stage]).tolist():
            start, end = low[j] - MARGIN * extent[j], high[j] + MARGIN * extent[j]
            if j < self.ages:
                edges = graded(low[j] - 1e-6 * extent[j], end, centres[j], spreads[j], resolution)
                # The cells of those yet to come are all as narrow as those of the youngest now.
                coming = np.arange(math.ceil(self.resolution / 2), 0, -1) * (edges[1] - edges[0])
                edges = nested(np.r_[edges[0] - coming, edges], self.now, self.stops)
            else:
                # What is positive by more than rounding stays so, for the sake of the geometric spacing.
                start = max(start, low[j] / 2) if low[j] > 1e-14 * high[j] else start
                edges = graded(start, end, centres[j], spreads[j], resolution)
            self._put(stage, j, edges)

    def _put(self, stage: int, j: int, edges: np.ndarray) -> None:
        if len(edges) > self.edges.shape[2]:
            self.edges = np.pad(self.edges, ((0, 0), (0, 0), (0, 2 * len(edges))))
        self.edges[stage, j, : len(edges)], self.sizes[stage, j] = edges, len(edges) - 1

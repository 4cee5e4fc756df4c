"""Distributions cut into cohorts: the initial groups, and the random draws in a birth state."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from deterministic.ebt.merging import Cohorts
from lifehistory.expr import Expr
from lifehistory.founders import Founders

NORMAL_REACH = 4.5  # standard deviations; the outermost cells hold the tails beyond
SURVEY_POINTS = 2048


def draw_cells(draws: Sequence[Expr], resolution: float) -> np.ndarray:
    """A row for each cell: its probability, then two ends for each draw, which have the cell's mean and variance."""
    count = max(2, math.ceil(resolution / 2 ** len(draws)))
    each = [_uniform_cells(count) if draw.kind == "uniform" else _normal_cells(2 * count) for draw in draws]
    return np.array(
        [
            [math.prod(cell[0] for cell in cells), *(end for cell in cells for end in cell[1:])]
            for cells in itertools.product(*each)
        ],
        dtype=float,
    )


def _uniform_cells(count: int) -> np.ndarray:
    edges = np.linspace(0, 1, count + 1)
    return np.c_[np.diff(edges), edges[1:], edges[:-1]]


def _normal_cells(count: int) -> np.ndarray:
    reach = NORMAL_REACH + math.log10(count) / 2
    inner = np.linspace(-reach, reach, count + 1)[1:-1]
    density = np.exp(-(inner**2) / 2) / math.sqrt(2 * math.pi)
    mass = np.diff([0, *(math.erfc(-z / math.sqrt(2)) / 2 for z in inner), 1])
    mean = -np.diff(np.r_[0, density, 0]) / mass
    variance = 1 - np.diff(np.r_[0, inner * density, 0]) / mass - mean**2
    half = np.sqrt(3 * np.maximum(variance, 0))
    return np.c_[mass, mean + half, mean - half]


def found(groups: Sequence[Founders], variables: int, resolution: float) -> Cohorts:
    nobody = Cohorts(np.empty(0), np.empty(0), np.empty(0), np.empty((variables, 0)), np.empty((variables, 0)))
    # The bins of a survey are many groups, which share the cells out among them.
    spread = sum(group.spread is not None for group in groups)
    if not variables:
        stages = np.array([group.stage for group in groups], dtype=int)
        mass = np.bincount(stages, [group.density for group in groups])
        stage = np.flatnonzero(mass)
        return Cohorts(mass[stage], stage, np.zeros(len(stage)), *np.empty((2, 0, len(stage))))
    return Cohorts.join(
        [nobody, *(_group(group, resolution, math.ceil(resolution / math.sqrt(spread or 1))) for group in groups)]
    )


def _group(group: Founders, resolution: float, count: int) -> Cohorts:
    mass, upper, lower = (
        _spread(group, count) if group.spread else (np.array([group.density]), np.zeros(1), np.zeros(1))
    )
    cells = draw_cells(group.draws, resolution)
    ends = []
    for end, x in enumerate((upper, lower)):
        draws = {draw: np.tile(cells[:, 1 + 2 * k + end], len(x)) for k, draw in enumerate(group.draws)}
        ends.append(group.at(np.repeat(x, len(cells)), draws)[1])
    mass = np.outer(mass, cells[:, 0]).ravel()
    cohorts = Cohorts(mass, np.full(len(mass), float(group.stage)), np.zeros(len(mass)), *ends)
    return cohorts.take(np.flatnonzero(mass > 0))


def _spread(group: Founders, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells that are narrow where most individuals are: their masses, and upper and lower ends."""
    assert group.spread is not None
    typical = dict.fromkeys(group.draws, 0.5)
    nodes, weights = np.polynomial.legendre.leggauss(4)

    def masses(edges: np.ndarray) -> np.ndarray:
        half = np.diff(edges)[:, None] / 2
        x = edges[:-1, None] + half * (nodes + 1)
        return (group.at(x.ravel(), typical)[0].reshape(x.shape) * half) @ weights

    fine = np.union1d(np.linspace(*group.spread, SURVEY_POINTS + 1), group.knots)
    length = np.r_[0, np.cumsum(masses(fine))] / group.density + (fine - fine[0]) / (fine[-1] - fine[0])
    edges = np.union1d(np.interp(np.linspace(0, length[-1], 2 * count + 1), length, fine), group.knots)
    mass = masses(edges)
    # Just inside each cell, since a state may jump at a knot.
    inset = 1e-9 * np.diff(edges)
    return mass * (group.density / mass.sum()), edges[1:] - inset, edges[:-1] + inset

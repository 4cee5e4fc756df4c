"""The initial groups as numbers: to be sampled for individuals, or integrated for the limit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lifehistory import expr as ex
from lifehistory.errors import ModelError
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.landmarks import landmarks
from lifehistory.language.schema import at
from lifehistory.life import Group, Population

_CELLS = 4096


def draw_quadrature(draws: Sequence[Expr], n: int) -> tuple[dict[Expr, np.ndarray], np.ndarray]:
    """Gauss nodes for standard draws, n for each and every combination of them, with weights that sum to 1."""
    nodes: dict[Expr, np.ndarray] = {}
    weights = np.ones(1)
    for draw in draws:
        if draw.kind == "uniform":
            x, w = np.polynomial.legendre.leggauss(n)
            x = (x + 1) / 2
        else:
            x, w = np.polynomial.hermite_e.hermegauss(min(n, 150))  # more would overflow
        nodes = {other: np.repeat(values, len(x)) for other, values in nodes.items()} | {draw: np.tile(x, len(weights))}
        weights = np.outer(weights, w / w.sum()).ravel()
    return nodes, weights


class Founders:
    """One group at t = 0: a point, or a density along one variable; either may have random states too."""

    def __init__(
        self,
        group: Group,
        values: Mapping[Expr, float],
        spread: tuple[Expr, float, float] | None,
        density: Expr,
    ) -> None:
        self.key, self.stage = group.key, group.stage
        self.spread_variable = spread[0] if spread else None
        self.spread = spread[1:] if spread else None
        self.draws = ex.draws(group.values)
        self._density, self._states, self._values = density, group.values, values

    def at(self, x: ArrayLike = 0.0, draws: Mapping[Expr, ArrayLike] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The density at x (per unit of x if spread), and the individuals' variables there, one row each."""
        known: dict[Expr, ArrayLike] = {**self._values, **(draws or {})}
        if self.spread_variable is not None:
            known[self.spread_variable] = x
        results = [evaluate(expr, known) for expr in (self._density, *self._states)]
        rows = np.array(np.broadcast_arrays(np.atleast_1d(x), *results)[1:], dtype=float)
        return rows[0], rows[1:]

    @cached_property
    def knots(self) -> np.ndarray:
        if self.spread is None or self.spread_variable is None:
            return np.empty(0)
        return landmarks((self._density, *self._states), self.spread_variable, *self.spread, self._values)

    @cached_property
    def density(self) -> float:
        """Individuals per volume."""
        return float(self._cells(_CELLS)[1].sum() if self.spread else self.at(0.0, self._typical)[0][0])

    def quadrature(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Densities and variables of points that stand for the group: about n along the spread and for each draw."""
        x, mass = (
            (part.ravel() for part in self._cells(math.ceil(n / 4))[:2]) if self.spread else (np.zeros(1), self.density)
        )
        nodes, weights = draw_quadrature(self.draws, n)
        draws = {draw: np.tile(values, len(x)) for draw, values in nodes.items()}
        return np.outer(mass, weights).ravel(), self.at(np.repeat(x, len(weights)), draws)[1]

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """The variables of n independent founders."""
        x = np.interp(rng.random(n), *self._quantiles) if self.spread and n else np.zeros(n)
        draws = {draw: rng.random(n) if draw.kind == "uniform" else rng.standard_normal(n) for draw in self.draws}
        return self.at(x, draws)[1]

    @cached_property
    def _quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        _, mass, edges = self._cells(_CELLS)
        cumulative = np.r_[0.0, np.cumsum(mass.sum(axis=1))]
        return cumulative / cumulative[-1], edges

    @property
    def _typical(self) -> dict[Expr, float]:
        return dict.fromkeys(self.draws, 0.5)

    def _cells(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Four Gauss nodes in each cell of the spread, the individuals that each stands for, and the cells' edges."""
        assert self.spread is not None
        edges = np.union1d(np.linspace(*self.spread, count + 1), self.knots)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(edges)[:, None] / 2
        x = edges[:-1, None] + half * (nodes + 1)
        return x, self.at(x.ravel(), self._typical)[0].reshape(x.shape) * half * weights, edges

    def check(self, variables: Sequence[Expr]) -> None:
        if self.spread and not -math.inf < self.spread[0] <= self.spread[1] < math.inf:
            raise ModelError(f"The spread is from {self.spread[0]:g} to {self.spread[1]:g}. Put the lower end first.")
        x = self._cells(256)[0].ravel() if self.spread else np.zeros(1)
        density, values = self.at(x, self._typical)
        bad = ~(np.isfinite(density) & (density >= 0))
        if bad.any():
            raise ModelError(f"The density is {density[bad][0]:g}. It must be a finite number of at least 0.")
        for variable, row in zip(variables, values, strict=True):
            bad = (density > 0) & (~np.isfinite(row) | ((row < 0) & (variable.kind == "own")))
            if bad.any():
                raise ModelError(f"'{variable.name}' is {row[bad][0]:g} for some of the group. Check its formula.")


def founders(population: Population, values: Mapping[Expr, float]) -> tuple[Founders, ...]:
    """The groups that hold anyone. A survey gives one for each distinct row."""
    groups = []
    for group in population.initial:
        ends = group.spread
        spread = ends and (ends[0], evaluate(ends[1], values), evaluate(ends[2], values))
        parts = [Founders(group, values, spread, group.density)] if group.survey is None else _rows(group, values)
        with at(group.key):
            for part in parts:
                part.check(population.variables)
        groups += [part for part in parts if part.density > 0]
    return tuple(groups)


def _rows(group: Group, values: Mapping[Expr, float]) -> list[Founders]:
    survey, count = group.survey, len(group.surveyed)
    assert survey is not None
    ends = np.c_[survey.lower, survey.lower if survey.upper is None else survey.upper]
    rows, inverse = np.unique(ends, axis=0, return_inverse=True)
    parts = []
    for row, density in zip(rows.tolist(), np.bincount(inverse.ravel(), survey.density), strict=True):
        wide = [(name, row[k], row[count + k]) for k, name in enumerate(group.surveyed) if row[count + k] > row[k]]
        if len(wide) > 1:
            raise ModelError(f"{group.key}: Only one column can hold bin edges. List one column, or remove 'bins'.")
        exact = {name: row[k] for k, name in enumerate(group.surveyed) if row[count + k] == row[k]}
        width = wide[0][2] - wide[0][1] if wide else 1.0
        parts.append(Founders(group, {**values, **exact}, wide[0] if wide else None, ex.const(density / width)))
    return parts

"""Functions of one variable as piecewise polynomials, on elements that are small where individuals are many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from lifehistory import expr as ex
from lifehistory.expr import Expr

DEGREE = 4
LOBATTO = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_BASIS = np.linalg.inv(polynomial.polyvander(LOBATTO, DEGREE))  # [power, node]
_SLOPES = polynomial.polyder(_BASIS)
_MARKS = np.linspace(0, 1, 17)
NEGLIGIBLE = 1e-9  # the share of individuals that may lie beyond either end


@dataclass(frozen=True)
class Axis:
    """Flat beyond its ends, once its polynomials have run on for `margins` of an element.

    A `straight` one joins its nodes by lines: rough, but with no negative weights.
    """

    edges: np.ndarray
    straight: bool = False
    margins: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def through(cls, marks: np.ndarray, elements: int, breaks: Sequence[float] = ()) -> Axis:
        """Elements that span equally many marks, with an edge on each break."""
        places = np.linspace(0, 1, len(marks))
        inner = sorted({x for x in breaks if 1e-6 < np.interp(x, marks, places) < 1 - 1e-6})
        ends = np.r_[marks[0], inner, marks[-1]]
        ends = ends[np.r_[True, np.diff(ends) > 1e-9 * np.ptp(ends)]]
        shares = np.atleast_1d(np.interp(ends, marks, places))
        edges = [ends[:1]]
        for low, high, end in zip(shares, shares[1:], ends[1:], strict=False):
            count = int(np.ceil((high - low) * elements - 0.013))
            edges += [np.interp(np.linspace(low, high, max(count, 1) + 1)[1:-1], places, marks), [end]]
        return cls(np.concatenate(edges))

    @property
    def nodes(self) -> np.ndarray:
        return np.r_[(self.edges[:-1, None] + np.diff(self.edges)[:, None] * LOBATTO[:-1]).ravel(), self.edges[-1]]

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The element of each x, and its place there, from 0 to 1."""
        element = np.searchsorted(self.edges[1:-1], x, side="right")
        return element, np.clip(
            (x - self.edges[element]) / np.diff(self.edges)[element], -self.margins[0], 1 + self.margins[1]
        )

    def stencil(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each x, the nodes that interpolate there, their weights, and the weights' slopes."""
        element, place = self.locate(x)
        powers = polynomial.polyvander(place, DEGREE)
        steepness = ((place > -self.margins[0]) & (place < 1 + self.margins[1])) / np.diff(self.edges)[element]
        nodes = DEGREE * element[..., None] + np.arange(DEGREE + 1)
        if self.straight:
            weights = np.stack([np.interp(place, LOBATTO, unit) for unit in np.eye(DEGREE + 1)], axis=-1)
            return nodes, weights, 0 * weights
        return nodes, powers @ _BASIS, powers[..., :-1] @ _SLOPES * steepness[..., None]

    def interpolate(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        nodes, weights, _ = self.stencil(x)
        return np.sum(values[nodes] * weights, axis=-1)


def interpolant(edges: Sequence[Expr], values: Sequence[Expr], x: Expr) -> Expr:
    """`Axis.interpolate` as an expression."""

    def chosen(options: Sequence[Expr]) -> Expr:
        result = options[-1]
        for option, edge in reversed(list(zip(options, edges[1:-1], strict=False))):
            result = ex.where(ex.lt(x, edge), option, result)
        return result

    low, high = chosen(edges[:-1]), chosen(edges[1:])
    place = (ex.where(ex.lt(x, edges[0]), edges[0], ex.where(ex.lt(x, edges[-1]), x, edges[-1])) - low) / (high - low)
    result = ex.ZERO
    for k, node in enumerate(LOBATTO):
        term = chosen(values[k::DEGREE][: len(edges) - 1])
        for other in np.delete(LOBATTO, k):
            term *= (place - other) / (node - other)
        result += term
    return result


def quantiles(x: np.ndarray, mass: np.ndarray, shares: np.ndarray) -> np.ndarray:
    order = np.argsort(x)
    below = np.cumsum(mass[order])
    return x[order][np.minimum(np.searchsorted(below, shares * below[-1]), len(x) - 1)]


def extent(x: np.ndarray, mass: np.ndarray) -> tuple[float, float]:
    """The range that holds nearly all, never of no width."""
    low, high = quantiles(x, mass, np.array([NEGLIGIBLE, 1 - NEGLIGIBLE]))
    room = 0.02 * max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > room else ((low + high - room) / 2, (low + high + room) / 2)


def marks(x: np.ndarray, mass: np.ndarray, low: float, high: float) -> np.ndarray:
    """Points from low to high, spaced partly evenly and partly by where the mass is."""
    fine = np.union1d(np.linspace(low, high, 65), np.clip(quantiles(x, mass, np.linspace(0, 1, 65)), low, high))
    order = np.argsort(x)
    below = np.interp(fine, x[order], np.cumsum(mass[order]))
    crowding = (below - below[0]) / (below[-1] - below[0] or 1.0)
    # The geometric mean of the two densities keeps elements in proportion to their neighbours.
    even = (fine - low) / (high - low)
    measure = np.r_[0.0, np.cumsum(np.sqrt(np.diff(even) * np.diff(crowding)) + 0.3 * np.diff(even))]
    return np.interp(_MARKS * measure[-1], measure, fine)

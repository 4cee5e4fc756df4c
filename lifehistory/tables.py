"""Piecewise linear functions of one variable, in the memory layout that kernels read."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lifehistory.expr import Expr

# A table is one float array: this header, CAPACITY xs, CAPACITY ys, then the guide. Entry b of the guide counts the
# knots below bin b, which leaves a search of a knot or two. A table with no BINS has evenly spaced knots and no guide.
COUNT, START, DENSITY, BINS, CAPACITY, HEADER = range(6)


class Table:
    """Flat outside its knots. A repeated knot is a jump, and the value there is the one after it."""

    def __init__(self, xs: ArrayLike, ys: ArrayLike) -> None:
        self.xs, self.ys = np.array(xs, dtype=float), np.array(ys, dtype=float)
        self._digest = hashlib.sha256(self.xs.tobytes() + self.ys.tobytes()).digest()

    @classmethod
    def steps(cls, xs: ArrayLike, ys: ArrayLike) -> Table:
        """Each value holds from its knot until the next."""
        return cls(np.repeat(xs, 2)[1:], np.repeat(ys, 2)[:-1])

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._digest == other._digest

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.xs, self.ys)

    def __call__(self, x: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(x, dtype=float), self.xs, self.ys)

    def at(self, x: Expr) -> Expr:
        return Expr("table", (x,), self)

    @cached_property
    def knots(self) -> np.ndarray:
        return np.unique(self.xs)

    @cached_property
    def slope(self) -> Table:
        width = np.diff(self.xs)
        slopes = np.diff(self.ys)[width > 0] / width[width > 0]
        return Table(np.repeat(self.knots, 2), np.r_[0.0, np.repeat(slopes, 2), 0.0])

    @cached_property
    def position(self) -> Table:
        """A continuous function that passes a whole number at each knot."""
        knots = self.knots
        margin = knots[-1] - knots[0] or abs(knots[0]) or 1.0
        places = np.r_[-0.5, np.arange(len(knots)), len(knots) - 0.5]
        return Table(np.r_[knots[0] - margin, knots, knots[-1] + margin], places)

    @cached_property
    def packed(self) -> np.ndarray:
        count, span = len(self.xs), self.xs[-1] - self.xs[0]
        density = count / span if span > 0 else 0.0
        bins = np.minimum((self.xs - self.xs[0]) * density, count - 1).astype(int)
        guide = np.searchsorted(bins, np.arange(count + 1))
        return np.concatenate([[count, self.xs[0], density, count, count], self.xs, self.ys, guide])

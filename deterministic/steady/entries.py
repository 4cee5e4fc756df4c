"""The states in which courses begin: single points, Gauss nodes of random draws, or the nodes of a grid."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq

from deterministic.steady.axes import Axis
from deterministic.steady.courses import Tracer
from deterministic.steady.lifecycle import Family
from lifehistory import expr as ex
from lifehistory.errors import Unsuitable
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.founders import draw_quadrature
from lifehistory.switches import switches

MOST_ENTRIES = 1500
_NORMAL_RANGE = 7.0
_MARGIN = 0.15

Marks = dict[tuple[int, int], np.ndarray]  # by family and variable


class TooMany(Unsuitable):
    """The grid is too large at this level."""


@dataclass
class Part:
    """One family's entries, from index `first` on. `shares` divide newcomers among them, if there is no grid."""

    first: int
    states: np.ndarray  # [entry, variable]
    draws: np.ndarray  # [draw, entry]
    shares: np.ndarray
    axes: dict[int, Axis]

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.states))


@dataclass
class Arrival:
    """How points divide among entries, as [point, neighbour]. `slopes` has the sampler's inputs last."""

    index: np.ndarray
    weight: np.ndarray
    slopes: np.ndarray | None = None


class Entrance:
    """Places the entries of a life cycle, and says where each channel delivers."""

    def __init__(self, tracer: Tracer, level: int) -> None:
        self.tracer, self.cycle, self.level = tracer, tracer.cycle, level
        self.values = [tracer.sampler([x or ex.ZERO for x in one.values]) for one in self.cycle.families]
        self.destinations = [tracer.sampler(list(one.values)) for one in self.cycle.channels]
        self._levels: dict[tuple[int, tuple[Expr, ...], Expr], list[Expr]] = {}

    def parts(self, g: np.ndarray, marks: Marks, straight: bool) -> list[Part]:
        parts: list[Part] = []
        for number, family in enumerate(self.cycle.families):
            draws, shares = self._draws(g, family.stage, self.values[number].exprs)
            points = np.vstack([np.zeros((len(family.values) + 1, len(shares))), draws])
            states = self.values[number].values(g, points).T
            axes = {
                k: self._axis(g, family, k, marks[number, k], straight) for k in family.gridded if (number, k) in marks
            }
            if family.gridded:
                nodes = list(itertools.product(*(axis.nodes for axis in axes.values()))) if axes else []
                self._check(len(nodes))
                states, draws, shares = (
                    np.repeat(states, len(nodes), 0),
                    np.zeros((0, len(nodes))),
                    np.zeros(len(nodes)),
                )
                states[:, family.gridded] = np.reshape(nodes, (-1, len(family.gridded)))
            parts.append(Part(parts[-1].span.stop if parts else 0, states, draws, shares, axes))
        self._check(parts[-1].span.stop)
        return parts

    def _check(self, count: int) -> None:
        if count > MOST_ENTRIES:
            raise TooMany(
                f"The individuals of '{self.cycle.population.name}' differ at birth, or after a random change, in too "
                f"many ways at once for the steady-state analysis (over {MOST_ENTRIES} states). Use a long run instead."
            )

    def landing(self, g: np.ndarray, number: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points repeated for each node of a channel's draws, and the weights of those nodes."""
        draws, shares = self._draws(g, None, self.destinations[number].exprs)
        return np.vstack([np.repeat(points, len(shares), axis=1), np.tile(draws, points.shape[1])]), shares

    def arrival(
        self, g: np.ndarray, parts: list[Part], number: int, points: np.ndarray, slopes: bool = False
    ) -> Arrival:
        part, count = parts[self.cycle.channels[number].family], points.shape[1]
        if not part.axes:
            index = np.arange(part.span.start, part.span.stop)
            return Arrival(np.tile(index, (count, 1)), np.tile(part.shares, (count, 1)))
        points, shares = self.landing(g, number, points)
        places = self.destinations[number].values(g, points)
        moves = self.destinations[number].gradients(g, points) if slopes else np.zeros((*places.T.shape, 0))
        inputs = moves.shape[-1]
        index = np.zeros((points.shape[1], 1), dtype=int)
        weight = np.tile(shares, count)[:, None]
        gradient = np.zeros((*weight.shape, inputs))
        for k, axis in part.axes.items():
            nodes, weights, steepness = (x[:, None, :] for x in axis.stencil(places[k]))
            flat = (len(index), index.shape[-1] * nodes.shape[-1])
            turning = (weight[:, :, None] * steepness)[..., None] * moves[:, None, None, k]
            gradient = (gradient[:, :, None] * weights[..., None] + turning).reshape(*flat, inputs)
            index = (index[:, :, None] * len(axis.nodes) + nodes).reshape(flat)
            weight = (weight[:, :, None] * weights).reshape(flat)
        shape = (count, len(shares) * index.shape[-1])
        return Arrival(part.first + index.reshape(shape), weight.reshape(shape), gradient.reshape(*shape, inputs))

    def _axis(self, g: np.ndarray, family: Family, k: int, marks: np.ndarray, straight: bool) -> Axis:
        cycle, dimensions = self.cycle, len(family.gridded)
        values = [x or v for v, x in zip(cycle.variables, family.values, strict=True)]
        breaks = self._breaks(g, family.stage, values, cycle.variables[k], marks[0], marks[-1])
        noisy = any(one.event is None and cycle.families[one.family] is family for one in cycle.channels)
        level = self.level if not straight else 2 if noisy and dimensions == 1 else min(self.level, 1)
        elements = 4 * 2**level if dimensions == 1 else round((3 if dimensions == 2 else 1) * 1.6**level)
        edges = Axis.through(marks, elements, breaks[: 8 * 2**level // dimensions]).edges
        if not noisy:
            return Axis(edges, straight, (_MARGIN, _MARGIN))
        # An end through which individuals drift out needs a condition, and any other must have none.
        points = np.ones((len(values) + 1, 2))
        points[k], points[-1] = marks[[0, -1]], family.stage
        low, high = self.tracer.rates.values(g, points)[1 + k]
        return Axis(edges, straight, (_MARGIN * (low > 0), _MARGIN * (high < 0)))

    def _draws(self, g: np.ndarray, stage: int | None, values: Sequence[Expr]) -> tuple[np.ndarray, np.ndarray]:
        """Gauss nodes for every combination of the draws, as [draw, node], and their weights."""
        draws, nodes, weights = ex.draws(values), np.zeros((0, 1)), np.ones(1)
        level = self.level
        for draw in draws:
            ends = (0.0, 1.0) if draw.kind == "uniform" else (-_NORMAL_RANGE, _NORMAL_RANGE)
            count = 6 * 2**level if len(draws) == 1 else (4 if len(draws) == 2 else 2) + 2 * level
            x, w = _rule(draw, count, *ends, self._breaks(g, stage, values, draw, *ends))
            nodes = np.vstack([np.repeat(nodes, len(x), axis=1), np.tile(x, len(weights))])
            weights = np.outer(weights, w).ravel()
            self._check(len(weights))
        return nodes, weights

    def _breaks(
        self, g: np.ndarray, stage: int | None, values: Sequence[Expr], x: Expr, low: float, high: float
    ) -> tuple[float, ...]:
        """The values of x at which an entry with these values lies on a threshold."""
        skeleton, key = self.cycle.skeleton, (stage or 0, tuple(values), x)
        if key not in self._levels:
            entered = dict(zip(self.cycle.variables, values, strict=True))
            found = [] if stage is None else self.tracer.thresholds.within[stage]
            levels = [ex.substitute(one.level, entered) for one in found if not (one.smooth or one.periodic)]
            levels += [one.level for one in switches(values, lambda leaf: leaf is x) if not one.periodic]
            own = [level for level in levels if ex.leaves(level) - skeleton.slots.keys() == {x}]
            self._levels[key] = [level for level in own if all(leaf.kind != "edge" for leaf in ex.leaves(level))]
        known = [(level, tuple(skeleton.known(level, g).items())) for level in self._levels[key]]
        return tuple(zero for level, rest in known for zero in _zeros(level, x, rest, low, high))


@lru_cache(maxsize=1024)
def _zeros(level: Expr, x: Expr, known: tuple[tuple[Expr, float], ...], low: float, high: float) -> list[float]:
    def at(place: np.ndarray | float) -> np.ndarray:
        return np.nan_to_num(evaluate(level, {**dict(known), x: place}))

    samples = np.linspace(low, high, 129)
    changes = np.flatnonzero(np.diff(at(samples) > 0))
    return [brentq(at, samples[k], samples[k + 1], xtol=1e-14 * (high - low)) for k in changes]


@lru_cache(maxsize=256)
def _rule(draw: Expr, count: int, low: float, high: float, breaks: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    if not breaks:
        nodes, weights = draw_quadrature([draw], count)
        kept = weights > 1e-13  # rates may have no value so far out
        return nodes[draw][kept], weights[kept] / weights[kept].sum()
    edges = np.unique([low, *breaks, high] + ([] if draw.kind == "uniform" else [-2.0, 0.0, 2.0]))
    x, w = np.polynomial.legendre.leggauss(count // 2 + 1)
    half = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + half * (x + 1)).ravel()
    w = (half * w).ravel() * (1 if draw.kind == "uniform" else np.exp(-x * x / 2))
    return x, w / w.sum()

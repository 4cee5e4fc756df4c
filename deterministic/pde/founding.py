"""Random numbers and the initial groups, as pieces."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.formulas import Formulas
from lifehistory.expr import Expr
from lifehistory.founders import Founders

NORMAL_RANGE = 6.0
FOUNDER_PIECES = 16  # for each unit of resolution


def _nodes(edges: np.ndarray) -> np.ndarray:
    return edges[:-1, None] + np.diff(edges)[:, None] * np.array([at.NODE, 1 - at.NODE])


def _crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Every pair of pieces from two independent sets as one piece. Each is [piece, weight or a value, node].

    Every other one lies along the opposite diagonal, so that the two sets stay uncorrelated.
    """
    i, k = np.divmod(np.arange(len(first) * len(second)), len(second))
    a, b = first[i], np.where((i + k)[:, None, None] % 2, second[k, :, ::-1], second[k])
    weights = a[:, :1] * b[:, :1]
    mass = a[:, :1].sum(axis=2, keepdims=True) * b[:, :1].sum(axis=2, keepdims=True)
    weights *= mass / np.maximum(weights.sum(axis=2, keepdims=True), at.NOBODY)
    return np.concatenate([weights, a[:, 1:], b[:, 1:]], axis=1)


def strata(draws: Sequence[Expr], resolution: float) -> np.ndarray:
    """The joint law of standard draws, as [piece, weight or draw, node]."""
    pieces = np.full((1, 1, 2), 0.5)
    for draw in draws:
        count = max(2, math.ceil(resolution / 2 ** len(draws)))
        uniform = draw.kind == "uniform"
        x = _nodes(np.linspace(0, 1, count + 1) if uniform else NORMAL_RANGE * np.linspace(-1, 1, 2 * count + 7))
        weights = np.ones_like(x) if uniform else np.exp(-x * x / 2)
        pieces = _crossed(pieces, np.stack([weights / weights.sum(), x], axis=1))
    return pieces


def _group(group: Founders, resolution: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights as [node, piece], and the variables as [variable, node, piece]."""
    x, weights = np.zeros((1, 2)), np.ones((1, 2))
    if group.spread:
        low, high = group.spread
        count = math.ceil(count / FOUNDER_PIECES) if group.draws else count
        # Geometric as well as even, for a range over many decades.
        edges = np.r_[np.linspace(low, high, count + 1), np.geomspace(low, high, count) if 0 < 8 * low < high else []]
        edges = np.union1d(edges, group.knots)
        x = _nodes(edges)
        weights = group.at(x.ravel(), dict.fromkeys(group.draws, 0.5))[0].reshape(x.shape) * np.diff(edges)[:, None]
    weights *= group.density / max(weights.sum(), at.NOBODY)
    pieces = _crossed(strata(group.draws, resolution), np.stack([weights, x], axis=1)).transpose(1, 2, 0)
    values = group.at(pieces[-1].ravel(), {draw: pieces[1 + k].ravel() for k, draw in enumerate(group.draws)})[1]
    return pieces[0], values.reshape(len(values), 2, -1)


def found(formulas: Formulas, resolution: float) -> np.ndarray:
    """The initial population as a block of pieces, whose sides are not yet known."""
    rows, groups = formulas.rows, formulas.problem.founders[formulas.population.index]
    carried = [formulas.population.variables.index(x) for x in formulas.variables]
    blocks = [np.zeros((rows.end, 0))]
    for group in groups:
        weights, values = _group(group, resolution, max(4, math.ceil(FOUNDER_PIECES * resolution / len(groups))))
        block = np.zeros((rows.end, weights.shape[1]))
        block[at.STAGE], block[at.SHARE], block[at.MODE] = group.stage, 1, at.FRESH
        block[at.BROOD] = at.NATIVE if formulas.structure.noises else at.FOUNDER
        block[rows.weight : rows.left] = weights
        block[rows.place : rows.draw] = values[carried].reshape(-1, weights.shape[1])
        blocks.append(block[:, weights.sum(axis=0) > at.NOBODY])
    return np.hstack(blocks)

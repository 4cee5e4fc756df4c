"""The initial groups as cohorts."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ibm.counts import draws
from lifehistory.expr import Expr
from lifehistory.founders import Founders, draw_quadrature

_INSIDE = 1e-10  # a piece's ends are read this far inside it, since a state may jump at its edge
_TAILS = 7.0  # standard deviations


def found(groups: Sequence[Founders], volume: float, pieces: int, rng: np.ndarray) -> tuple[np.ndarray, ...]:
    """Counts, stages and ends ([variable, end, cohort]). Groups whose members differ share about `pieces` cohorts."""
    varied = sum(map(_dimensions, groups))
    counts, stages, ends = [], [], []
    for group in groups:
        mean = group.density * volume
        count = np.floor(mean) + draws.binomial(rng, 1.0, mean % 1)
        weights, states = _pieces(group, max(pieces // varied, pieces // 32)) if _dimensions(group) else _point(group)
        counts.append(draws.share_out(rng, count, weights))
        stages.append(np.full(len(weights), group.stage))
        ends.append(states)
    held = np.concatenate(counts) > 0
    return tuple(np.concatenate(part, axis=-1)[..., held] for part in (counts, stages, ends))


def _dimensions(group: Founders) -> int:
    return (group.spread is not None) + len(group.draws)


def _point(group: Founders) -> tuple[np.ndarray, np.ndarray]:
    return np.ones(1), np.stack([group.at()[1]] * 2, axis=1)


def _pieces(group: Founders, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    """Cohorts run along the spread, or else along the first draw. Any further draw takes the values of Gauss nodes."""
    dimensions = _dimensions(group)
    pieces = pieces if dimensions == 1 else math.ceil((16 * pieces) ** (1 / dimensions))
    along, across = (None, group.draws) if group.spread else (group.draws[0], group.draws[1:])
    edges, masses = _spread_masses(group, pieces) if along is None else _draw_masses(along, pieces)
    nodes, weights = draw_quadrature(across, pieces)
    drawn = {draw: np.tile(values, len(masses)) for draw, values in nodes.items()}
    ends = []
    for share in (_INSIDE, 1 - _INSIDE):
        x = np.repeat(edges[:-1] + share * np.diff(edges), len(weights))
        ends.append(group.at(x, drawn if along is None else drawn | {along: x})[1])
    return np.outer(masses, weights).ravel(), np.stack(ends, axis=1)


def _spread_masses(group: Founders, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    assert group.spread is not None
    edges = np.union1d(np.linspace(*group.spread, pieces + 1), group.knots)
    lo, width, typical = edges[:-1], np.diff(edges), dict.fromkeys(group.draws, 0.5)
    nodes = zip(*np.polynomial.legendre.leggauss(3), strict=True)
    return edges, np.maximum(sum(w * width * group.at(lo + width * (1 + x) / 2, typical)[0] for x, w in nodes), 0)


def _draw_masses(draw: Expr, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    if draw.kind == "uniform":
        return np.linspace(0, 1, pieces + 1), np.ones(pieces)
    edges = np.linspace(-_TAILS, _TAILS, pieces + 1)
    return edges, np.diff([math.erf(x / math.sqrt(2)) for x in edges])

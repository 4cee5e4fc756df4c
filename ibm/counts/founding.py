"""The initial groups as cohorts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ibm.counts import draws
from lifehistory.founders import Founders

_INSIDE = 1e-10  # a piece's ends are read this far inside it, since a state may jump at its edge


def found(groups: Sequence[Founders], volume: float, pieces: int, rng: np.ndarray) -> tuple[np.ndarray, ...]:
    """Counts, stages and ends ([variable, end, cohort]). The groups that are spread share about `pieces` cohorts."""
    spread = sum(group.spread is not None for group in groups)
    counts, stages, ends = [], [], []
    for group in groups:
        mean = group.density * volume
        count = np.floor(mean) + draws.binomial(rng, 1.0, mean % 1)
        weights, states = _pieces(group, max(pieces // spread, pieces // 32)) if group.spread else _point(group)
        counts.append(draws.share_out(rng, count, weights) if group.spread else np.array([count]))
        stages.append(np.full(len(weights), group.stage))
        ends.append(states)
    held = np.concatenate(counts) > 0
    return tuple(np.concatenate(part, axis=-1)[..., held] for part in (counts, stages, ends))


def _point(group: Founders) -> tuple[np.ndarray, np.ndarray]:
    return np.ones(1), np.stack([group.at()[1]] * 2, axis=1)


def _pieces(group: Founders, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    assert group.spread is not None
    edges = np.union1d(np.linspace(*group.spread, pieces + 1), group.knots)
    lo, width = edges[:-1], np.diff(edges)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    mass = sum(w * width * group.at(lo + width * (1 + x) / 2)[0] for x, w in zip(nodes, weights, strict=True))
    return np.maximum(mass, 0), np.stack([group.at(lo + u * width)[1] for u in (_INSIDE, 1 - _INSIDE)], axis=1)

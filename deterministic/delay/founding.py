"""The initial groups as columns of the history."""

from __future__ import annotations

import math

import numpy as np

from deterministic.delay.layout import MASS, OFFSETS, STAGE
from lifehistory import expr as ex
from lifehistory.founders import Founders
from lifehistory.problem import Problem


def founder_columns(problem: Problem, group: Founders, width: int, step: float, parts: int) -> np.ndarray:
    """A spread is cut about as finely as the run, and then into `parts`."""
    draws = dict.fromkeys(group.draws, 0.5)
    if group.spread is None:
        mass, ends = np.array([group.density]), [group.at(0.0, draws)[1]] * 2
    else:
        low, high = group.spread
        aged = group.spread_variable in (ex.AGE, ex.STAGE_AGE) and problem.until > 0
        share = (high - low) / problem.until if aged else 1 / 4
        many = len(max(problem.founders, key=len))  # the bins of a survey share the columns
        cells = max(problem.until / step, 32) * np.clip(share, 1 / (16 * many), 4 if aged else 1 / many)
        edges = np.union1d(np.linspace(low, high, parts * math.ceil(cells) + 1), group.knots)
        (nodes, weights), widths = np.polynomial.legendre.leggauss(3), np.diff(edges)
        x = edges[:-1, None] + widths[:, None] * (nodes + 1) / 2
        mass = group.at(x.ravel(), draws)[0].reshape(x.shape) @ weights * widths / 2
        inset = 1e-9 * widths  # a state may jump at a knot
        ends = [group.at(x, draws)[1] for x in (edges[:-1] + inset, edges[1:] - inset)]
    columns = np.zeros((OFFSETS + width, len(mass)))
    columns[MASS], columns[STAGE] = mass, group.stage
    for end, values in enumerate(ends):
        columns[OFFSETS + end : OFFSETS + 2 * len(values) : 2] = values
    return columns

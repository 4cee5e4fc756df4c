"""Smooth features of rates that are too narrow for a step or a cohort to see, such as a sharp Gaussian in size.

A path that sweeps over one takes the feature's exact mean along it, from a table of its integral. A path that is
short enough to resolve it takes its value as usual, so refinement does not rest on the table.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from deterministic.ebt.structure import rates
from lifehistory import expr as ex
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.landmarks import distinct, landmarks
from lifehistory.problem import Problem
from lifehistory.switches import switches
from lifehistory.tables import Table

FEWEST_KNOTS, MOST_KNOTS = 4, 50_000
PARTS_OF_KNOT, BACKGROUND = 16, 16_384  # the table's cells: between two knots, and across the whole range
FOOT = 0.003  # of its height: cohorts are cut there, so that none is partly over a bump
MARGIN = 0.25  # beyond the range that the trial run saw


@dataclass(frozen=True)
class Bump:
    part: Expr  # a function of the variable and of parameters
    variable: Expr
    integral: Table
    knots_passed: Table
    within: Expr  # whether the variable is where the part stands out


def suspects(problem: Problem) -> list[tuple[Expr, Expr]]:
    """The largest parts of rates that depend on one variable and have a form that could be sharp, with the variable."""

    def variables(node: Expr) -> frozenset[Expr]:
        return ex.leaves(node).difference(problem.parameters)

    def alone(node: Expr) -> bool:
        return len(variables(node)) == 1 and not variables(node) & {ex.T, ex.STAGE, ex.INVERSE_VOLUME, *problem.fields}

    def sharp(node: Expr) -> bool:
        if node.op == "pow":
            return bool(variables(node)) and not (node.args[1].op == "const" and 0 <= node.args[1].value <= 8)
        return node.op in ("exp", "tanh", "div") and bool(variables(node.args[-1]))

    parts = [node for node in ex.walk(rates(problem), stop=alone) if alone(node) and not ex.boolean(node)]
    return [(part, min(variables(part), key=id)) for part in parts if any(map(sharp, ex.walk(part)))]


def find(problem: Problem, ranges: Mapping[Expr, tuple[float, float]]) -> list[Bump]:
    """The bumps within the range that each variable takes."""
    found = (_bump(problem, part, x, *ranges[x]) for part, x in suspects(problem) if x in ranges)
    return [bump for bump in found if bump is not None]


def _bump(problem: Problem, part: Expr, variable: Expr, lo: float, hi: float) -> Bump | None:
    margin = MARGIN * (hi - lo)
    if not 0 < margin < np.inf:
        return None
    lo, hi = max(lo - margin, 0.0) if lo >= 0 else lo - margin, hi + margin
    knots = landmarks([part], variable, lo, hi, problem.parameters)
    sides = [switch.side for switch in switches([part], lambda leaf: leaf is variable)]
    cuts = np.r_[lo, landmarks(sides, variable, lo, hi, problem.parameters), hi]
    if not FEWEST_KNOTS <= len(distinct(knots, cuts, 1e-12 * (hi - lo))) <= MOST_KNOTS:
        return None
    counts = np.arange(len(knots))
    fine = np.interp(np.arange(counts[-1] * PARTS_OF_KNOT + 1) / PARTS_OF_KNOT, counts, knots)
    edges = np.union1d(fine, np.linspace(lo, hi, BACKGROUND + 1))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges) / 2
    values = evaluate(part, {**problem.parameters, variable: edges[:-1, None] + half[:, None] * (nodes + 1)})
    values = np.where(np.isfinite(values), values, 0)
    integral = np.r_[0.0, np.cumsum(values @ weights * half)]
    within = ex.lt(FOOT * float(np.ptp(values)), ex.apply("abs", part - float(np.median(values))))
    return Bump(part, variable, Table(edges, integral), Table(knots, counts), within)


def averaged(
    bumps: Iterable[Bump], middle: Mapping[Expr, Expr], first: Mapping[Expr, Expr], last: Mapping[Expr, Expr]
) -> dict[Expr, Expr]:
    """What to put for each bump on the way from `first` to `last`."""
    means = {}
    for bump in bumps:
        if bump.variable in first:
            a, b, (lo, hi) = first[bump.variable], last[bump.variable], bump.integral.xs[[0, -1]].tolist()
            inside = ex.le(lo, ex.minimum(a, b)) * ex.le(ex.maximum(a, b), hi)
            swept = ex.lt(0.5, ex.apply("abs", bump.knots_passed.at(b) - bump.knots_passed.at(a)))
            value, mean = ex.substitute(bump.part, middle), (bump.integral.at(b) - bump.integral.at(a)) / (b - a)
            # A value that is not finite must still come through, to be reported.
            means[bump.part] = ex.where(inside * swept * ex.lt(ex.apply("abs", value), np.inf), mean, value)
    return means

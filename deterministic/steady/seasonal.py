"""Periodic solutions along a parameter: found on a grid, with changes of stability located between its points."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from deterministic.steady.chart import SPAN, Range
from deterministic.steady.diagram import Branch, Diagram, Maximum, Point, Sample, climb
from deterministic.steady.equilibria import difference

if TYPE_CHECKING:
    from deterministic.periodic import Cycle

_POINTS = 13
# The periodic solutions at a value of the parameter, and their period; only the one near a guess, if one is given.
Solver = Callable[[float, "Cycle | None"], tuple[list["Cycle"], float]]
Stop = tuple[float, "Cycle", float]


def scan(solve: Solver, over: Range, maximize: str | None) -> Diagram:
    grid = [over.value(place) for place in np.linspace(1e-6, SPAN, _POINTS)]
    curves: list[list[Stop]] = []
    for before, at in pairwise([np.nan, *grid]):
        cycles, period = solve(at, None)
        ends = [curve for curve in curves if curve[-1][0] == before]
        pairs = [(_apart(curve[-1][1], cycle), j, k) for j, curve in enumerate(ends) for k, cycle in enumerate(cycles)]
        placed: set[int] = set()
        for gap, j, k in sorted(pairs):
            if gap < np.inf and ends[j][-1][0] == before and k not in placed:
                ends[j].append((at, cycles[k], period))
                placed.add(k)
        curves += [[(at, cycle, period)] for k, cycle in enumerate(cycles) if k not in placed]
    diagram = Diagram()
    diagram.warnings.append(
        f"The periodic solutions were found at {_POINTS} values of {over.symbol.name}. Folds are not located, and what"
        " happens between two of them may be missed. Values are means over a period."
    )
    for curve in sorted(curves, key=lambda curve: len(curve[0][1].absent)):
        samples = [
            Sample(at, one.values, one.stable, np.log(one.multiplier + 0j) / period) for at, one, period in curve
        ]
        diagram.branches.append(Branch.of(samples, curve[0][1].absent))
        changes = [(a, b) for a, b in pairwise(curve) if (abs(a[1].multiplier) - 1) * (abs(b[1].multiplier) - 1) < 0]
        diagram.points += [point for a, b in changes if (point := _crossing(solve, a, b))]
    diagram.points.sort(key=lambda point: point.at)
    if maximize is not None and curves:
        diagram.maximum = _maximum(solve, curves, grid, maximize)
    return diagram


def _apart(a: Cycle, b: Cycle) -> float:
    return difference(list(a.values.values()), list(b.values.values())) if a.absent == b.absent else np.inf


def _near(solve: Solver, at: float, guess: Cycle) -> tuple[Cycle, float]:
    cycles, period = solve(at, guess)
    return min((one for one in cycles if one.absent == guess.absent), key=lambda one: _apart(one, guess)), period


def _crossing(solve: Solver, a: Stop, b: Stop) -> Point | None:
    known = {a[0]: a[1:], b[0]: b[1:]}

    def growth(at: float) -> float:
        if at not in known:
            known[at] = _near(solve, at, a[1])
        return float(np.log(abs(known[at][0].multiplier) + 1e-300))

    try:
        at = brentq(growth, a[0], b[0], xtol=1e-5 * (b[0] - a[0]))
    except ValueError:  # the solution was lost on the way
        return None
    cycle, period = known[at]
    angle = abs(np.angle(cycle.multiplier))
    kind = "branch" if angle < 1e-3 else "flip" if angle > np.pi - 1e-3 else "torus"
    return Point(kind, at, cycle.values, angle / period)


def _maximum(solve: Solver, curves: list[list[Stop]], grid: list[float], name: str) -> Maximum:
    at, best, _ = max(
        (stop for curve in curves for stop in curve), key=lambda x: np.nan_to_num(x[1].values[name], nan=-np.inf)
    )
    known, k = {at: best}, grid.index(at)

    def height(x: float) -> float:
        try:
            known[x] = _near(solve, x, best)[0]
        except ValueError:
            return 0.0 if best.values[name] > 0 else np.nan
        return known[x].values[name]

    climb(height, grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 1e-3)
    at = max(known, key=lambda x: known[x].values[name])
    return Maximum(at, known[at].values[name], grid[0] < at < grid[-1], known[at].stable, known[at].values)

"""Finding the jumps, kinks and narrow bumps of functions of one variable, so that no step passes over one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from lifehistory import expr as ex
from lifehistory.errors import ModelError
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.switches import Switch, switches

_SAMPLES = 4096
_SPLIT = 8
_MOST = 5_000_000
# A smooth feature is brief if chords over this many equal parts miss it by _COARSE of the function's range.
# Its knots are then placed so that chords miss by no more than _FINE.
_PARTS, _COARSE, _FINE = 256, 0.1, 0.002

Function = Callable[[np.ndarray], np.ndarray]


def landmarks(
    exprs: Iterable[Expr], variable: Expr, lo: float, hi: float, values: Mapping[Expr, float], deep: bool = False
) -> np.ndarray:
    """The places strictly between lo and hi, for the parts that depend only on the variable and on `values`."""
    exprs = list(exprs)
    if not hi > lo:
        return np.empty(0)

    def alone(expr: Expr) -> bool:
        plain = not any(node.op in ("lookup", "pairs") for node in ex.walk(expr))
        return plain and ex.leaves(expr) - values.keys() | {variable} == {variable} and variable in ex.leaves(expr)

    def function(expr: Expr) -> Function:
        return lambda x: np.broadcast_to(evaluate(expr, {**values, variable: x}), x.shape)

    gap = 1e-13 * max(abs(lo), abs(hi))
    samples, found = np.linspace(lo, hi, _SAMPLES + 1), [np.empty(0)]
    for switch in switches(exprs, lambda leaf: leaf is variable, deep):
        if alone(switch.level):
            places = _crossings(function(switch.side), samples, gap / 100, variable)
            samples = np.unique(np.clip(np.r_[samples, places - gap, places + gap], lo, hi))
            found += [] if _cyclic(switch) else [places]
    edges = np.unique(np.concatenate([np.linspace(lo, hi, _PARTS + 1), *found]))
    for part in _largest(exprs, alone, deep):
        if part is not variable and not ex.boolean(part):
            found.append(_knots(function(part), edges, samples, gap))
    return distinct(np.concatenate(found), np.array([lo, hi]), 10 * gap)


def distinct(places: np.ndarray, kept: np.ndarray, gap: float) -> np.ndarray:
    """The places, sorted, without those within `gap` of an earlier one or of one of the sorted `kept`."""
    places = np.unique(places)
    places = places[np.diff(places, prepend=-np.inf) > gap]
    return places[np.abs(nearest(places, kept) - places) > gap]


def nearest(places: np.ndarray, choices: np.ndarray) -> np.ndarray:
    return choices[np.searchsorted((choices[1:] + choices[:-1]) / 2, places)]


def _cyclic(switch: Switch) -> bool:
    return switch.smooth and switch.periodic


def _largest(exprs: list[Expr], alone: Callable[[Expr], bool], deep: bool) -> list[Expr]:
    return [node for node in ex.walk(exprs, deep, alone) if alone(node)]


def _crossings(side: Function, samples: np.ndarray, precision: float, variable: Expr) -> np.ndarray:
    """Where a piecewise constant function changes, by splitting each interval whose ends differ."""
    grid = samples[None, :]
    while True:
        sides = np.nan_to_num(side(grid))
        rows, cells = np.nonzero(sides[:, 1:] != sides[:, :-1])
        left, right = grid[rows, cells], grid[rows, cells + 1]
        if not len(left) or np.max(right - left) <= precision:
            return right
        if len(left) > _MOST:
            raise ModelError(
                f"A rate switches more than {_MOST:,} times as {variable.name} goes from {samples[0]:g} to "
                f"{samples[-1]:g}. Check its period and units, or use its average."
            )
        grid = np.linspace(left, right, _SPLIT + 1, axis=1)


def _knots(function: Function, edges: np.ndarray, samples: np.ndarray, gap: float) -> np.ndarray:
    sampled = function(samples)
    finite = sampled[np.isfinite(sampled)]
    scale = np.ptp(finite) if len(finite) else 0.0
    if scale <= 1e-9 * np.max(np.abs(finite), initial=0):
        return np.empty(0)

    def miss(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        # Uneven shares, so that a period which divides the interval is not overlooked.
        shares = np.array([0.13, 0.382, 0.5, 0.79])[:, None]
        first, last = function(left + gap), function(right - gap)
        with np.errstate(all="ignore"):
            errors = np.abs(function(left + shares * (right - left)) - first - shares * (last - first))
        return np.where(right - left > 1e4 * gap, np.nan_to_num(errors, posinf=0).max(axis=0) / scale, 0)

    left, right = edges[:-1], edges[1:]
    brief = miss(left, right) > _COARSE
    brief[1:] |= brief[:-1].copy()  # a bump's flanks lie in the neighbouring parts
    brief[:-1] |= brief[1:].copy()
    left, right, knots = left[brief], right[brief], [np.empty(0)]
    while 0 < len(left) < _MOST:
        rough = miss(left, right) > _FINE
        left, right = left[rough], right[rough]
        middle = (left + right) / 2
        knots += [left, middle, right]
        left, right = np.r_[left, middle], np.r_[middle, right]
    return np.concatenate(knots)

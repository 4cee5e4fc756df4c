"""A random environment as ordinary forcing, so that every method follows the same path.

The Wiener path is joined by straight lines between close nodes. Equations driven by such a path tend to the
Stratonovich solution, so the drift is corrected to give Itô's.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.life import EnvironmentVariable
from lifehistory.tables import Table

FEWEST_NODES, MOST_NODES = 1024, 2**20
NODES_PER_RELAXATION = 50
_TOP = 2.0**64  # the path is built down from this time, so that it does not depend on the length of the run


def wiener(times: np.ndarray, seed: int, stream: int) -> np.ndarray:
    """One standard Wiener path, the same wherever it is read: Lévy's halving, with each draw keyed by its time."""
    key = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2, np.uint64)
    left, at_left, width = np.zeros(len(times)), np.zeros(len(times)), _TOP
    at_right = math.sqrt(_TOP) * _normal(np.full(len(times), _TOP), key)
    while width > np.max(times) * 2.0**-44 > 0:
        width /= 2
        at_middle = (at_left + at_right) / 2 + math.sqrt(width / 2) * _normal(left + width, key)
        later = times >= left + width
        left, at_left = left + width * later, np.where(later, at_middle, at_left)
        at_right = np.where(later, at_right, at_middle)
    return at_left + (at_right - at_left) * (times - left) / width


def _normal(times: np.ndarray, key: np.ndarray) -> np.ndarray:
    bits = times.view(np.uint64)[None, :] ^ key[:, None]
    for _ in range(2):  # the SplitMix64 finaliser
        bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> 31
    radius, angle = ((bits >> 11) + 0.5) * 2.0**-53
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def forced(
    environment: Sequence[EnvironmentVariable], start: Mapping[Expr, float], times: np.ndarray, seed: int
) -> tuple[tuple[EnvironmentVariable, ...], list[str]]:
    """The variables with their noise moved into their rates, and any warning. `start` has the values at t = 0."""

    def at_start(expr: Expr) -> float:
        return float(evaluate(expr, {leaf: start.get(leaf, 1.0) for leaf in ex.leaves(expr)}))

    constants = {symbol: value for symbol, value in start.items() if symbol.kind == "parameter"}
    noisy = [one for one in environment if ex.substitute(one.noise, constants) is not ex.ZERO]
    until = float(times[-1])
    if not noisy or until == 0:
        return tuple(replace(one, noise=ex.ZERO) for one in environment), []
    paces = [
        abs(at_start(derivative(one.rate or ex.ZERO, one.symbol))) + at_start(derivative(one.noise, one.symbol)) ** 2
        for one in noisy
    ]
    wanted = max([FEWEST_NODES] + [NODES_PER_RELAXATION * pace * until for pace in paces if math.isfinite(pace)])
    spacing = 2.0 ** math.floor(math.log2(until / min(wanted, MOST_NODES)))
    grid = np.arange(0, until, spacing)
    nodes = np.union1d(times, grid[np.abs(grid - times[np.searchsorted(times, grid)]) > spacing / 100])
    nodes = nodes[np.isin(nodes, times) | (np.diff(nodes, prepend=-np.inf) > spacing / 100)]
    streams = [one for one in environment if one.noise is not ex.ZERO]
    changed = []
    for one in environment:
        if one in noisy and one.rate is not None:
            white = Table(nodes, wiener(nodes, seed, streams.index(one))).slope.at(ex.T)
            one = replace(one, rate=one.rate - 0.5 * one.noise * derivative(one.noise, one.symbol) + one.noise * white)
        changed.append(replace(one, noise=ex.ZERO))
    warning = (
        f"The random environment changes faster than its path can resolve in {MOST_NODES:,} points, so it varies "
        "too little. Shorten the run, or slow the variable."
    )
    return tuple(changed), [warning] if wanted > 10 * MOST_NODES else []

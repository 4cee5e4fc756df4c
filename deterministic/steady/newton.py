"""A damped Newton's method that tolerates singular Jacobians, cliffs and places where the equations are undefined."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

RADIUS = 4.0  # the longest step, in the chart's units
_DIFFERENCE, _SOLVED = 1e-6, 1e-11


class Chart(Protocol):
    """Equations in coordinates that are of order one around the point given to `centre`."""

    size: int  # the number of coordinates

    def centre(self, x: np.ndarray) -> np.ndarray:
        """Fixes the scales, and returns the point to use."""

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray: ...

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Not finite where the equations are undefined."""


class Outcome(NamedTuple):
    x: np.ndarray
    converged: bool
    misfit: float


def jacobian(chart: Chart, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """By one-sided differences, which shrink or turn round beside a cliff."""
    columns = np.zeros((len(f), chart.size))
    for i, direction in enumerate(np.eye(chart.size)):
        h = _DIFFERENCE
        for _ in range(10):
            change = chart.residual(chart.move(x, h * direction)) - f
            largest = np.max(np.abs(change), initial=0.0)
            if np.isfinite(largest):
                columns[:, i] = change / h
                if largest < 3e-3 or abs(h) < 2e-14:
                    break
                h = np.sign(h) * max(abs(h) * 1e-3 / max(largest, 0.1), 1e-14)
            else:
                h = -h if h > 0 else -h / 100
    return columns


def _step(matrix: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The least-squares Newton step of least length, or Levenberg and Marquardt's if that is too long."""
    rows = np.maximum(np.abs(matrix).max(axis=1, initial=0.0), 1.0)
    u, s, vt = np.linalg.svd(matrix / rows[:, None], full_matrices=False)
    keep = s > 2e-8
    s, parts, vt = s[keep], -(u.T @ (f / rows))[keep], vt[keep]
    step, damping = parts / s, 0.0
    for _ in range(20):
        length = np.linalg.norm(step)
        if length <= 1.1 * RADIUS:
            break
        damping += (length / RADIUS - 1) * length**2 / np.sum(step**2 / (s**2 + damping))
        step = parts * s / (s**2 + damping)
    return step @ vt


def solve(
    chart: Chart,
    x: np.ndarray,
    iterations: int = 80,
    matrix: np.ndarray | None = None,
    give_up: Callable[[np.ndarray], bool] | None = None,
) -> Outcome:
    """`matrix` is a Jacobian to begin with; Broyden's updates keep it while it serves. `give_up` sees each point."""
    misfit, fraction = np.inf, 1.0
    history: list[float] = []
    for iteration in range(iterations):
        x = chart.centre(x)
        f = chart.residual(x)
        history.append(misfit := float(np.linalg.norm(f)))
        if misfit < _SOLVED:
            return Outcome(x, True, misfit)
        stalled = len(history) > 7 and misfit > 0.97 * history[-8]
        if not np.isfinite(misfit) or stalled or (give_up is not None and iteration and give_up(x)):
            break
        fresh = matrix is None
        matrix = jacobian(chart, x, f) if matrix is None else matrix
        step = _step(matrix, f)
        length, fraction = np.max(np.abs(step), initial=0.0), min(1.0, 4 * fraction) if fresh else 1.0
        while True:
            trial = chart.move(x, fraction * step)
            after = np.linalg.norm(there := chart.residual(trial))
            if after < misfit or not fresh or fraction * length < 1e-15 or (np.isfinite(after) and fraction < 2e-3):
                break
            fraction /= 3
        # Rounding sets a floor under the misfit, which is high where a life barely reaches a threshold.
        if fresh and not after < 0.5 * misfit and (misfit < 1e-7 or (misfit < 1e-4 and 0 < length < 1e-13)):
            return Outcome(x, True, misfit)
        if fresh and not after < misfit:
            break
        x, step = trial if after < misfit else x, fraction * step
        good = after < 0.3 * misfit and step.any()
        matrix = matrix + np.outer(there - f - matrix @ step, step) / (step @ step) if good else None
    return Outcome(x, False, misfit)

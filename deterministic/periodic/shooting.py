"""Fixed points of the map over one period.

Newton's method acts on the coordinates, which hold whatever may be unstable. The finer detail of the state, such as
the distribution within a class or the past of a lag, settles as the map is repeated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from deterministic.periodic.coordinates import Coordinates
from deterministic.periodic.stroboscope import State, Stroboscope
from lifehistory.errors import RunError, Unsuitable

EXACT = 1e-11
NOISY = 3e-3  # at the coarsest level, merging cohorts may keep the residual from falling below this
EXACT_PROBE, NOISY_PROBE = 1e-6, 1e-2
CLASS_NOISE = 30  # how much more merging disturbs a class than a whole population
MOST_ITERATIONS, PATIENCE = 60, 5


class Orbit(NamedTuple):
    state: State
    values: dict[str, float]
    level: int
    residual: float


class Shooting:
    """Keeps its coordinates and Jacobian from one level to the next."""

    def __init__(self, scope: Stroboscope, most_work: float = math.inf) -> None:
        self.scope, self.most_work = scope, most_work
        self._coordinates: Coordinates
        self._jacobian: np.ndarray | None = None

    def solve(self, state: State, level: int, enough: float = EXACT) -> Orbit | None:
        try:
            return self._iterate(state, level, enough)
        except (RunError, Unsuitable, np.linalg.LinAlgError):
            return None

    def _iterate(self, state: State, level: int, enough: float) -> Orbit | None:
        best: Orbit | None = None
        idle, last, earlier = 0, math.inf, np.empty(0)
        present = [state.density(p) > 0 for p in range(len(state.cohorts))]
        for _ in range(MOST_ITERATIONS):
            later, values = self.scope.advance(state, level)
            if [later.density(p) > 0 for p in range(len(present))] != present:
                return None
            # Fresh coordinates, since classes may have filled or emptied.
            fresh = Coordinates(self.scope, state, later)
            sums = np.array([values[name] for name in self.scope.integrals])
            drift = np.abs(sums - earlier) / (np.abs(sums) + 1e-300) if len(earlier) == len(sums) else np.ones(1)
            growth = [math.log(later.density(p) / state.density(p)) for p in np.flatnonzero(present).tolist()]
            changes = (fresh.of(later) - fresh.of(state)) / (1 if fresh.exact else CLASS_NOISE)
            size = float(np.abs(np.r_[changes, growth]).max(initial=0))
            # A mean that is zero by symmetry is all rounding, so only a share of the drift counts.
            residual, earlier = max(size, min(drift.max(initial=0), 100 * size + (best is None))), sums
            idle = 0 if best is None or residual < 0.8 * best.residual else idle + 1
            if best is None or residual < best.residual:
                best = Orbit(state, values, level, residual)
            if residual <= enough or idle >= PATIENCE or self.scope.work > self.most_work:
                break
            if self._jacobian is None or fresh.size != len(self._jacobian) or (size > 0.5 * last and size > NOISY):
                self._coordinates, self._jacobian = fresh, self._differences(fresh, state, later, level)
            state, last = self._step(state, later, level), size
        return best if best is not None and best.residual <= NOISY / 2**level else None

    def _differences(self, coordinates: Coordinates, state: State, later: State, level: int) -> np.ndarray:
        residual, columns = coordinates.of(later) - coordinates.of(state), []
        probe = EXACT_PROBE if coordinates.exact else NOISY_PROBE
        for change in probe * np.eye(coordinates.size):
            moved = coordinates.moved(state, change)
            columns.append(coordinates.of(self.scope.advance(moved, level).state) - coordinates.of(moved) - residual)
        return np.reshape(columns, (coordinates.size, coordinates.size)).T / probe

    def _step(self, state: State, later: State, level: int) -> State:
        """The image of the Newton iterate, shortened until it is nearer to a fixed point; or the plain image."""
        coordinates = self._coordinates
        residual = coordinates.of(later) - coordinates.of(state)
        if self._jacobian is None or not (len(residual) and np.isfinite(self._jacobian @ residual).all()):
            self._jacobian = None
            return later
        change = -np.linalg.lstsq(self._jacobian, residual, rcond=1e-7)[0]
        change /= max(1.0, np.abs(change).max() / 2)
        for share in 0.4 ** np.arange(4):
            moved = coordinates.moved(state, share * change)
            try:
                image = self.scope.advance(moved, level).state
            except RunError:
                continue
            left = coordinates.of(image) - coordinates.of(moved)
            if np.linalg.norm(left) < np.linalg.norm(residual):
                # With the iterate's own coordinates, so that an unstable direction is not magnified.
                return coordinates.placed(image, coordinates.of(moved))
        return later

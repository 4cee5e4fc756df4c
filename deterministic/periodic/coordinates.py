"""A few numbers that describe a state, and as many ways to change it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deterministic.ebt.merging import Cohorts
from deterministic.periodic.stroboscope import State, Stroboscope

MOST_AGES = 10  # classes, a period apart; the last holds all who are older
MOST_WITH_STATES = 40
FAINT = 1e-7  # of its stage: a class that is left to follow the others


class Coordinates:
    """The environment; for each stage and age class the logarithm of its number and, if there is room, its mean states.

    Classes overlap like tiles on a roof, so that nobody jumps from one to another.
    """

    def __init__(self, scope: Stroboscope, state: State, later: State) -> None:
        self._period = scope.period
        self._environment = np.array(scope.free, dtype=int)
        sizes = np.maximum(np.abs(state.environment), np.abs(later.environment))[self._environment]
        self._sizes = np.maximum(
            sizes, 1e-3 * np.array([scope.problem.value(scope.problem.environment[k].initial) for k in scope.free])
        )
        self._sizes[self._sizes <= 0] = 1.0
        self._classes = [
            sorted(self._occupied(a) & self._occupied(b)) for a, b in zip(state.cohorts, later.cohorts, strict=True)
        ]
        self._scales = [np.abs(one.a[2:]).max(axis=1, initial=0) for one in state.cohorts]
        count = len(self._sizes) + sum(len(c) * (1 + len(s)) for c, s in zip(self._classes, self._scales, strict=True))
        points = all(np.allclose(one.a, one.b, rtol=1e-6, atol=0) for one in state.cohorts)
        self._states = [np.flatnonzero((scale > 0) & points & (count <= MOST_WITH_STATES)) for scale in self._scales]
        self.size = len(self.of(state))

    def _ages(self, cohorts: Cohorts) -> np.ndarray:
        ages = (cohorts.a[0] + cohorts.b[0]) / 2 if len(cohorts.a) else np.zeros(len(cohorts))
        return np.minimum(ages / self._period, MOST_AGES - 1)

    def _occupied(self, cohorts: Cohorts) -> set[tuple[int, int]]:
        stages = cohorts.stage.astype(int)
        classes = stages * MOST_AGES + self._ages(cohorts).round().astype(int)
        masses, wholes = np.bincount(classes, cohorts.mass), np.bincount(stages, cohorts.mass)
        return {divmod(k, MOST_AGES) for k, mass in enumerate(masses) if mass > FAINT * wholes[k // MOST_AGES]}

    def _shares(self, p: int, cohorts: Cohorts) -> np.ndarray:
        """[class, cohort]"""
        stages, ages = np.reshape(self._classes[p], (-1, 2)).T[:, :, None]
        return np.asarray((cohorts.stage == stages) * np.maximum(1 - np.abs(self._ages(cohorts) - ages), 0))

    def of(self, state: State) -> np.ndarray:
        parts = [state.environment[self._environment] / self._sizes]
        for p, cohorts in enumerate(state.cohorts):
            masses = self._shares(p, cohorts) * cohorts.mass
            numbers, middles = masses.sum(axis=1), (cohorts.a + cohorts.b)[2:] / 2
            parts += [np.log(numbers), *(masses @ middles[k] / numbers / self._scales[p][k] for k in self._states[p])]
        return np.concatenate(parts)

    def moved(self, state: State, change: np.ndarray) -> State:
        """Each entry of `change` moves its coordinate by about as much."""
        environment, used = state.environment.copy(), len(self._sizes)
        environment[self._environment] += change[:used] * self._sizes
        groups = []
        for p, cohorts in enumerate(state.cohorts):
            shares = self._shares(p, cohorts)
            count = len(shares) * (1 + len(self._states[p]))
            own = change[used : used + count].reshape(1 + len(self._states[p]), len(shares)) @ shares
            shift, used = np.zeros_like(cohorts.a), used + count
            shift[2 + self._states[p]] = own[1:] * self._scales[p][self._states[p], None]
            groups.append(
                replace(cohorts, mass=cohorts.mass * np.exp(own[0]), a=cohorts.a + shift, b=cohorts.b + shift)
            )
        return replace(state, cohorts=tuple(groups), environment=environment)

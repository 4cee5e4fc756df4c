"""A few numbers that describe a state, and as many ways to change it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deterministic.ebt.merging import Cohorts
from deterministic.periodic.stroboscope import State, Stroboscope

# The middles of the age classes, in periods. Older cohorts are wider, unless they are points.
POINT_AGES, SPREAD_AGES = np.arange(12.0), np.array([0.0, 1, 2, 3, 5, 8])
PAST_NODES = 7
MOST_WITH_STATES = 40
FAINT = 1e-7  # of its stage: a class that is left to follow the others


def _size(values: np.ndarray, initial: np.ndarray | float) -> float:
    """A scale for a quantity that may be at zero, or on its way there."""
    return float(max(np.abs(values).max(), 1e-3 * np.abs(initial).max())) or 1.0


def _tiles(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """[node, x]: shares that overlap like tiles on a roof, so that nothing jumps from one node to another."""
    return np.array([np.interp(x, nodes, row) for row in np.eye(len(nodes))])


class Coordinates:
    """The environment; each lag's recent past; and the logarithm of the number in each stage and age class.

    `exact` says that all cohorts are points, so that no merging disturbs the map. Their states then count too.
    """

    def __init__(self, scope: Stroboscope, state: State, later: State) -> None:
        self._free = np.array(scope.free, dtype=int)
        ends = np.c_[state.environment, later.environment]
        initial = [scope.problem.value(one.initial) for one in scope.problem.environment]
        self._sizes = np.array([_size(ends[k], initial[k]) for k in scope.free])
        self._moments = [scope.start - delay * np.linspace(1, 0, PAST_NODES) for delay in scope.delays]
        self._past_sizes = [_size(a[:, 1], b[:, 1]) for a, b in zip(state.past, scope.initial.past, strict=True)]
        self.exact = all(np.allclose(one.a, one.b, rtol=1e-6, atol=1e-9 * scope.period) for one in later.cohorts)
        self._nodes = scope.period * (POINT_AGES if self.exact else SPREAD_AGES)
        self._stages = max((len(one.stages) for one in scope.problem.populations), default=0)
        pairs = zip(state.cohorts, later.cohorts, strict=True)
        self._classes = [self._occupied(a) & self._occupied(b) for a, b in pairs]
        self._scales = [np.abs(one.a[2:]).max(axis=1, initial=0) for one in state.cohorts]
        count = sum(c.sum() * (1 + len(s)) for c, s in zip(self._classes, self._scales, strict=True))
        self._states = [np.flatnonzero((s > 0) & self.exact & (count <= MOST_WITH_STATES)) for s in self._scales]
        self.size = len(self.of(state))

    def _shares(self, cohorts: Cohorts) -> np.ndarray:
        """[stage, age class, cohort]"""
        a, b = (end[0] if len(end) else np.zeros(len(cohorts)) for end in (cohorts.a, cohorts.b))
        ages = sum(_tiles(a + s * (b - a), self._nodes) for s in (1 / 8, 3 / 8, 5 / 8, 7 / 8)) / 4
        return np.asarray((cohorts.stage == np.arange(self._stages)[:, None, None]) * ages)

    def _occupied(self, cohorts: Cohorts) -> np.ndarray:
        masses = self._shares(cohorts) @ cohorts.mass
        return np.asarray(masses > FAINT * masses.sum(axis=1, keepdims=True))

    def of(self, state: State) -> np.ndarray:
        parts = [state.environment[self._free] / self._sizes]
        for past, moments, size in zip(state.past, self._moments, self._past_sizes, strict=True):
            parts.append(np.interp(moments, past[:, 0], past[:, 1]) / size)
        for p, cohorts in enumerate(state.cohorts):
            masses = self._shares(cohorts)[self._classes[p]] * cohorts.mass
            numbers, middles = masses.sum(axis=1), (cohorts.a + cohorts.b)[2:] / 2
            parts += [np.log(numbers), *(masses @ middles[k] / numbers / self._scales[p][k] for k in self._states[p])]
        return np.concatenate(parts)

    def moved(self, state: State, change: np.ndarray) -> State:
        """Each entry of `change` moves its coordinate by about as much."""
        environment, used = state.environment.copy(), len(self._sizes)
        environment[self._free] += change[:used] * self._sizes
        pasts, groups = [past.copy() for past in state.past], []
        for past, moments, size in zip(pasts, self._moments, self._past_sizes, strict=True):
            past[:, 1] += size * np.interp(past[:, 0], moments, change[used : used + PAST_NODES])
            used += PAST_NODES
        for p, cohorts in enumerate(state.cohorts):
            shares, states = self._shares(cohorts)[self._classes[p]], self._states[p]
            count = len(shares) * (1 + len(states))
            own = change[used : used + count].reshape(1 + len(states), len(shares)) @ shares
            shift, used = np.zeros_like(cohorts.a), used + count
            shift[2 + states] = own[1:] * self._scales[p][states, None]
            mass = cohorts.mass * np.exp(own[0])
            groups.append(replace(cohorts, mass=mass, a=cohorts.a + shift, b=cohorts.b + shift))
        return State(tuple(groups), environment, tuple(pasts))

    def placed(self, state: State, place: np.ndarray) -> State:
        """The state's finer detail, near other coordinates."""
        for _ in range(3):
            state = self.moved(state, place - self.of(state))
        return state

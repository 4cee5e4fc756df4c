"""Where to look for periodic solutions, without a guess."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from deterministic.periodic.coordinates import Coordinates
from deterministic.periodic.stroboscope import State, Stroboscope
from lifehistory import expr as ex
from lifehistory.errors import RunError, Unsuitable

SETTLING_PERIODS, SETTLING_WORK = 48, 5e8
HELD_PERIODS = 6
SCALES = np.geomspace(1e-6, 1e3, 19)
BISECTIONS = 4
MOST_FOR_ALL_FACES = 3


def faces(optional: list[int]) -> list[tuple[int, ...]]:
    """The sets of populations that may be absent together. With many, each is tried alone and left out alone."""
    count = len(optional)
    sizes = range(count + 1) if count <= MOST_FOR_ALL_FACES else (0, 1, count - 1, count)
    return [face for size in sizes for face in combinations(optional, size)]


def barren(scope: Stroboscope, state: State) -> Iterator[State]:
    """The state as it is; then without each environment variable that stays at zero once there."""
    yield state
    for k in scope.free:
        one = scope.problem.environment[k]
        if one.rate is not None and ex.substitute(one.rate, {one.symbol: 0.0}) is ex.ZERO:
            yield replace(state, environment=state.environment * (np.arange(len(state.environment)) != k))


def course(scope: Stroboscope, state: State) -> list[State]:
    """The state after each period, for as long as nothing dies out, explodes or takes too long."""
    states, before = [state], scope.work
    present = [p for p in range(len(state.cohorts)) if state.density(p) > 0]
    with contextlib.suppress(RunError, Unsuitable):
        while len(states) <= SETTLING_PERIODS and (scope.work - before < SETTLING_WORK or len(states) < 8):
            later = scope.advance(states[-1], 0).state
            if not all(1e-12 < later.density(p) / state.density(p) < 1e30 for p in present):
                break
            states.append(later)
    return states


def starts(scope: Stroboscope, states: list[State]) -> Iterator[State]:
    """Where the run went, and the middle of its swings; then the densities at which a population would hold its own."""
    yield states[-1]
    coordinates = Coordinates(scope, states[-1], states[-1])
    places = np.array([coordinates.of(state) for state in states[len(states) // 2 :]])
    if np.isfinite(places).all() and np.ptp(places, axis=0).max(initial=0) > 0.1:
        yield coordinates.placed(states[-1], places.mean(axis=0))
    for p in range(len(states[-1].cohorts)):
        if states[-1].density(p) > 0:
            yield from _balances(scope, states[-1], p, [state.density(p) for state in states if state.density(p) > 0])


def _balances(scope: Stroboscope, template: State, p: int, densities: list[float]) -> Iterator[State]:
    lowest, highest = min(densities[0], densities[-1]), max(densities[0], float(np.median(densities)))
    ends = max(lowest, 1e-6 * highest) * SCALES[0], min(highest, 1e6 * densities[0]) * SCALES[-1]
    trials = [(density, *_held(scope, template, p, density)) for density in np.geomspace(*ends, len(SCALES))]
    for low, high in pairwise(trials):
        if (low[1] > 0) == (high[1] > 0) or math.isnan(low[1] + high[1]):
            continue
        for _ in range(BISECTIONS):
            density = math.sqrt(low[0] * high[0])
            middle = (density, *_held(scope, template, p, density))
            low, high = (middle, high) if (middle[1] > 0) == (low[1] > 0) else (low, middle)
        yield min(low, high, key=lambda trial: abs(trial[1]))[2]


def _held(scope: Stroboscope, state: State, p: int, density: float) -> tuple[float, State]:
    """The mean growth in a period, as a logarithm, when the population is put back to this density after each."""
    state, logs = state.scaled(p, density / state.density(p)), []
    simple = not any(len(one.a) for one in state.cohorts) and not len(state.environment[scope.free]) and not state.past
    for _ in range(1 if simple and len(state.cohorts[p]) == 1 else HELD_PERIODS):
        try:
            later = scope.advance(state, 0).state
        except (RunError, Unsuitable):
            return math.nan, state
        if later.density(p) == 0:
            return -math.inf, state
        logs.append(math.log(later.density(p) / density))
        state = later.scaled(p, density / later.density(p))
    return float(np.mean(logs[len(logs) // 3 :])), state

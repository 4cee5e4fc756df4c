"""The leading Floquet multiplier of a periodic solution."""

from __future__ import annotations

import math

import numpy as np

from deterministic.ebt.merging import Cohorts
from deterministic.periodic.coordinates import Coordinates
from deterministic.periodic.floquet import Invasion
from deterministic.periodic.modes import modes
from deterministic.periodic.shooting import Orbit
from deterministic.periodic.stroboscope import State, Stroboscope, extrapolated
from lifehistory.errors import Unsuitable

PUSH, LINEAR = 1e-6, 2e-3  # the size of a disturbance at first, and at most
PUSHES = 3
NOISE = 1e-5  # of the largest response
FEWEST_PERIODS, MOST_PERIODS = 12, 40


def multiplier(scope: Stroboscope, orbit: Orbit, level: int) -> tuple[complex, float]:
    """For disturbances of what is present, fitted to how they grow or fade; and how uncertain its modulus is."""
    coordinates = Coordinates(scope, orbit.state, orbit.state)
    if not coordinates.size:
        return 0j, 0.0
    pushes = np.random.default_rng(0).standard_normal((min(coordinates.size, PUSHES), coordinates.size))
    states = [coordinates.moved(orbit.state, sign * PUSH * push) for push in pushes for sign in (1, -1)]
    responses: list[np.ndarray] = []
    while len(responses) <= min(FEWEST_PERIODS + coordinates.size + 4 * scope.waiting, MOST_PERIODS):
        places = np.array([coordinates.of(state) for state in states])
        strayed = np.abs(places - coordinates.of(orbit.state)).max()
        if len(responses) > 1 and not strayed < LINEAR + 10 * orbit.residual:
            break
        responses.append((places[::2] - places[1::2]).ravel())
        if np.abs(responses[-1]).max() < 1e-13 and len(responses) > 1 + scope.waiting:
            break
        states = [scope.advance(state, level).state for state in states]
    found = _leading(np.array(responses))
    return found, abs(abs(_leading(np.array(responses[: -1 - len(responses) // 8]))) - abs(found)) if len(
        responses
    ) > 4 else 0.0


def _leading(responses: np.ndarray) -> complex:
    # The first periods hold the many modes that fade at once, and evening out the rest lets each period count.
    responses = responses[len(responses) // 4 :] if len(responses) > 8 else responses
    sizes = np.abs(responses).max(axis=1) + 1e-15
    trend = (sizes[-1] / sizes[0]) ** (1 / (len(sizes) - 1))
    rounding = min(1e-15 / sizes.min(), 0.1)
    factors, last = modes(responses / trend ** np.arange(len(sizes))[:, None], max(NOISE, rounding))
    parts = np.abs(last).max(axis=1)
    leading = max(factors[parts >= 0.02 * parts.max(initial=0)], key=abs, default=0j) * trend
    return complex(leading.real, abs(leading.imag))


def invasion_factor(scope: Stroboscope, state: State, p: int, seed: Cohorts, level: int) -> float:
    """The factor by which an absent population would grow in each period."""
    invasion = Invasion(scope, p, state, seed)
    try:
        count = invasion.settled(invasion.first_generation()[0])[0]
        logs = [invasion.exponent(k, count).log_factor for k in (level, level + 1)]
    except Unsuitable:  # too fast to follow
        return math.inf
    return math.exp(extrapolated(logs)) if min(logs) > -math.inf else 0.0

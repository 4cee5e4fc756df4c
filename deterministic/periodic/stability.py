"""The leading Floquet multiplier of a periodic solution."""

from __future__ import annotations

import math

import numpy as np

from deterministic.ebt.merging import Cohorts
from deterministic.periodic.coordinates import Coordinates
from deterministic.periodic.floquet import Invasion
from deterministic.periodic.modes import modes
from deterministic.periodic.shooting import Orbit
from deterministic.periodic.stroboscope import Passage, State, Stroboscope, extrapolated
from lifehistory.errors import Unsuitable

# The size of a disturbance at first and at most, and what is left out of the responses as a share of the largest.
EXACT = 1e-5, 5e-3, 1e-5
NOISY = 4e-2, 0.2, 5e-3  # where merging cohorts disturbs the map
PUSHES = 3
FINEST_INVASION = 3
FEWEST_PERIODS, MOST_PERIODS, ENOUGH_PERIODS = 12, 40, 5


def multiplier(scope: Stroboscope, orbit: Orbit) -> tuple[complex, float]:
    """For disturbances of what is present, fitted to how they grow or fade; and how uncertain its modulus is."""
    coordinates = Coordinates(scope, orbit.state, orbit.state)
    if not coordinates.size:
        return 0j, 0.0
    push, linear, noise = EXACT if coordinates.exact else NOISY
    rows, floor = _responses(scope, coordinates, orbit, push / 1.5**orbit.level, linear)
    if len(rows) < ENOUGH_PERIODS and coordinates.size > 1 and np.abs(rows[-1]).max() > np.abs(rows[0]).max():
        rows, floor = _responses(scope, coordinates, orbit, max(push / 1e5, 100 * floor), linear)
    found = _leading(rows, noise, floor)
    fewer = _leading(rows[: -1 - len(rows) // 8], noise, floor) if len(rows) > 2 else found
    return found, abs(abs(fewer) - abs(found))


def _responses(
    scope: Stroboscope, coordinates: Coordinates, orbit: Orbit, push: float, linear: float
) -> tuple[np.ndarray, float]:
    """By period, the differences between opposite disturbances while they are small but clear; and their noise."""
    pushes = push * np.random.default_rng(0).uniform(-1, 1, (min(coordinates.size, PUSHES), coordinates.size))
    pushes[0] = np.abs(pushes[0])
    states = [orbit.state, *(coordinates.moved(orbit.state, sign * one) for one in pushes for sign in (1, -1))]
    centre = _seen(scope, coordinates, orbit, orbit.state, Passage(orbit.state, orbit.values))
    rows, floor = list[np.ndarray](), 1e-15
    while len(rows) <= min(FEWEST_PERIODS + coordinates.size + 4 * scope.waiting, MOST_PERIODS):
        passages = [scope.advance(state, orbit.level) for state in states]
        places = np.array([_seen(scope, coordinates, orbit, *pair) for pair in zip(states, passages, strict=True)])
        if len(rows) > 1 and not np.abs(places - centre).max() < linear:
            break
        if len(rows) < ENOUGH_PERIODS and not coordinates.exact:
            floor = max(floor, 3 * np.abs(places[0] - centre).max())
        row = (places[1::2] - places[2::2]).ravel()
        fewest, margin = (2, 1e4) if coordinates.exact else (6, 50)
        if np.abs(row).max() < margin * floor and len(rows) >= fewest + scope.waiting:
            break
        rows.append(row)
        states = [passage.state for passage in passages]
    return np.array(rows), floor


def _seen(scope: Stroboscope, coordinates: Coordinates, orbit: Orbit, state: State, passage: Passage) -> np.ndarray:
    """The coordinates if they are exact. Otherwise the sums over the next period, which merging hardly disturbs."""
    if coordinates.exact:
        return coordinates.of(state)
    names = [name for name in (*scope.integrals, *scope.counts) if abs(orbit.values[name]) > 0]
    return np.array([passage.values[name] / orbit.values[name] for name in names])


def _leading(responses: np.ndarray, noise: float, floor: float) -> complex:
    # The first periods hold the many modes that fade at once, and evening out the rest lets each period count.
    responses = responses[len(responses) // 4 :] if len(responses) > 8 else responses
    sizes = np.abs(responses).max(axis=1) + floor
    trend = (sizes[-1] / sizes[0]) ** (1 / (len(sizes) - 1))
    factors, last = modes(
        responses / trend ** np.arange(len(sizes))[:, None], max(noise, min(floor / sizes.min(), 0.1))
    )
    parts = np.abs(last).max(axis=1)
    leading = max(factors[parts >= 0.1 * parts.max(initial=0)], key=abs, default=0j) * trend
    return complex(leading.real, abs(leading.imag))


def invasion_factor(scope: Stroboscope, orbit: Orbit, p: int, seed: Cohorts) -> tuple[float, float]:
    """The factor by which an absent population would grow in each period, and how uncertain it is."""
    invasion, level = Invasion(scope, p, orbit.state, seed), min(orbit.level, FINEST_INVASION)
    try:
        count = invasion.settled(invasion.first_generation()[0])[0]
        logs = [invasion.exponent(k, count).log_factor for k in (level, level + 1)]
    except Unsuitable:  # too fast to follow
        return math.inf, 0.0
    if min(logs) == -math.inf:
        return 0.0, 0.0
    factor = math.exp(extrapolated(logs))
    return factor, factor * abs(logs[1] - logs[0]) / 3

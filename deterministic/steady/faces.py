"""Which populations and environment variables can be absent together, and which variables can be negative."""

from __future__ import annotations

import itertools

import numpy as np

from deterministic.steady.system import Face, System
from lifehistory.expr import Expr

MOST_FACES = 256
_SAMPLES = 12


def typical(system: System, g: np.ndarray) -> np.ndarray:
    """A size for each entry of g that has one, from the initial state."""
    skeleton = system.skeleton
    sizes = np.abs(g)
    for p, groups in enumerate(skeleton.founders):
        sizes[system.own[p]] = sizes[system.births[p]] = sum(group.density for group in groups)
    return np.where(sizes > 0, sizes, 1.0)


def _rates_at_zero(system: System, g: np.ndarray, zero: Face) -> np.ndarray:
    """[sample, equation], with the rest of the state at random positive values."""
    skeleton, rng = system.skeleton, np.random.default_rng(0)
    sizes = typical(system, skeleton.initial())
    moving = skeleton.at(system.present)
    absent = [system.own[one.value[1]] for one in zero if one.kind == "births"]
    rates = []
    for _ in range(_SAMPLES):
        trial = g.copy()
        trial[moving] = sizes[moving] * 10 ** rng.uniform(-3, 3, len(moving))
        trial[np.concatenate([skeleton.at(zero), *absent])] = 0
        rates.append(system.equations.values(trial)[:, 0])
    return np.array(rates)


def signed(system: System, g: np.ndarray) -> set[Expr]:
    """The environment variables that start below zero, or that their rate may take there."""
    found = set()
    for k, one in enumerate(system.skeleton.environment):
        start = g[system.skeleton.slots[one.symbol]]
        falls = start == 0 if one.rate is None else np.any(_rates_at_zero(system, g, Face({one.symbol}))[:, k] < 0)
        if start < 0 or falls or one.symbol in system.skeleton.held:
            found.add(one.symbol)
    return found


def holds(system: System, g: np.ndarray, face: Face) -> bool:
    """Whether the face's environment variables stay at zero."""
    rows = [k for k, one in enumerate(system.skeleton.environment) if one.symbol in face]
    return not rows or not _rates_at_zero(system, g, face)[:, rows].any()


def faces(system: System, g: np.ndarray) -> list[Face]:
    """Those with the most absent first. A population with inflow is included, as a place to start from."""
    skeleton = system.skeleton
    variables = [one.symbol for one in skeleton.environment if one.symbol not in skeleton.held]
    # A variable that leaves zero when all else is absent does so in any company.
    while variables:
        rates = _rates_at_zero(system, g, Face([*variables, *skeleton.births]))
        leaving = {one.symbol for k, one in enumerate(skeleton.environment) if np.nan_to_num(rates[:, k]).any()}
        if leaving.isdisjoint(variables):
            break
        variables = [one for one in variables if one not in leaving]
    members = [*skeleton.births, *variables]
    # With too many to list, those with nearly all or nearly none present come first.
    counts = sorted(range(len(members) + 1), key=lambda count: min(count, len(members) - count))
    subsets = itertools.chain.from_iterable(itertools.combinations(members, count) for count in counts)
    found = (face for face in map(Face, itertools.islice(subsets, 8 * MOST_FACES)) if holds(system, g, face))
    return sorted(itertools.islice(found, MOST_FACES), key=len, reverse=True)

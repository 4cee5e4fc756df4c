"""What happens between two neighbouring points of a branch: folds, invasions, and roots that cross the axis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deterministic.steady.census import census
from deterministic.steady.characteristic import Characteristic
from deterministic.steady.diagram import Sample
from deterministic.steady.path import Station
from deterministic.steady.rarity import Rare
from deterministic.steady.roots import Spectrum
from deterministic.steady.search import State
from lifehistory.expr import Expr


@dataclass
class Node:
    """A steady state on a branch. `hints` are the characteristic roots nearby."""

    state: State
    slot: int  # of the parameter
    hints: np.ndarray | None = None

    @property
    def at(self) -> float:
        return float(self.state.g[self.slot])

    def moved(self, g: np.ndarray) -> Node:
        return Node(replace(self.state, g=g), self.slot, self.spectrum.roots)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Characteristic(self.state).spectrum(hints=self.hints)

    @cached_property
    def values(self) -> dict[str, float]:
        return census(self.state.system).values(self.state.g, self.state.face)

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.at, self.values, self.spectrum.stable, self.spectrum.leading)

    @cached_property
    def prospects(self) -> dict[Expr, float]:
        """For whoever is absent, a number that is positive if it can invade."""
        system, g, found = self.state.system, self.state.g, {}
        for k, one in enumerate(system.skeleton.environment):
            if one.symbol in self.state.face:
                found[one.symbol] = float(system.equations.gradients(g)[0, k, k])
        for p, births in enumerate(system.skeleton.births):
            if births in self.state.face:
                rare = Rare(system, p, g)
                rare.fit()
                found[births] = float(np.tanh(rare.log_factor() / 2))
        return found


class Event(NamedTuple):
    kind: str
    node: Node
    invader: Expr | None = None
    frequency: float = 0.0


def between(station: Station, here: Node, there: Node, onward: Station) -> Iterator[Event]:
    """`station` is at `here` and points to `there`, where `onward` is."""
    length = station.distance(there.state.g)
    precision = 1e-4 if here.state.system.meshed else 1e-9
    real = False
    if station.tangent[-1] * onward.tangent[-1] < 0:
        turn = station.locate(length, lambda g: Station.at(station.chart, g, station.tangent).tangent[-1], 1e-5)
        real = True
        yield Event("fold", here.moved(turn))
    for member, prospect in here.prospects.items():
        if (prospect > 0) != (there.prospects[member] > 0):
            g = station.locate(length, lambda g, member=member: here.moved(g).prospects[member], precision)  # type: ignore[misc]
            real = True
            yield Event("branch", here.moved(g), member)
    rank, last = sorted([here.spectrum.unstable, there.spectrum.unstable])
    if real and last - rank == 1:
        return
    hints = np.r_[here.spectrum.roots, there.spectrum.roots]
    while rank < last:

        def real_part(g: np.ndarray, rank: int = rank) -> float:
            spectrum = Node(replace(here.state, g=g), here.slot, hints).spectrum
            parts = spectrum.real_parts
            return parts[rank] - spectrum.margin if rank < len(parts) else -0.3 * spectrum.scale

        node = Node(replace(here.state, g=station.locate(length, real_part, max(precision, 1e-7))), here.slot, hints)
        roots = node.spectrum.roots
        frequency = float(np.repeat(roots.imag, np.where(roots.imag > 0, 2, 1))[rank])
        rank += 2 if frequency else 1
        if frequency and node.state.face:
            # An oscillation of someone who is absent would need negative densities.
            own = Characteristic(node.state, residents=True).spectrum(hints=roots).roots
            if not np.any(np.abs(own - 1j * frequency) < 1e-3 * frequency):
                continue
        if frequency or not real:
            yield Event("hopf" if frequency else "branch", node, None, frequency)

"""The outputs at a steady state. What only they read is followed apart, so that it does not burden the search."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from deterministic.steady.courses import Undefined
from deterministic.steady.renewal import Renewal
from deterministic.steady.sampler import Sampler
from deterministic.steady.system import Face, System, seen


class Census:
    def __init__(self, system: System) -> None:
        self._system, skeleton = system, system.skeleton
        extra = [total for total in skeleton.reported if total not in skeleton.totals]
        self._totals = {p: [total for total in extra if total.value == p] for p in {total.value for total in extra}}
        self._renewals = {p: Renewal(skeleton, p, [x.args[0] for x in own]) for p, own in self._totals.items()}
        self._outputs = Sampler(list(skeleton.outputs.values()), skeleton.slots)
        self._fields = [one for one in skeleton.encounters.values() if one.totals[0] in extra]
        self.exact = system.exact and all(one.exact for one in self._renewals.values())

    def complete(self, g: np.ndarray, face: Face) -> np.ndarray:
        """A g with every total."""
        system, skeleton = self._system, self._system.skeleton
        reading = system.read(g, face)
        if reading is None:
            raise Undefined(system.fault)
        g, living = reading.g, [p for p in system.living(face) if p in self._renewals]
        for p in living:
            g[skeleton.at(self._totals[p])] = 1.0  # a total may divide the weight of another
        for p in living:
            renewal, share = self._renewals[p], system.share(g, p)
            renewal.fit(g, 0.0, share)
            for encounter in (one for one in self._fields if one.population == p):
                generation = renewal.generation(g)
                system.span(encounter, g, *seen(encounter, generation, generation.flow(share)))
        for _ in range(8):
            before = g.copy()
            for p in living:
                generation = self._renewals[p].generation(g)
                flux = g[system.births[p]] * generation.flow(system.share(g, p)).flux
                g[skeleton.at(self._totals[p])] = flux @ generation.sums
            if np.array_equal(before, g, equal_nan=True):
                break
        return g

    def values(self, g: np.ndarray, face: Face) -> dict[str, float]:
        values = self._outputs.values(self.complete(g, face))[:, 0] + 0.0
        return dict(zip(self._system.skeleton.outputs, values.tolist(), strict=True))


@lru_cache(maxsize=8)
def census(system: System) -> Census:
    return Census(system)

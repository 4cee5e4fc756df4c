"""The histories of a few individuals."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

AT_ONCE, KEPT = 6, 40

Life = list[dict[str, float]]  # the time and the individual's variables, at each recorded time


class Lives:
    """Follows a few of one population. Whoever dies is replaced by one of the newest, chosen at random."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.living: dict[int, Life] = {}
        self.ended: list[Life] = []
        self._rng, self._last_seen = rng, -np.inf

    def observe(self, t: float, arrays: Mapping[str, np.ndarray]) -> None:
        ids = arrays["unique_id"]
        places = np.flatnonzero(np.isin(ids, list(self.living)))
        self.ended += [life for key, life in self.living.items() if key not in ids[places]]
        del self.ended[:-KEPT]
        newborn = np.setdiff1d(np.flatnonzero(arrays["age"] <= t - self._last_seen), places, assume_unique=True)
        vacant = min(AT_ONCE - len(places), len(newborn))
        numbers = {name: column for name, column in arrays.items() if name not in ("unique_id", "stage")}
        # New lists, since the page may be reading the old ones from another thread.
        self.living = {
            int(ids[i]): [*self.living.get(int(ids[i]), ()), {"t": t} | {k: float(v[i]) for k, v in numbers.items()}]
            for i in (*places, *self._rng.choice(newborn, vacant, replace=False))
        }
        self._last_seen = t

"""Growth and periodic solutions of models with seasons or pulses.

- `forcing`: whether a model repeats itself, and how often.
- `recasting`, `stroboscope`: the map over one period. `modes`: the multipliers in what it gives.
- `rare`, `floquet`, `portraits`, `demography`: a rare population, its growth, and all that follows from it.
- `coordinates`, `shooting`, `search`, `stability`, `solutions`: the map's fixed points and their multipliers.
- `start`, `pasts`: a model that starts on one.
"""

from __future__ import annotations

from deterministic.periodic.demography import Growth, growth
from deterministic.periodic.forcing import period
from deterministic.periodic.solutions import Cycle, cycles

__all__ = ["Cycle", "Growth", "cycles", "growth", "period"]

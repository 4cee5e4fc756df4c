"""Growth and periodic solutions of models with seasons or pulses.

- `forcing`: whether a model repeats itself, and how often.
- `rare`, `floquet`, `demography`: a rare population as a linear model, its growth, and all that follows from it.
- `stroboscope`, `shooting`, `stability`, `search`, `start`: the map over one period, its fixed points, their
  multipliers, and a model that starts on one.
- `modes`: multipliers from sequences that were sampled once a period.
"""

from __future__ import annotations

from deterministic.periodic.forcing import period

__all__ = ["period"]

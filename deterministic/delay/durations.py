"""The delays that thresholds define, through time."""

from __future__ import annotations

import numpy as np

from deterministic.delay.formulas import Formulas


def durations(formulas: list[Formulas], first_sums: np.ndarray, sums: np.ndarray) -> dict[str, np.ndarray]:
    """For each stage that a threshold ends, the time that those now leaving have spent in it; NaN if nobody is."""
    series = {}
    for p, one in enumerate(formulas):
        late = sums[:, p, one.first_exit : one.sum_count].reshape(len(sums), -1, 4)[:, :, :2].copy()
        late[0] += first_sums[p, one.first_exit : one.sum_count].reshape(-1, 4)[:, 2:]
        for stage, name in enumerate(one.population.stages):
            exits = {k: one.population.events[index].name for k, (at, index) in enumerate(one.exits) if at == stage}
            groups = {name: list(exits)} if exits else {}
            if len(exits) > 1:
                groups |= {f"{name}_{event}": [k] for k, event in exits.items()}
            shared = sum(name in other.population.stages for other in formulas) > 1
            for label, chosen in groups.items():
                weight, age = late[:, chosen].sum(axis=1).T
                prefix = f"{one.population.name}_" if shared else ""
                series[f"duration_{prefix}{label}"] = age / np.where(weight > 0, weight, np.nan)
    return series

"""The replicates at one volume, measured against the limit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import betaincinv

from comparison.bands import mean_where_finite, rms, spread_of
from comparison.distances import wasserstein
from comparison.methods import STOCHASTIC
from comparison.running import derived_seed
from comparison.solutions import Solutions
from lifehistory.distribution import Distribution
from lifehistory.trajectory import StepChoice, Trajectory

# Distances between distributions are slow to work out and vary little, so the first replicates are enough.
MEASURED_DISTRIBUTIONS = 8
# A population that ends below this share of its peak has died out in the limit too.
VANISHED = 1e-6


@dataclass(eq=False, repr=False)
class Rung:
    """Errors are relative to each column's largest value in the limit."""

    volume: float
    method: str
    step: StepChoice
    replicates: int
    seed: int
    margin: float
    solutions: Solutions
    fitted: bool = False
    note: str = ""  # why it is left out of the fit
    example: dict[tuple[str, str], Distribution] = field(default_factory=dict)  # of the first replicate
    _runs: dict[int, Trajectory] = field(default_factory=dict)
    _distances: dict[int, dict[tuple[str, str], float]] = field(default_factory=dict)

    def seeded(self, seed: int) -> Rung:
        """An empty copy, for a comparison's seed. Its replicates do not depend on which other rungs there are."""
        own = derived_seed(seed, STOCHASTIC.index(self.method), int(np.float64(self.volume).view(np.uint64)))
        return Rung(self.volume, self.method, self.step, self.replicates, own, self.margin, self.solutions)

    def add(self, number: int, run: Trajectory) -> None:
        """Keeps a replicate's rows, and of its distributions only their distances."""
        if number == 0:
            self.example = run.distributions
        if number < MEASURED_DISTRIBUTIONS:
            known = self.solutions.distributions
            self._distances[number] = {
                k: wasserstein(one, known[k]) for k, one in run.distributions.items() if k in known
            }
        self._runs[number] = Trajectory(
            run.times, run.columns, run.values, statistics=run.statistics, warnings=run.warnings
        )

    @property
    def missing(self) -> list[int]:
        return [number for number in range(self.replicates) if number not in self._runs]

    @property
    def failure(self) -> str | None:
        """Why the first replicate that failed did so."""
        return next((run.statistics["failure"] for run in self.runs if "failure" in run.statistics), None)

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords with which `run` gives these replicates."""
        return {"method": self.method, "volume": self.volume, "dt": self.step.dt, "seed": self.seed}

    @property
    def runs(self) -> list[Trajectory]:
        return [self._runs[number] for number in sorted(self._runs)]

    @property
    def values(self) -> np.ndarray:
        """As [replicate, time, column]."""
        return np.array([run.values for run in self.runs])

    @property
    def deviations(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (self.values - self.solutions.limit.values) / self.solutions.scale

    @property
    def own_deviations(self) -> np.ndarray:
        return self.deviations[:, :, self.solutions.watch.own]

    @property
    def individuals(self) -> float:
        """N: the most that the limit has alive at once in this volume."""
        return self.volume * self.solutions.peak_density

    @property
    def error(self) -> float:
        """The root mean square over replicates, times and the model's own columns."""
        return float(rms(self.own_deviations))

    @property
    def noise(self) -> np.ndarray:
        """The spread between replicates in each of the model's columns. It knows nothing of any bias."""
        return np.nan_to_num(rms(spread_of(self.own_deviations), 0))

    @property
    def step_error(self) -> np.ndarray:
        unknown = np.zeros(len(self.solutions.scale))
        return unknown if self.step.error is None else np.nan_to_num(self.step.error, nan=1.0, posinf=1.0)

    @property
    def discretisation(self) -> np.ndarray:
        """The numerical error of both sides, for each column."""
        return self.step_error + self.solutions.uncertainty

    @property
    def horizon(self) -> float:
        """How long a single run stays within the margin in every column, as a root mean square since the start."""
        squares = np.nan_to_num(mean_where_finite(np.square(self.own_deviations), 0))
        so_far = np.cumsum(squares, axis=0) / np.arange(1, len(squares) + 1)[:, None]
        beyond = np.flatnonzero(so_far.max(axis=1) > self.margin**2)
        return float(self.solutions.limit.times[max(beyond[0] - 1, 0) if len(beyond) else -1])

    @property
    def extinct_at(self) -> np.ndarray:
        """As [replicate, population]; NaN for those alive at the end."""
        return np.array([list(run.statistics["extinct_at"].values()) for run in self.runs], dtype=float)

    @property
    def extinction(self) -> float:
        """The share of replicates that lose a population which the limit keeps to the end."""
        numbers = self.solutions.head_counts
        kept = numbers[-1] > VANISHED * numbers.max(axis=0)
        return float(np.isfinite(self.extinct_at[:, kept]).any(axis=1).mean())

    @property
    def extinction_interval(self) -> tuple[float, float]:
        """Clopper and Pearson's 95% interval."""
        n, k = self.replicates, round(self.extinction * self.replicates)
        low, high = betaincinv(k, n - k + 1, 0.025) if k else 0, betaincinv(k + 1, n - k, 0.975) if k < n else 1
        return float(low), float(high)

    @property
    def distances(self) -> dict[str, float]:
        """The mean Wasserstein distance of a run from the limit, for each POPULATION.VARIABLE."""
        rows = [self._distances[number] for number in sorted(self._distances)]
        return {
            ".".join(key): float(mean_where_finite(np.array([row.get(key, math.nan) for row in rows])))
            for key in rows[0]
        }

    def __repr__(self) -> str:
        return f"<Rung: {self.replicates} replicates of {self.method} at volume {self.volume:g}>"

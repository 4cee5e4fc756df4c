"""The limit by every deterministic method that applies, and how far those methods differ."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from comparison.watching import Watch
from lifehistory.distribution import Distribution
from lifehistory.trajectory import Trajectory, largest

# Error estimates are not bounds, so a gap must pass them by this factor before it means anything.
SAFETY = 3.0


@dataclass(frozen=True)
class Gap:
    """The difference between two methods, in the column where their error estimates explain it least."""

    methods: tuple[str, str]
    column: str
    difference: float
    allowed: float
    largest: float  # in any of the model's own columns

    @property
    def conflict(self) -> bool:
        return self.difference > self.allowed


@dataclass
class Solutions:
    watch: Watch
    solved: dict[str, Trajectory]
    refused: dict[str, str]
    failed: dict[str, str]
    resolution: float  # gaps below this are never held against a method

    @cached_property
    def method(self) -> str:
        """The one that individuals are compared with: the most accurate of those that the fewest others contradict."""

        def rank(method: str) -> tuple[int, float]:
            conflicts = sum(gap.conflict for gap in self.gaps if method in gap.methods)
            # The estimates of methods that contradict each other are no guide, so the usual order decides.
            return conflicts, 0.0 if conflicts else max(self.own_error(method), 1e-4)

        return min(self.solved, key=rank)

    @property
    def limit(self) -> Trajectory:
        return self.solved[self.method]

    @cached_property
    def scale(self) -> np.ndarray:
        return largest(self.limit.values)

    @property
    def head_counts(self) -> np.ndarray:
        """Individuals per volume, as [time, population]."""
        return self.limit.values[:, self.watch.of_kind("number")]

    @property
    def peak_density(self) -> float:
        return float(self.head_counts.sum(axis=1).max())

    @property
    def events(self) -> float:
        """Per volume, in the whole run."""
        return float(self.limit.values[-1, self.watch.of_kind("flow")].sum())

    @cached_property
    def distributions(self) -> dict[tuple[str, str], Distribution]:
        """Each from the best method that has it."""
        return {
            key: one for run in (*reversed(self.solved.values()), self.limit) for key, one in run.distributions.items()
        }

    def own_error(self, method: str) -> float:
        return float(self.error(method)[self.watch.own].max())

    def error(self, method: str) -> np.ndarray:
        error = self.solved[method].error
        return np.ones(len(self.watch.labels)) if error is None else np.nan_to_num(error, nan=1.0, posinf=1.0)

    @cached_property
    def gaps(self) -> list[Gap]:
        gaps = []
        for pair in itertools.combinations(self.solved, 2):
            difference, allowed = self._difference(*pair), self._allowed(*pair)
            worst, own = int(np.argmax(difference / allowed)), float(difference[self.watch.own].max())
            gaps.append(Gap(pair, self.watch.labels[worst], float(difference[worst]), float(allowed[worst]), own))
        return gaps

    @cached_property
    def uncertainty(self) -> np.ndarray:
        """The limit's error in each column: its own estimate, or its distance from a method that contradicts it."""
        uncertainty = self.error(self.method)
        for other in self.solved:
            difference = self._difference(self.method, other)
            uncertainty = np.where(
                difference > self._allowed(self.method, other), np.maximum(difference, uncertainty), uncertainty
            )
        return uncertainty

    def _difference(self, one: str, other: str) -> np.ndarray:
        a, b = self.solved[one].values, self.solved[other].values
        with np.errstate(invalid="ignore"):
            gaps = np.abs(a - b) / largest(np.r_[a, b])
        return np.max(gaps, axis=0, where=np.isfinite(gaps), initial=0.0)

    def _allowed(self, one: str, other: str) -> np.ndarray:
        return SAFETY * (self.error(one) + self.error(other)) + self.resolution

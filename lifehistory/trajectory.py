"""What one run of one engine gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lifehistory.distribution import BINS, Distribution, histogram, histogram_of_points

if TYPE_CHECKING:
    from lifehistory.problem import Problem

# Distributions are kept at no more than this many of the recorded times, the first and last among them.
SNAPSHOTS = 51


@dataclass
class Trajectory:
    times: np.ndarray
    columns: tuple[str, ...]
    values: np.ndarray  # [time, column]
    error: np.ndarray | None = None  # estimated, for each column, relative to its largest value
    distributions: dict[tuple[str, str], Distribution] = field(default_factory=dict)  # by population and variable
    extra: dict[str, np.ndarray] = field(default_factory=dict)  # a method's own series, over `times`
    statistics: dict[str, Any] = field(default_factory=dict)  # numbers, text, lists and dicts only
    warnings: list[str] = field(default_factory=list)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.values[:, self.columns.index(column)]


@dataclass(frozen=True)
class StepChoice:
    """A time step for individuals, and its bias in each column, relative to the column's largest value."""

    dt: float
    error: np.ndarray | None
    warnings: list[str] = field(default_factory=list)


def largest(values: np.ndarray) -> np.ndarray:
    """The scale of each column of [time, column]: its largest finite size, or 1 if that is zero."""
    scale = np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0.0)
    return np.where(scale > 0, scale, 1.0)


class Recorder:
    """Collects a run's rows and distributions."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.rows = problem, 0
        self._values = np.full((len(problem.times), len(problem.columns)), np.nan)
        last = len(problem.times) - 1
        self._snapshots = {*range(0, last, -(-last // (SNAPSHOTS - 1)) or 1), last}
        self._histograms: dict[tuple[str, str], list[tuple[float, float, float, np.ndarray]]] = {}

    def record(self, values: ArrayLike) -> None:
        self._values[self.rows] = values
        self.rows += 1

    @property
    def wants_distribution(self) -> bool:
        """Whether distributions are kept at the time just recorded."""
        return self.rows - 1 in self._snapshots

    def distribution(self, population: int, lo: Any, hi: Any, mass: ArrayLike) -> None:
        """`lo` and `hi` have a row for each of the population's variables; a row of None is not known."""
        one, weights = self._problem.populations[population], np.array(mass, dtype=float, ndmin=1)
        for k, variable in enumerate(one.variables):
            # With one stage, the time in it tells nothing that age does not.
            if lo[k] is None or (variable.name == "stage_age" and len(one.stages) == 1):
                continue
            low = np.ascontiguousarray(lo[k], dtype=float)
            high = low if hi is None else np.ascontiguousarray(hi[k], dtype=float)
            if len(high) != len(low) or (len(weights) != 1 and len(weights) != len(low)):
                raise IndexError("a distribution needs as many masses as columns")
            out = np.zeros(BINS)
            alike = hi is None and len(weights) == 1
            start, width = histogram_of_points(low, weights, out) if alike else histogram(low, high, weights, out)
            row = (self._problem.times[self.rows - 1], start, width, out.astype(np.float32))
            self._histograms.setdefault((one.name, variable.name), []).append(row)

    def finish(self, **statistics: Any) -> Trajectory:
        """The rows so far."""
        problem = self._problem
        distributions = {
            key: Distribution(*map(np.array, zip(*rows, strict=True))) for key, rows in self._histograms.items()
        }
        times, values = problem.times[: self.rows], self._values[: self.rows]
        return Trajectory(times, problem.columns, values, None, distributions, {}, statistics, list(problem.warnings))

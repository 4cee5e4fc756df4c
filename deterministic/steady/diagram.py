"""What a scan along one parameter finds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Sample(NamedTuple):
    at: float
    values: dict[str, float]
    stable: bool
    leading_root: complex


@dataclass(frozen=True)
class Point:
    """A bifurcation: "branch", "fold" or "hopf"; for periodic solutions "branch", "fold", "flip" or "torus"."""

    kind: str
    at: float
    values: dict[str, float]
    frequency: float = 0.0  # of the oscillation that is born, in radians per unit of time
    invader: str | None = None  # at a branch point, the population or variable that can enter


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of steady states, in the order in which it runs."""

    at: np.ndarray
    values: dict[str, np.ndarray]
    stable: np.ndarray
    leading_root: np.ndarray
    absent: tuple[str, ...]

    @classmethod
    def of(cls, samples: list[Sample], absent: tuple[str, ...]) -> Branch:
        samples = samples if samples[0].at <= samples[-1].at else samples[::-1]
        at, values, stable, roots = zip(*samples, strict=True)
        columns = {name: np.array([one[name] for one in values]) for name in values[0]}
        return cls(np.array(at), columns, np.array(stable), np.array(roots), absent)


@dataclass(frozen=True, eq=False)
class Maximum:
    """`inside` is false at an end of the range. `curve` has what was maximised along it, if that is one curve."""

    at: float
    value: float
    inside: bool
    stable: bool | None = None
    values: dict[str, float] = field(default_factory=dict)
    curve: tuple[np.ndarray, np.ndarray] | None = None


@dataclass
class Diagram:
    branches: list[Branch] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    maximum: Maximum | None = None
    warnings: list[str] = field(default_factory=list)


def climb(function: Callable[[float], float], low: float, high: float, precision: float = 1e-7) -> tuple[float, float]:
    """The place and the height of a top between low and high. NaN counts as low ground."""
    from scipy.optimize import minimize_scalar

    def depth(share: float) -> float:
        return -float(np.nan_to_num(function(low + share * (high - low)), nan=-1e150))

    best = minimize_scalar(depth, bounds=(0, 1), method="bounded", options={"xatol": precision})
    return low + float(best.x) * (high - low), -float(best.fun)

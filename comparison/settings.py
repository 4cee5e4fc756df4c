"""The settings of a run, checked before any work is done."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from numbers import Integral, Real
from typing import Any

from comparison import methods
from lifehistory.errors import ModelError
from lifehistory.limits import Limits
from lifehistory.problem import Problem

DEFAULT_VOLUME = 1000.0
MOST_REPLICATES = 10_000_000


def positive(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        bound = f" and less than {below:g}" if below < math.inf else ""
        raise ModelError(f"'{name}' is {value!r}. Give a number greater than 0{bound}.")
    return float(value)


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    integral = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not integral or not least <= value <= most:
        bounds = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise ModelError(f"'{name}' is {value!r}. Give a whole number {bounds}.")
    return int(value)


def new_seed() -> int:
    """Short enough to type."""
    return secrets.randbelow(10**9)


@dataclass
class Settings:
    """What decides the numbers of a run, apart from its problem. Where it runs does not."""

    method: str | None = None
    tol: float = 1e-3
    dt: float | None = None
    volume: float | None = None
    replicates: int = 1
    seed: int | None = None
    scheme: str | None = None
    only: Any = None
    warnings: list[str] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if self.scheme is not None and self.method not in (None, "ebt"):
            raise ModelError(f"'scheme' belongs to the method ebt, not to {self.method}. Leave one of them out.")
        if self.method is not None or self.scheme is not None:
            self.method = methods.known("ebt" if self.method is None else self.method)
        self.tol = positive("tol", self.tol, below=1)
        self.dt = None if self.dt is None else positive("dt", self.dt)
        self.volume = None if self.volume is None else positive("volume", self.volume)
        self.replicates = whole("replicates", self.replicates, most=MOST_REPLICATES)
        self.seed = None if self.seed is None else whole("seed", self.seed, least=0)
        if self.only is not None:
            chosen = self.only if isinstance(self.only, Iterable) and not isinstance(self.only, str) else [self.only]
            self.only = sorted({whole("only", number, least=0) for number in chosen})
            if not self.only:
                raise ModelError("'only' is empty. Give the numbers of the replicates to run, or leave it out.")
        if self.stochastic:
            self.volume = self.volume or DEFAULT_VOLUME
        elif self.volume is not None or self.replicates > 1 or self.only is not None:
            self.warnings.append(
                "The deterministic limit has no volume and no replicates, so those settings were not used. "
                "For individuals, add --method ibm or --method ibm-counts."
            )

    @property
    def stochastic(self) -> bool:
        return self.method in methods.STOCHASTIC

    @property
    def numbers(self) -> list[int]:
        """The replicates to run."""
        return self.only or list(range(self.replicates))

    def plain(self, problem: Problem) -> dict[str, Any]:
        """As JSON, and as keywords of `run`."""
        plain = {"method": self.method, "until": problem.until, "every": problem.every, "tol": self.tol, "dt": self.dt}
        plain["environment_seed"] = int(problem.environment_seed)
        if self.stochastic:
            plain |= {"volume": self.volume, "replicates": self.replicates, "seed": self.seed}
        usual = asdict(Limits())
        limits = {name: value for name, value in asdict(problem.limits).items() if value != usual[name]}
        rare = {"scheme": self.scheme, "only": self.only if self.stochastic else None, "limits": limits}
        return plain | {name: value for name, value in rare.items() if value}

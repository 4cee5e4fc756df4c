"""The settings of a run and of a comparison, checked before any work is done."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from comparison import methods
from lifehistory import expr as ex
from lifehistory.errors import ModelError
from lifehistory.evaluate import evaluate
from lifehistory.limits import Limits
from lifehistory.model import Model
from lifehistory.problem import Problem

FOUNDERS = 1000  # at least, in the default volume
ARRIVALS_PER_FOUNDER = 10  # those who come later are not all alive at once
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


def default_volume(problem: Problem) -> float:
    """The least power of ten in which the rarest population starts with a thousand individuals, counting its inflow."""
    g, middles = problem.scalars(), (problem.stops[1:] + problem.stops[:-1]) / 2
    start = {symbol: g[slot] for symbol, slot in problem.slots.items()} | {ex.T: middles}
    densities = []
    for population, groups in zip(problem.populations, problem.founders, strict=True):
        arrivals = np.nan_to_num(evaluate(population.inflow, start) * np.diff(problem.stops), posinf=0.0)
        densities.append(sum(group.density for group in groups) + np.maximum(arrivals, 0).sum() / ARRIVALS_PER_FOUNDER)
    rarest = min((density for density in densities if density > 0), default=1.0)
    # However rare one population is, the commonest must still fit in memory.
    density = max(rarest, max(densities, default=0.0) / FOUNDERS)
    return float(f"1e{math.ceil(math.log10(FOUNDERS / density) - 1e-9)}")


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
            self.only = sorted({whole("only", number, least=0) for number in _listed("only", self.only)})
        if not self.stochastic and (self.volume is not None or self.replicates > 1 or self.only is not None):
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
        plain = {"method": self.method, **posed(problem), "tol": self.tol, "dt": self.dt}
        if self.stochastic:
            plain |= {"volume": self.volume, "replicates": self.replicates, "seed": self.seed}
        rare = {
            "scheme": self.scheme,
            "only": self.only if self.stochastic else None,
            "limits": _changed(problem.limits),
        }
        return plain | {name: value for name, value in rare.items() if value}


@dataclass
class Request:
    """What decides the numbers of a comparison, apart from its model. What is None is chosen from the model."""

    volumes: Any = None
    replicates: int | None = None
    margin: float = 0.02
    seed: int | None = None
    until: float | None = None
    every: float | None = None
    environment_seed: int = 0
    ibm_set: Mapping[str, float] | None = None
    method: str | None = None
    effort: float = 1.0
    limits: Limits | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if self.volumes is not None:
            self.volumes = sorted({positive("volumes", volume) for volume in _listed("volumes", self.volumes)})
        if self.replicates is not None:
            self.replicates = whole("replicates", self.replicates, most=MOST_REPLICATES)
        self.margin, self.effort = positive("margin", self.margin, below=1), positive("effort", self.effort)
        self.seed = None if self.seed is None else whole("seed", self.seed, least=0)
        if not isinstance(self.ibm_set, Mapping | None):
            raise ModelError(f"'ibm_set' is {self.ibm_set!r}. Give names and values, as in {{'mu': 0.1}}.")
        if self.method is not None and methods.known(self.method) not in methods.STOCHASTIC:
            raise ModelError(
                f"'method' is {self.method}, but every deterministic method that applies is always run. "
                "Give ibm or ibm-counts to use one engine of individuals alone, or leave it out."
            )

    def pose(self, model: Model) -> Problem:
        return Problem(model, self.until, self.every, self.environment_seed, self.limits)

    def plain(self, model: Model) -> dict[str, Any]:
        """As JSON, and as keywords of `compare`."""
        problem, changed = self.pose(model), model.with_parameters(self.ibm_set).parameters
        ibm_set = {name: changed[name] for name in self.ibm_set or ()}
        return vars(self) | posed(problem) | {"ibm_set": ibm_set, "limits": _changed(problem.limits)}


def posed(problem: Problem) -> dict[str, Any]:
    """The settings that make a problem of a model."""
    return {"until": problem.until, "every": problem.every, "environment_seed": int(problem.environment_seed)}


def _listed(name: str, values: Any) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise ModelError(f"'{name}' is empty. Give at least one number, or leave it out.")
    return listed


def _changed(limits: Limits) -> dict[str, int]:
    usual = asdict(Limits())
    return {name: value for name, value in asdict(limits).items() if value != usual[name]}

"""A checked life history: the model with every name resolved into expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from lifehistory.expr import AGE, STAGE_AGE, Expr

if TYPE_CHECKING:
    from lifehistory.data.survey import Survey


@dataclass(frozen=True)
class EnvironmentVariable:
    name: str
    symbol: Expr
    initial: Expr
    rate: Expr | None
    noise: Expr
    balance: Expr | None


@dataclass(frozen=True)
class State:
    name: str
    symbol: Expr
    birth: Expr | None
    rate: Expr
    noise: Expr


@dataclass(frozen=True)
class Event:
    name: str
    key: str
    trigger: Literal["rate", "when", "pulse"]
    stages: frozenset[int]
    rate: Expr  # zero outside `stages`, and for other triggers
    when: Expr  # 0 or 1, whatever the stage
    every: Expr
    first: Expr
    probability: Expr
    offspring: Expr  # the mean
    clutch: tuple[Expr, Expr, Expr] | None  # (base, scale, mean): base + scale * poisson(mean)
    newborn: tuple[Expr, ...]  # for each state, from the parent's; empty without offspring
    sets: dict[Expr, Expr]
    to: int | None
    dies: bool


@dataclass(frozen=True)
class Group:
    """Initial individuals. `values` follows `Population.variables`, in terms of parameters and the spread."""

    key: str
    stage: int
    density: Expr
    spread: tuple[Expr, Expr, Expr] | None  # the variable and its two ends
    values: tuple[Expr, ...]
    survey: Survey | None = None
    surveyed: tuple[Expr, ...] = ()  # the symbol for each of the survey's columns


@dataclass(frozen=True)
class Population:
    name: str
    index: int
    stages: tuple[str, ...]  # one, named after the population, if the model gives none
    states: tuple[State, ...]
    inflow: Expr
    events: tuple[Event, ...]
    initial: tuple[Group, ...]

    @property
    def variables(self) -> tuple[Expr, ...]:
        return (AGE, STAGE_AGE, *(state.symbol for state in self.states))


@dataclass(frozen=True)
class Series:
    """Measured forcing, with the times that it covers."""

    name: str
    value: Expr
    start: float
    end: float


@dataclass(frozen=True)
class LifeHistory:
    name: str
    about: str
    source: str
    time_unit: str | None
    parameters: dict[str, float]
    environment: tuple[EnvironmentVariable, ...]
    series: tuple[Series, ...]
    populations: tuple[Population, ...]
    outputs: dict[str, Expr]
    until: float | None
    every: float | None
    notes: tuple[str, ...]


Part = TypeVar("Part")


def expressions(part: Any) -> Iterator[Expr]:
    """Every expression in a part of a life history, or in a collection of parts."""
    if isinstance(part, Expr):
        yield part
    elif isinstance(part, tuple | list | dict):
        for item in part.values() if isinstance(part, dict) else part:
            yield from expressions(item)
    elif is_dataclass(part):
        yield from expressions([getattr(part, field.name) for field in fields(part)])


def mapped(part: Part, change: Callable[[Expr], Expr]) -> Part:
    """A copy of a part with each of its expressions changed."""
    old: Any = part
    new: Any = part
    if isinstance(old, Expr):
        new = change(old)
    elif type(old) is tuple:
        new = tuple(mapped(item, change) for item in old)
    elif isinstance(old, dict):
        new = {key: mapped(item, change) for key, item in old.items()}
    elif is_dataclass(old) and type(old).__module__ == __name__ and not isinstance(old, type):
        new = replace(old, **{field.name: mapped(getattr(old, field.name), change) for field in fields(old)})
    return new

"""The shape of a model file. What the expressions mean is checked later."""

from __future__ import annotations

import typing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from lifehistory.errors import ModelError, suggest
from lifehistory.language.syntax import shortened

FORMAT = 1
TimeUnit = Literal["second", "minute", "hour", "day", "week", "month", "year"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


class Environment(Section):
    initial: Any
    rate: Any = None
    noise: Any = None
    balance: Any = None


class State(Section):
    birth: Any = None
    rate: Any = 0
    noise: Any = 0


class Event(Section):
    rate: Any = None
    when: Any = None
    every: Any = None
    first: Any = None
    probability: Any = None
    offspring: Any = None
    newborn: dict[str, Any] = {}
    set: dict[str, Any] = {}
    to: str | None = None
    dies: bool = False
    within: Any = Field(None, alias="in")


class Group(Section):
    density: Any
    stage: str | None = None
    state: dict[str, Any] = {}
    spread: dict[str, Any] = {}


class Population(Section):
    stages: list[str] = []
    initial: list[dict[str, Any]] = []
    inflow: Any = 0
    states: dict[str, State] = {}
    events: dict[str, Event] = {}


class Run(Section):
    until: float | None = None
    every: float | None = None


class File(Section):
    format: int
    name: str = ""
    about: str = ""
    source: str = ""
    time_unit: TimeUnit | None = None
    parameters: dict[str, Any] = {}
    definitions: dict[str, Any] = {}
    environment: dict[str, Environment] = {}
    series: dict[str, dict[str, Any]] = {}
    population: dict[str, Population] = {}
    outputs: dict[str, Any] = {}
    run: Run = Run.model_construct()

    @field_validator("time_unit", mode="before")
    @classmethod
    def _as_spoken(cls, unit: Any) -> Any:
        return unit.strip().lower().removesuffix("s") if isinstance(unit, str) else unit


class Located(ModelError):
    """An error whose message already starts with its key."""


@contextmanager
def at(key: str) -> Iterator[None]:
    """Puts the key in front of any complaint from the block."""
    try:
        yield
    except Located:
        raise
    except ModelError as error:
        raise Located(f"{key}: {error}") from None


S = typing.TypeVar("S", bound=Section)
_EXPECTED = {
    "dict_type": "a table, such as { key = value }",
    "model_type": "a table, such as { key = value }",
    "list_type": "a list in square brackets",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "float_type": "a number",
    "int_type": "a whole number",
}


def validated(kind: type[S], table: Mapping[str, Any], prefix: str = "") -> S:
    try:
        return kind.model_validate(table)
    except ValidationError as failure:
        # A misspelt key also leaves one missing, and the misspelling is the better clue.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    path = error["loc"]
    key = (prefix + "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)).lstrip(".")
    if error["type"] == "extra_forbidden":
        message = f"Unknown key. {suggest(str(path[-1]), _keys(kind, path[:-1]))}"
    elif error["type"] == "missing":
        message = "This key is missing. " + (
            f"Put 'format = {FORMAT}' on the first line." if key == "format" else "Add it."
        )
    elif error["type"] == "literal_error":
        message = f"{shortened(error['input'])} is not a unit. {suggest(error['input'], typing.get_args(TimeUnit))}"
    else:
        message = f"Found {shortened(error['input'])}. Give {_EXPECTED.get(error['type'], 'another kind of value')}."
    raise Located(f"{key}: {message}")


def _keys(kind: Any, path: tuple[int | str, ...]) -> list[str]:
    for part in path:
        kind = typing.get_args(kind)[-1] if typing.get_origin(kind) else kind.model_fields[part].annotation
    return [field.alias or name for name, field in kind.model_fields.items()]

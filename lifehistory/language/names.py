"""The one set of names that a model's parts share, and the rules for choosing them."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from lifehistory.errors import ModelError
from lifehistory.language import schema
from lifehistory.language.syntax import KEYWORDS, shortened

ARGUMENTS = {
    **dict.fromkeys(["exp", "log", "sqrt", "abs", "sin", "cos", "tan", "tanh", "floor"], "x"),
    **dict.fromkeys(["min", "max"], "a, b, ..."),
    "mod": "x, period",
    "where": "condition, a, b",
    "interp": "x, [xs], [ys]",
    "total": "weight[, population]",
    "others": "weight[, population]",
    "lag": "x, delay, before",
    "tally": "event[, weight]",
    "uniform": "low, high",
    "normal": "mean, sd",
    "lognormal": "mean of log, sd of log",
    "poisson": "mean",
}
RESERVED = {
    "t": "time",
    "age": "every individual's age",
    "stage_age": "the time that an individual has spent in its stage",
    "pi": "the number 3.14159...",
    "other": "the partner inside others(...)",
    **dict.fromkeys(KEYWORDS, "a word of the language"),
    **dict.fromkeys(ARGUMENTS, "a built-in function"),
}


def check_form(name: str) -> None:
    if not (name.isidentifier() and all(c.isalnum() or c == "_" or "\u0300" <= c <= "\u036f" for c in name)):
        raise ModelError(f"{shortened(name)} cannot be a name. Use letters, digits and _, and start with a letter.")


def declare(file: schema.File) -> dict[str, str]:
    """The kind of thing that each shared name stands for. Populations may have states and stages of the same name."""
    declared = [(name, "parameter", f"parameters.{name}") for name in file.parameters]
    declared += [(name, "definition", f"definitions.{name}") for name in file.definitions]
    declared += [(name, "environment variable", f"environment.{name}") for name in file.environment]
    declared += [(name, "series", f"series.{name}") for name in file.series]
    own = {f"outputs.{name}": name for name in file.outputs}
    for title, population in file.population.items():
        key = f"population.{title}"
        declared += [(name, "state", f"{key}.states.{name}") for name in population.states]
        declared += [(name, "stage", f"{key}.stages") for name in population.stages]
        own |= {key: title} | {f"{key}.events.{name}": name for name in population.events}
        if len(set(population.stages)) < len(population.stages):
            raise schema.Located(f"{key}.stages: A stage is listed twice. Give each its own name.")
    kinds: dict[str, str] = {}
    for name, kind, key in declared:
        with schema.at(key):
            check_form(name)
            if name in RESERVED:
                raise ModelError(f"'{name}' already means {RESERVED[name]}. Choose another name.")
            if kinds.setdefault(name, kind) != kind:
                raise ModelError(f"'{name}' is already the name of a {kinds[name]}. Rename one of them.")
    for key, name in own.items():
        with schema.at(key):
            check_form(name)
    columns = [(f"environment.{name}", name, ()) for name in file.environment]
    for key, name, taken in columns + [(f"outputs.{name}", name, file.environment) for name in file.outputs]:
        if name in ("t", "replicate") or name in taken:
            raise schema.Located(f"{key}: The results already have a column '{name}'. Choose another name.")
    return kinds


Key = TypeVar("Key")


def in_order(needs: Mapping[Key, Iterable[Key]], table: str) -> list[Key]:
    """The keys, each after those of them that it needs."""
    graph = {name: [need for need in needed if need in needs] for name, needed in needs.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle: list[Any] = [getattr(name, "name", name) for name in reversed(error.args[1])]
        raise schema.Located(
            f"{table}.{cycle[0]}: It depends on itself: {' -> '.join(cycle)}. Break the cycle; "
            "a quantity that is defined through itself can be an environment variable with a balance."
        ) from None

"""Giving a model's lags another past, in the text of its formulas."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from lifehistory.expr import Expr
from lifehistory.model import Model

_LAG = re.compile(r"(?<![\w.])lag\s*\(")


def with_pasts(model: Model, spec: dict[str, Any], past: Callable[[Expr], str | None]) -> Model:
    """The model that `spec` describes, with the formula `past(x)`, if there is one, last in each lag(x, ...)."""

    def changed(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: changed(item) for key, item in part.items()}
        if not isinstance(part, str) or not (found := _LAG.search(part)):
            return part
        (x, delay, before), rest = _arguments(part[found.end() :])
        lagged = model.with_spec(model.spec | {"outputs": {"_": x}}).life.outputs["_"]
        return f"{part[: found.end()]}{changed(x)},{changed(delay)}, {past(lagged) or before}){changed(rest)}"

    tables = ("definitions", "environment", "population", "outputs")
    return model.with_spec(spec | {key: changed(spec[key]) for key in tables if key in spec})


def _arguments(text: str) -> tuple[list[str], str]:
    """The arguments of a call that has just been opened, and what follows it."""
    arguments, depth = [""], 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if depth < 0:
            return arguments[:3], text[position + 1 :]
        if character == "," and depth == 0:
            arguments.append("")
        else:
            arguments[-1] += character
    raise ValueError("a checked formula has balanced brackets")

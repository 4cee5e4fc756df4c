"""What both analyses do first: read a range, judge whether a model is seasonal, and put failures in users' terms."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from deterministic import periodic
from deterministic.steady.chart import Range
from deterministic.steady.courses import Undefined
from deterministic.steady.skeleton import settles
from lifehistory import expr as ex
from lifehistory.errors import ModelError, RunError, Unsuitable, suggest
from lifehistory.language.resolve import number
from lifehistory.model import Model

Span = str | tuple[str, float, float]


def read_range(model: Model, span: Span, flag: str) -> Range:
    parts: list = []
    if isinstance(span, str):
        name, _, ends = span.partition("=")
        parts = [name.strip(), *(end.strip() for end in ends.split(":"))]
    elif isinstance(span, tuple | list):
        parts = list(span)
    try:
        if len(parts) != 3 or "" in parts:
            raise ModelError("Give a parameter and a range, as in name=0.1:2.")
        if parts[0] not in model.parameters:
            raise ModelError(f"There is no parameter '{parts[0]}'. {suggest(parts[0], model.parameters)}")
        low, high = sorted(number(end.item() if isinstance(end, np.generic) else end) for end in parts[1:])
        if not high - low > 1e-9 * abs(high):
            raise ModelError("The range is empty. Give two different ends, or use --set for one value.")
    except ModelError as error:
        raise ModelError(f"{flag} {span}: {error}") from None
    return Range(ex.parameter(parts[0]), low, high)


def period_of(model: Model) -> tuple[float | None, list[str]]:
    """The period of the forcing, or None if there is none in the long run; and a note if there is some at first."""
    try:
        return periodic.period(model), []
    except Unsuitable:
        if not settles(model):
            raise
    return None, ["The rates change at fixed dates. These results are for the time after the last of them."]


@contextmanager
def analysing(model: Model) -> Iterator[None]:
    origin = f"{model.origin}: " if model.origin else ""
    try:
        with np.errstate(all="ignore"):
            yield
    except Undefined as fault:
        raise RunError(f"{origin}The life history cannot be followed: {fault}.") from None
    except Unsuitable as refusal:
        raise Unsuitable(origin + str(refusal).removeprefix(origin)) from None

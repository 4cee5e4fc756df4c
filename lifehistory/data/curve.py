"""A function given by a table, and the ordering of its points."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lifehistory.data.keys import TableKeys
from lifehistory.data.numbers import Floats
from lifehistory.errors import ModelError


@dataclass(frozen=True)
class Curve:
    """Values `ys` at strictly rising `xs`. With `step` each holds until the next, otherwise lines join them."""

    xs: Floats
    ys: Floats
    step: bool
    period: float | None
    notes: tuple[str, ...]


class CurveKeys(TableKeys):
    between: Literal["linear", "step"] | None = None
    sort: bool = False
    repeated: Literal["refuse", "mean", "first", "last"] = "refuse"


def in_order(
    xs: Floats, ys: Floats, lines: NDArray[np.int64], name: str, keys: CurveKeys, notes: list[str]
) -> tuple[Floats, Floats, NDArray[np.int64]]:
    """The points with strictly rising `xs`. Disorder is often a slip of typing, so it is mended only on request."""
    steps = np.diff(xs)
    if (steps < 0).any():
        row = int((steps < 0).argmax())
        finding = f"Column {name!r} is not in order: it goes back from line {lines[row]} to line {lines[row + 1]}."
        if not keys.sort and (steps > 0).any():
            raise ModelError(f"{finding} Correct it, or write sort = true.")
        notes.append(f"{finding} The rows were sorted.")
        order = np.argsort(xs, kind="stable")
        xs, ys, lines = xs[order], ys[order], lines[order]
    distinct, firsts, counts = np.unique(xs, return_index=True, return_counts=True)
    if len(distinct) < len(xs):
        row = firsts[(counts > 1).argmax()]
        finding = f"Column {name!r} has repeated values, first on lines {lines[row]} and {lines[row + 1]}."
        if keys.repeated == "refuse":
            raise ModelError(f'{finding} Correct it, or choose with repeated = "mean", "first" or "last".')
        notes.append(f"{finding} The {keys.repeated} of each set of values is used.")
        ys = {"mean": np.add.reduceat(ys, firsts) / counts, "first": ys[firsts], "last": ys[firsts + counts - 1]}[
            keys.repeated
        ]
    return distinct, ys, lines[firsts]

"""A rate given as a table over age or size."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lifehistory.data.curve import Curve, CurveKeys, in_order
from lifehistory.data.numbers import Floats, complete_rows, read_measurements, read_numbers
from lifehistory.data.table import read_table
from lifehistory.errors import ModelError

# No finite rate empties an age class. Across the last one survivorship follows a straight line to zero through these
# shares of the way and of those who entered it.
LAST_CLASS_WAY = np.array([1 / 4, 1 / 2, 3 / 4, 7 / 8, 1])
LAST_CLASS_LEFT = np.array([3 / 4, 1 / 2, 1 / 4, 1 / 8, 1e-6])


class LifeTableKeys(CurveKeys):
    at: str
    rate: str | None = None
    survivorship: str | None = None


def _mortality(ages: Floats, alive: Floats, lines: NDArray[np.int64], notes: list[str]) -> tuple[Floats, Floats]:
    """The death rate, constant between rows, that gives this survivorship."""
    if (rises := np.diff(alive) > 0).any():
        raise ModelError(
            f"Survivorship rises on line {lines[rises.argmax() + 1]}. It must be the number or share still alive "
            "at each age, not the chance of surviving that age."
        )
    if len(ages) < 2 or alive[0] <= 0 or alive[-1] < 0:
        raise ModelError("Survivorship needs two rows or more, must start above zero, and cannot be negative.")
    if alive[-1] == 0:
        end = int((alive == 0).argmax())
        notes.append(
            f"Survivorship reaches zero at {ages[end]:g}. Deaths are spread about evenly from {ages[end - 1]:g} "
            "to there, which leaves a millionth of those alive at the start of that class."
        )
        ages = np.append(ages[:end], ages[end - 1] + (ages[end] - ages[end - 1]) * LAST_CLASS_WAY)
        alive = np.append(alive[:end], alive[end - 1] * LAST_CLASS_LEFT)
    rates = np.log(alive[:-1] / alive[1:]) / np.diff(ages)
    return ages, np.append(rates, rates[-1])


def read_life_table(spec: Mapping[str, Any], content: bytes) -> Curve:
    """The rate. Outside the table it keeps the value at the nearer end."""
    keys = LifeTableKeys.checked(spec)
    column = keys.rate or keys.survivorship
    if not column or (keys.rate and keys.survivorship):
        raise ModelError("Name one column, either as `rate` or as `survivorship`.")
    if keys.survivorship and keys.between == "linear":
        raise ModelError("Survivorship gives a rate that is constant between rows. Leave out `between`.")
    table = read_table(content, keys, [keys.at, column])
    xs, ys = read_numbers(table, keys.at), read_measurements(table, column)
    rows = complete_rows(table, {keys.at: xs, column: ys}, "the rows on either side bridge them")
    xs, ys, lines = in_order(xs[rows], ys[rows], np.array(table.lines)[rows], keys.at, keys, table.notes)
    if keys.survivorship:
        xs, ys = _mortality(xs, ys, lines, table.notes)
    if xs[0] > 0 and ys[0] != 0:
        table.notes.append(f"Below {keys.at} = {xs[0]:g}, where the table starts, the rate is {ys[0]:.4g} too.")
    if ys[-1] != 0:
        table.notes.append(f"Beyond {keys.at} = {xs[-1]:g}, where the table ends, the rate stays at {ys[-1]:.4g}.")
    return Curve(xs, ys, bool(keys.survivorship) or keys.between == "step", None, tuple(table.notes))

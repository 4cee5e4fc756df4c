"""Measured forcing: a value through time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from lifehistory.data.curve import Curve, in_order
from lifehistory.data.numbers import Floats, read_measurements, report_gaps
from lifehistory.data.table import Table, list_lines, read_table
from lifehistory.data.times import TimeKeys, Times, read_months, read_times
from lifehistory.errors import ModelError

MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
MONTH_HEADERS = (
    [month[:3] for month in MONTHS],
    ["Sept" if month == "September" else month[:3] for month in MONTHS],
    list(MONTHS),
    [str(number) for number in range(1, 13)],
    [f"{number:02}" for number in range(1, 13)],
)
LONG_INTERVAL = 1.5  # times the usual one: a row is missing
ROUNDING = 1e-9


class SeriesKeys(TimeKeys):
    value: str | list[str] | None = None
    repeat: float | None = Field(None, gt=0)


def _read_columns(content: bytes, keys: SeriesKeys, time_unit: str | None) -> tuple[Table, Times, Floats]:
    if not keys.time_columns:
        raise ModelError("`time` names no column.")
    if isinstance(keys.value, str):
        table = read_table(content, keys, [*keys.time_columns, keys.value])
        return table, read_times(table, keys, time_unit), read_measurements(table, keys.value)
    if len(keys.time_columns) > 1 or (keys.value is not None and len(set(keys.value)) != len(MONTHS)):
        raise ModelError(
            "`value` names one column or, with `time` naming a column of years, those of the twelve months."
        )
    try:
        table = read_table(
            content, keys, *(keys.time_columns + months for months in ([keys.value] if keys.value else MONTH_HEADERS))
        )
    except ModelError as error:
        raise ModelError(f"{error} Unless `value` names one column, the file needs a column for each month.") from None
    values = np.column_stack([read_measurements(table, month) for month in list(table.columns)[1:]])
    return table, read_months(table, keys, time_unit), values.ravel()


def _present(table: Table, times: Floats, values: Floats, lines: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which points have a time and a value. Those missing at either end shorten the series and need no filling."""
    present = ~np.isnan(times + values)
    if not present.any():
        raise ModelError("No row has both a time and a value.")
    outside = (times < times[present].min()) | (times > times[present].max())
    if outside.any():
        table.notes.append(
            f"The series stops short of the missing values on {list_lines(np.unique(lines[outside]).tolist())}."
        )
    if (gaps := ~present & ~outside).any():
        finding = f"A time or a value is missing on {list_lines(np.unique(lines[gaps]).tolist())}"
        report_gaps(table, finding, "the values on either side bridge them")
    return present


def _note_long_intervals(xs: Floats, lines: NDArray[np.int64], notes: list[str]) -> None:
    intervals = np.diff(xs)
    usual = np.quantile(intervals, 0.5, method="lower")
    if count := int((intervals > LONG_INTERVAL * usual).sum()):
        row = int(intervals.argmax())
        notes.append(
            f"Rows are usually {usual:.4g} apart, but {count} of the intervals are gaps of up to {intervals[row]:.4g} "
            f"(from t = {xs[row]:.6g}, lines {lines[row]} to {lines[row + 1]}). The values on either side bridge them."
        )


def _closed(xs: Floats, ys: Floats, period: float, notes: list[str]) -> tuple[Floats, Floats]:
    """One whole period, from the first point to its return."""
    end = xs[0] + period
    rest = end - xs[-1]
    if rest < -ROUNDING * period:
        raise ModelError(
            f"The data span {xs[-1] - xs[0]:.6g}, which is more than repeat = {period:g}. Lengthen the period, "
            "which is in the model's time unit, or end the table after one period with `last_line`."
        )
    if rest <= ROUNDING * period:
        if ys[-1] != ys[0]:
            notes.append(f"The series ends at {ys[-1]:g} and jumps back to {ys[0]:g} as it repeats.")
        return np.append(xs[:-1], end), ys
    if rest > LONG_INTERVAL * np.diff(xs).max():
        notes.append(f"The data leave a gap of {rest:.4g} in each period. The last and first values bridge it.")
    return np.append(xs, end), np.append(ys, ys[0])


def read_series(spec: Mapping[str, Any], content: bytes, time_unit: str | None) -> Curve:
    keys = SeriesKeys.checked(spec)
    table, times, values = _read_columns(content, keys, time_unit)
    lines = np.repeat(table.lines, len(values) // len(table.lines))
    present = _present(table, times.values, values, lines)
    xs, ys, lines = in_order(
        times.values[present], values[present], lines[present], keys.time_columns[0], keys, table.notes
    )
    if len(xs) < 2:
        raise ModelError("A series needs values at two times or more.")
    _note_long_intervals(xs, lines, table.notes)
    step = keys.between == "step"
    if keys.repeat:
        xs, ys = _closed(xs, ys, keys.repeat, table.notes)
    elif step and times.month:  # the last month's value holds to the end of that month
        xs, ys = np.append(xs, xs[-1] + times.month), np.append(ys, ys[-1])
    return Curve(xs, ys, step, keys.repeat, tuple(table.notes))

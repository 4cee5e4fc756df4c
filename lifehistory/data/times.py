"""The time of each row of a series, in the model's unit and from its origin."""

import calendar
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np

from lifehistory.data.curve import CurveKeys
from lifehistory.data.dates import Moment, Order, parse_dates
from lifehistory.data.numbers import Floats, is_number, missing_cells, read_numbers
from lifehistory.data.table import Table, as_text, plain
from lifehistory.errors import ModelError

Unit = Literal["second", "minute", "hour", "day", "week", "month", "year"]
DAY = 86400.0
YEAR = 365.25 * DAY
SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": DAY, "week": 7 * DAY, "month": YEAR / 12, "year": YEAR}
UNIT_IN_HEADER = re.compile(rf"(?:.*[ _(\[])?({'|'.join(SECONDS)})s?[)\]]?")
EXCEL_DAYS = 20_000, 70_000  # the serial numbers of 1954 to 2091
COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(\d{4}|\d{6})?")


class TimeKeys(CurveKeys):
    time: str | list[str]
    origin: float | str | datetime | date | None = None
    date_order: Order | None = None
    unit: Unit | None = None

    @property
    def time_columns(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else self.time


class Times(NamedTuple):
    values: Floats  # NaN where missing
    month: float | None = None  # the length of a month, if each row stands for one


def _month_number(when: datetime) -> float:
    start = when.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return 12 * when.year + when.month + (when - start) / timedelta(days=calendar.monthrange(when.year, when.month)[1])


def _origin(keys: TimeKeys, order: Order | None, first: datetime) -> datetime:
    if keys.origin is None:
        return first
    text = as_text(keys.origin) if isinstance(keys.origin, float | str) else keys.origin.isoformat()
    text = f"{text}-01" if re.fullmatch(r"\d{4}", text) else text
    origin = parse_dates([text], ["`origin`"], order)[0][0].when
    if origin.tzinfo and not first.tzinfo:
        raise ModelError("`origin` has a time zone and the file's times have none. Leave it out.")
    return origin if origin.tzinfo else origin.replace(tzinfo=first.tzinfo)


def _elapsed(moments: Sequence[Moment], keys: TimeKeys, order: Order | None, time_unit: str | None) -> Times:
    if time_unit not in SECONDS:
        raise ModelError(f"The times are dates, so the model needs a `time_unit`: one of {', '.join(SECONDS)}.")
    origin = _origin(keys, order, min(moment.when for moment in moments))
    month = SECONDS["month"] / SECONDS[time_unit] if all(moment.whole_month for moment in moments) else None
    if month and time_unit in ("month", "year"):
        return Times(np.array([_month_number(when) - _month_number(origin) for when, _ in moments]) * month, month)
    return Times(np.array([(when - origin).total_seconds() for when, _ in moments]) / SECONDS[time_unit], month)


def _counted(table: Table, keys: TimeKeys, time_unit: str | None) -> Times:
    """Times that are plain numbers."""
    name = keys.time_columns[0]
    values = read_numbers(table, name)
    first = float(np.nanmin(values))
    if keys.unit is None and time_unit is not None:
        named = UNIT_IN_HEADER.fullmatch(plain(name).replace("_", " ").replace("day of year", "day"))
        if named and named[1] != time_unit:
            raise ModelError(
                f"Column {name!r} seems to count {named[1]}s, and the model counts {time_unit}s. "
                f'Write unit = "{named[1]}" to convert it, or unit = "{time_unit}" to take it as it is.'
            )
        if "dat" in plain(name) and time_unit != "day" and EXCEL_DAYS[0] < first < EXCEL_DAYS[1]:
            raise table.error(
                name, int(np.nanargmin(values)), 'looks like a date as Excel counts them. Write unit = "day".'
            )
    if keys.unit and time_unit not in SECONDS:
        raise ModelError("`unit` converts to the model's `time_unit`, and the model has none.")
    if not isinstance(keys.origin, float | None):
        raise ModelError(f"Column {name!r} holds numbers and not dates, so `origin` must be a number too.")
    if keys.origin is None and first != 0:
        table.notes.append(f"t = 0 is where column {name!r} is {first:.15g}. Write origin = 0 to use it as it stands.")
    scale = SECONDS[keys.unit] / SECONDS[time_unit] if keys.unit and time_unit else 1.0
    return Times((values - (first if keys.origin is None else keys.origin)) * scale)


def _joined(parts: Sequence[str]) -> str:
    """One date from a date and a time of day, or from a year, a month, a day, an hour and so on."""
    if len(parts) == 1 and COMPACT_DATE.fullmatch(parts[0]):
        return f"{parts[0][:8]}T{parts[0][8:]}".rstrip("T")
    if len(parts) == 1 or not all(part.isdecimal() for part in parts[:3]):
        return " ".join([parts[0].removesuffix("T00:00:00"), *parts[1:]])
    clock = ":".join(part.zfill(2) for part in parts[3:])
    return f"{'-'.join(parts[:3])} {clock}{':00' * clock.isdecimal()}".strip()


def read_times(table: Table, keys: TimeKeys, time_unit: str | None) -> Times:
    names = keys.time_columns
    absent = set().union(*(missing_cells(table, name) for name in names))
    parts = {
        row: cells for row, cells in enumerate(zip(*map(table.cells, names), strict=True)) if absent.isdisjoint(cells)
    }
    if not parts:
        raise ModelError(f"No row has a time in {names}.")
    texts = [_joined([as_text(cell) for cell in cells]) for cells in parts.values()]
    first = next(iter(parts.values()))[0]
    compact = not keys.unit and all(COMPACT_DATE.fullmatch(as_text(cells[0])) for cells in parts.values())
    if len(names) == 1 and is_number(first) and not compact:
        return _counted(table, keys, time_unit)
    moments, order = parse_dates(texts, [f"Line {table.lines[row]}" for row in parts], keys.date_order)
    times = _elapsed(moments, keys, order, time_unit)
    values = np.full(len(table.rows), np.nan)
    values[list(parts)] = times.values
    return Times(values, times.month)


def read_months(table: Table, keys: TimeKeys, time_unit: str | None) -> Times:
    """The first instant of the twelve months of each row, whose time is a year."""
    name = keys.time_columns[0]
    years = read_numbers(table, name)
    for row, year in enumerate(years):
        if not (1 <= year <= date.max.year and year.is_integer()):
            raise table.error(name, row, "is not a year.")
    moments = [Moment(datetime(int(year), month, 1), True) for year in years for month in range(1, 13)]
    return _elapsed(moments, keys, keys.date_order, time_unit)

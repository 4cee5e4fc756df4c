"""Columns of dates and date-times."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from typing import Literal, NamedTuple

from lifehistory.errors import ModelError

Order = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
ALL_NUMBERS = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,_]+(\d.*))?")
YEAR_AND_MONTH = re.compile(r"(?P<y>\d{4})[-/M](?P<m>\d{1,2})|(?P<m2>\d{1,2})[-/](?P<y2>\d{4})")
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?")
# dateutil fills what a date leaves out from a default. Two defaults show what that was. Both years are common years.
DEFAULTS = datetime(2001, 1, 1), datetime(2002, 3, 2)


class Moment(NamedTuple):
    when: datetime
    whole_month: bool = False


def _zone(name: str | None, offset: int | None) -> timezone | None:
    if name in ("UTC", "GMT", "Z") and not offset:
        return UTC
    if name:  # abbreviations are not unique, and programs differ on the sign of GMT+1
        raise ValueError(name)
    return None if offset is None else timezone(timedelta(seconds=offset))


def _in_words(text: str, order: Order) -> Moment:
    from dateutil import parser

    if not re.search("[A-Za-z]{3}", text) and not re.match(r"\d{4}-\d\d-\d\d ", text):
        raise ValueError(text)
    first, second = (parser.parse(text, default=d, yearfirst=order == "ymd", tzinfos=_zone) for d in DEFAULTS)
    if first.month != second.month or (first.year != second.year and not text.isalpha()):
        raise ValueError(text)
    return Moment(first, first.day != second.day)


def parse_date(text: str, order: Order) -> Moment:
    """Raises ValueError if the text is no date, or none in this order. A leading full year settles the order."""
    if match := YEAR_AND_MONTH.fullmatch(text):
        return Moment(datetime(int(match["y"] or match["y2"]), int(match["m"] or match["m2"]), 1), True)
    if match := ALL_NUMBERS.fullmatch(text):
        part = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
        year = datetime.strptime(part["y"], "%y").year if len(part["y"]) == 2 else int(part["y"])
        if len(part["y"]) not in (2, 4) or len(part["d"]) > 2:
            raise ValueError(text)
        day = datetime(year, int(part["m"]), int(part["d"]))
        if not match[5]:
            return Moment(day)
        if ":" not in match[5] and "m" not in match[5].lower():
            raise ValueError(text)
        text = f"{day.date()} {match[5].zfill(5) if len(match[5]) == 4 and CLOCK.fullmatch(match[5]) else match[5]}"
    with suppress(ValueError):
        return Moment(datetime.fromisoformat(text))
    try:
        return _in_words(text, order)
    except ArithmeticError as error:
        raise ValueError(text) from error


def parse_dates(texts: Sequence[str], places: Sequence[str], order: Order | None) -> tuple[list[Moment], Order | None]:
    """The dates under the one order that suits them all, and that order if it matters. `places` are for messages."""
    # Only a date in figures that does not begin with its full year depends on the order.
    in_doubt = any((match := ALL_NUMBERS.fullmatch(text)) and len(match[1]) < 4 for text in texts)
    readings: dict[Order, list[Moment]] = {}
    for candidate in [order] if order else ORDERS if in_doubt else ORDERS[:1]:
        readings[candidate] = []
        with suppress(ValueError):
            readings[candidate].extend(parse_date(text, candidate) for text in texts)
    fitting = [candidate for candidate, moments in readings.items() if len(moments) == len(texts)]
    if not fitting:
        row = max(map(len, readings.values()))
        raise ModelError(
            f"{places[row]}: {texts[row]!r:.60} is not a date{' in the order of the others' * in_doubt}. "
            "Dates such as 2020-01-31, 2020-01-31 14:30 and 2020-01-31T14:30+01:00 are always read. "
            + "If the data end above this line, say so with `last_line`."
            * (row > 0)
        )
    for row, text in enumerate(texts if len(fitting) > 1 else ()):
        if len({readings[candidate][row] for candidate in fitting}) > 1:
            options = [f'{readings[c][row].when:%d %B %Y} (date_order = "{c}")' for c in fitting]
            raise ModelError(f"{places[row]}: {text!r} could be {' or '.join(options)}. Say which with `date_order`.")
    moments = readings[fitting[0]]
    for row, moment in enumerate(moments):
        if (moment.when.tzinfo is None) != (moments[0].when.tzinfo is None):
            raise ModelError(f"{places[row]}: of {texts[row]!r} and {texts[0]!r}, only one has a time zone.")
    return moments, fitting[0] if order or (in_doubt and len(fitting) == 1) else None

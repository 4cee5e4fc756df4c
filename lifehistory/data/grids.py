"""The ways in which a file might be cut into rows and cells. The table reader picks the one that fits."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from lifehistory.data.keys import TableKeys
from lifehistory.data.text import CODE_PAGES, MEGABYTE, check_size, decode, evident_encoding
from lifehistory.errors import ModelError, suggest

Cell = str | float  # only a workbook knows that a cell is a number
Row = tuple[int, list[Cell]]  # its line number, and its cells without trailing blanks

SPACES, WIDE_SPACES, NO_SEPARATOR = " ", "  ", ""
SEPARATORS = ("\t", ";", ",", "|", WIDE_SPACES, NO_SEPARATOR)
WORD = re.compile(r'"([^"]*)"|(\S+)')
WORD_AND_CLOCK = re.compile(r'"([^"]*)"|(\S+(?: \d{1,2}:\d\d\S*(?: [AaPp][Mm]\b)?)?)')
WORKBOOK_EXPANSION = 10  # how many times the size limit a workbook may unpack to
OTHER_FORMATS = {b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook", b"\x1f\x8b": "compressed", b"%PDF": "a PDF"}


class Grid(NamedTuple):
    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    sheet: str | None = None
    code_page: str | None = None  # set if it is a guess


def _words(text: str, pattern: re.Pattern[str]) -> Iterator[Row]:
    for number, line in enumerate(io.StringIO(text), 1):
        yield from _trimmed(number, [quoted or bare for quoted, bare in pattern.findall(line)])


def _cut(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator in (WIDE_SPACES, NO_SEPARATOR):
        for number, line in enumerate(io.StringIO(text), 1):
            parts = re.split(r"\s{2,}", line.strip()) if separator else [line]
            yield number, [part.strip().strip('"') for part in parts]
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # An unclosed quote would swallow the rows after it without a trace.
            if reader.line_num > number and any(_holds_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error("a quote is not closed")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"Line {number} cannot be read: {error}. Check its quotes.") from error


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= max(width - 1, 1) and re.search(r"\d", line) for line in cell.split("\n")[1:])


def _trimmed(number: int, cells: list[Cell]) -> Iterator[Row]:
    while cells and cells[-1] == "":
        cells.pop()
    if cells:
        yield number, cells


def _text_rows(text: str, separator: str) -> Iterator[Row]:
    for number, cells in _cut(text, separator):
        yield from _trimmed(number, [cell.strip() for cell in cells])


def _text_grids(text: str, code_page: str | None = None) -> list[Grid]:
    text = re.sub("[\u200b\u200e\u200f\u2060]", "", text)
    grids = [Grid(partial(_text_rows, text, s), s, code_page=code_page) for s in SEPARATORS if s in text]
    # A time of day is either a column of its own or part of the date before it.
    return grids + [Grid(partial(_words, text, word), SPACES, code_page=code_page) for word in (WORD, WORD_AND_CLOCK)]


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _workbook_grids(content: bytes, keys: TableKeys) -> list[Grid]:
    import openpyxl

    sheets: dict[str, list[Row]] = {}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > WORKBOOK_EXPANSION * keys.max_megabytes * MEGABYTE:
            raise ModelError(
                f"The workbook unpacks to {unpacked / MEGABYTE:.4g} MB. Raise `max_megabytes`, or use CSV."
            )
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            for sheet in book.worksheets:
                if keys.sheet is None or keys.sheet.strip().casefold() == sheet.title.strip().casefold():
                    sheet.reset_dimensions()  # some programs record them wrongly, which would cut the table short
                    sheets[sheet.title] = [
                        row
                        for number, values in enumerate(sheet.iter_rows(values_only=True), 1)
                        for row in _trimmed(number, [_workbook_cell(value) for value in values])
                    ]
    except ModelError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise ModelError(f"The file is not a readable xlsx workbook ({error}). Save it as xlsx or CSV.") from error
    if not sheets:
        raise ModelError(f"The workbook has no sheet {keys.sheet!r}. {suggest(keys.sheet or '', names)}")
    return [Grid(rows.__iter__, sheet=name) for name, rows in sheets.items()]


def readings(content: bytes, keys: TableKeys) -> Iterator[list[Grid]]:
    """The grids of each reading of the bytes, likeliest first. There are several only for an unnamed code page."""
    check_size(len(content), keys.max_megabytes)
    for start, kind in OTHER_FORMATS.items():
        if content.startswith(start):
            raise ModelError(f"The file is {kind}. Save the table as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        yield _workbook_grids(content, keys)
    elif keys.encoding or evident_encoding(content):
        yield _text_grids(decode(content, keys.encoding))
    else:
        # Digits are the same in every code page, so any page that spells the wanted headers reads the data right.
        for page in CODE_PAGES:
            with suppress(ModelError):
                yield _text_grids(decode(content, page), page)

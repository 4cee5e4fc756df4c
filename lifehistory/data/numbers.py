"""Columns of numbers: decimal commas, grouped thousands and missing values."""

import math
import re
import unicodedata
from collections.abc import Mapping
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from lifehistory.data.grids import Cell
from lifehistory.data.table import MISSING, Table, list_lines, plain
from lifehistory.errors import ModelError

Floats = NDArray[np.float64]

OTHER_MARK = {".": ",", ",": "."}
FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
        "|[-+]?inf(?:inity)?",
        re.ASCII,
    )
    for mark, other in OTHER_MARK.items()
}
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'"})
NINES = re.compile(r"-99+(\.9+)?|999+(\.9+)?")  # what loggers and archives write for no reading
EVIDENCE_ROWS = 2000


def parse(cell: Cell, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        # Superscripts must not fold into digits: 10³ is not 103.
        cell = "".join(unicodedata.normalize("NFKC", c) if c.isspace() or c > "\uff00" else c for c in cell)
    text = cell.translate(TYPOGRAPHY).lower().removeprefix("'")
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip()
    if not FORMS[mark].fullmatch(text):
        return None
    return float(text.replace(OTHER_MARK[mark], "").replace(" ", "").replace("'", "").replace(mark, ".")) / scale


def is_number(cell: Cell) -> bool:
    return any(parse(cell, mark) is not None for mark in FORMS)


def missing_cells(table: Table, name: str) -> set[Cell]:
    words = MISSING | {plain(mark) for mark in table.keys.missing or ()}
    return {cell for cell in set(table.cells(name)) if plain(cell) in words and not str(cell).startswith("##")}


def _mark_elsewhere(table: Table) -> set[str]:
    """The decimal marks of those cells, in any column, that can be read in only one way."""
    cells = {cell for row in islice(table.rows, EVIDENCE_ROWS) for cell in row}
    return {
        mark
        for cell in cells
        for mark in FORMS
        if parse(cell, mark) is not None and parse(cell, OTHER_MARK[mark]) is None
    }


def _settle_mark(table: Table, name: str, row: int) -> str:
    """The decimal mark of a column that reads both ways, as 1,234 does."""
    cell = str(table.cells(name)[row])
    seen = "," if "," in cell else "."
    evidence = _mark_elsewhere(table)
    # Spreadsheets separate by semicolons where the comma is the decimal mark.
    usual = "," if table.separator == ";" else "."
    if evidence == {seen} or (seen == usual and (not evidence or table.separator == ",")):
        if not evidence and seen == ",":
            table.notes.append(
                f'Read {cell} in column {name!r} with a decimal comma. If it is not one, write decimal = ".".'
            )
        return seen
    raise table.error(
        name,
        row,
        f"could be {parse(cell, seen):g} or {parse(cell, OTHER_MARK[seen]):g}. "
        'Say which sign is the decimal mark, with decimal = "," or decimal = ".".',
    )


def _values(table: Table, name: str, cells: list[Cell], present: set[Cell]) -> Mapping[Cell, float | None]:
    """The value of each distinct cell, under the one decimal mark that suits the whole column."""
    marks = [table.keys.decimal] if table.keys.decimal else list(FORMS)
    readings = {mark: {cell: parse(cell, mark) for cell in present} for mark in marks}
    fitting = [mark for mark in marks if None not in readings[mark].values()]
    rows = [row for row, cell in enumerate(cells) if cell in present]
    if not fitting:
        for row in rows:
            if all(reading[cells[row]] is None for reading in readings.values()):
                raise table.error(
                    name,
                    row,
                    "is not a number. Correct it, list it in `missing` if it stands for no value, "
                    "or end the table above it with `last_line`.",
                )
        first, second = sorted(next(row for row in rows if readings[mark][cells[row]] is None) for mark in marks)
        raise table.error(
            name, second, f"and {cells[first]!r} on line {table.lines[first]} have different decimal marks."
        )
    mark = fitting[0]
    if len(fitting) == 2 and readings["."] != readings[","]:
        mark = _settle_mark(table, name, next(r for r in rows if readings["."][cells[r]] != readings[","][cells[r]]))
    elif not table.keys.decimal and (
        grouped := [r for r in rows if OTHER_MARK[mark] in str(cells[r]) and isinstance(cells[r], str)]
    ):
        cell = cells[grouped[0]]
        table.notes.append(f"Read {cell} in column {name!r} as {readings[mark][cell]:.15g}, and others likewise.")
    return readings[mark]


def read_numbers(table: Table, name: str, infinite: bool = False) -> Floats:
    """The column's values, with NaN for those that are missing."""
    cells = table.cells(name)
    known = _values(table, name, cells, set(cells) - missing_cells(table, name))
    values = np.array([known.get(cell, math.nan) for cell in cells], dtype=float)
    values[np.isin(values, [mark for mark in table.keys.missing or () if not isinstance(mark, str)])] = math.nan
    if not infinite and np.isinf(values).any():
        raise table.error(name, int(np.isinf(values).argmax()), "is not finite.")
    return values


def read_measurements(table: Table, name: str) -> Floats:
    """As `read_numbers`, but refuses an outlying row of nines, such as -9999, unless `missing` says what it is."""
    values = read_numbers(table, name)
    sizes = np.unique(np.abs(values[~np.isnan(values)]))
    if table.keys.missing is None and len(sizes) > 1:
        row = int(np.nanargmax(np.abs(values)))
        code = f"{values[row]:.15g}"
        if NINES.fullmatch(code) and sizes[-1] > (2 if values[row] < 0 else 10) * sizes[-2]:
            raise table.error(
                name,
                row,
                f"looks like a code for no value. Write missing = [{code}] if so, or missing = [] if it is real.",
            )
    return values


def complete_rows(table: Table, columns: Mapping[str, Floats], consequence: str) -> NDArray[np.bool_]:
    """Which rows have every value. The others are left out only if the model says so."""
    complete = np.ones(len(table.lines), dtype=bool)
    for name, values in columns.items():
        lines = [table.lines[row] for row in np.flatnonzero(np.isnan(values))]
        if lines:
            report_gaps(table, f"Column {name!r} has no value on {list_lines(lines)}", consequence)
        complete &= ~np.isnan(values)
    if not complete.any():
        raise ModelError(f"No row has a value in each of the columns {list(columns)}.")
    return complete


def report_gaps(table: Table, finding: str, consequence: str) -> None:
    if table.keys.gaps != "skip":
        raise ModelError(f'{finding}. Fill the gaps, or write gaps = "skip" to leave them out, so that {consequence}.')
    table.notes.append(f"{finding}. The gaps are left out, so {consequence}.")

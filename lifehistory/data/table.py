"""Finding the header and the data among titles, comments and blank rows."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import NamedTuple

from lifehistory.data.grids import NO_SEPARATOR, SPACES, WIDE_SPACES, Cell, Grid, Row, readings
from lifehistory.data.keys import TableKeys
from lifehistory.errors import ModelError, suggest

HEADER_SEARCH = 500  # rows
LOOK_AHEAD = 20  # rows under a possible header by which it is judged
GOOD_FIT = 0.5  # the first header to reach it is taken
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "nd", "-", "--", "–", "—", ".", "?"}
)
RULE = re.compile("[-=_:+| ]{3,}")
NUMERIC_START = re.compile(r"[-+−–'<>~(=\"]*[.,]?\d|[-+]?inf(inity)?$", re.IGNORECASE)


@dataclass
class Table:
    """The data rows of a file. Columns are reached by the names that were asked for."""

    keys: TableKeys
    separator: str | None
    columns: dict[str, int]
    lines: list[int] = field(default_factory=list)
    rows: list[list[Cell]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def cells(self, name: str) -> list[Cell]:
        index = self.columns[name]
        return [row[index] if index < len(row) else "" for row in self.rows]

    def error(self, name: str, row: int, complaint: str) -> ModelError:
        return ModelError(f"Line {self.lines[row]}, column {name!r}: {self.cells(name)[row]!r:.60} {complaint}")


class _Header(NamedTuple):
    grid: Grid
    line: int
    cells: list[Cell]
    names: Sequence[str]
    fit: float


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def plain(cell: Cell) -> str:
    """A header without its accidents of typing: letter case, spacing, a comment sign."""
    return " ".join(unicodedata.normalize("NFKC", as_text(cell)).casefold().lstrip("#").split())


def list_lines(lines: Sequence[int]) -> str:
    shown = ", ".join(map(str, lines[:5])) + (f" and {len(lines) - 5} more" if len(lines) > 5 else "")
    return f"line{'s' * (len(lines) > 1)} {shown}"


def _is_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(NUMERIC_START.match(cell))


def _is_comment(cells: list[Cell]) -> bool:
    """Excel's #N/A and #DIV/0! are cells, not comments."""
    first = cells[0]
    return isinstance(first, str) and first.startswith("#") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|#+)", first)


def _headers(grid: Grid, choices: Sequence[Sequence[str]]) -> Iterator[_Header]:
    top: list[Row] = []
    with suppress(ModelError):  # reported later, if this grid is the one
        top.extend(islice(grid.rows(), HEADER_SEARCH))
    marked = grid.separator in (SPACES, WIDE_SPACES)
    rows = [cells[1:] if marked and cells[0] == "#" else cells for _, cells in top]
    found = [[plain(cell) for cell in cells] for cells in rows]
    for names in choices:
        wanted = [plain(name) for name in names]
        places = [place for place, cells in enumerate(found) if set(wanted) <= set(cells)]
        # Each is judged only by the rows before the next, so that the first of two stacked tables is not passed over.
        for place, following in pairwise([*places, len(top)]):
            below = [cells for _, cells in top[place + 1 : following] if not _is_comment(cells)][:LOOK_AHEAD]
            fit = _fit(grid, [found[place].index(name) for name in wanted], len(rows[place]), below)
            yield _Header(grid, top[place][0], rows[place], names, fit)


def _fit(grid: Grid, indices: list[int], width: int, below: list[list[Cell]]) -> float:
    """The share of the next rows that look like data for these columns. It tells a header from a title."""
    if width == 1 and grid.separator not in (None, NO_SEPARATOR):
        return -1.0  # the commas in a lone column are decimal commas
    aligned = grid.separator in (SPACES, WIDE_SPACES)
    fitting = [
        (len(row) == width if aligned else len(row) <= width)
        and any(i < len(row) and _is_numeric(row[i]) for i in indices)
        for row in below
    ]
    return sum(fitting) / max(len(fitting), 1)


def _not_found(grids: list[Grid], names: Sequence[str]) -> ModelError:
    """Points at the row that is most like the header."""
    best: tuple[tuple[int, bool, int], Grid, Row] | None = None
    for grid in grids:
        with suppress(ModelError):
            top = list(islice(grid.rows(), HEADER_SEARCH))
            for (line, cells), (_, below) in zip(top, top[1:] + top[-1:], strict=True):
                shared = len({plain(name) for name in names} & {plain(cell) for cell in cells})
                heads_numbers = not any(map(_is_numeric, cells)) and any(map(_is_numeric, below))
                rank = (shared, heads_numbers, len(cells) * (len(cells) == len(below)))
                if best is None or rank > best[0]:
                    best = rank, grid, (line, cells)
    if best is None:
        return ModelError("The file holds no table: it is empty, or not text.")
    _, grid, (line, cells) = best
    headers = [as_text(cell)[:40] for cell in cells if cell != ""][:40]
    absent = next(name for name in names if plain(name) not in map(plain, cells))
    where = f"Line {line}" + (f" of sheet {grid.sheet!r}" if grid.sheet else "")
    remedy = " The file is not Unicode, so you may need `encoding`." if grid.code_page else ""
    return ModelError(f"No column is headed {absent!r}. {where} reads {headers}. {suggest(absent, headers)}{remedy}")


def _find_header(content: bytes, keys: TableKeys, choices: Sequence[Sequence[str]]) -> _Header:
    likeliest: list[Grid] = []
    for grids in readings(content, keys):
        likeliest = likeliest or grids
        headers = [header for grid in grids for header in _headers(grid, choices)]
        sheets = list(dict.fromkeys(header.grid.sheet for header in headers))
        if len(sheets) > 1:
            raise ModelError(f"The sheets {sheets} all have these columns. Choose one with `sheet`.")
        if headers:
            return max(headers, key=lambda header: min(header.fit, GOOD_FIT))
    raise _not_found(likeliest, choices[0])


def _column(header: _Header, name: str) -> int:
    alike = [i for i, cell in enumerate(header.cells) if plain(cell) == plain(name)]
    exact = [i for i in alike if header.cells[i] == name] or alike
    if len(exact) > 1:
        raise ModelError(f"Line {header.line} has {len(exact)} columns headed {name!r}. Rename all but one.")
    return exact[0]


def _data_rows(header: _Header, table: Table) -> list[Row]:
    """The rows under the header, without comments, repeats of the header, a row of units and footnotes."""
    last, width = table.keys.last_line, len(header.cells)
    rows = [row for row in header.grid.rows() if header.line < row[0] and (last is None or row[0] <= last)]
    declared = {plain(mark) for mark in table.keys.missing or ()}

    def is_prose(cells: list[Cell]) -> bool:
        words = {plain(cell) for cell in cells} - MISSING - declared
        return bool(words) and not any(map(_is_numeric, cells))

    def is_heading(cells: list[Cell]) -> bool:
        return cells == header.cells or _is_comment(cells) or all(RULE.fullmatch(str(c)) for c in cells)

    kept = [row for row in rows if not is_heading(row[1])]
    start, stop = 0, len(kept)
    # A row of units may be all dashes.
    while start < stop and (is_prose(kept[start][1]) or (width > 1 and set(kept[start][1]) <= {"", "-"})):
        start += 1
    while start < stop and is_prose(kept[stop - 1][1]):
        stop -= 1
    if start == stop:
        raise ModelError(f"There are no rows of numbers under the header on line {header.line}.")
    if left_out := sorted({line for line, _ in rows} - {line for line, _ in kept[start:stop]}):
        table.notes.append(f"Took {list_lines(left_out)} for text and not for data.")
    return kept[start:stop]


def read_table(content: bytes, keys: TableKeys, *choices: Sequence[str]) -> Table:
    """The table under the header that has all the names in one of `choices`."""
    header = _find_header(content, keys, choices)
    separator, width = header.grid.separator, len(header.cells)
    table = Table(keys, separator, {name: _column(header, name) for name in header.names})
    rows = _data_rows(header, table)
    # R writes row numbers, with no header above them.
    if all(len(cells) == width + 1 and cells[0] == str(i) for i, (_, cells) in enumerate(rows, 1)) and separator != ",":
        rows = [(line, cells[1:]) for line, cells in rows]
    for line, cells in rows:
        if separator in (SPACES, WIDE_SPACES) and len(cells) != width:
            raise ModelError(
                f"Line {line} has {len(cells)} values under {width} headers, and spaces do not show which is which. "
                "Write NA for a missing value and quote text that has spaces, or end the table with `last_line`."
            )
        if separator is not None and len(cells) > width:
            hint = (
                "Decimal commas need quotes, or semicolons between cells." if separator == "," else "Head every column."
            )
            raise ModelError(f"Line {line} has {len(cells)} values under {width} headers. {hint}")
        table.lines.append(line)
        table.rows.append(cells)
    return table

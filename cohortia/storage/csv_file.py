"""A result as CSV: the record in lines that start with #, then the table. Distributions are not kept."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cohortia.storage import record
from lifehistory.data.text import decode
from lifehistory.trajectory import Trajectory

if TYPE_CHECKING:
    from cohortia.results import Result

_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_PIECE = 30_000  # a spreadsheet's cell, and the csv module's field, hold little more


def table_lines(result: Result, extra: bool = False) -> Iterator[str]:
    # Names are identifiers and the rest are numbers, so nothing needs quotes.
    own = list(result.trajectories[0].extra) if extra else []
    yield ",".join(["t", *["replicate"] * result.stochastic, *result.columns, *own]) + "\n"
    for number, one in zip(result.replicates, result.trajectories, strict=True):
        label = [str(number)] * result.stochastic
        for t, *row in np.column_stack([one.times, one.values, *(one.extra[name] for name in own)]).tolist():
            yield ",".join([_number(t), *label, *map(_number, row)]) + "\n"


def _number(value: float) -> str:
    return "" if value != value else repr(value).removesuffix(".0")


def write(result: Result, path: Path, extra: bool) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for key, text in record.record(result, result.versions).items():
            # With no separator left inside a user's text, a spreadsheet cannot find a formula in it.
            safe = _STRING.sub(lambda found: found[0].replace(",", r"\u002c").replace(";", r"\u003b"), text)
            file.writelines(f"# {key}: {safe[at : at + _PIECE]}\n" for at in range(0, len(safe), _PIECE))
        file.writelines(table_lines(result, extra))


def read(path: Path) -> tuple[Mapping[str, Any], list[Trajectory]]:
    text = decode(path.read_bytes())
    entries: dict[str, str] = {}
    for key, piece in re.findall(r"^# (\w+): (.*)$", text, re.MULTILINE):
        entries[key] = entries.get(key, "") + piece
    facts = record.read(entries)
    header, *lines = (line for line in text.split("\n") if line.strip() and not line.startswith("#"))
    if not text.endswith("\n") or len(lines) != sum(run["rows"] for run in facts["runs"]):
        raise ValueError("rows are missing")
    rows = np.array([[float(cell or "nan") for cell in line.split(",")] for line in lines])
    trajectories = []
    for run in facts["runs"]:
        series = dict(zip(header.split(","), rows[: run["rows"]].T, strict=True))
        series.pop("replicate", None)
        trajectories.append(record.trajectory(run, series.pop("t"), series, facts["columns"]))
        rows = rows[run["rows"] :]
    return facts, trajectories

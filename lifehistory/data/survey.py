"""An initial population from a sample: one row for each individual, or counts by class."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from lifehistory.data.keys import TableKeys
from lifehistory.data.numbers import Floats, complete_rows, read_measurements, read_numbers
from lifehistory.data.table import read_table
from lifehistory.errors import ModelError

UNEVEN = 1.2  # ratio of the widest bin to the narrowest


@dataclass(frozen=True)
class Survey:
    """`density[row]` individuals per volume at `lower[row]`, or spread evenly from there to `upper[row]`."""

    names: tuple[str, ...]
    lower: Floats
    upper: Floats | None
    density: Floats
    notes: tuple[str, ...]


class SurveyKeys(TableKeys):
    columns: dict[str, str] = Field(min_length=1)
    volume: float = Field(gt=0)
    count: str | None = None
    bins: Literal["lower", "upper"] | None = None
    lowest: float | None = None
    highest: float | None = None


def _outer_edge(edges: Floats, key: str, given: float | None, count: float, notes: list[str]) -> float:
    """Where the open bin at the `key` end of these finite edges stops."""
    outward = -1 if key == "lowest" else 1
    edge, *inner = edges[::-outward]
    if given is not None:
        if (given - edge) * outward <= 0:
            raise ModelError(f"`{key}` is {given:g}, but must lie beyond the {key} edge in the file, {edge:g}.")
        return given
    if not inner:
        raise ModelError(f"The file has one bin edge only. Give the bin's other end as `{key}`.")
    end = 2 * edge - inner[0]
    end = max(end, 0.0) if edge > 0 else end
    if count > 0:
        notes.append(
            f"The {key} bin is open. Its count of {count:g} is spread from {min(edge, end):g} to {max(edge, end):g}, "
            f"going by the width of the next bin. Set `{key}` to end it elsewhere."
        )
    return float(end)


def _bin_ends(marks: Floats, counts: Floats, keys: SurveyKeys, notes: list[str]) -> tuple[Floats, Floats]:
    """Both ends of the bin of each row, from the one that the row gives."""
    by_upper = keys.bins == "upper"
    edges = np.unique(marks[np.isfinite(marks)])
    if not len(edges) or (-np.inf if by_upper else np.inf) in marks:
        raise ModelError(f"These cannot be {keys.bins} bin edges: they run from {marks.min():g} to {marks.max():g}.")
    widths = np.diff(edges)
    if len(widths) and widths.max() > UNEVEN * widths.min():
        notes.append(
            f"Bins are {widths.min():g} to {widths.max():g} wide, since each reaches to the next edge in the file. "
            "An empty bin needs a row with count 0."
        )
    # Bin i lies between edges i - 1 and i, so that bins 0 and len(edges) are the open ones.
    bins = np.searchsorted(edges, marks, side="left" if by_upper else "right")
    ends = []
    for key, given, index in (("lowest", keys.lowest, 0), ("highest", keys.highest, len(edges))):
        if given is not None and index not in bins:
            raise ModelError(f"The {key} bin is not open. Leave out `{key}`.")
        ends.append(_outer_edge(edges, key, given, counts[bins == index].sum(), notes) if index in bins else np.nan)
    edges = np.concatenate([ends[:1], edges, ends[1:]])
    return edges[bins], edges[bins + 1]


def read_survey(spec: Mapping[str, Any], content: bytes) -> Survey:
    keys = SurveyKeys.checked(spec)
    headers = list(keys.columns.values())
    if keys.bins and len(headers) > 1:
        raise ModelError("With `bins`, `columns` names one column, that of the edges. Give other states in `state`.")
    if not keys.bins and (keys.lowest is not None or keys.highest is not None):
        raise ModelError("`lowest` and `highest` close open bins, so they need `bins`.")
    table = read_table(content, keys, headers + ([keys.count] if keys.count else []))
    columns = {h: read_numbers(table, h, infinite=True) if keys.bins else read_measurements(table, h) for h in headers}
    counts = np.ones(len(table.rows))
    if keys.count:
        counts = columns[keys.count] = read_numbers(table, keys.count)
        if (counts < 0).any():
            raise table.error(keys.count, int((counts < 0).argmax()), "is a negative count.")
    rows = complete_rows(table, columns, "the population starts without those individuals")
    values = np.column_stack([columns[header] for header in headers])
    counts = np.where(rows, counts, 0.0)
    if keys.bins:  # a row without a count still marks an edge
        marked = ~np.isnan(values[:, 0])
        counts = counts[marked]
        values = np.column_stack(_bin_ends(values[marked, 0], counts, keys, table.notes))
    # Like individuals share a row, which keeps the deterministic methods' cohorts few.
    values, group = np.unique(values[counts > 0], axis=0, return_inverse=True)
    density = np.bincount(group.ravel(), counts[counts > 0]) / keys.volume
    lower, upper = (values[:, :1], values[:, 1:]) if keys.bins else (values, None)
    return Survey(tuple(keys.columns), lower, upper, density, tuple(table.notes))

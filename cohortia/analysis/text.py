"""Numbers and tables for the console, and for JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def figure(x: complex, digits: int = 8) -> str:
    if np.isnan(x):
        return "none"
    return f"{x.real:.{digits}g}" + (f" ± {abs(x.imag):.{digits}g}i" if x.imag else "")


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {figure(value, 6)}" for name, value in values.items())


def plain(value: Any) -> Any:
    """What JSON can hold: a complex number is a pair, and what is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""One look for every figure, without touching the user's own Matplotlib settings."""

from __future__ import annotations

import io
import math
import sys

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
LIMIT, INDIVIDUALS, ACCENT, MUTED = "#111111", "#0072B2", "#D55E00", "#777777"
COLOURS = (INDIVIDUALS, ACCENT, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Shows in a notebook, even if pyplot was never imported."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(count: int, columns: int = 2, width: float = 3.9, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of the given size in inches."""
    count = max(count, 1)
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (width * columns, height * rows + 0.3)
    pyplot = sys.modules.get("matplotlib.pyplot")
    # A user with a window open expects plt.show() to show this figure too.
    windowed = pyplot is not None and pyplot.get_backend().lower() not in ("agg", "pdf", "svg", "ps", "inline")
    make = pyplot.figure if pyplot and windowed and "inline" not in pyplot.get_backend() else _Figure
    figure = make(figsize=size, layout="constrained", dpi=110)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=9)
        one.set_prop_cycle(color=COLOURS)
    return figure, axes


def literal(text: str) -> str:
    """A user's text, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def time_label(unit: str | None) -> str:
    return f"time ({unit}s)" if unit else "time"

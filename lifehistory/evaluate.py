"""Expressions evaluated by NumPy, for work that is done once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lifehistory import expr as ex
from lifehistory.expr import Expr


def evaluate(expr: Expr, values: Mapping[Expr, Any]) -> Any:
    """The value, as a float or an array. `values` gives the leaves, and may give any other node."""
    done: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in ex.walk(expr, stop=values.__contains__):
            if node in values:
                done[node] = np.asarray(values[node], dtype=float)
            elif node.op == "const":
                done[node] = node.value
            elif node.op == "table":
                done[node] = node.value(done[node.args[0]])
            elif node.op in ex.OPERATIONS:
                done[node] = ex.OPERATIONS[node.op](*(done[arg] for arg in node.args))
            else:
                raise KeyError(f"no value was given for {node!r}")
    return done[expr] if np.ndim(done[expr]) else float(done[expr])

"""Compiled expressions and their gradients, at many individuals at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import Expr
from lifehistory.kernel import Kernel, kernel

_NOBODY = np.empty((0, 1))


class Sampler:
    """`rows` are the leaves that differ between points, and `inputs` those that gradients are taken in."""

    def __init__(
        self, exprs: Sequence[Expr], slots: Mapping[Expr, int], rows: Sequence[Expr] = (), inputs: Sequence[Expr] = ()
    ) -> None:
        self.exprs, self._slots, self._inputs = list(exprs), slots, inputs
        self._rows = {node: row for row, node in enumerate(rows)}

    def values(self, g: np.ndarray, points: np.ndarray = _NOBODY) -> np.ndarray:
        """[expression, point]"""
        return _export(self._values, len(self.exprs), g, points)

    def gradients(self, g: np.ndarray, points: np.ndarray = _NOBODY) -> np.ndarray:
        """[point, expression, input]"""
        places, compiled = self._gradients
        result = np.zeros((points.shape[1], len(self.exprs) * len(self._inputs)))
        # 0 * inf, as in the slope of a root at 0, stands for no effect.
        result[:, places] = np.nan_to_num(_export(compiled, len(places), g, points).T, posinf=1e100, neginf=-1e100)
        return result.reshape(points.shape[1], len(self.exprs), len(self._inputs))

    @cached_property
    def _values(self) -> Kernel:
        return kernel(self._slots, self._rows, exports=dict(enumerate(self.exprs)))

    @cached_property
    def _gradients(self) -> tuple[list[int], Kernel]:
        slopes = [derivative(e, x) if x in ex.leaves(e) else ex.ZERO for e in self.exprs for x in self._inputs]
        places = [k for k, slope in enumerate(slopes) if slope is not ex.ZERO]
        return places, kernel(self._slots, self._rows, exports={row: slopes[k] for row, k in enumerate(places)})


def _export(compiled: Kernel, count: int, g: np.ndarray, points: np.ndarray) -> np.ndarray:
    out = np.empty((count, points.shape[1]))
    if out.size:
        compiled(g, np.ascontiguousarray(points, dtype=float), 0, points.shape[1], out)
    return out

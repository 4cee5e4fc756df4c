"""A model without individuals as a system of delay differential-algebraic equations, with its past.

The unknowns are the environment variables, then the quantity that each lag looks back at. Within a step every
comparison keeps the side, and every lag the smooth piece of the past, that it had when the step began. The right-hand
side is then smooth, and `margins` tell the stepper where that stopped being true.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from math import inf

import numpy as np

from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.kernel import kernel
from lifehistory.problem import Problem

TRACKED_ORDER = 3  # a jump in a higher derivative than this is left to the step control
MOST_COLUMNS = 3
_NO_OUTPUT = np.empty(0)
_FREE = ex.symbol("delay", "free")


class Stalled(Exception):
    """The equations cannot be followed by smooth steps from here."""


class Past:
    """The solution so far as one cubic for each step, and the breakpoints at which it is not smooth."""

    def __init__(self) -> None:
        self.starts: list[float] = []
        self.widths: list[float] = []
        self.cubics: list[list[list[float]]] = []
        self.breaks = [-inf, 0.0, inf]
        self.orders = [0, 0, 0]  # of the lowest derivative that jumps

    def open(self, start: float) -> None:
        """Adds the step being tried, which a short delay reaches into."""
        self.starts.append(start)
        self.widths.append(1.0)
        self.cubics.append([])

    def mark(self, time: float, order: int) -> None:
        if order <= TRACKED_ORDER and time > self.breaks[-2]:
            self.breaks.insert(-1, time)
            self.orders.insert(-1, order)

    def value(self, unknown: int, time: float, piece: int) -> float:
        low, high = self.breaks[piece], self.breaks[piece + 1]
        time = min(max(time, low), high)
        step = (bisect_left if time == high else bisect_right)(self.starts, time) - 1
        s = min((time - self.starts[step]) / self.widths[step], 1.0)
        a, b, c, d = self.cubics[step][unknown]
        return a + s * (b + s * (c + s * d))


class Equations:
    """`differential * dz/dt = rates(t, z)`, evaluated at up to MOST_COLUMNS times at once."""

    def __init__(self, problem: Problem) -> None:
        self.past = Past()
        self.lags = [node for node in ex.walk(problem.lags, deep=True) if node.op == "lag"]
        self.pieces = [0] * len(self.lags)  # 0 is the time before the start
        self.first_lagged = len(problem.environment)
        lagged = [ex.symbol("delay", ("lagged", k)) for k in range(len(self.lags))]
        unknowns = [variable.symbol for variable in problem.environment] + lagged
        self.size = len(unknowns)
        self.differential: np.ndarray = np.array(
            [v.rate is not None for v in problem.environment] + [False] * len(lagged)
        )
        rates = [v.rate or v.balance or ex.ZERO for v in problem.environment]
        rates += [lag.args[0] - value for lag, value in zip(self.lags, lagged, strict=True)]
        moments = [ex.T - lag.args[1] for lag in self.lags]
        befores = [
            ex.substitute(lag.args[2], {ex.T: ex.minimum(moment, 0)})
            for lag, moment in zip(self.lags, moments, strict=True)
        ]
        frozen, sides, margins = _freeze([*rates, *moments, *befores])

        self._rows = {node: row for row, node in enumerate([*unknowns, ex.T, *self.lags, *sides])}
        self._rate_row = len(self._rows)
        self._margin_row = self._rate_row + self.size
        self._moment_row = self._margin_row + len(margins)
        self._before_row = self._moment_row + len(self.lags)
        self._side_rows = slice(self._rate_row - len(sides), self._rate_row)
        self.block = np.zeros((self._before_row + 1, MOST_COLUMNS))
        self.g = problem.scalars(extra=1)
        slots = {**problem.slots, _FREE: len(self.g) - 1}
        stores = {self._rows[side]: value for side, value in sides.items()}
        stores |= dict(enumerate([frozen[rate] for rate in rates] + margins, self._rate_row))
        self._rates = kernel(slots, self._rows, stores)
        self._look_back = [
            kernel(slots, self._rows, {self._moment_row + k: frozen[moment], self._before_row: frozen[before]})
            for k, (moment, before) in enumerate(zip(moments, befores, strict=True))
        ]
        self._observe = kernel(slots, self._rows, exports=dict(enumerate(problem.outputs)))
        self._recorded = len(problem.outputs)
        self.initial = np.zeros(self.size)
        self.initial[: self.first_lagged] = [self.g[problem.slots[v.symbol]] for v in problem.environment]
        self.evaluations = 0

    def rates(self, times: np.ndarray, z: np.ndarray, free: bool = False) -> np.ndarray:
        """One row for each time. With `free`, there is one time, and sides and pieces are chosen afresh at it."""
        block, count = self.block, len(times)
        self.evaluations += 1
        self.g[-1] = free
        block[: self.size, :count] = z.T
        block[self.size, :count] = times
        for k, look_back in enumerate(self._look_back):
            look_back(self.g, block, 0, count, _NO_OUTPUT)
            moments = block[self._moment_row + k, :count].tolist()
            if free:
                self.pieces[k] = min(bisect_right(self.past.breaks, moments[0]), len(self.past.breaks) - 1) - 1
            piece, unknown = self.pieces[k], self.first_lagged + k
            block[self.size + 1 + k, :count] = (
                [self.past.value(unknown, moment, piece) for moment in moments]
                if piece
                else block[self._before_row, :count]
            )
        self._rates(self.g, block, 0, count, _NO_OUTPUT)
        if free:
            block[self._side_rows, 1:] = block[self._side_rows, :1]
        return block[self._rate_row : self._margin_row, :count].T.copy()

    def margins(self, count: int) -> np.ndarray:
        """At the times last evaluated, quantities that turn negative where a side or a piece has been left."""
        moments = self.block[self._moment_row : self._before_row, :count]
        breaks = np.array([self.past.breaks[piece : piece + 2] for piece in self.pieces]).reshape(-1, 2)
        own = self.block[self._margin_row : self._moment_row, :count]
        return np.concatenate([own, moments - breaks[:, :1], breaks[:, 1:] - moments])

    def looks_ahead(self, slack: float) -> bool:
        """Whether a delay was negative, or not a number, at the first time last evaluated."""
        return not np.all(self.block[self._moment_row : self._before_row, 0] <= self.block[self.size, 0] + slack)

    def observe(self, t: float) -> np.ndarray:
        """The recorded columns, when the rates were last evaluated just after t."""
        self.block[self.size, 0] = t
        values = np.empty(self._recorded)
        self._observe(self.g, self.block, 0, 1, values)
        return values


def _freeze(exprs: list[Expr]) -> tuple[dict[Expr, Expr], dict[Expr, Expr], list[Expr]]:
    """The expressions with each jump read from a symbol; those symbols' values; and the margins."""
    sides: dict[Expr, Expr] = {}
    margins: list[Expr] = []
    held: dict[Expr, Expr] = {}

    def hold(node: Expr) -> Expr:
        if node.op not in ("lt", "le", "floor") or ex.is_constant(node):
            return node
        if node not in held:
            side = ex.symbol("delay", ("side", len(sides)))
            held[node] = sides[side] = ex.where(_FREE, node, side)
            a, b = node.args[0], node.args[-1]
            value = held[node]
            margins.extend([a - value, value + 1 - a] if node.op == "floor" else [(b - a) * (2 * value - 1)])
        return held[node]

    return {expr: ex.rewrite(expr, hold) for expr in exprs}, sides, margins

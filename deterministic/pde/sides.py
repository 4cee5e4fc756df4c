"""The switches at which a population's cells are cut, and its rates written in terms of their sides."""

from __future__ import annotations

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.structure import Structure, in_stage
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import Expr
from lifehistory.switches import Switch, switches
from lifehistory.tables import Table

_OUTER_ROW = 1e3  # the rows before and after a table are given this many times its extent


class Sides:
    """Each of the `switches` has a symbol for the side on which a piece lies.

    Rates are written in those symbols, so that they are smooth over the whole of a move, whatever rounding does at
    its ends. `turns[k]` lists the switches at which the level of switch k bends or turns. `knots` are further places
    at which to cut, by variable.
    """

    def __init__(self, structure: Structure, knots: dict[Expr, np.ndarray]) -> None:
        by_stage = [list(structure.exprs(stage)) for stage in structure.stages]
        self._carried = set(structure.variables)
        absent = set(structure.population.variables) - self._carried
        found = switches((expr for group in by_stage for expr in group), self._carried.__contains__)
        self.switches = [one for one in found if not ex.draws(one.level) and absent.isdisjoint(ex.leaves(one.level))]
        self.switches += [Switch(Table(places, places).position.at(x), True, True) for x, places in knots.items()]
        self.symbols = [ex.symbol("own", f"side {k}") for k in range(len(self.switches))]
        self._index = {(one.level, one.periodic): k for k, one in enumerate(self.switches)}
        self.turns = [self._turns(k) for k in range(len(self.switches))]
        kinds = [self._kinds(stage, group, structure.gridded[stage]) for stage, group in enumerate(by_stage)]
        self.kinds = np.array(kinds, dtype=np.int64).reshape(len(kinds), len(self.switches))

    def _kinds(self, stage: int, exprs: list[Expr], needed: set[Expr]) -> list[int]:
        present = {one.level for one in switches((in_stage(stage, expr) for expr in exprs), needed.__contains__)}
        kinds = []
        for one in self.switches:
            level = in_stage(stage, one.level)
            read = ex.leaves(level) & self._carried
            acts = level in present or (one.smooth and read and read <= needed)
            kinds.append(at.IDLE if not acts else at.PERIODIC if one.periodic else at.PLAIN)
        return kinds

    def _turns(self, k: int) -> list[int]:
        level = self.switches[k].level
        inner = switches([ex.lt(0, _position(level) or level)], self._carried.__contains__)
        found = (self._index.get((one.level, one.periodic), k) for one in inner)
        return [j for j in found if j < k and not ex.depends(self.frozen(level), self.symbols[j])]

    def frozen(self, expr: Expr) -> Expr:
        """The expression with each jump replaced by the side on which the piece lies."""
        done: dict[Expr, Expr] = {}
        for node in ex.walk(expr):
            args = [] if node.op in ex.OPAQUE else [done[arg] for arg in node.args]
            done[node] = (self._jump(node, args) or ex.rebuild(node, args)) if args else node
        return done[expr]

    def _symbol(self, level: Expr, periodic: bool) -> Expr | None:
        k = self._index.get((level, periodic))
        return None if k is None else self.symbols[k]

    def _jump(self, node: Expr, args: list[Expr]) -> Expr | None:
        a, b = node.args[0], node.args[-1]
        if node.op == "lt":
            return self._symbol(b - a, False)
        if node.op == "le" and (side := self._symbol(a - b, False)):
            return 1 - side
        if node.op == "floor":
            return self._symbol(a, True)
        jumps = node.op == "table" and len(node.value.knots) < len(node.value.xs)
        if jumps and (side := self._symbol(node.value.position.at(a), True)):
            # A table with jumps is read within the piece's own row.
            knots = node.value.knots
            low, high = np.r_[-1e300, knots], np.r_[np.nextafter(knots, -np.inf), 1e300]
            return ex.rebuild(node, [ex.minimum(ex.maximum(args[0], _by_row(low, side)), _by_row(high, side))])
        return None

    def straightened(self, k: int) -> Expr:
        """A switch's frozen level. A place in a table is continued straight beyond the piece's own row."""
        level, side = self.frozen(self.switches[k].level), self.symbols[k]
        if (x := _position(level)) is None:
            return level
        knots = level.value.xs[1:-1]
        outer = _OUTER_ROW * (np.ptp(level.value.xs) + np.abs(knots).max())
        first, width = _by_row(np.r_[knots[0], knots], side), _by_row(np.r_[outer, np.diff(knots), outer], side)
        return ex.minimum(ex.maximum(side, 0), len(knots) - 1) + (x - first) / width

    def curved(self, k: int) -> bool:
        level = self.straightened(k)
        return any(not self._carried.isdisjoint(ex.leaves(derivative(level, x))) for x in self._carried)


def _position(level: Expr) -> Expr | None:
    """The argument, if the level is a place among a table's knots."""
    if level.op == "table" and np.array_equal(level.value.ys[1:-1], np.arange(len(level.value.ys) - 2)):
        return level.args[0] if level.value.ys[0] == -0.5 else None
    return None


def _by_row(values: np.ndarray, side: Expr) -> Expr:
    """One of the values for each row of a table, from the one before its first knot."""
    return Table.steps(np.arange(len(values)) - 1.5, values).at(side)

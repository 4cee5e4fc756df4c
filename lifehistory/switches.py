"""Where rates are not smooth: thresholds, kinks, and the turning points that could hide a brief window."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import Expr

_RISING = frozenset({"neg", "exp", "log", "sqrt", "tanh", "floor", "abs"})


@dataclass(frozen=True)
class Switch:
    """A place where `level` passes zero, or any whole number if `periodic`.

    `level` is continuous except where an earlier switch of the same list changes side. Rates jump or bend at a
    switch unless it is `smooth`: such a one marks a turning point, so that no step contains both edges of a window.
    """

    level: Expr
    periodic: bool = False
    smooth: bool = False

    @property
    def side(self) -> Expr:
        return ex.apply("floor", self.level) if self.periodic else ex.lt(0, self.level)


def _own(leaf: Expr) -> bool:
    return leaf.kind in ("own", "state") and leaf is not ex.STAGE


def switches(exprs: Iterable[Expr], moves: Callable[[Expr], bool] = _own, deep: bool = False) -> list[Switch]:
    """The switches of the expressions in the leaves that `moves` picks, inner ones first.

    Sums over others count as smooth.
    """
    found: dict[tuple[Expr, bool], Switch] = {}

    def add(level: Expr, periodic: bool = False, smooth: bool = False) -> None:
        if any(map(moves, ex.leaves(level))) and (not smooth or (level, periodic) not in found):
            found[level, periodic] = Switch(level, periodic, smooth)

    def turns(level: Expr) -> None:
        for variable in filter(moves, ex.walk(level, stop=lambda node: node.op in ("lookup", "pairs"))):
            if not monotone(level, variable):
                add(derivative(level, variable), smooth=True)

    for node in ex.walk(exprs, deep, lambda node: node.op in ("lookup", "pairs")):
        if not node.args or node.op in ex.OPAQUE:
            continue
        a, b = node.args[0], node.args[-1]
        if node.op in ("min", "max") and any(
            leaf.op == "field" or leaf is ex.INVERSE_VOLUME for leaf in ex.leaves(node)
        ):
            continue  # the guard against rounding in a sum over others
        if node.op in ("lt", "le", "min", "max"):
            # Signed so that the side changes exactly where the comparison does.
            level = a - b if node.op == "le" else b - a
            turns(level)
            add(level)
        elif node.op in ("abs", "floor"):
            turns(a)
            add(a, periodic=node.op == "floor")
        elif node.op == "table":
            turns(a)
            add(node.value.position.at(a), periodic=True)
        elif node.op in ("sin", "cos"):
            add(a / math.pi - (0.5 if node.op == "sin" else 0), periodic=True, smooth=True)
        elif node.op == "exp" or (node.op == "div" and not _positive_sum(b)):
            turns(b)
    return list(found.values())


def monotone(expr: Expr, variable: Expr) -> bool:
    """Whether the form alone shows that there is no turning point, other than at another switch."""
    if expr is variable:
        return True
    paths = [arg for arg in expr.args if expr.op not in ex.OPAQUE and variable in ex.leaves(arg)]
    if not paths or expr.op in ex.COMPARISONS or expr.op == "floor":
        return True
    if expr.op in ("min", "max", "where"):
        return all(monotone(arg, variable) for arg in paths)
    if expr.op == "pow" and paths == [expr.args[0]]:
        odd = expr.args[1].op == "const" and expr.args[1].value % 2 != 0
        return (odd or paths[0] is variable) and monotone(paths[0], variable)
    paths = [arg for arg in paths if not _stepwise(arg)]
    simple = expr.op in _RISING or expr.op in ("add", "sub", "mul", "div", "pow", "table", "sin", "cos")
    return not paths or (simple and len(paths) == 1 and monotone(paths[0], variable))


def _stepwise(expr: Expr) -> bool:
    return all(derivative(expr, leaf) is ex.ZERO for leaf in ex.leaves(expr) if leaf.kind != "parameter")


def _positive_sum(expr: Expr) -> bool:
    """A denominator with no difference in it has no narrow dip."""
    return not any(node.op in ("sub", "neg") for node in ex.walk(expr))

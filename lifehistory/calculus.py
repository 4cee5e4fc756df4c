"""Derivatives of expressions. A jump counts as flat: engines find jumps through `switches`."""

from __future__ import annotations

from collections.abc import Callable

from lifehistory import expr as ex
from lifehistory.expr import ONE, ZERO, Expr

# The slope of a function of one argument, from that argument and the function's value.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "neg": lambda x, y: -ONE,
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "sqrt": lambda x, y: 0.5 / y,
    "abs": lambda x, y: ex.where(ex.lt(x, 0), -1, 1),
    "sin": lambda x, y: ex.apply("cos", x),
    "cos": lambda x, y: -ex.apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "tanh": lambda x, y: 1 - y * y,
    "table": lambda x, y: y.value.slope.at(x),
}


def derivative(expr: Expr, variable: Expr) -> Expr:
    """The partial derivative, with every other leaf held."""
    slopes: dict[Expr, Expr] = {}
    for node in ex.walk(expr, stop=lambda node: node is variable):
        if node is variable:
            slopes[node] = ONE
        elif node.op in ex.OPAQUE or all(slopes[arg] is ZERO for arg in node.args):
            slopes[node] = ZERO
        else:
            slopes[node] = _chain(node, [slopes[arg] for arg in node.args])
    return slopes[expr]


def _chain(node: Expr, slopes: list[Expr]) -> Expr:
    op, a, b, da, db = node.op, node.args[0], node.args[-1], slopes[0], slopes[-1]
    if op in _SLOPES:
        return _SLOPES[op](a, node) * da
    if op in ("add", "sub"):
        return ex.apply(op, da, db)
    if op == "mul":
        return da * b + a * db
    if op == "div":
        return (da - node * db) / b
    if op == "pow":
        return b * a ** (b - 1) * da + ex.where(ex.apply("eq", node, 0), 0, node * ex.apply("log", a)) * db
    if op == "where":
        return ex.where(a, slopes[1], db)
    if op in ("min", "max"):
        return ex.where(ex.lt(a, b) if op == "min" else ex.lt(b, a), da, db)
    if op in ("lookup", "pairs"):
        return sum((_difference(node, index) * slope for index, slope in enumerate(slopes)), ZERO)
    return ZERO


def _difference(node: Expr, index: int) -> Expr:
    """A central difference, for tables that are filled only at run time."""
    x = node.args[index]
    step = 1e-6 * ex.apply("abs", x) + 1e-150
    above, below = (ex.rebuild(node, (*node.args[:index], y, *node.args[index + 1 :])) for y in (x + step, x - step))
    return (above - below) / (2 * step)

"""Expressions as an interned graph: equal expressions are one object, so shared parts are computed once."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "ne": lambda a, b: np.not_equal(a, b) * 1.0,
    "where": lambda c, a, b: np.where(np.not_equal(c, 0), a, b),
    "min": np.minimum,
    "max": np.maximum,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "floor": np.floor,
}
COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
# The arguments of these belong to other individuals or other times, so traversals stop at them.
OPAQUE = frozenset({"symbol", "total", "others", "other", "lag", "tally", "field"})
INDIVIDUAL_KINDS = frozenset({"own", "state", "stage"})
DRAW_KINDS = frozenset({"uniform", "normal"})

_interned: weakref.WeakValueDictionary[Hashable, Expr] = weakref.WeakValueDictionary()
_interning = threading.Lock()


class Expr:
    """One node. Besides OPERATIONS and OPAQUE there are `const`, `table` (see tables), `lookup` and `pairs` (pairs)."""

    __slots__ = ("__weakref__", "_leaves", "args", "depth", "op", "value")
    __array_ufunc__ = None  # so that a NumPy number times an Expr is an Expr
    op: str
    args: tuple[Expr, ...]
    value: Any
    depth: int
    _leaves: frozenset[Expr]

    def __new__(cls, op: str, args: Iterable[Expr] = (), value: Hashable = None) -> Expr:
        args = tuple(args)
        key = (op, tuple(map(id, args)), repr(value) if op == "const" else value)
        with _interning:
            node = _interned.get(key)
            if node is None:
                node = _interned[key] = super().__new__(cls)
                node.op, node.args, node.value = op, args, value
                node.depth = 1 + max((arg.depth for arg in args), default=0)
                node._leaves = frozenset() if op in OPAQUE else leaves(args)
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because pickle would recurse through a deep expression.
        order = {node: index for index, node in enumerate(walk([self], deep=True))}
        return _unflatten, ([(node.op, [order[arg] for arg in node.args], node.value) for node in order],)

    def __repr__(self) -> str:
        if self.op in ("const", "symbol"):
            return repr(self.value) if self.op == "const" else ":".join(map(str, self.value))
        return f"{self.op}({', '.join(map(repr, self.args)) if self.depth < 12 else '...'})"

    @property
    def kind(self) -> str:
        """A symbol's kind, or any other node's operation."""
        return self.value[0] if self.op == "symbol" else self.op

    @property
    def name(self) -> str:
        return str(self.value[1])

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return apply("pow", self, other)

    def __rpow__(self, other: Operand) -> Expr:
        return apply("pow", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)


Operand = Expr | float


def _unflatten(rows: list[tuple[str, list[int], Hashable]]) -> Expr:
    nodes: list[Expr] = []
    for op, args, value in rows:
        nodes.append(Expr(op, [nodes[index] for index in args], value))
    return nodes[-1]


def leaves(exprs: Expr | Iterable[Expr]) -> frozenset[Expr]:
    """The symbols, totals, lags and tallies that the expressions read."""
    if isinstance(exprs, Expr):
        return frozenset((exprs,)) if exprs.op in OPAQUE else exprs._leaves
    return frozenset().union(*map(leaves, exprs))


def const(value: float) -> Expr:
    return Expr("const", (), float(value) + 0.0)


def symbol(kind: str, key: Hashable) -> Expr:
    return Expr("symbol", (), (kind, key))


def parameter(name: str) -> Expr:
    return symbol("parameter", name)


def environment(name: str) -> Expr:
    return symbol("environment", name)


def state(name: str) -> Expr:
    return symbol("state", name)


ZERO, ONE = const(0), const(1)
T = symbol("time", "t")
INVERSE_VOLUME = symbol("volume", "inverse")
AGE, STAGE_AGE, STAGE = symbol("own", "age"), symbol("own", "stage_age"), symbol("own", "stage")


def apply(op: str, *operands: Operand) -> Expr:
    """An operation, with constants folded. A factor that is the constant 0 gives 0 whatever it multiplies."""
    args = [operand if isinstance(operand, Expr) else const(operand) for operand in operands]
    a, b = args[0], args[-1]
    if op == "mod":
        return a - b * apply("floor", a / b)
    if all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return const(OPERATIONS[op](*(arg.value for arg in args)))
    if op == "where" and (a.op == "const" or args[1] is b):
        return b if a is ZERO else args[1]
    if op == "mul" and ZERO in args:
        return ZERO
    if (op in ("add", "sub") and b is ZERO) or (op in ("mul", "div", "pow") and b is ONE):
        return a
    if (op == "add" and a is ZERO) or (op == "mul" and a is ONE):
        return b
    if op == "sub" and a is ZERO:
        return -b
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op in ("min", "max") and a is b:
        return a
    return Expr(op, args)


def where(condition: Operand, a: Operand, b: Operand) -> Expr:
    return apply("where", condition, a, b)


def lt(a: Operand, b: Operand) -> Expr:
    return apply("lt", a, b)


def le(a: Operand, b: Operand) -> Expr:
    return apply("le", a, b)


def minimum(a: Operand, b: Operand) -> Expr:
    return apply("min", a, b)


def maximum(a: Operand, b: Operand) -> Expr:
    return apply("max", a, b)


def rebuild(node: Expr, args: Iterable[Expr]) -> Expr:
    """The same operation on other arguments."""
    args = tuple(args)
    if args == node.args:
        return node
    return apply(node.op, *args) if node.op in OPERATIONS else Expr(node.op, args, node.value)


def walk(exprs: Expr | Iterable[Expr], deep: bool = False, stop: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Every node once, arguments first. `deep` also enters totals, lags and the like; `stop` marks further leaves."""
    order: dict[Expr, None] = {}
    stack = [(node, False) for node in reversed([exprs] if isinstance(exprs, Expr) else list(exprs))]
    while stack:
        node, entered = stack.pop()
        if node in order:
            continue
        if entered or (node.op in OPAQUE and not deep) or (stop is not None and stop(node)):
            order[node] = None
        else:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(order)


def substitute(expr: Expr, changes: Mapping[Expr, Operand], deep: bool = False) -> Expr:
    """The expression with nodes replaced, all at once."""
    done: dict[Expr, Expr] = {}
    for node in walk(expr, deep, changes.__contains__):
        if node in changes:
            new = changes[node]
            done[node] = new if isinstance(new, Expr) else const(new)
        else:
            done[node] = node if node.op in OPAQUE and not deep else rebuild(node, (done[arg] for arg in node.args))
    return done[expr]


def rewrite(expr: Expr, rule: Callable[[Expr], Expr], deep: bool = False) -> Expr:
    """Applies a rule to every node, after its arguments."""
    done: dict[Expr, Expr] = {}
    for node in walk(expr, deep):
        done[node] = rule(node if node.op in OPAQUE and not deep else rebuild(node, (done[arg] for arg in node.args)))
    return done[expr]


def depends(expr: Expr, nodes: Expr | Iterable[Expr]) -> bool:
    wanted = {nodes} if isinstance(nodes, Expr) else set(nodes)
    return not wanted.isdisjoint(leaves(expr) if all(node.op in OPAQUE for node in wanted) else walk(expr))


def is_constant(exprs: Expr | Iterable[Expr]) -> bool:
    """Whether nothing but parameters is read."""
    return all(leaf.kind == "parameter" for leaf in leaves(exprs))


def individual(expr: Expr) -> bool:
    """Whether the value differs among individuals at one moment."""
    return any(leaf.kind in INDIVIDUAL_KINDS or leaf.kind in DRAW_KINDS or leaf.op == "others" for leaf in leaves(expr))


def draws(exprs: Expr | Iterable[Expr]) -> list[Expr]:
    """The standard uniform and normal draws that the expressions read, in a fixed order."""
    return sorted((leaf for leaf in leaves(exprs) if leaf.kind in DRAW_KINDS), key=lambda leaf: leaf.value[1])


def boolean(expr: Expr) -> bool:
    """Whether the form of the expression makes it 0 or 1."""
    if expr.op in ("mul", "max", "min"):
        return all(map(boolean, expr.args))
    if expr.op == "where":
        return all(map(boolean, expr.args[1:]))
    if expr.op == "sub":
        return expr.args[0] is ONE and boolean(expr.args[1])
    return expr.op in COMPARISONS or expr.kind == "stage" or expr in (ZERO, ONE)


def truth(expr: Expr) -> Expr:
    """1 where the expression is not zero."""
    return expr if boolean(expr) else apply("ne", expr, 0)

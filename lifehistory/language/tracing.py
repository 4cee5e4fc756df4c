"""A plain Python function as a formula, found by calling it on symbols.

Its arguments name the quantities that it reads, or functions of the language such as `total`. It is called once for
each way through its `if`s, which become `where`. The model then holds only text, so it can be saved and sent.
"""

from __future__ import annotations

import ast
import builtins
import inspect
import keyword
import math
from collections.abc import Callable
from contextvars import ContextVar
from numbers import Real
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from lifehistory.errors import ModelError

_MOST_BRANCHES = 12
_MOST_NODES = 100_000
_REMEDY = "Use arithmetic, comparisons, if, and NumPy's or math's elementary functions, or give the formula as text."
# The answers to give to the next conditions, and the conditions met so far.
_path: ContextVar[tuple[list[bool], list[Symbolic]]] = ContextVar("path")


class Symbolic:
    def __init__(self, tree: ast.expr, *parts: Symbolic) -> None:
        self.tree = tree
        self.size: int = 1 + sum(part.size for part in parts)
        if self.size > _MOST_NODES:
            raise ModelError("The function's formula is too long. Name its repeated parts as definitions.")

    def __bool__(self) -> bool:
        answers, conditions = _path.get()
        conditions.append(self)
        if len(conditions) > _MOST_BRANCHES:
            raise ModelError("The function has too many branches, or loops on a condition. Use interp or where.")
        return answers[len(conditions) - 1] if len(conditions) <= len(answers) else True

    def __call__(self, *args: Any) -> Symbolic:
        parts = [_symbolic(arg) for arg in args]
        return Symbolic(ast.Call(self.tree, [part.tree for part in parts], []), *parts)

    def __getattr__(self, name: str) -> Symbolic:
        if name.startswith("__"):
            raise AttributeError(name)
        return Symbolic(ast.Attribute(self.tree, _unescaped(name)), self)

    def __neg__(self) -> Symbolic:
        return Symbolic(ast.UnaryOp(ast.USub(), self.tree), self)

    def __pos__(self) -> Symbolic:
        return self

    def __invert__(self) -> Symbolic:
        return Symbolic(ast.UnaryOp(ast.Not(), self.tree), self)

    def __abs__(self) -> Symbolic:
        return _name("abs")(self)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any) -> Any:
        return _FUNCTIONS[ufunc.__name__](*args) if ufunc.__name__ in _FUNCTIONS else NotImplemented


def _name(name: str) -> Symbolic:
    return Symbolic(ast.Name(name))


def _unescaped(name: str) -> str:
    return name[:-1] if name.endswith("_") and keyword.iskeyword(name[:-1]) else name


def _symbolic(value: Any) -> Symbolic:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Symbolic):
        return value
    if isinstance(value, str) and value.isidentifier():
        return _name(value)
    if isinstance(value, list | tuple):
        parts = [_symbolic(item) for item in value]
        return Symbolic(ast.List([part.tree for part in parts]), *parts)
    if isinstance(value, Real) and math.isfinite(value):
        size = Symbolic(ast.Constant(abs(int(value) if isinstance(value, int) else float(value))))
        return -size if value < 0 else size
    raise ModelError(f"The function gives {value!r} where a number is needed. Return a finite number on every path.")


def _operator(op: Any) -> Callable[[Any, Any], Symbolic]:
    def applied(left: Any, right: Any) -> Symbolic:
        a, b = _symbolic(left), _symbolic(right)
        if isinstance(op, ast.cmpop):
            return Symbolic(ast.Compare(a.tree, [op], [b.tree]), a, b)
        if isinstance(op, ast.boolop):
            return Symbolic(ast.BoolOp(op, [a.tree, b.tree]), a, b)
        return Symbolic(ast.BinOp(a.tree, op, b.tree), a, b)

    return applied


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _name(name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor", "where", "interp")},
    **dict.fromkeys(["abs", "absolute", "fabs"], _name("abs")),
    **dict.fromkeys(["minimum", "min"], lambda *args: _name("min")(*(args if len(args) > 1 else args[0]))),
    **dict.fromkeys(["maximum", "max"], lambda *args: _name("max")(*(args if len(args) > 1 else args[0]))),
    "clip": lambda x, low, high: _name("min")(_name("max")(x, low), high),
    "log10": lambda x: _operator(ast.Div())(_name("log")(x), math.log(10)),
    "square": lambda x: x**2,
    "pow": _operator(ast.Pow()),
    "float": lambda x: x,
}
for _method, _ufunc, _op in (
    ("add", "add", ast.Add), ("sub", "subtract", ast.Sub), ("mul", "multiply", ast.Mult), ("pow", "power", ast.Pow),
    ("truediv", "divide", ast.Div), ("floordiv", "floor_divide", ast.FloorDiv), ("mod", "remainder", ast.Mod),
    ("and", "logical_and", ast.And), ("or", "logical_or", ast.Or), ("eq", "equal", ast.Eq),
    ("ne", "not_equal", ast.NotEq), ("lt", "less", ast.Lt), ("le", "less_equal", ast.LtE),
    ("gt", "greater", ast.Gt), ("ge", "greater_equal", ast.GtE),
):  # fmt: skip
    _FUNCTIONS[_ufunc] = _operator(_op())
    setattr(Symbolic, f"__{_method}__", _FUNCTIONS[_ufunc])
    if not issubclass(_op, ast.cmpop):
        setattr(Symbolic, f"__r{_method}__", lambda b, a, applied=_FUNCTIONS[_ufunc]: applied(a, b))


def _either(real: Callable[..., Any]) -> Callable[..., Any]:
    """A library function that also takes symbols."""

    def function(*args: Any, **options: Any) -> Any:
        items = [item for arg in args for item in (arg if isinstance(arg, list | tuple) else [arg])]
        symbolic = not options and any(isinstance(item, Symbolic) for item in items)
        return _FUNCTIONS[real.__name__](*args) if symbolic else real(*args, **options)

    return function


_LIBRARY = [getattr(module, name) for module in (math, np, builtins) for name in _FUNCTIONS if hasattr(module, name)]


def _adapted(value: Any, depth: int = 0) -> Any:
    """The value, with the library functions that it is, holds or calls made to take symbols."""
    if any(value is real for real in _LIBRARY):
        return _either(value)
    if isinstance(value, ModuleType) and value in (math, np):
        return SimpleNamespace(**vars(value) | {k: _adapted(v) for k, v in vars(value).items() if k in _FUNCTIONS})
    if not isinstance(value, FunctionType) or depth > 4:
        return value
    known = vars(builtins) | value.__globals__
    names = value.__globals__ | {n: _adapted(known[n], depth + 1) for n in value.__code__.co_names if n in known}
    cells = tuple(CellType(_adapted(cell.cell_contents, depth + 1)) for cell in value.__closure__ or ())
    function = FunctionType(value.__code__, names, None, value.__defaults__, cells)
    function.__kwdefaults__ = value.__kwdefaults__
    return function


def formula(function: Callable[..., Any]) -> str:
    def branch(answers: list[bool]) -> Symbolic:
        conditions: list[Symbolic] = []
        _path.set((answers, conditions))
        result = _symbolic(adapted(**{name: _name(_unescaped(name)) for name in wanted}))
        for depth in reversed(range(len(answers), len(conditions))):
            otherwise = branch([*answers, *[True] * (depth - len(answers)), False])
            result = _name("where")(conditions[depth], result, otherwise)
        return result

    try:
        arguments = inspect.signature(function).parameters.values()
        wanted = [one.name for one in arguments if one.default is one.empty and one.kind != one.VAR_KEYWORD]
        adapted = _adapted(function)
        text, again = (ast.unparse(branch([]).tree) for _ in range(2))
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"The function cannot be turned into a formula ({error}). {_REMEDY}") from error
    if text != again:
        raise ModelError(
            "The function gives another value each time. For a random state, take `uniform` as an argument."
        )
    return text

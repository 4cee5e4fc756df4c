"""From a syntax tree to an expression: names looked up, functions applied, definitions put in place."""

from __future__ import annotations

import ast
import itertools
import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from lifehistory import expr as ex
from lifehistory.errors import ModelError, suggest
from lifehistory.expr import Expr
from lifehistory.language import names, schema
from lifehistory.language.syntax import parse, shortened
from lifehistory.limits import EXPRESSION_DEPTH
from lifehistory.tables import Table

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow", ast.Mod: "mod"}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "lt", ast.GtE: "le", ast.Eq: "eq", ast.NotEq: "ne"}
_BUILT_IN = {"t": ex.T, "age": ex.AGE, "stage_age": ex.STAGE_AGE, "pi": ex.const(math.pi)}
_SYMBOLS = {"parameter": "parameter", "environment variable": "environment", "state": "state", "stage": "stage"}


class Vocabulary:
    """What the names of one model mean."""

    def __init__(self, file: schema.File, series: Mapping[str, Expr]) -> None:
        self.file = file
        self.populations = list(file.population)
        symbols = {name: ex.symbol(_SYMBOLS[k], name) for name, k in names.declare(file).items() if k in _SYMBOLS}
        self.meanings = _BUILT_IN | symbols | dict(series)
        self._draws = itertools.count()

    def read(self, value: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        """The meaning of a number or a formula, for no population in particular."""
        if isinstance(value, str):
            known, self.meanings = self.meanings, (self.meanings | dict(local) if local else self.meanings)
            try:
                expr = self._meaning(parse(value))
            finally:
                self.meanings = known
        elif isinstance(value, int | float) and not isinstance(value, bool):
            expr = ex.const(value if not abs(value) > 1e308 else math.inf)
        else:
            raise ModelError(f"Found {shortened(value)}. Give a number, or a formula in quotes.")
        return _finite(expr)

    def bind(self, expr: Expr, population: int) -> Expr:
        """The expression as it applies to the individuals of one population."""
        title = self.populations[population]
        table = self.file.population[title]

        def rule(node: Expr) -> Expr:
            if node.kind in ("state", "stage") and node.name not in [*table.states, *table.stages]:
                raise ModelError(
                    f"The population '{title}' has no {node.kind} '{node.name}'. Add it there, or name the right "
                    "population, as in total(weight, NAME)."
                )
            if node.kind == "stage":
                return ex.apply("eq", ex.STAGE, table.stages.index(node.name)) if len(table.stages) > 1 else ex.ONE
            if node.op == "others":
                source = population if node.value[0] is None else node.value[0]
                weight = self.bind(node.args[0], population)
                partners = [leaf for leaf in ex.leaves(weight) if leaf.op == "other"]
                bound = {leaf: Expr("other", (self.bind(leaf.args[0], source),)) for leaf in partners}
                return Expr("others", (ex.substitute(weight, bound),), (source, population))
            return node

        return ex.rewrite(expr, rule)

    def _meaning(self, node: ast.expr) -> Expr:
        match node:
            case ast.Constant(value=float() as number):
                return ex.const(number)
            case ast.Name():
                return self._name(node.id)
            case ast.Attribute(value=ast.Name(id="other")):
                own = self._name(node.attr)
                return Expr("other", (own,)) if ex.individual(own) else own
            case ast.UnaryOp():
                operand = self._meaning(node.operand)
                if isinstance(node.op, ast.Not):
                    return 1 - ex.truth(operand)
                return -operand if isinstance(node.op, ast.USub) else operand
            case ast.BinOp():
                left, right = self._meaning(node.left), self._meaning(node.right)
                if isinstance(node.op, ast.FloorDiv):
                    return _finite(ex.apply("floor", left / right))
                return _finite(ex.apply(_ARITHMETIC[type(node.op)], left, right))
            case ast.Compare():
                return self._comparison(node)
            case ast.BoolOp():
                return reduce(_both if isinstance(node.op, ast.And) else _either, map(self._meaning, node.values))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return _finite(self._call(name, node.args))
            case ast.Attribute():
                raise ModelError("A dot may only follow 'other', as in other.size, or a population inside tally(...).")
            case ast.Tuple():
                raise ModelError("A comma may only separate arguments. Write decimals with a point, as in 0.5.")
            case ast.Call():
                raise ModelError("Only a built-in function can be called. A product needs its *, as in 2 * (a + b).")
        raise ModelError("This is not part of the language. Use round brackets, and lists only inside interp(...).")

    def _name(self, name: str) -> Expr:
        if name in self.meanings:
            return self.meanings[name]
        if name in names.ARGUMENTS:
            raise ModelError(f"'{name}' is a function. Write {name}({names.ARGUMENTS[name]}).")
        if name == "other":
            raise ModelError("'other' needs one of the partner's quantities, as in other.age.")
        if name in self.populations:
            raise ModelError(f"'{name}' is a population. Its density is total(1, {name}).")
        if name in self.file.outputs:
            raise ModelError(f"'{name}' is an output, which formulas cannot use. Put it under [definitions] too.")
        choices = {*self.meanings, *self.file.definitions}
        raise ModelError(f"Unknown name {shortened(name)}. {suggest(name, choices)}")

    def _comparison(self, node: ast.Compare) -> Expr:
        sides = [self._meaning(side) for side in (node.left, *node.comparators)]
        result = ex.ONE
        for op, a, b in zip(node.ops, sides, sides[1:], strict=False):
            result *= ex.apply(_COMPARISONS[type(op)], *((b, a) if isinstance(op, ast.Gt | ast.GtE) else (a, b)))
        return result

    def _call(self, name: str, nodes: list[ast.expr]) -> Expr:
        if name not in names.ARGUMENTS:
            if name in self.meanings:
                raise ModelError(f"'{name}' is not a function. A product needs its *, as in {name} * (a + b).")
            raise ModelError(
                f"Unknown function {shortened(name)}. {suggest({'ln': 'log'}.get(name, name), names.ARGUMENTS)}"
            )
        usage = names.ARGUMENTS[name]
        most = math.inf if "..." in usage else usage.count(",") + 1
        if not (2 if "..." in usage else most - ("[," in usage)) <= len(nodes) <= most:
            raise ModelError(f"{name} was given {len(nodes)} argument(s). Write {name}({usage}).")
        if name in ("total", "others"):
            return self._sum(name, nodes)
        if name == "tally":
            return self._tally(nodes)
        if name == "interp":
            return self._interp(nodes)
        args = [self._meaning(node) for node in nodes]
        if name == "lag":
            return _lag(*args)
        if name in ("uniform", "normal", "lognormal", "poisson"):
            return _random(name, args, next(self._draws))
        if name in ("min", "max"):
            return reduce(lambda a, b: ex.apply(name, a, b), args)
        return ex.apply(name, *args)

    def _population(self, node: ast.expr) -> int:
        name = node.id if isinstance(node, ast.Name) else "..."
        if name not in self.populations:
            raise ModelError(f"There is no population {shortened(name)}. {suggest(name, self.populations)}")
        return self.populations.index(name)

    def _sum(self, name: str, nodes: list[ast.expr]) -> Expr:
        if not self.populations:
            raise ModelError(f"{name}(...) sums over individuals, and there are none. Add a [population.NAME].")
        weight = self._meaning(nodes[0])
        population = self._population(nodes[1]) if len(nodes) > 1 else None
        forbid(weight, {"uniform", "normal", "poisson", "tally"} | ({"other"} if name == "total" else set()))
        if name == "others":
            return Expr("others", (weight,), (population, None))
        if population is None and len(self.populations) > 1:
            raise ModelError(f"Say which population to sum over, as in total(weight, {self.populations[0]}).")
        return Expr("total", (self.bind(weight, population or 0),), population or 0)

    def _tally(self, nodes: list[ast.expr]) -> Expr:
        events = {
            (index, number): name
            for index, table in enumerate(self.file.population.values())
            for number, name in enumerate(table.events)
        }
        match nodes[0]:
            case ast.Attribute(value=owner, attr=name):
                population = self._population(owner)
                events = {key: event for key, event in events.items() if key[0] == population}
            case ast.Name(id=name):
                pass
            case _:
                raise ModelError("tally needs the name of an event first, as in tally(death).")
        found = [key for key, event in events.items() if event == name]
        if not found:
            raise ModelError(f"There is no event {shortened(name)}. {suggest(name, events.values())}")
        if len(found) > 1:
            raise ModelError(f"Several populations have that event. Write {self.populations[found[0][0]]}.{name}.")
        weight = self._meaning(nodes[1]) if len(nodes) > 1 else ex.ONE
        forbid(weight, {"uniform", "normal", "poisson", "tally", "other"})
        return Expr("tally", (self.bind(weight, found[0][0]),), found[0])

    def _interp(self, nodes: list[ast.expr]) -> Expr:
        first, second = nodes[1:]
        if not (
            isinstance(first, ast.List) and isinstance(second, ast.List) and 0 < len(first.elts) == len(second.elts)
        ):
            raise ModelError("interp needs two lists of the same length, as in interp(age, [0, 1, 2], [0, 5, 3]).")
        x = self._meaning(nodes[0])
        xs, ys = ([self._meaning(item) for item in group.elts] for group in (first, second))
        if np.any(np.diff([knot.value for knot in xs if knot.op == "const"]) < 0):
            raise ModelError("The first list of interp must be in rising order. Sort it, and the second with it.")
        if all(entry.op == "const" for entry in xs + ys):
            return Table([knot.value for knot in xs], [value.value for value in ys]).at(x)
        return _piecewise(x, xs, ys)


def _piecewise(x: Expr, xs: list[Expr], ys: list[Expr]) -> Expr:
    """interp with entries that may change. Knots out of order give NaN, which stops a run."""

    def between(low: int, high: int) -> Expr:
        if high - low > 1:
            middle = (low + high) // 2
            return ex.where(ex.lt(x, xs[middle]), between(low, middle), between(middle, high))
        if low < 0 or high == len(xs):
            return ys[max(low, 0)]
        return ys[low] + (ys[high] - ys[low]) * (x - xs[low]) / (xs[high] - xs[low])

    disorder = sum((ex.maximum(a - b, 0) for a, b in itertools.pairwise(xs)), ex.ZERO)
    return between(-1, len(xs)) + ex.apply("sqrt", -disorder)


def _finite(expr: Expr) -> Expr:
    if expr.op == "const" and not math.isfinite(expr.value):
        raise ModelError("This has no finite value. Look for a division by zero, a huge power or a negative root.")
    if expr.depth > EXPRESSION_DEPTH:
        raise ModelError(f"With its definitions, this is nested more than {EXPRESSION_DEPTH} deep. Simplify it.")
    return expr


def _both(a: Expr, b: Expr) -> Expr:
    return a * b if ex.boolean(a) and ex.boolean(b) else ex.where(a, b, 0)


def _either(a: Expr, b: Expr) -> Expr:
    return ex.maximum(a, b) if ex.boolean(a) and ex.boolean(b) else ex.where(a, a, b)


def _lag(x: Expr, delay: Expr, before: Expr) -> Expr:
    for part in (x, delay):
        forbid(part, {"uniform", "normal", "poisson", "tally", "other"})
        if ex.individual(part):
            raise ModelError("lag takes quantities of the whole population. Use total(...) for one of individuals.")
    if any(leaf.kind not in ("parameter", "time") for leaf in ex.leaves(before)):
        raise ModelError("The third argument of lag is the value before the start. Use only parameters and t in it.")
    return Expr("lag", (x, delay, before))


def _random(name: str, args: list[Expr], number: int) -> Expr:
    if name == "poisson":
        return Expr("poisson", args, number)
    if name == "uniform":
        return args[0] + (args[1] - args[0]) * ex.symbol("uniform", number)
    if args[1].op == "const" and args[1].value < 0:
        raise ModelError(f"The standard deviation of {name}(...) is negative. Give one of at least 0.")
    normal = args[0] + args[1] * ex.symbol("normal", number)
    return normal if name == "normal" else ex.apply("exp", normal)


_RANDOM = "Random draws belong in birth, newborn and initial states. For a trait that varies, draw it as a state."
_MISPLACED = {
    "uniform": _RANDOM,
    "normal": _RANDOM,
    "poisson": "poisson(...) may only be used in offspring.",
    "tally": "tally(...) may only be used in outputs, and not inside total, others or lag.",
    "other": "other.{name} may only be used inside others(...).",
    "others": "others(...) is a sum as one individual sees it, and there is no individual here. Use total(...).",
    "total": "total(...) is not known here, before the run starts. Use parameters.",
    "lag": "lag(...) is not known here, before the run starts. Use parameters.",
    "time": "This must not change with t. Use parameters only.",
    "environment": "This must not depend on the environment variable '{name}'. Use parameters.",
    **dict.fromkeys(
        ex.INDIVIDUAL_KINDS, "'{name}' belongs to one individual, and there is none here. Sum it: total({name})."
    ),
}
KINDS = frozenset(_MISPLACED)


def forbid(expr: Expr, kinds: set[str] | frozenset[str]) -> None:
    """Refuses an expression that reads one of these kinds of quantity."""
    for node in ex.walk(expr):
        if node.kind in kinds:
            raise ModelError(_MISPLACED[node.kind].format(name=node.name if node.op == "symbol" else "x"))

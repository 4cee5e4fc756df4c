"""A formula's syntax tree as MathML, in the order in which its author wrote it."""

from __future__ import annotations

import ast
import unicodedata
from html import escape

_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
_SIGNS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "−", ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠",
}  # fmt: skip
_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_LETTERS = {word: unicodedata.lookup(f"greek small letter {word.replace('mbd', 'md')}") for word in _GREEK.split()}


def name(text: str) -> str:
    """Greek letters spelt out become letters, and `mu0` or `mu_L` gets a subscript."""
    stem, _, index = text.partition("_")
    if not index:
        stem = text.rstrip("0123456789")
        index = text[len(stem) :]
    if index and (stem in _LETTERS or len(stem) == 1):
        return f"<msub>{name(stem)}<mtext>{escape(index)}</mtext></msub>"
    return f"<mi>{escape(_LETTERS.get(text, text))}</mi>"


def operator(sign: str) -> str:
    return f"<mo>{escape(sign)}</mo>"


def words(text: str) -> str:
    return f"<mtext>{escape(text).replace(' ', '&#160;')}</mtext>"


def formula(tree: ast.expr) -> str:
    return _term(tree, _LOGIC)


def _fenced(inner: str, left: str = "(", right: str = ")") -> str:
    return f"<mrow><mo>{left}</mo>{inner}<mo>{right}</mo></mrow>"


def _term(node: ast.expr, least: int) -> str:
    """In brackets if it binds more loosely than `least`. A condition used as a number gets Iverson's."""
    text, binding = _written(node)
    if binding >= least:
        return f"<mrow>{text}</mrow>"
    return _fenced(text, "[", "]") if binding <= _COMPARISON else _fenced(text)


def _written(node: ast.expr) -> tuple[str, int]:
    match node:
        case ast.Constant():
            digits, _, power = repr(node.value).removesuffix(".0").partition("e")
            if not power:
                return f"<mn>{digits}</mn>", _ATOM
            return (
                f"<mn>{digits}</mn><mo>×</mo><msup><mn>10</mn><mn>{str(int(power)).replace('-', '−')}</mn></msup>",
                _PRODUCT,
            )
        case ast.Name():
            return name(node.id), _ATOM
        case ast.Attribute():
            return f"{formula(node.value)}{words('.')}{name(node.attr)}", _ATOM
        case ast.List():
            return _fenced(operator(",").join(map(formula, node.elts)), "[", "]"), _ATOM
        case ast.UnaryOp(op=ast.Not()):
            return words("not ") + _term(node.operand, _COMPARISON), _LOGIC
        case ast.UnaryOp():
            return operator("−" if isinstance(node.op, ast.USub) else "+") + _term(node.operand, _PRODUCT), _SUM
        case ast.BoolOp():
            joint = words(" and " if isinstance(node.op, ast.And) else " or ")
            return joint.join(_term(value, _COMPARISON) for value in node.values), _LOGIC
        case ast.Compare():
            rest = (
                operator(_SIGNS[type(op)]) + _term(b, _SUM) for op, b in zip(node.ops, node.comparators, strict=True)
            )
            return _term(node.left, _SUM) + "".join(rest), _COMPARISON
        case ast.BinOp():
            return _arithmetic(node)
        case ast.Call(func=ast.Name(id="sqrt")):
            return f"<msqrt>{formula(node.args[0])}</msqrt>", _POWER
        case ast.Call(func=ast.Name(id="abs")):
            return _fenced(formula(node.args[0]), "|", "|"), _ATOM
        case ast.Call(func=ast.Name(id=function)):
            return f"<mi>{escape(function)}</mi>{_fenced(operator(',').join(map(formula, node.args)))}", _ATOM
    raise ValueError(f"{type(node).__name__} is not part of the language")


def _arithmetic(node: ast.BinOp) -> tuple[str, int]:
    left, right = node.left, node.right
    if isinstance(node.op, ast.Div | ast.FloorDiv):
        fraction = f"<mfrac>{_term(left, _SUM)}{_term(right, _SUM)}</mfrac>"
        return (fraction, _POWER) if isinstance(node.op, ast.Div) else (_fenced(fraction, "⌊", "⌋"), _ATOM)
    if isinstance(node.op, ast.Pow):
        return f"<msup>{_term(left, _ATOM)}{_term(right, _SUM)}</msup>", _POWER
    if isinstance(node.op, ast.Mod):
        return f"<mi>mod</mi>{_fenced(formula(left) + operator(',') + formula(right))}", _ATOM
    if isinstance(node.op, ast.Mult):
        # Names may be several letters long, so a product needs its sign.
        return _term(left, _PRODUCT) + operator("⋅") + _term(right, _PRODUCT), _PRODUCT
    return _term(left, _SUM) + operator(_SIGNS[type(node.op)]) + _term(right, _PRODUCT), _SUM

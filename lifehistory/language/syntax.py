"""The text of an expression as a syntax tree. Text is parsed, never executed."""

from __future__ import annotations

import ast
import math
import re
from functools import lru_cache

from lifehistory.errors import ModelError
from lifehistory.limits import EXPRESSION_CHARACTERS, EXPRESSION_DEPTH

KEYWORDS = frozenset({"and", "or", "not"})
# Signs as they come from a typeset page.
TYPESET = str.maketrans(
    dict.fromkeys("−–‐‑‒﹣－", "-")
    | dict.fromkeys("×·⋅∙∗＊", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("\u200b\ufeff", " ")
    | {"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!=", "＋": "+"}
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_LOWERED = str.maketrans(_RAISED, "0123456789-+")
_DIGITS = r"[0-9](?:_?[0-9])*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?{_DIGITS})?)"
    r"|(?P<name>[^\W\d][\w\u0300-\u036f]*)"
    r"|(?P<sign>\*\*|//|<=|>=|==|!=|[-+*/%^<>(),\[\].])"
    r"|(?P<stray>\S)"
)
_REMEDIES = {
    "=": "Write == to compare.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(x).",
    "!": "Write 'not'.",
    "√": "Write sqrt(x).",
    "{": "Use round brackets.",
    "#": "Put a comment outside the quotes.",
}
_TOO_DEEP = f"The expression is nested more than {EXPRESSION_DEPTH} deep. Simplify it, or use interp or a table."


@lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """The tree, with the user's own names in it. Do not change it: it is shared."""
    if len(text) > EXPRESSION_CHARACTERS:
        raise ModelError(f"The expression is over {EXPRESSION_CHARACTERS:,} characters long. Put data in a file.")
    plain = re.sub(f"[{_RAISED}]+", lambda run: f"**({run[0].translate(_LOWERED)})", text.translate(TYPESET))
    # Python sees numbered stand-ins, so `lambda` and `in` are names like any other.
    names: dict[str, str] = {}
    tokens = [_token(match, names) for match in _TOKEN.finditer(plain)]
    if not tokens:
        raise ModelError("The expression is empty. Give a number or a formula.")
    try:
        tree = ast.parse(" ".join(tokens), mode="eval").body
    except (RecursionError, MemoryError):
        raise ModelError(_TOO_DEEP) from None
    except SyntaxError as error:
        raise ModelError(_TOO_DEEP if "too many nested" in error.msg else _misread(text, tokens, names)) from None
    _restore(tree, {stand_in: name for name, stand_in in names.items()})
    return tree


def shortened(text: object) -> str:
    line = " ".join(str(text).split())
    return repr(line if len(line) <= 80 else line[:77] + "...")


def _token(match: re.Match[str], names: dict[str, str]) -> str:
    token = match[0]
    if match.lastgroup == "stray":
        remedy = _REMEDIES.get(token, "Use only numbers, names, arithmetic, comparisons and the listed functions.")
        raise ModelError(f"{token!r} is not allowed in an expression. {remedy}")
    if match.lastgroup == "number":
        if not math.isfinite(float(token)):
            raise ModelError(f"The number {shortened(token)} is too large. Choose other units.")
        return repr(float(token))
    if match.lastgroup == "name" and token not in KEYWORDS:
        return names.setdefault(token, f"n{len(names)}")
    return "**" if token == "^" else token


def _misread(text: str, tokens: list[str], names: dict[str, str]) -> str:
    if tokens.count("(") != tokens.count(")") or tokens.count("[") != tokens.count("]"):
        remedy = "Its brackets do not match."
    elif "if" in names and "else" in names:
        remedy = "Write a choice as where(condition, a, b)."
    else:
        remedy = "Check for a missing operator or operand; a product needs its *, as in 2 * x."
    return f"Cannot read {shortened(text)}. {remedy}"


def _restore(tree: ast.expr, names: dict[str, str]) -> None:
    stack: list[tuple[ast.AST, int]] = [(tree, 0)]
    while stack:
        node, depth = stack.pop()
        if depth > EXPRESSION_DEPTH:
            raise ModelError(_TOO_DEEP)
        if isinstance(node, ast.Name):
            node.id = names[node.id]
        elif isinstance(node, ast.Attribute):
            node.attr = names[node.attr]
        stack.extend((child, depth + 1) for child in ast.iter_child_nodes(node))

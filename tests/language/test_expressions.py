"""An expression means what it means in Python, or is refused cleanly."""

import math

import numpy as np
import pytest
from hypothesis import example, given, seed, settings
from hypothesis import strategies as st

from lifehistory import expr as ex
from lifehistory.errors import ModelError
from lifehistory.evaluate import evaluate
from lifehistory.kernel import kernel
from lifehistory.model import Model

VALUES = {"x": 3.0, "y": -0.75, "z": 0.0}
PYTHON = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "pi")} | {
    "floor": lambda a: float(math.floor(a)),
    "mod": lambda a, b: a % b,
    "where": lambda c, a, b: a if c else b,
}


def meaning(text, **values):
    life = Model(parameters=values, outputs={"value": text}).life
    return life.outputs["value"], {ex.parameter(name): value for name, value in values.items()}


def value(text, **values):
    return evaluate(*meaning(text, **values))


def compiled(text, **values):
    expr, known = meaning(text, **values)
    out = np.zeros(1)
    kernel({symbol: slot for slot, symbol in enumerate(known)}, values={0: expr}).scalars(
        np.array([*known.values(), 0.0]), out
    )
    return out[0]


def _compound(parts):
    def joined(*signs):
        return st.tuples(parts, st.sampled_from(signs), parts).map(" ".join)

    return st.one_of(
        joined("+", "-", "*", "/", "**", "^"),
        joined("<", "<=", ">", ">=", "==", "!=", "and", "or"),
        parts.map("({})".format),
        parts.map("-{}".format),
        parts.map("(not {})".format),
        st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "abs", "tanh", "floor"]), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "mod"]), parts, parts),
        st.builds("where({}, {}, {})".format, parts, parts, parts),
    )


FORMULAS = st.recursive(st.sampled_from([*VALUES, "2.0", "0.5", "1e1", ".25", "pi"]), _compound, max_leaves=8)


@seed(1)
@settings(max_examples=250, deadline=None, database=None)
@given(FORMULAS)
@example("-x^2.0")
@example("2.0^x^2.0")
@example("y < z < x != 2.0")
@example("z or y")
def test_a_formula_evaluates_as_python_does(text):
    try:
        wanted = float(eval(text.replace("^", "**"), PYTHON | VALUES))
    except (ArithmeticError, ValueError, TypeError):
        wanted = None
    try:
        got = value(text, **VALUES), compiled(text, **VALUES)
    except ModelError:
        # Only a constant part with no finite value is refused, and Python may have skipped that part.
        assert wanted is None or any(word in text for word in (" and ", " or ", "<", ">", "==", "!="))
        return
    if wanted is not None:
        assert got == pytest.approx((wanted, wanted), rel=1e-10, abs=1e-12)


@seed(2)
@settings(max_examples=300, deadline=None, database=None)
@given(st.text("xy019.,e+-*/^%<>=!()[]{}_'\"\\ \n:;@#γ−²", max_size=14))
def test_any_text_is_read_as_python_reads_it_or_refused(text):
    try:
        got = value(text, **VALUES)
    except ModelError as error:
        assert str(error).startswith("outputs.value: ")
        return
    try:
        wanted = float(eval(f"({text})".replace("^", "**").replace("−", "-"), dict(VALUES)))
    except (SyntaxError, NameError, ArithmeticError, TypeError):  # 01, x², and what has no value
        return
    assert got == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("2*x^2", 18),
        ("2 × x² − 1", 17),
        ("2×10⁻³ · x", 0.006),
        ("x ≥ 3", 1),
        ("mod(-1, x)", 2),
        ("interp(x, [0, 2, 4], [0, 10, 0])", 5),
        ("interp(x, [0, 1], [4, 7]) + interp(-x, [0, 1], [4, 7])", 11),
        ("interp(1, [0, x], [x, 0])", 2),
        ("min(x, 2, 5) + max(1, x)", 5),
    ],
)
def test_known_values(text, wanted):
    assert (value(text, x=3.0), compiled(text, x=3.0)) == pytest.approx((wanted, wanted))


@pytest.mark.parametrize("name", ["lambda", "gamma", "beta", "N", "S", "Sa", "E", "I", "k", "γ", "open", "in", "None"])
def test_other_identifiers_belong_to_the_user(name):
    assert compiled(f"2 * {name}^2", **{name: 3.0}) == 18


@pytest.mark.parametrize(
    "text",
    [
        '__import__("os")',
        "a.b.c",
        "x.real",
        "(" * 10_000 + "1" + ")" * 10_000,
        "-" * 10_000 + "1",
        "+".join(["x"] * 10_000),
        "9**9**9",
        "1e999",
        "[x for x in x]",
        "x[0]",
        "",
    ],
    ids=lambda text: text[:16],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(ModelError, match=r"^outputs\.value: "):
        value(text, x=1.0, a=1.0)

"""Compiled rate functions, against NumPy."""

import platform
import re

import numpy as np
import pytest

from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.evaluate import evaluate
from lifehistory.kernel import kernel
from lifehistory.tables import Table

X, A = ex.state("x"), ex.parameter("a")
TABLE = Table([-2, 0, 0, 0.1, 0.11, 3], [1, 2, 5, -1, 4, 0])
FORMULAS = {
    "exp": ex.apply("exp", A * X),
    "power": ex.apply("abs", X) ** 2.5 + X**-3 + ex.apply("abs", X) ** A,
    "choice": ex.where(ex.lt(X, 0), ex.apply("sin", X), ex.maximum(X, A)),
    "table": TABLE.at(X),
    "ratio": ex.apply("tanh", X) / (A + ex.apply("log", 1 + X * X)),
}


def run(expr, x):
    block, total = np.array([x, x]), np.zeros(1)
    kernel({A: 0}, {X: 0}, stores={1: expr}, sums={0: expr})(np.array([1.7]), block, 0, len(x), total)
    return block[1], total[0]


@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_sums(name):
    x = np.random.default_rng(0).normal(0, 2, 203)  # not a whole number of vectors
    wanted = evaluate(FORMULAS[name], {X: x, A: 1.7})
    values, total = run(FORMULAS[name], x)
    assert values == pytest.approx(wanted, rel=1e-13)
    assert total == pytest.approx(wanted.sum(), rel=1e-12)


@pytest.mark.parametrize("name", FORMULAS)
def test_derivatives(name):
    x, step = np.array([-1.3, 0.05, 0.9, 2.4]), 1e-7
    above, below = (evaluate(FORMULAS[name], {X: x + shift, A: 1.7}) for shift in (step, -step))
    slope = evaluate(derivative(FORMULAS[name], X), {X: x, A: 1.7})
    assert slope == pytest.approx((above - below) / (2 * step), rel=1e-6, abs=1e-7)


def test_exp_over_its_whole_range():
    x = np.r_[np.linspace(-760, 720, 5000), np.inf, -np.inf, np.nan]
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(run(ex.apply("exp", X), x)[0], np.exp(x), rtol=5e-16, atol=1e-323)


@pytest.mark.parametrize("expr", [ex.minimum(X, 1), ex.maximum(0, X), ex.maximum(X, 0), TABLE.at(X)])
def test_nan_comes_through(expr):
    assert np.isnan(run(expr, np.full(9, np.nan))[0]).all()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 instructions")
def test_the_loop_is_vectorised():
    code = kernel({A: 0}, {X: 0}, stores={0: FORMULAS["exp"]}).machine_code()
    assert re.search(r"mulpd", code)
    assert "call" not in code


def test_arrays_that_are_too_small_are_refused():
    with pytest.raises(IndexError):
        kernel({A: 0}, {X: 1}, sums={0: X})(np.zeros(1), np.zeros((1, 4)), 0, 4, np.zeros(1))

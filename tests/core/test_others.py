"""`others(...)` by totals, windows and bins, against the sum over all pairs."""

import numpy as np
import pytest

from lifehistory import expr as ex
from lifehistory.feedback import Feedback, Nodes, place, refresh
from lifehistory.kernel import kernel
from lifehistory.problem import Problem
from tests.support import model_from

# The weight, the same for own x and y and the partner's u and v, and the form that it should be reduced to.
WEIGHTS = [
    ("2", lambda x, y, u, v: 2 + 0 * x * u, None),
    ("x * other.x^2 / (y * other.y) + other.y", lambda x, y, u, v: x * u**2 / (y * v) + v, None),
    ("x - other.x", lambda x, y, u, v: x - u, None),
    ("other.x > x", lambda x, y, u, v: u > x, "lookup"),
    ("other.x >= x", lambda x, y, u, v: u >= x, "lookup"),
    ("other.y * (0.1 < x / other.x < 0.5)", lambda x, y, u, v: v * (x / u > 0.1) * (x / u < 0.5), "lookup"),
    ("y * (0.3 * x < other.x and other.x < 2 * x)", lambda x, y, u, v: y * (0.3 * x < u) * (u < 2 * x), "lookup"),
    ("abs(x - other.x) < 0.7", lambda x, y, u, v: abs(x - u) < 0.7, "lookup"),
    ("where(log(other.x / x) > 0.2, other.y, 0)", lambda x, y, u, v: v * (np.log(u / x) > 0.2), "lookup"),
    ("exp(-(x - other.x)^2)", lambda x, y, u, v: np.exp(-((x - u) ** 2)), "pairs"),
    ("other.y * exp(-log(x / other.x)^2)", lambda x, y, u, v: v * np.exp(-(np.log(x / u) ** 2)), "pairs"),
    ("1 / (1 + x * other.x + y * other.y)", lambda x, y, u, v: 1 / (1 + x * u + y * v), "pairs"),
]
VOLUME = 7.0


def seen(weight, block):
    problem = Problem(
        model_from(f"""
        [population.p]
        states = {{ x = {{ birth = 1 }}, y = {{ birth = 1 }} }}
        events.death = {{ rate = "others({weight})", dies = true }}""")
    )
    rate, rows = problem.populations[0].events[0].rate, {ex.state("x"): 0, ex.state("y"): 1}
    feedback = Feedback(problem, [Nodes(rows, lambda e: e * ex.INVERSE_VOLUME)])
    g, out = problem.scalars(VOLUME), np.zeros(block.shape[1])
    place(feedback.plan, 0, block, 0, len(out))
    feedback.check(refresh(feedback.plan, g, False), g)
    kernel(problem.slots, rows, exports={0: rate})(g, block, 0, len(out), out)
    return out, {node.op for node in ex.walk(rate)} & {"lookup", "pairs"}


def all_pairs(function, block):
    weights = function(*block[:, :, None], *block[:, None, :]) * 1.0
    return (weights.sum(axis=1) - weights.diagonal()) / VOLUME


@pytest.mark.parametrize(("weight", "function", "form"), WEIGHTS, ids=[row[0] for row in WEIGHTS])
def test_exact_among_few_and_within_the_default_tolerance_among_many(weight, function, form):
    rng = np.random.default_rng(3)
    for count in (1, 2, 40):
        block = rng.uniform(0.2, 5, (2, count))
        block[:, -1] = block[:, 0]  # a tie
        got, forms = seen(weight, block)
        assert got == pytest.approx(all_pairs(function, block), rel=1e-9, abs=1e-12)
        assert forms == {form} - {None}
    block = rng.uniform(0.2, 5, (2, 2500))
    wanted = all_pairs(function, block)
    # A bin may misplace the few partners that it holds, in either direction.
    assert np.sqrt(np.mean((seen(weight, block)[0] - wanted) ** 2)) < 1e-3 * np.abs(wanted).max()


def test_a_crowd_of_equals_is_not_blurred():
    block = np.repeat([[1.0, 1.0001, 3.0], [1, 1, 1]], 700, axis=1)
    assert seen("other.x > x", block)[0] == pytest.approx(np.repeat([1400, 700, 0], 700) / VOLUME)

"""One model, however it was saved or built."""

import math
import pickle

import numpy as np
import pytest

from lifehistory import expr as ex
from lifehistory.errors import ModelError
from lifehistory.evaluate import evaluate
from lifehistory.model import Model
from tests.support import bundled

TEXT = """format = 1
name = "Größe"
time_unit = "day"
[parameters]
mu = -0.5
[outputs]
value = "2 * mu - 1"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_as_windows_editors_save_it(tmp_path, encoding, newline):
    path = tmp_path / "model.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert Model.from_file(path).life == Model.from_toml(TEXT).life


def test_as_pasted_from_a_paper():
    pasted = TEXT.replace("-", "−").replace("*", "×").replace("mu =", "mu\u00a0=").replace('"day"', "“Days”")
    assert Model.from_toml(pasted).life == Model.from_toml(TEXT).life


@pytest.mark.parametrize("name", ["daphnia", "chinook_food", "larval_dde"])
def test_a_model_survives_saving_and_sending(name):
    model = bundled(name)
    assert Model.from_toml(model.to_toml()).life == model.life == pickle.loads(pickle.dumps(model)).life


def test_functions_give_the_same_rates_as_text():
    spec = bundled("daphnia").spec
    spec["definitions"]["h"] = lambda F, Fh: F / (Fh + F)
    spec["environment"]["F"]["rate"] = lambda rho, K, F, total, nu, length, h: rho * (K - F) - total(nu * length**2 * h)
    spec["population"]["daphnia"]["states"]["length"]["rate"] = lambda gamma, lm, h, length: gamma * (lm * h - length)
    assert Model(**spec).life == bundled("daphnia").life


def _staged(x, lambda_):
    if x < 1:
        return 0
    if x < 2 or lambda_ > 5:
        return math.exp(-x) * lambda_
    return max(np.sqrt(x), 1.6)


@pytest.mark.parametrize(("x", "rate"), [(0.5, 1), (1.5, 1), (2.1, 1), (3, 1), (3, 6)])
def test_branches_and_library_calls_in_a_function(x, rate):
    expr = Model(parameters={"x": 0, "lambda": 0}, outputs={"y": _staged}).life.outputs["y"]
    assert evaluate(expr, {ex.parameter("x"): x, ex.parameter("lambda"): rate}) == pytest.approx(_staged(x, rate))


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda t: np.random.default_rng().random() * t, "another value each time"),
        (lambda t: [1, 2][t], "formula as text"),
        (lambda t: math.erf(t), "formula as text"),
        (lambda t: None, "finite number"),
        (lambda time: time, "Unknown name 'time'"),
    ],
)
def test_a_function_that_is_no_formula_is_refused(function, remedy):
    with pytest.raises(ModelError, match=f"outputs.y: .*{remedy}"):
        Model(outputs={"y": function})

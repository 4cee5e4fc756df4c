"""Functions that are compiled as parts of their callers."""

import numpy as np
import pytest

from lifehistory.compiling import entry, inner, jit


@inner
def scaled(x, factor):
    return factor * x[0]


@entry
def twice(x):
    return scaled(x, 2)


@jit
def multiples(x):
    out = np.empty(2)
    out[0], out[1] = twice(x), scaled(x, 3)
    return out


def test_a_function_serves_python_after_it_has_been_made_part_of_another(tmp_path, monkeypatch):
    monkeypatch.setenv("COHORTIA_CACHE", str(tmp_path))
    x = np.array([5.0])
    assert multiples(x).tolist() == [10, 15]
    assert twice(x) == 10
    assert len(scaled.signatures) == 1
    assert sorted(path.name.split("-")[0] for path in tmp_path.glob("*/*")) == ["multiples", "twice"]


def test_an_inner_function_cannot_be_called_from_python():
    with pytest.raises(TypeError, match="mark it as an entry"):
        scaled(np.array([5.0]), 2)

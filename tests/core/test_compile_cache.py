"""The cache of machine code saves time, and never costs a result."""

import numpy as np
import pytest

from lifehistory.native import jit


def _double(x):
    return 2 * x[0]


def fresh():
    """The result, and whether it came from the cache, as a new process would find."""
    compiled = jit(_double)
    return compiled(np.array([4.0])), bool(compiled.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("COHORTIA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:500] + data[:-500]])
def test_a_damaged_entry_is_compiled_again(cache, damage):
    assert [fresh(), fresh()] == [(8, False), (8, True)]
    (entry,) = cache.glob("*/*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [fresh(), fresh()] == [(8, False), (8, True)]


def test_a_cache_that_cannot_be_written_is_passed_over(cache):
    cache.write_text("a file in the folder's place stops root too, as permissions would not")
    assert [fresh(), fresh()] == [(8, False), (8, False)]

"""Clocks, and the form of a line of the table."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import cohortia


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool


def timed(call: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest wall time, which is the one least disturbed, and what the call returns."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        best = min(best, time.perf_counter() - start)
    return best, result


def timed_run(model: Any, method: str, repeats: int = 3, **settings: Any) -> tuple[float, cohortia.Result]:
    """A whole call of `cohortia.run`, from reading the model to its result, once the method is compiled."""
    small: dict[str, Any] = settings | {"until": 1} | ({"volume": 100} if "volume" in settings else {})
    cohortia.run(model, method, **small)
    return timed(lambda: cohortia.run(model, method, **settings), repeats)


def python(*arguments: str, **environment: str) -> str:
    """What a new process prints."""
    done = subprocess.run([sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(arguments)} ended with status {done.returncode}: {done.stderr}")
    return done.stdout

"""Threads that share out a step, and finish it together."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

_DAMPING = 0.2
_LEAST = 0.1  # of an equal share, so that a thread that was held up can win its work back


class Crew:
    """Thread k takes the part of a herd from `edges[k]` to `edges[k + 1]`.

    Equal parts are not equal work, since the old breed and the young do not. So the edges follow the clock, which
    changes no result.
    """

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads - 1)
        self.edges = np.linspace(0, 1, threads + 1)

    def work(self, share: Callable[[int], object]) -> None:
        def timed(thread: int) -> float:
            start = time.perf_counter()
            share(thread)
            return time.perf_counter() - start + 1e-6

        others = [self._pool.submit(timed, thread) for thread in range(1, len(self.edges) - 1)]
        try:
            own = timed(0)
        finally:
            theirs = [other.result() for other in others]
        widths = np.diff(self.edges) / np.array([own, *theirs]) ** _DAMPING
        ends = np.cumsum(np.maximum(widths, _LEAST * widths.mean()))
        self.edges[1:] = ends / ends[-1]

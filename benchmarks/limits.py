"""The cost of the deterministic limit, and of its steady states."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import cohortia
from benchmarks import baselines
from benchmarks.timing import Row, timed, timed_run

SCANS = {"daphnia": ("K", 0.05, 0.3), "resource_fish_predator": ("Rmax", 1e-6, 4e-4)}


def ebt() -> Iterator[Row]:
    seconds, result = timed_run("daphnia", "ebt", until=1000, tol=1e-3)
    plain = baselines.plain_ebt()
    error = max((result.error or {}).values())
    measured = f"{seconds:.2f} s: {seconds / plain:.2f}× the plain EBT ({plain:.1f} s), estimated error {error:.0e}"
    yield Row("`ebt`, Daphnia, 1000 days, `--tol 1e-3`", measured, "≤ 0.5×", seconds <= plain / 2 and error <= 1e-3)
    short, long = (timed_run("daphnia", "ebt", until=days, dt=0.25)[0] for days in (1000, 10_000))
    yield Row(
        "The same at a fixed step, ten times the days", f"{long / short:.1f}× the time", "≤ 12×", long <= 12 * short
    )


def equilibria() -> Iterator[Row]:
    for model, scan in SCANS.items():
        seconds, found = timed(partial(cohortia.equilibrium, model), 2)
        count = len(found.equilibria)
        measured = f"{seconds:.2f} s for {count}, with stability"
        yield Row(f"`equilibrium {model}`", measured, "< 2 s each", seconds < 2 * count)
        seconds, found = timed(partial(cohortia.equilibrium, model, scan=scan), 1)
        measured = f"{seconds:.1f} s for {sum(len(branch.at) for branch in found.branches)} points"
        yield Row("The same with `--scan {}={:g}:{:g}`".format(*scan), measured, "< 15 s", seconds < 15)

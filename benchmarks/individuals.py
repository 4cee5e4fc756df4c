"""The cost of individuals, one by one and as counts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import cohortia
from benchmarks import baselines
from benchmarks.timing import Row, python, timed_run

AGE_MODEL = """
format = 1
[population.p]
initial = [{ density = 0.1, spread = { age = [0, 10] } }]
events.death = { rate = "0.1 + 0.02 * age", dies = true }
events.birth = { rate = "0.5 * (2 < age < 10)", offspring = 1 }
[run]
until = 20
every = 1
"""
# Prints the most agents held, and how far the process's peak memory rose to hold them.
MEMORY = """
import resource, sys, cohortia
def peak(volume):
    result = cohortia.run("daphnia", "ibm", volume=volume, until=1, dt=0.1, seed=1)
    unit = 1 if sys.platform == "darwin" else 1024
    return result.statistics[0]["peak"], unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
_, before = peak(100)
agents, after = peak(5e7)
print(agents, after - before)
"""


def agent_step() -> Iterator[Row]:
    seconds, result = timed_run("daphnia", "ibm", volume=1e4, until=100, dt=0.1, seed=1)
    ours = seconds / result.statistics[0]["agent_steps"]
    bare, mesa = (min(baseline() for _ in range(3)) for baseline in (baselines.bare_loop, baselines.plain_mesa))
    work, cost = "`ibm`, Daphnia, 2e5 agents, step 0.1", f"{ours * 1e9:.1f} ns an agent-step"
    yield Row(work, f"{cost}: {ours / bare:.2f}× the bare loop ({bare * 1e9:.1f} ns)", "≤ 2×", ours <= 2 * bare)
    yield Row(work, f"{mesa / ours:.0f}× faster than plain Mesa ({mesa * 1e9:,.0f} ns)", "≥ 150×", mesa >= 150 * ours)


def memory() -> Iterator[Row]:
    agents, size = map(float, python("-c", MEMORY).split())
    yield Row(
        f"`ibm`, Daphnia, {agents:.0e} agents", f"{size / agents:.0f} bytes an agent", "≤ 64", size <= 64 * agents
    )


def threads() -> Iterator[Row]:
    (one, first), (two, second) = (
        timed_run("daphnia", "ibm", 2, volume=1e5, dt=0.1, seed=1, threads=count) for count in (1, 2)
    )
    same = np.array_equal(first["number"], second["number"])
    measured = f"{one / two:.2f}× one thread, {'the same' if same else 'another'} result"
    yield Row("`ibm`, Daphnia, 2e6 agents, 200 days, two threads", measured, "≥ 1.6×", same and one >= 1.6 * two)


def events() -> Iterator[Row]:
    seconds, result = timed_run("size_cannibalism", "ibm", volume=1e5, seed=1)
    each = seconds / result.statistics[0]["events"] * 1e9
    yield Row("`ibm`, `size_cannibalism`, volume 1e5", f"{each:.0f} ns a birth or death", "≤ 200", each <= 200)
    ratio = timed_run("size_cannibalism", "ibm", 1, volume=1e6, seed=1)[0] / seconds
    yield Row("The same, ten times the volume", f"{ratio:.1f}× the time", "≤ 13×", ratio <= 13)
    seconds, result = timed_run(cohortia.Model.from_toml(AGE_MODEL), "ibm", volume=1e5, seed=1)
    each = seconds / result.statistics[0]["events"] * 1e9
    measured = f"{each:.0f} ns a birth or death; grows {result['p'][0, -1]:.3f}-fold (7.118 in the limit)"
    yield Row("`ibm`, rates by age, 1e5 founders, to t = 20", measured, "≤ 130", each <= 130)


def counts() -> Iterator[Row]:
    small, large = (timed_run("daphnia", "ibm-counts", volume=v, until=200, dt=0.1, seed=1)[0] for v in (1e5, 1e11))
    measured = f"{large:.2f} s: {large / small:.2f}× volume 1e5"
    yield Row("`ibm-counts`, Daphnia, 200 days, volume 1e11", measured, "< 2 s, ≤ 2×", large < min(2, 2 * small))

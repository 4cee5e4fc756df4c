"""How many individuals this machine can hold."""

from __future__ import annotations

import contextlib
from pathlib import Path

import psutil

from ibm.individuals.program import program
from ibm.individuals.storage import GROWTH
from lifehistory.errors import ModelError
from lifehistory.problem import Problem

REMEDY = "Lower --volume, or use --method ibm-counts, whose cost does not depend on the number."
_SHARE = 0.8


def available() -> float:
    """Bytes. A container may be allowed less than the machine has."""
    free = float(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return _SHARE * free


def bytes_each(problem: Problem) -> float:
    return 8 * GROWTH * max(len(layout.rows) for layout in program(problem).layouts)


def require_room(problem: Problem, volume: float, peak: float = 0.0) -> None:
    """Refuses a run that would start above the limit, or outgrow the memory with `peak` individuals per volume."""
    founders = volume * sum(group.density for groups in problem.founders for group in groups)
    most = max(founders, volume * peak)
    if (needed := most * bytes_each(problem)) > (free := available()):
        raise ModelError(
            f"This run would hold about {most:.3g} individuals in {needed / 1e9:.3g} GB, and there is room for "
            f"{free / 1e9:.3g} GB. {REMEDY}"
        )
    if founders > problem.limits.agents:
        raise ModelError(f"This run starts with {founders:.3g} agents. {problem.limits.exceeded('agents')} {REMEDY}")

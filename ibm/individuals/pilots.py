"""Small runs of a problem, from which the bias of a time step can be read.

Runs with one seed stay coupled, because each individual carries its own random numbers. The difference between two
that differ in their step is therefore mostly bias.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ibm.individuals.records import EVENT_WORK, STEP_WORK
from ibm.individuals.run import Run
from ibm.pacing import typical_interval
from lifehistory.errors import RunError
from lifehistory.problem import Problem
from lifehistory.trajectory import largest

PILOTS = 4
SCOUTED = 300.0  # founders or arrivals in the run that sizes the pilots
MOST_SCOUTED, MOST_PILOTED = 100_000, 400_000  # individuals at once
PILOT_WORK = 1e6  # agent-steps
NOISE = 2.5  # standard errors
_SEED = 1988

_flown: WeakKeyDictionary[Problem, dict[tuple[float, int, int, int, int], Pilot]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Pilot:
    values: np.ndarray  # the rows that it reached
    finished: bool
    crowded: bool
    peak: int
    events: int
    work: float

    @property
    def failed(self) -> bool:
        return not (self.finished or self.crowded)


def fly(
    problem: Problem, volume: float, number: int, split: int = 1, fold: int = 1, limit: int = MOST_PILOTED
) -> Pilot:
    """A run with `split` steps in a typical interval."""
    known, key = _flown.setdefault(problem, {}), (volume, number, split, fold, limit)
    if key not in known:
        seed = np.random.SeedSequence([_SEED, number])
        run = Run(problem, volume, typical_interval(problem), seed, split=split, fold=fold, limit=limit)
        try:
            while not run.finished:
                run.record_row(run.advance(), distributions=False)
        except RunError:
            pass  # a real run will say why, and keep what it has
        steps, agent_steps, events, peak = (int(run.record[x]) for x in ("steps", "agent_steps", "events", "peak"))
        work = agent_steps + EVENT_WORK * events + STEP_WORK * steps
        known[key] = Pilot(run.trajectory().values, run.finished, run.crowded, peak, events, work)
    return known[key]


def scout(problem: Problem) -> tuple[float, float]:
    """A volume for cheap pilots; and the most individuals per volume in a run, or 0 if none got to the end."""
    density = sum(group.density for groups in problem.founders for group in groups)
    volume = SCOUTED / density if density else 1.0
    crowded = 0.0  # the last volume at which it was
    for _ in range(40):
        pilot = fly(problem, volume, 0, limit=MOST_SCOUTED)
        seen = max(pilot.peak, pilot.events, 1)
        if pilot.crowded:
            crowded, volume = volume, volume / 8
        elif seen >= SCOUTED / 10 or pilot.failed:
            break
        elif crowded:  # it explodes from a handful, so pilots can only go part of the way
            return SCOUTED / density if density else crowded, 0.0
        else:
            volume *= SCOUTED / seen
    growth = min(PILOT_WORK / max(pilot.work, 1), MOST_SCOUTED / max(pilot.peak, 1))
    return volume * max(growth, 0.5), pilot.peak / volume * pilot.finished


def gaps(coarse: list[Pilot], fine: list[Pilot]) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the largest mean difference in each column, relative to the column's largest value."""
    reached = min(len(pilot.values) for pilot in coarse + fine)
    a, b = (np.array([pilot.values[:reached] for pilot in pilots]) for pilots in (coarse, fine))
    with np.errstate(all="ignore"):
        differences = np.nan_to_num((a - b) / largest(np.concatenate(b)), posinf=0, neginf=0)
    mean, variance = np.abs(differences.mean(axis=0)), differences.var(axis=0, ddof=1) / len(a)
    # So few pilots give a poor variance, so each time borrows from its neighbours.
    width = 2 + reached // 16
    near = np.mean([np.roll(variance, k, axis=0) for k in range(-width, width + 1)], axis=0)
    noise = np.sqrt(np.maximum(variance, near))
    failed = float(any(one.failed and other.finished for one, other in zip(coarse, fine, strict=True)))
    # Pilots that agree exactly show only that the bias is less than one of their individuals.
    grain = np.any(np.ptp(b, axis=0) > 0, axis=0) / max(1, sum(pilot.peak for pilot in fine))
    return (mean - NOISE * noise).max(axis=0, initial=failed), (mean + noise).max(axis=0, initial=failed) + grain

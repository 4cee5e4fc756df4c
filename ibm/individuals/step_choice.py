"""The longest step whose bias is within a tolerance, found from pilot runs with the step halved again and again.

Runs with one seed stay coupled, because each individual carries its own random numbers. Their difference is therefore
mostly bias. Where noise hides it all the same, the bias at the longer steps speaks for it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from ibm.individuals import memory
from ibm.individuals.program import program
from ibm.individuals.run import Run
from ibm.individuals.simulation import check
from ibm.pacing import typical_interval
from lifehistory.errors import RunError
from lifehistory.problem import Problem
from lifehistory.trajectory import StepChoice, largest

PILOTS = 4
SCOUTED, FEWEST_SCOUTED = 1000.0, 15.0  # founders and arrivals in the run that sizes the pilots
MOST_SCOUTED, MOST_PILOTED = 400_000, 1_500_000  # individuals at once
# Work is counted in agent-steps.
EVENT_WORK, STEP_WORK = 25, 300
PILOT_WORK, MOST_WORK = 2e6, 2.5e8  # of each first pilot, and of all together
FEWEST_STEPS = 64  # in a run, however small the bias: the variance depends on the step too
NOISE = 2.5  # standard errors
SLOWEST, FASTEST = 1.5, 4.0  # the fall in the bias when the step is halved
REACH = 16  # how much shorter than the last pilots' a step may be
SAFETY = 1.25
PERSISTENT = 2048  # steps, with which a failure is taken to be the model's own
_SEED = 20_260_101

_studies: WeakKeyDictionary[Problem, Study] = WeakKeyDictionary()


@dataclass(frozen=True)
class Pilot:
    values: np.ndarray  # the rows that it reached
    finished: bool
    crowded: bool
    peak: int
    work: float


@dataclass
class Study:
    """`errors[k]` is the bias of each column with 2**k steps in a typical interval."""

    volume: float
    peak: float | None  # individuals per volume, if a run got to the end
    errors: list[np.ndarray] = field(default_factory=list)
    falls: np.ndarray | float = FASTEST
    last: list[Pilot] = field(default_factory=list)
    work: float = 0.0

    def error(self, steps: int) -> np.ndarray:
        level = math.log2(steps)
        if level >= len(self.errors) - 1:
            return self.errors[-1] / self.falls ** (level - len(self.errors) + 1)
        coarse, fine = self.errors[int(level) : int(level) + 2]
        return coarse ** (1 - level % 1) * fine ** (level % 1)

    def needed(self, tol: float, fewest: int, most: int) -> int:
        steps = most
        while steps > fewest and np.all(self.error(fewer := max(fewest, int(0.95 * steps))) <= tol):
            steps = fewer
        return steps


def choose_step(problem: Problem, tol: float, volume: float) -> StepChoice:
    """The same at every volume. It refuses a volume at which the run would not fit in memory."""
    check(problem)
    interval = typical_interval(problem)
    founders = volume * sum(group.density for groups in problem.founders for group in groups)
    memory.require_room(problem, program(problem), founders, founders)
    if not problem.until:
        return StepChoice(interval, np.zeros(len(problem.columns)))
    if problem not in _studies:
        _studies[problem] = _scouted(problem, interval)
    study, intervals = _studies[problem], problem.until / interval
    memory.require_room(problem, program(problem), founders, volume * (study.peak or 0))
    allowed = max(1, int(problem.limits.steps / (4 * intervals)))
    fewest = min(math.ceil(FEWEST_STEPS / intervals), allowed)
    while _unsettled(study, tol, intervals, allowed):
        _refine(problem, study, interval)
    steps = study.needed(tol, fewest, max(fewest, min(allowed, REACH * 2 ** len(study.errors))))
    error = study.error(steps)
    warnings = [
        f"The time step biases '{name}' by about {bias:.2g} of its largest value, not the {tol:g} asked for. "
        "Shorten the run, or set --dt yourself."
        for name, bias in zip(problem.columns, error, strict=True)
        if bias > tol
    ]
    return StepChoice(interval / steps, error, warnings)


def _unsettled(study: Study, tol: float, intervals: float, allowed: int) -> bool:
    steps = 2 ** len(study.errors)
    if not study.errors:
        return True
    if 2 * steps > allowed or study.work + 2 * sum(pilot.work for pilot in study.last) > MOST_WORK:
        return False
    if not all(pilot.finished or pilot.crowded for pilot in study.last):
        return steps * intervals < PERSISTENT
    return len(study.errors) < 2 or bool(np.any(study.errors[-1] > 2 * tol))


def _fly(problem: Problem, volume: float, dt: float, number: int, limit: int, split: int = 1, fold: int = 1) -> Pilot:
    run = Run(problem, volume, dt, np.random.SeedSequence(_SEED + number), split=split, fold=fold)
    run.record["limit"], crowded = limit, False
    try:
        while not run.finished:
            run.record_row(run.advance(), distributions=False)
    except RunError:  # a real run will say why, and keep what it has
        crowded = run.crowded
    done = run.trajectory()
    work = sum(
        done.statistics[name] * k for name, k in (("agent_steps", 1), ("events", EVENT_WORK), ("steps", STEP_WORK))
    )
    return Pilot(done.values, run.finished, crowded, done.statistics["peak"], work)


def _scouted(problem: Problem, dt: float) -> Study:
    """Finds a volume at which pilots are as large as they can cheaply be."""
    density = sum(group.density for groups in problem.founders for group in groups)
    volume = SCOUTED / density if density else 1.0
    for _ in range(40):
        scout = _fly(problem, volume, dt, 0, MOST_SCOUTED)
        if scout.crowded and (not density or volume * density > FEWEST_SCOUTED):
            volume /= 8
        elif scout.finished and not density and scout.peak < SCOUTED / 10 and volume < 1e30:
            volume *= SCOUTED / max(scout.peak, 1)
        else:
            break
    growth = min(PILOT_WORK / max(scout.work, 1), MOST_SCOUTED / max(scout.peak, 1))
    if scout.crowded:
        return Study(SCOUTED / density if density else volume, None)
    return Study(volume * max(growth, 0.25), scout.peak / volume if scout.finished else None)


def _refine(problem: Problem, study: Study, interval: float) -> None:
    """Measures the bias of the last pilots against a new set with half their step."""

    def pilots(split: int, fold: int) -> list[Pilot]:
        flown = [_fly(problem, study.volume, interval, k, MOST_PILOTED, split, fold) for k in range(PILOTS)]
        study.work += sum(pilot.work for pilot in flown)
        return flown

    split, noisy = 2 ** len(study.errors), any(rates.noises for rates in program(problem).rates)
    coarse = pilots(split, 2) if noisy or not study.last else study.last
    study.last = pilots(2 * split, 1)
    low, high = _gaps(coarse, study.last)
    before = study.errors[-1] * (1 - 1 / FASTEST) / SAFETY if study.errors else FASTEST * (low + high) / 2
    # A gap that shrank faster than a second-order method allows did so by luck, unless it is now far smaller.
    gap = np.clip(before / FASTEST, low, np.maximum(high, np.minimum(before / FASTEST, 4 * high))) + 1e-12
    study.falls = np.clip(before / gap, SLOWEST, FASTEST)
    study.errors.append(SAFETY * gap / (1 - 1 / FASTEST))


def _gaps(coarse: list[Pilot], fine: list[Pilot]) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the largest mean difference in each column, relative to the column's largest value."""
    reached = min(len(pilot.values) for pilot in coarse + fine)
    a, b = (np.array([pilot.values[:reached] for pilot in pilots]) for pilots in (coarse, fine))
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num((a - b) / largest(b.mean(axis=0)), posinf=0, neginf=0)
    mean, variance = np.abs(gaps.mean(axis=0)), gaps.var(axis=0, ddof=1) / PILOTS
    # So few pilots give a poor variance, so each time borrows from its neighbours.
    near = [np.roll(np.pad(variance, ((2, 2), (0, 0))), k, axis=0)[2:-2] for k in range(-2, 3)]
    noise = NOISE * np.sqrt(np.maximum(variance, np.mean(near, axis=0)))
    failed = float(any(not (a.finished or a.crowded) and b.finished for a, b in zip(coarse, fine, strict=True)))
    return (mean - noise).max(axis=0, initial=failed), (mean + noise / NOISE).max(axis=0, initial=failed)

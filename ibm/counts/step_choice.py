"""The longest step whose bias is within a tolerance, found by rehearsing with the step halved again and again."""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ibm.counts.rehearsal import Rehearsal, rehearse
from ibm.counts.simulation import check
from ibm.pacing import typical_interval
from lifehistory.problem import Problem
from lifehistory.trajectory import StepChoice, largest

MOST_WORK = 1.2e8  # cohorts taken through a step or half a step, in one run
MOST_NOISE_WORK = 1e7  # the same, for a step that is shortened only for the sake of the noise
LEAST_WORK = 3e5  # rehearsals this cheap are always followed by another, to guard against agreement by chance
SAFETY = 1.3
SLOWEST, STEADY, FASTEST = 1.4, 3.3, 4.0  # the fall in the bias when the step is halved
REACH = 4.0  # how much shorter than the last rehearsed step one may go, if the bias has been falling steadily
DEAREST = 8.0  # the most that halving the step can raise the work, unless the longer step failed early
ROUNDING = 1e-10
# The feedback feels a step's noise only in the next step, which inflates the variance by about dt * damping.
MOST_DAMPING, MOST_TURNOVER = 0.05, 0.25  # times the step
PERSISTENT = 4096  # steps, with which a failure is taken to be the model's own

_rehearsals: WeakKeyDictionary[Problem, dict[int, Rehearsal]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Outlook:
    """What the rehearsals so far say about a run with any number of steps in a typical interval."""

    steps: int  # of the last rehearsal
    errors: tuple[np.ndarray, ...]  # of each rehearsal, from the first, which took one step
    falls: np.ndarray  # in each column's bias at the last halving
    work: float
    dearer: float  # the rise in work at the last halving

    def error(self, steps: int) -> np.ndarray:
        level = math.log2(steps)
        if steps >= self.steps:
            return self.errors[-1] / self.falls ** math.log2(steps / self.steps)
        coarse, fine, share = self.errors[int(level)], self.errors[int(level) + 1], level % 1
        return coarse ** (1 - share) * fine**share

    def needed(self, tol: float) -> int:
        if np.any(self.errors[-1] > tol):
            halvings = np.max(np.log(np.maximum(self.errors[-1] / tol, 1)) / np.log(self.falls))
            return math.ceil(self.steps * 2 ** min(halvings, 30))
        steps = self.steps
        while steps > 1 and np.all(self.error(fewer := int(0.95 * steps)) <= tol):
            steps = fewer
        return steps

    def affordable(self, work: float) -> int:
        return max(1, int(self.steps * 2 ** min(math.log(work / self.work, self.dearer), 30)))


def choose_step(problem: Problem, tol: float, volume: float) -> StepChoice:
    """The same at every volume, since neither the bias nor the cost depends on it."""
    check(problem)
    interval = typical_interval(problem)
    if not problem.until:
        return StepChoice(interval, np.zeros(len(problem.columns)))
    most = max(1, int(problem.limits.steps * interval / max(2 * problem.until, interval)))
    done: list[Rehearsal] = []
    while True:
        done.append(last := _rehearsal(problem, 2 ** len(done), interval))
        if len(done) < 2:
            continue
        outlook = _outlook(done)
        quiet = math.ceil(interval * max(last.damping / MOST_DAMPING, last.turnover / MOST_TURNOVER))
        steps = max(outlook.needed(tol), min(quiet, outlook.affordable(MOST_NOISE_WORK)))
        limit = min(most, outlook.affordable(MOST_WORK))
        if 4 * outlook.steps > limit or _settled(done, outlook, steps, tol, problem.until / interval):
            break
    steps = min(steps, max(limit, outlook.steps), most, int(REACH * outlook.steps))
    error, dt = outlook.error(steps), interval / steps
    return StepChoice(dt, error, _warnings(problem, error, tol, dt * last.damping))


def _rehearsal(problem: Problem, steps: int, interval: float) -> Rehearsal:
    known = _rehearsals.setdefault(problem, {})
    if steps not in known:
        known[steps] = rehearse(problem, interval / steps)
    return known[steps]


def _settled(done: list[Rehearsal], outlook: Outlook, steps: int, tol: float, intervals: float) -> bool:
    """Whether the rehearsals so far can be trusted to speak for a run with this many steps."""
    if not done[-1].finished:
        return outlook.steps * intervals >= PERSISTENT
    stalled = np.any((outlook.falls <= SLOWEST) & (outlook.errors[-1] > 0.2 * tol))
    steady = np.all((outlook.falls >= STEADY) | (outlook.errors[-1] <= tol))
    enough = len(done) > 2 and outlook.work >= LEAST_WORK
    return enough and not stalled and steps <= outlook.steps * (REACH if steady else 1)


def _outlook(done: list[Rehearsal]) -> Outlook:
    gaps = [_gap(coarse, fine) for coarse, fine in zip(done, done[1:], strict=False)]
    before = gaps[-2] if len(gaps) > 1 else 2 * gaps[-1]
    falls = np.clip(before / gaps[-1], SLOWEST, FASTEST)
    # A gap that shrank faster than a second-order method allows did so by luck.
    errors = [SAFETY * np.maximum(gaps[-1], before / FASTEST) / (falls - 1)]
    for gap in reversed(gaps):
        errors.insert(0, errors[0] + gap)
    work = max(done[-1].work, 1.0)
    return Outlook(2 ** len(gaps), tuple(errors), falls, work, min(max(work / max(done[-2].work, 1.0), 2.0), DEAREST))


def _gap(coarse: Rehearsal, fine: Rehearsal) -> np.ndarray:
    """The largest difference in each column, relative to its largest value. A value that one lacks counts as 1."""
    reached = min(len(coarse.values), len(fine.values))
    a, b = coarse.values[:reached], fine.values[:reached]
    with np.errstate(invalid="ignore"):
        gaps = np.where(np.isfinite(a - b), np.abs(a - b) / largest(np.r_[a, b]), np.isfinite(a) != np.isfinite(b))
    return gaps.max(axis=0, initial=ROUNDING if coarse.finished == fine.finished else 1.0)


def _warnings(problem: Problem, error: np.ndarray, tol: float, inflation: float) -> list[str]:
    warnings = [
        f"The time step biases '{name}' by about {bias:.2g} of its largest value, not the {tol:g} asked for. "
        "Shorten the run, or set --dt yourself."
        for name, bias in zip(problem.columns, error, strict=True)
        if bias > tol
    ]
    if inflation > 2 * MOST_DAMPING:
        warnings.append(
            f"Crowding acts so fast that this step may inflate the variance by {inflation:.0%}. "
            "Set a shorter --dt if the size of the noise matters."
        )
    return warnings

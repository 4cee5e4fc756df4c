"""The longest step whose bias is within a tolerance, found from pilot runs with the step halved again and again.

Where noise hides the bias, the pilots are enlarged. Beyond what is affordable, the bias at longer steps speaks for it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ibm.individuals import memory
from ibm.individuals.pilots import MOST_PILOTED, PILOTS, Pilot, fly, gaps, scout
from ibm.individuals.program import program
from ibm.individuals.simulation import check
from ibm.pacing import typical_interval
from lifehistory.problem import Problem
from lifehistory.trajectory import StepChoice

MOST_WORK = 1.5e8  # agent-steps, in all pilots together
FEWEST_STEPS = 64  # in a run, however small the bias: the variance depends on the step too
SLOWEST = 2.0  # the least fall in the bias that is counted on when the step is halved
REACH = 16  # how much shorter than the last pilots' a step may be
SAFETY = 1.25
PERSISTENT = 2048  # steps, with which a failure is taken to be the model's own


@dataclass
class Bias:
    """`errors[k]` is that of each column with 2**k steps in a typical interval."""

    fastest: float  # the fall at each halving that the method's order gives
    errors: list[np.ndarray] = field(default_factory=list)
    falls: np.ndarray | float = SLOWEST
    rows: int = 0  # how many the last pilots all reached before they grew too large; 0 if they did not

    def add(self, low: np.ndarray, high: np.ndarray) -> None:
        """Takes the bounds on what the next halving changed."""
        share = (1 - 1 / self.fastest) / SAFETY
        expected = self.errors[-1] * share / self.fastest if self.errors else (low + high) / 2
        # A gap that shrank faster than the order allows did so by luck, unless it is now far smaller.
        gap = np.clip(expected, np.where(low > high / 2, (low + high) / 2, low), 4 * high) + 1e-12
        self.falls = np.clip(self.fastest * (expected + 1e-12) / gap, SLOWEST, self.fastest)
        self.errors.append(gap / share)

    def at(self, steps: int) -> np.ndarray:
        level = math.log2(steps)
        if level >= len(self.errors) - 1:
            return self.errors[-1] / self.falls ** (level - len(self.errors) + 1)
        coarse, fine = self.errors[int(level) : int(level) + 2]
        return coarse ** (1 - level % 1) * fine ** (level % 1)

    def needed(self, tol: float, fewest: int, most: int) -> int:
        steps = max(fewest, min(most, REACH * 2 ** len(self.errors)))
        while steps > fewest and np.all(self.at(fewer := max(fewest, int(0.95 * steps))) <= tol):
            steps = fewer
        return steps


def choose_step(problem: Problem, tol: float, volume: float) -> StepChoice:
    """The same at every volume. It refuses a volume at which the run would not fit in memory."""
    check(problem)
    interval = typical_interval(problem)
    memory.require_room(problem, volume)
    if not problem.until:
        return StepChoice(interval, np.zeros(len(problem.columns)))
    pilot_volume, peak = scout(problem)
    memory.require_room(problem, volume, peak)
    intervals = problem.until / interval
    most = max(1, int(problem.limits.steps / (4 * intervals)))
    bias = _measured(problem, pilot_volume, tol, intervals, most)
    steps = bias.needed(tol, min(math.ceil(FEWEST_STEPS / intervals), most), most)
    warnings = [
        f"The time step biases '{name}' by about {error:.2g} of its largest value, not the {tol:g} asked for. "
        "Shorten the run, or set --dt yourself."
        for name, error in zip(problem.columns, bias.at(steps), strict=True)
        if error > tol
    ]
    if bias.rows:
        warnings.append(
            f"The population grows so much that the bias of the time step was measured only up to "
            f"t = {problem.times[bias.rows - 1]:g}. Check later values with a shorter --dt."
        )
    return StepChoice(interval / steps, bias.at(steps), warnings)


def _measured(problem: Problem, volume: float, tol: float, intervals: float, most: int) -> Bias:
    noisy = any(rates.noises for rates in program(problem).rates)
    bias, split = Bias(2.0 if noisy else 4.0), 1
    flown: dict[int, Pilot] = {}
    while True:
        coarse = [fly(problem, volume, k, split, 1 + noisy) for k in range(PILOTS)]
        fine = [fly(problem, volume, k, 2 * split) for k in range(PILOTS)]
        flown |= {id(pilot): pilot for pilot in coarse + fine}
        left, cost = MOST_WORK - sum(pilot.work for pilot in flown.values()), sum(p.work for p in coarse + fine) + 1
        low, high = gaps(coarse, fine)
        seen, growth = low > high / 3, min(16, 0.8 * left / cost, MOST_PILOTED / (2 * fine[0].peak + 1))
        if growth > 3 and np.any(~seen & (high > 2 * tol)):
            volume *= 2 ** math.floor(math.log2(growth))
            continue
        bias.add(low, high)
        bias.rows = min((len(pilot.values) for pilot in fine if pilot.crowded), default=0)
        split *= 2
        if any(pilot.failed for pilot in fine):
            wanted = split * intervals < PERSISTENT
        else:
            wanted = split == 2 or bool(np.any(seen & (bias.errors[-1] > 2 * tol)))
        if not wanted or 2 * split > most or cost > left:
            return bias

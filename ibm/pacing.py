"""How the time between two stops is divided into steps."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from lifehistory.feedback import Plan, environment_rates, refresh, stiffness
from lifehistory.problem import Problem

FEWEST_INTERVALS = 32
GRADING, MOST_GRADES = 4.0, 8  # each stretch of a transient is this much longer than the last
ABRUPT = 0.25  # a transient would, at its first pace, cross this share of the environment's range in an interval


def typical_interval(problem: Problem) -> float:
    """About the mean time between stops, and a whole part of the longest, which is usually the commonest too."""
    intervals = np.diff(problem.stops)
    if not len(intervals):
        return 1.0
    longest = float(intervals.max())
    return longest / max(1, round(longest * max(len(intervals), FEWEST_INTERVALS) / problem.until))


class Pacer:
    """A short interval gets as many steps as a typical one.

    Much can happen in a brief season. If it kept one step while dt shrank, its error would stay and go unseen.
    """

    def __init__(self, problem: Problem, dt: float) -> None:
        self._dt, self._typical, self._nudge = dt, typical_interval(problem), problem.nudge
        self._rates = np.zeros(len(problem.environment))
        self._ranges = [0.0] * len(problem.environment)

    def stretches(self, start: float, stop: float, feedback: Plan, g: np.ndarray) -> list[tuple[float, float, int]]:
        """The parts of an interval, each with its number of equal steps."""
        if stop <= start:
            return []
        length = min(stop - start, self._typical)
        grades = self._grades(start, length, feedback, g) if len(feedback.ode) else 0
        edges = [start, *(start + length / GRADING**k for k in range(grades, 0, -1)), stop]
        return [(a, b, self._steps(b - a)) for a, b in pairwise(edges)]

    def _steps(self, length: float) -> int:
        wanted = math.ceil(max(length, self._typical) / self._dt * (1 - 1e-9))
        return max(1, int(min(wanted, length / (16 * self._nudge))))

    def _grades(self, start: float, length: float, feedback: Plan, g: np.ndarray) -> int:
        """How many ever longer stretches it takes to follow a fast environment that a jump has thrown off balance."""
        g[0] = start + self._nudge
        refresh(feedback, g, False)  # a failure shows again in the first step
        environment_rates(feedback, g, self._rates)
        speed = 0.0
        for k, slot in enumerate(feedback.ode.tolist()):
            self._ranges[k] = max(self._ranges[k], abs(float(g[slot])))
            speed = max(speed, abs(float(self._rates[k])) / (self._ranges[k] or 1e-300))
        if not speed * length > ABRUPT:
            return 0
        fastest = min(max(speed, stiffness(feedback, g)) * length, GRADING**MOST_GRADES)
        return round(math.log(max(fastest, 1.0), GRADING))

"""A run on expected values. It has the bias of the time step and none of the noise, so two of them show the bias."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ibm.counts import layout as at
from ibm.counts.cohorts import Cohorts
from ibm.counts.simulation import rows
from lifehistory import expr as ex
from lifehistory.errors import RunError
from lifehistory.feedback import refresh
from lifehistory.kernel import kernel
from lifehistory.problem import Problem

STEP_OVERHEAD = 60  # the fixed cost of a step, in cohorts
CROWDING = 1.05  # the rise in density by which the strength of the feedback is tested
SOUNDINGS = 40  # in one run


@dataclass(frozen=True)
class Rehearsal:
    values: np.ndarray  # the rows that it reached
    finished: bool
    work: float
    turnover: float  # the mean rate at which individuals die or move
    damping: float  # the mean rate at which crowding acts on their number


def rehearse(problem: Problem, dt: float) -> Rehearsal:
    cohorts, values, finished = Cohorts(problem, 1.0, dt, None), [], True
    gauge, stride = Damping(cohorts), math.ceil(len(problem.times) / SOUNDINGS)
    try:
        for k, row in enumerate(rows(cohorts)):
            values.append(row)
            if (k * 7) % (7 * stride + 1) < 7:  # unevenly, or a season could fall between the soundings every time
                gauge.sound()
    except RunError:
        finished = False  # a real run will say why, and keep what it has
    work = cohorts.own[at.WORK] + STEP_OVERHEAD * cohorts.own[at.STEPS]
    table = np.reshape(values, (len(values), len(problem.columns)))
    return Rehearsal(table, finished, float(work), float(cohorts.turnover.max()), gauge.rate)


class Damping:
    """Measures how much each population's growth per head changes with density."""

    def __init__(self, cohorts: Cohorts) -> None:
        self._cohorts, self._kernels = cohorts, []
        for kernels in cohorts.program.kernels:
            random = [action for action in kernels.actions if action.trigger == "rate"]
            growth = sum((a.test * (a.clutch[0] + a.clutch[1] * a.clutch[2] - a.dies) for a in random), ex.ZERO)
            sums = {0: kernels.mass(growth), 1: kernels.mass(ex.ONE)}
            self._kernels.append(kernel(kernels.clock.slots, kernels.rows, sums=sums))
        self._sums = np.zeros((len(self._kernels), 2))

    def sound(self) -> None:
        crowded, plain = self._growth(CROWDING), self._growth(1.0)
        change = np.abs(crowded[:, 0] - plain[:, 0]) / math.log(CROWDING)
        self._sums += np.where(np.isfinite(change)[:, None], np.c_[change, plain[:, 1]], 0)

    def _growth(self, crowding: float) -> np.ndarray:
        cohorts, g = self._cohorts, self._cohorts.g.copy()
        g[cohorts.problem.size + at.PER_VOLUME] *= crowding
        sums = np.full_like(self._sums, np.nan)
        if not refresh(cohorts.feedback.plan, g, False):
            for p, compiled in enumerate(self._kernels):
                compiled(g, cohorts.plan.blocks[p], 0, cohorts.plan.records[p, at.SIZE], sums[p])
        return np.where(np.isfinite(sums), sums / crowding, np.nan)

    @property
    def rate(self) -> float:
        return float(np.max(self._sums[:, 0] / np.maximum(self._sums[:, 1], 1e-300)))

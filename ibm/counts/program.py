"""A problem's kernels, gathered once for all its runs, and the arrays through which the compiled loops find them."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from ibm.counts import crossings
from ibm.counts import layout as at
from ibm.counts.clock import Clock
from ibm.counts.kernels import Kernels
from lifehistory import expr as ex
from lifehistory.feedback import Nodes
from lifehistory.problem import Problem


class Program:
    def __init__(self, problem: Problem) -> None:
        self.size, self.clock, self.in_turn = problem.size, Clock(problem), problem.in_turn
        self.kernels, self.live = [], []
        shared = [one.rate or one.balance or ex.ZERO for one in problem.environment]
        shared += [part for lag in problem.lags for part in lag.args[:2]]
        for p, population in enumerate(problem.populations):
            weights = [total.args[0] for total in problem.totals if total.value == p]
            kernels = Kernels(problem, p, self.clock, weights)
            partners = [part for field in problem.fields if field.value[0] == p for part in field.args]
            life, live = kernels.life, kernels.life.live_variables(weights + partners)
            self.kernels.append(kernels)
            self.live.append(np.array([[v in needed for v in life.variables] for needed in live]))
            shared += [population.inflow, *weights, *life.rates.values()]
            shared += [
                part for action in life.actions if action.trigger != "pulse" for part in (action.test, *action.clutch)
            ]
        self.turning = self.clock.turning(shared)
        self.nodes = [Nodes(kernels.rows, kernels.mass, kernels.ends) for kernels in self.kernels]

    def plan(self, capacity: int, rng: np.ndarray) -> at.Plan:
        """New arrays for one run."""
        everyone, count = self.kernels, len(self.kernels)
        height = max(kernels.height for kernels in everyone)
        records = np.zeros((count, at.RECORD_LENGTH), dtype=np.int64)
        kinds = np.zeros((count, max(len(kernels.actions) for kernels in everyone)), dtype=np.int64)
        sorts = np.zeros((count, max(len(kernels.levels) for kernels in everyone)), dtype=np.int64)
        tallies = np.zeros((count, max(len(kernels.tallies) for kernels in everyone), 2), dtype=np.int64)
        for p, kernels in enumerate(everyone):
            fields = {field: compiled.address for field, compiled in kernels.addresses.items()} | {
                at.RATES: kernels.rates_row,
                at.EVENT_COUNT: len(kernels.life.actions),
                at.HEEDED: len(kernels.life.actions),
                at.SWITCH_COUNT: len(kernels.levels),
                at.CONDITION_COUNT: len(kernels.conditions),
                at.TALLY_COUNT: len(kernels.tallies),
            }
            records[p, list(fields)] = list(fields.values())
            kinds[p, : len(kernels.actions)] = [action.kind for action in kernels.actions]
            sorts[p, : len(kernels.levels)] = [
                at.PERIODIC * s.periodic + at.SMOOTH * s.smooth for s, _ in kernels.levels
            ]
            tallies[p, : len(kernels.tallies)] = np.reshape(kernels.tallies, (-1, 2))
        width = max(crossings.SCRATCH, 4 * sorts.shape[1], height)
        return at.Plan(
            blocks=np.zeros((count, height, capacity)),
            records=records,
            sums=np.zeros((count, at.SUMS_LENGTH)),
            kinds=kinds,
            sorts=sorts,
            tallies=tallies,
            probes=np.zeros((height, crossings.PROBES)),
            scratch=np.zeros((crossings.SUMS + 1, width)),
            rng=rng,
            saved_rng=rng.copy(),
            saved=np.zeros(3 * self.size + at.SLOPES),
            own=self.size,
            watching=any(kernels.watching for kernels in self.kernels),
            in_turn=self.in_turn,
            turning=self.turning.address if self.turning else 0,
        )


_programs: WeakKeyDictionary[Problem, Program] = WeakKeyDictionary()


def program_of(problem: Problem) -> Program:
    if problem not in _programs:
        _programs[problem] = Program(problem)
    return _programs[problem]

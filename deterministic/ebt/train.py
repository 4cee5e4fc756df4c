"""One run of the train at one resolution: its memory, and what happens between the compiled stretches."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt import stepping
from deterministic.ebt.founding import found
from deterministic.ebt.kernels import Kernels, PopulationKernels
from deterministic.ebt.layout import Yard
from deterministic.ebt.merging import Cohorts, merge
from deterministic.ebt.pulses import pulse
from lifehistory import expr as ex
from lifehistory.errors import RunError
from lifehistory.feedback import Feedback
from lifehistory.trajectory import Recorder, Trajectory

# Merging is due when the cohorts have multiplied by this, and grown by that many.
CROWDING, CROWD = 1.4, 48
MERGE_WORK, MERGE_WORK_EACH, CALL_WORK = 200_000, 150, 20_000


class Exhausted(Exception):
    """The run has used up the work that it was allowed."""


class Train:
    """`resolution` is the fineness of cohorts (see `merging`), and `allowed` the work, in about nanoseconds."""

    def __init__(self, kernels: Kernels, resolution: float, allowed: float = math.inf) -> None:
        self.kernels, self.problem, self.resolution = kernels, kernels.problem, resolution
        self.feedback = Feedback(
            self.problem, [one.nodes for one in kernels.populations], resolution=8 * math.ceil(resolution)
        )
        self.plan = self.feedback.plan
        self.yard = _yard(kernels, resolution, len(self.plan.ode))
        self.yard.clock[[at.TRUSTED_STEP, at.WORK_ALLOWED]] = np.inf, allowed
        self.recorder = Recorder(self.problem)
        self.peak = 0
        self._recorded = set(self.problem.times.tolist())
        for p, one in enumerate(kernels.populations):
            self.put(p, found(self.problem.founders[p], len(one.variables), resolution))
            self.merge(p)

    @property
    def now(self) -> float:
        return float(self.yard.clock[at.NOW])

    @property
    def work(self) -> float:
        return float(self.yard.clock[at.WORK_DONE])

    def run(self, mesh: np.ndarray) -> Trajectory:
        """Steps from each time of the mesh to the next. It includes all the problem's stops."""
        stops = self.problem.stops
        try:
            self.arrive()
            for first, last in pairwise(np.searchsorted(mesh, stops).tolist()):
                self.travel(mesh[first + 1 : last + 1], mesh[first], mesh[last])
                self.arrive()
        except RunError as error:
            raise RunError(str(error), self.finish()) from None
        return self.finish()

    def finish(self) -> Trajectory:
        return self.recorder.finish(steps=int(self.yard.clock[at.STEPS_DONE]), cohorts=self.peak, work=self.work)

    def travel(self, times: np.ndarray, since: float, until: float) -> None:
        self.insist(lambda: stepping.travel(self.yard, self.plan, times, since, until))

    def settle(self) -> None:
        self.insist(lambda: stepping.settle(self.yard, self.plan))

    def arrive(self) -> None:
        """What is due at a stop: events, then the record."""
        now = self.now
        if now in self.problem.pulses:
            self.settle()
            pulse(self, self.problem.pulses[now])
        elif now not in self._recorded:
            return
        self.settle()
        if now in self._recorded:
            self.recorder.record(self.yard.values)
            if self.recorder.wants_distribution:
                for p, one in enumerate(self.kernels.populations):
                    if one.variables:
                        cohorts = self.get(p)
                        self.recorder.distribution(
                            p, np.minimum(cohorts.a, cohorts.b), np.maximum(cohorts.a, cohorts.b), cohorts.mass
                        )

    def insist(self, act: Callable[[], int]) -> None:
        while True:
            outcome, yard = act(), self.yard
            yard.clock[at.WORK_DONE] += CALL_WORK
            if outcome == at.DONE:
                return
            if outcome == at.CROWDED:
                for p in np.flatnonzero(yard.counts > yard.crowds):
                    self.merge(p)
            elif outcome == at.FULL:
                self.reserve(2 * yard.blocks.shape[2])
            elif outcome == at.EXHAUSTED:
                raise Exhausted
            else:
                raise self._failure(outcome)

    def get(self, p: int) -> Cohorts:
        """The present cohorts, as views of the block."""
        return self.kernels.populations[p].read(self.yard.blocks[p, :, : self.yard.counts[p]])

    def put(self, p: int, cohorts: Cohorts) -> None:
        self.reserve(2 * len(cohorts))
        self.kernels.populations[p].write(cohorts, self.yard.blocks[p, :, : len(cohorts)])
        self.yard.counts[p] = len(cohorts)

    def merge(self, p: int) -> None:
        one, yard = self.kernels.populations[p], self.yard
        self.peak = max(self.peak, int(yard.counts.sum()))
        if one.variables:
            cohorts = self.get(p)
            yard.clock[at.WORK_DONE] += MERGE_WORK * len(one.structure.live) + MERGE_WORK_EACH * len(cohorts)
            self.put(p, merge(cohorts, one.regions(cohorts, yard.g), one.structure.live, self.resolution))
        self.yard.crowds[p] = CROWDING * self.yard.counts[p] + CROWD

    def reserve(self, columns: int) -> None:
        blocks, limits = self.yard.blocks, self.problem.limits
        if columns <= blocks.shape[2]:
            return
        if columns > 2 * limits.cohorts:
            raise RunError(
                f"The train needs too many cohorts at t = {self.now:.6g}. Loosen --tol. {limits.exceeded('cohorts')}"
            )
        # An odd multiple of eight, so that the rows do not compete for the same lines of the cache.
        larger = np.zeros((*blocks.shape[:2], (columns + columns // 2) // 16 * 16 + 24))
        larger[:, :, : blocks.shape[2]] = blocks
        self.yard = self.yard._replace(blocks=larger)

    def _failure(self, outcome: int) -> RunError:
        yard = self.yard
        if outcome == at.BAD_FEEDBACK:
            self.feedback.check(int(yard.clock[at.FEEDBACK_STATUS]), yard.g)
        p = int(yard.clock[at.CULPRIT])
        one = self.kernels.populations[p]
        if outcome == at.EXPLODED:
            return RunError(
                f"population.{one.population.name} explodes: its density passes the limit of {at.MOST_MASS:g} at t = {self.now:.6g}. Add density dependence, or shorten the run with --until."
            )
        if outcome == at.ENDLESS:
            event = one.equations.whens[int(yard.book[at.FAULTS])]
            return RunError(
                f"{event.key} happens without end at t = {self.now:.6g}: what it does makes a 'when' true again at once. Change the condition or the effect."
            )
        return self._bad_rate(p, one)

    def _bad_rate(self, p: int, one: PopulationKernels) -> RunError:
        """Repeats the step that failed, one check at a time."""
        yard, population = self.yard, one.population
        block, top = yard.blocks[p], yard.tops[p]
        for pieces, first, last in ((False, 0, yard.counts[p]), (True, yard.counts[p], top)):
            for check in one.equations.sweep(pieces)[1]:
                exports = [check.failed, check.value, ex.STAGE, *check.point.values()]
                failed, value, *state = one.export(exports, yard.g, block, first, last)
                for i in np.flatnonzero(failed)[:1]:
                    who = dict(zip((ex.STAGE, *check.point), (row[i] for row in state), strict=True))
                    return self.problem.bad_rate(check.key, value[i], self.now, who, population)
        inflow = one.export([population.inflow], yard.g, block, 0, 1)[0, 0]
        return self.problem.bad_rate(f"population.{population.name}.inflow", inflow, self.now)


def _padded(tables: list[list[list[int]]], width: int) -> np.ndarray:
    padded = np.zeros((len(tables), max(map(len, tables), default=0), width), dtype=np.int64)
    for target, table in zip(padded, tables, strict=True):
        target[: len(table)] = np.reshape(table, (-1, width))
    return padded


def _yard(kernels: Kernels, resolution: float, odes: int) -> Yard:
    problem, populations = kernels.problem, kernels.populations
    count, rows = len(populations), max((one.rows for one in populations), default=0)
    draws: list[np.ndarray] = []
    outlets = _padded([one.outlets(resolution, draws) for one in populations], at.OUTLET_SIZE)
    width = max((cells.shape[1] for cells in draws), default=1)
    g = problem.scalars(extra=kernels.scalars - problem.size)
    sums = max((one.sums for one in populations), default=1)
    return Yard(
        blocks=np.zeros((count, rows, 136)),
        codes=np.array([one.code() for one in populations], dtype=np.int64).reshape(count, at.CODE_SIZE),
        outlets=outlets,
        triggers=_padded([one.triggers() for one in populations], at.TRIGGER_SIZE),
        cells=np.vstack(
            [np.empty((0, width)), *(np.pad(cells, ((0, 0), (0, width - cells.shape[1]))) for cells in draws)]
        ),
        probe=np.zeros((rows, at.PROBES)),
        g=g,
        out=np.zeros(sums),
        book=np.zeros(sums),
        exits=np.zeros((count, max((len(one.population.stages) for one in populations), default=0))),
        counts=np.zeros(count, dtype=np.int64),
        tops=np.zeros(count, dtype=np.int64),
        crowds=np.zeros(count),
        start=g.copy(),
        middle=g.copy(),
        spare=g.copy(),
        rates=np.zeros((4, odes)),
        tallies=np.array([tally.slot for tally in problem.tallies], dtype=np.int64),
        clock=np.zeros(at.CLOCK_SIZE),
        values=np.zeros(len(problem.columns)),
        size=problem.size,
        regime=kernels.regime.address if kernels.regime else 0,
        nudge=problem.nudge,
    )

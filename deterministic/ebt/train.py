"""One run of the train at one resolution: what happens between the compiled stretches."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt import stepping
from deterministic.ebt.founding import found
from deterministic.ebt.kernels import Kernels
from deterministic.ebt.memory import Memory
from deterministic.ebt.merging import Cohorts, merge
from deterministic.ebt.pulses import pulse
from deterministic.ebt.sweeps import Sweep
from lifehistory import expr as ex
from lifehistory.errors import RunError
from lifehistory.feedback import Feedback
from lifehistory.instants import Place
from lifehistory.trajectory import Recorder, Trajectory

# Merging is due when the cohorts have multiplied by this, and grown by that many.
CROWDING, CROWD = 1.4, 48
# Where individuals spread over several variables, cells widen until the cohorts fit a quota that grows with the
# resolution. In three dimensions the error of merging then still halves at each level.
QUOTA, COARSENING = 30, 1.25
MERGE_WORK, MERGE_WORK_EACH, CALL_WORK = 300_000, 450, 15_000
NO_TIMES = np.empty(0)


class Exhausted(Exception):
    """The run has used up the work that it was allowed."""


class Overcrowded(RunError):
    """The run needs more cohorts than the limit."""


class Train:
    """`resolution` is the fineness of cohorts (see `merging`), and `allowed` the work, in about nanoseconds."""

    def __init__(self, kernels: Kernels, resolution: float, allowed: float = math.inf) -> None:
        self.kernels, self.problem, self.resolution = kernels, kernels.problem, resolution
        self.populations, self.rates = kernels.populations, kernels.rates  # the memory holds their addresses
        nodes = [one.nodes for one in self.populations]
        self.feedback = Feedback(self.problem, nodes, resolution=8 * math.ceil(resolution))
        self.memory = memory = Memory(kernels, self.feedback.plan, resolution)
        self.yard, self.sidings, self.g, self.values = memory.yard, memory.sidings, memory.g, memory.values
        self.yard.allowed = allowed
        self.recorder = Recorder(self.problem)
        self.peak, self._coarseness = 0, [1.0] * len(self.populations)
        self._recorded = set(self.problem.times.tolist())
        for p, one in enumerate(self.populations):
            self.put(p, found(self.problem.founders[p], len(one.variables), resolution))
            self.merge(p)

    @property
    def now(self) -> float:
        return self.yard.now

    @now.setter
    def now(self, t: float) -> None:
        self.yard.now = t

    @property
    def work(self) -> float:
        return self.yard.work

    def run(self, mesh: np.ndarray) -> Trajectory:
        """Steps from each time of the mesh to the next. It includes all the problem's stops."""
        try:
            self.arrive()
            for first, last in pairwise(np.searchsorted(mesh, self.problem.stops).tolist()):
                self.travel(mesh[first + 1 : last + 1], mesh[first], mesh[last])
                self.arrive()
        except RunError as error:
            error.partial = self.finish()
            error.partial.statistics["failed_at"] = self.now
            raise
        return self.finish()

    def finish(self) -> Trajectory:
        self.count()
        churn = self.yard.churn / (self.now or 1)
        return self.recorder.finish(steps=self.yard.steps, cohorts=self.peak, work=self.work, churn=churn)

    def travel(self, times: np.ndarray, since: float, until: float) -> None:
        self.drive(stepping.TRAVEL, np.ascontiguousarray(times, dtype=float), float(since), float(until))

    def settle(self, before: Place | None = None, time: float | None = None) -> None:
        """Fires the `when` events that are due; with `before`, those listed earlier. They read the clock as `time`."""
        time = self.now if time is None else time
        self.problem.take_turns(self.g, lambda place: self._fire([place], time), before)
        self._fire(self.problem.whens_before(before), time)

    def _fire(self, events: list[Place], time: float) -> None:
        for p, siding in enumerate(self.sidings):
            own = [place for place in self.problem.whens if place[0] == p]
            siding.track.heeded = sum(2**k for k, place in enumerate(own) if place in events)
        self.drive(stepping.SETTLE, since=float(time))
        for siding in self.sidings:
            siding.track.heeded = -1

    def rewind(self) -> None:
        self.drive(stepping.REWIND)

    def arrive(self) -> None:
        """What is due at a stop: events, then the record."""
        now = self.now
        if now in self.problem.pulses:
            pulse(self, self.problem.pulses[now])
        elif now not in self._recorded and now not in self.problem.instants:
            return
        self.settle()
        if now in self._recorded:
            self.recorder.record(self.values)
            for p, one in enumerate(self.populations if self.recorder.wants_distribution else ()):
                if one.variables:
                    cohorts = self.get(p)
                    self.recorder.distribution(p, cohorts.a, cohorts.b, cohorts.mass)

    def drive(self, request: int, times: np.ndarray = NO_TIMES, since: float = 0.0, until: float = 0.0) -> None:
        """Repeats a compiled stretch until it is done, merging or making room when it asks."""
        while True:
            outcome = stepping.drive(self.yard, request, times, since, until)
            self.yard.work += CALL_WORK
            if outcome == at.DONE:
                return
            if outcome == at.CROWDED:
                self.thin()
            elif outcome == at.DUE:
                self.settle(time=self.g[0])
            elif outcome == at.FULL:
                self._reserve(self.yard.culprit, self.sidings[self.yard.culprit].track.room + 1)
            elif outcome == at.EXHAUSTED:
                raise Exhausted
            else:
                raise self._failure(outcome)

    def get(self, p: int) -> Cohorts:
        """The present cohorts, as views of the block."""
        return self.populations[p].read(self.sidings[p].block[:, : self.sidings[p].track.count])

    def put(self, p: int, cohorts: Cohorts) -> None:
        self._reserve(p, len(cohorts) + 8)
        self.populations[p].write(cohorts, self.sidings[p].block[:, : len(cohorts)])
        self.sidings[p].track.count = len(cohorts)

    def thin(self) -> None:
        for p, siding in enumerate(self.sidings):
            if siding.track.count > siding.track.crowd:
                self.merge(p)

    def merge(self, p: int) -> None:
        one, track = self.populations[p], self.sidings[p].track
        self.count()
        while one.variables:
            cohorts, coarseness = self.get(p), self._coarseness[p]
            self.yard.work += MERGE_WORK * len(one.structure.live) + MERGE_WORK_EACH * len(cohorts)
            self.put(p, merge(cohorts, one.regions(cohorts, self.g), one.structure.live, self.resolution, coarseness))
            if track.count <= QUOTA * self.resolution**1.5 or coarseness * COARSENING > self.resolution:
                break
            self._coarseness[p] *= COARSENING
        track.crowd = CROWDING * track.count + CROWD

    def count(self) -> None:
        """Notes the largest number of cohorts."""
        self.peak = max(self.peak, sum(siding.track.count for siding in self.sidings))

    def _reserve(self, p: int, columns: int) -> None:
        siding, limits = self.sidings[p], self.problem.limits
        if columns <= siding.track.room:
            return
        if columns > limits.cohorts:
            raise Overcrowded(
                f"The train needs too many cohorts at t = {self.now:.6g}. Loosen --tol. {limits.exceeded('cohorts')}"
            )
        # An odd multiple of eight, so that the rows do not compete for the same lines of the cache.
        siding.enlarge(min(2 * columns // 16 * 16 + 24, limits.cohorts))

    def _failure(self, outcome: int) -> RunError:
        if outcome == at.BAD_FEEDBACK:
            self.feedback.check(self.yard.status, self.g)
        p = self.yard.culprit
        one = self.populations[p]
        if outcome == at.EXPLODED:
            return RunError(
                f"population.{one.population.name} explodes: its density passes the limit of {at.MOST_MASS:g} at "
                f"t = {self.now:.6g}. Add density dependence, or shorten the run with --until."
            )
        if outcome == at.ENDLESS:
            return RunError(
                f"{one.equations.whens[self.sidings[p].track.endless].key} happens without end at t = {self.now:.6g}: "
                "what it does makes a 'when' true again at once. Change the condition or the effect."
            )
        return self._bad_rate(p)

    def _bad_rate(self, p: int) -> RunError:
        """Repeats the step that failed, one check at a time."""
        one, block, track = self.populations[p], self.sidings[p].block, self.sidings[p].track
        for pieces, first, last in ((False, 0, track.count), (True, track.count, track.top)):
            for check in Sweep(one.equations, pieces).checks:
                exports = [check.failed, check.value, ex.STAGE, *check.point.values()]
                failed, value, *state = one.export(exports, self.g, block, first, last)
                for i in np.flatnonzero(failed)[:1]:
                    who = dict(zip((ex.STAGE, *check.point), (row[i] for row in state), strict=True))
                    return self.problem.bad_rate(check.key, value[i], self.now, who, one.population)
        inflow = one.export([one.population.inflow], self.g, block, 0, 1)[0, 0]
        return self.problem.bad_rate(f"population.{one.population.name}.inflow", inflow, self.now)

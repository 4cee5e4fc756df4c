"""The state of one run, and everything that is done to it between steps."""

from __future__ import annotations

import math

import numpy as np

from ibm import environment
from ibm.counts import draws, faults, merging, stepping
from ibm.counts import layout as at
from ibm.counts.founding import found
from ibm.counts.program import program_of
from lifehistory.errors import RunError
from lifehistory.feedback import Feedback, place, refresh
from lifehistory.instants import Place
from lifehistory.problem import Problem

LEAST_DETAIL, MOST_DETAIL = 64, 20_000  # cohorts into which spread founders are divided
GRAIN_PER_TURNOVER = 0.5  # the grain of merging, for each share of the population that is replaced in a step
COARSEST_GRAIN = 0.125
REVIEW_EVERY = 32  # steps, after which a turnover that has risen may allow a coarser merging
MOST_CUTS = 1000  # of one cohort by the thresholds of a pulse


class Cohorts:
    """Without a seed the counts are expected values. Every resolution is tied to dt, so refining dt tests them all."""

    def __init__(self, problem: Problem, volume: float, dt: float, seed: np.random.SeedSequence | None) -> None:
        self.problem, self.program, self.dt = problem, program_of(problem), dt
        self.rng = np.empty(0, dtype=np.uint64) if seed is None else draws.stream(seed)
        self.g = problem.scalars(math.inf if seed is None else volume, at.SLOPES + 2 * problem.size)
        self.own = self.g[problem.size :]
        self.own[at.PER_VOLUME] = 1 / volume
        detail = min(max(2 * math.ceil(problem.until / dt), LEAST_DETAIL), MOST_DETAIL)
        self.feedback = Feedback(problem, self.program.nodes, self.program.clock.slots, resolution=max(detail // 8, 32))
        self.plan = self.program.plan(8, self.rng)
        self._review = 0.0
        self._work = np.zeros((environment.ROWS, len(problem.environment)))
        for p, groups in enumerate(problem.founders):
            if groups:
                self._found(p, *found(groups, volume, detail, self.rng))
        self._commit()
        self.plan.records[:, at.CROWDED] = 0  # founders are merged after one step, when the turnover is known
        self.plan.sums[:, at.GRAIN] = self._grain()

    def _found(self, p: int, counts: np.ndarray, stages: np.ndarray, ends: np.ndarray) -> None:
        self._reserve(len(counts))
        kernels, block = self.program.kernels[p], self.plan.blocks[p, :, : len(counts)]
        block[at.LEFT], block[at.STAGE] = counts, stages
        for v, first in enumerate(kernels.state_rows.values()):
            block[first + at.AFTER : first + at.AFTER + 2] = ends[v] if v < len(ends) else 1.0  # events start armed
        self.plan.records[p, at.REACHED] = len(counts)

    def view(self, p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The counts of a population, and its variables at the two ends of each cohort."""
        block = self.plan.blocks[p, :, : self.plan.records[p, at.SIZE]]
        rows = at.STATES + at.ROWS_PER_VARIABLE * np.arange(len(self.problem.populations[p].variables))
        return block[at.COUNT], block[rows], block[rows + 1]

    @property
    def turnover(self) -> np.ndarray:
        """For each population, the mean rate so far at which individuals have died or moved."""
        return self.plan.sums[:, at.LOST] / np.maximum(self.plan.sums[:, at.LIVED], 1e-300)

    def march(self, start: float, stop: float, steps: int) -> None:
        """Takes equal steps through an interval that has none of the problem's stops inside it."""
        self.own[at.NOW], self.own[at.DONE], self.own[at.HOLD] = start, 0, 0
        self.own[at.FROM : at.NUDGE + 1] = start, stop, steps, min(self.problem.nudge, 0.25 * (stop - start) / steps)
        if self.own[at.STEPS] >= self._review:
            self._review = self.own[at.STEPS] + REVIEW_EVERY
            self.plan.records[self._grain() > 2 * self.plan.sums[:, at.GRAIN], at.CROWDED] = 0
        self._complete(at.MARCH)

    def arrive(self, t: float) -> None:
        """Does what happens at the instant of a stop: pulses, and the `when` events that are true, in file order."""
        own, records, so_far = self.own, self.plan.records, self.own[at.EVENTS]
        self.g[0], own[at.NOW], own[at.SPAN], own[at.ORIGIN] = t, t, 0, 0
        self._perform(at.ROUND)
        for p, k in self.problem.pulses.get(t, ()):
            self._settle(before=(p, k))
            self._pulse(p, k)
        self._settle()
        for p in range(len(records) if own[at.EVENTS] != so_far else 0):
            self.plan.blocks[p, at.GENERATION, : records[p, at.SIZE]] = 0

    def _complete(self, task: int) -> None:
        while status := self._perform(task):
            if status == at.MERGE:
                self._merge()
            elif status == at.DUE:
                self.own[[at.HOLD, at.SPAN, at.ORIGIN]] = 0
                self._settle()
            elif status == at.FULL:
                self._start_again()
            else:
                self._fail(status)

    def _perform(self, task: int, p: int = 0) -> int:
        return stepping.perform(task, self.plan, self.feedback.plan, self.g, self._work, p)

    def _refresh(self) -> None:
        self.feedback.check(refresh(self.feedback.plan, self.g, False), self.g)

    def _commit(self) -> None:
        if self._perform(at.ACCEPT) == at.EXPLODED:
            self._fail(at.EXPLODED)

    def _settle(self, before: Place | None = None) -> None:
        """Fires the `when` events that are due; with `before`, those listed earlier."""
        self.problem.take_turns(self.g, lambda place: self._fire(place, place), before)
        if earlier := self.problem.whens_before(before):
            self._fire(earlier[0], earlier[-1])

    def _fire(self, first: Place, last: Place) -> None:
        records = self.plan.records
        records[: first[0], at.HEEDED] = records[last[0] + 1 :, at.HEEDED] = 0
        records[first[0], at.FIRST_HEEDED], records[last[0], at.HEEDED] = first[1], last[1] + 1
        self._complete(at.SETTLE)
        records[:, at.FIRST_HEEDED], records[:, at.HEEDED] = 0, records[:, at.EVENT_COUNT]

    def _pulse(self, p: int, k: int) -> None:
        self._refresh()
        self._cut_for_pulse(p, k)
        action, record = self.program.kernels[p].actions[k], self.plan.records[p]
        size = int(record[at.SIZE])
        self._reserve(3 * size)
        block = self.plan.blocks[p]
        chance = np.where(block[at.GENERATION, :size] > 0, 0, block[at.LOSS, :size])
        bad = np.flatnonzero(~((chance >= 0) & (chance <= 1 + 1e-12)))
        if len(bad):
            key, column = f"{action.key}.probability", block[:, bad[0]]
            raise faults.bad_value(self.problem, self.program.kernels[p], key, chance[bad[0]], self.g[0], column)
        chosen = np.empty(size)
        draws.binomials(self.rng, block[at.COUNT, :size], chance, chosen)
        if action.kind & at.LEAVES:
            block[at.LEFT, :size] -= chosen
        self.own[at.EVENTS] += chosen.sum()
        new = slice(size, size + np.count_nonzero(chosen))
        block[:, new] = block[:, np.flatnonzero(chosen)]
        block[at.COUNT, new], block[at.EVENT, new], record[at.REACHED] = chosen[chosen > 0], k, new.stop
        if status := self._perform(at.FIRE, p):
            self._fail(status)
        new = slice(size, record[at.REACHED])
        block[at.LEFT, new], block[at.FINISH : at.FINISH + 2, new] = block[at.COUNT, new], 0
        for first in self.program.kernels[p].state_rows.values():
            block[first + at.AFTER : first + at.AFTER + 2, new] = block[first : first + 2, new]
        self._commit()

    def _cut_for_pulse(self, p: int, k: int) -> None:
        """Divides cohorts until the pulse treats all the members of each alike, and leaves its chance in LOSS."""
        kernels, record = self.program.kernels[p], self.plan.records[p]
        for _ in range(MOST_CUTS):
            size = int(record[at.SIZE])
            self._reserve(2 * size)
            block = self.plan.blocks[p]
            kernels.pulses[k](self.g, block, 0, size, self.g)
            old = np.flatnonzero(block[at.MARK, :size] < 1 - at.SLIVER)
            if not len(old):
                return
            new, cut, nearer = np.arange(size, size + len(old)), block[at.MARK, old], np.empty(len(old))
            draws.binomials(self.rng, block[at.COUNT, old], cut, nearer)
            block[:, new] = block[:, old]
            block[at.LEFT, old], block[at.LEFT, new] = nearer, block[at.COUNT, old] - nearer
            for first in kernels.state_rows.values():
                lo, length = block[first, old], block[first + 1, old] - block[first, old]
                block[first + at.AFTER + 1, old] = lo + cut * length
                block[first + at.AFTER, new] = lo + (cut + 1e-3 * at.SLIVER) * length  # safely on the far side
            record[at.REACHED] = size + len(old)
            self._commit()
        kernels.pulses[k](self.g, self.plan.blocks[p], 0, record[at.SIZE], self.g)

    def _pace(self) -> np.ndarray:
        return np.maximum(self.turnover, 1 / max(self.problem.until, self.dt))

    def _grain(self) -> np.ndarray:
        return np.minimum(GRAIN_PER_TURNOVER * self.dt * self._pace(), COARSEST_GRAIN)

    def _merge(self) -> None:
        self.plan.sums[:, at.GRAIN] = grains = self._grain()
        for p, record in enumerate(self.plan.records):
            if record[at.SIZE] > record[at.CROWDED]:
                block, portray = self.plan.blocks[p], not self.program.kernels[p].life.multiplies
                self.own[at.WORK] += 20 * (record[at.SIZE] + 1000)
                live, whole = self.program.live[p], bool(self.rng.size)
                size = merging.merge_block(block, record[at.SIZE], live, grains[p], self._pace()[p], portray, whole)
                record[[at.SIZE, at.REACHED, at.CROWDED]] = size, size, size + size // 4 + 160
                place(self.feedback.plan, p, block, 0, size)
        self._refresh()

    def _reserve(self, size: int) -> None:
        """Makes room for this many cohorts in any population."""
        old = self.plan.blocks
        if size < old.shape[2]:
            return
        if size > self.problem.limits.cohorts:
            raise RunError(
                f"Individuals differ in too many ways to be counted in cohorts at t = {self.own[at.NOW]:.6g}. "
                f"{self.problem.limits.exceeded('cohorts')} Or raise --tol, or use --method ibm."
            )
        capacity = (max(2 * size, 1000) // 16) * 16 + 8  # rows a power of two apart would share lines of the cache
        self.plan = self.plan._replace(blocks=np.zeros((*old.shape[:2], capacity)))
        self.plan.blocks[:, :, : old.shape[2]] = old
        for p, block in enumerate(self.plan.blocks):
            place(self.feedback.plan, p, block, 0, self.plan.records[p, at.SIZE])

    def _start_again(self) -> None:
        """Undoes a step that ran out of room. The same draws follow, so the result does not depend on the room."""
        self.g[:], self.rng[:] = self.plan.saved, self.plan.saved_rng
        self._reserve(self.plan.blocks.shape[2])
        for block, record, kernels in zip(self.plan.blocks, self.plan.records, self.program.kernels, strict=True):
            block[at.LEFT], record[at.REACHED] = block[at.COUNT], record[at.SIZE]
            for first in kernels.state_rows.values():
                block[first + at.AFTER : first + at.AFTER + 2] = block[first : first + 2]
        self._refresh()

    def _fail(self, status: int) -> None:
        self.feedback.check(max(status, 0), self.g)
        raise faults.explained(status, self.problem, self.program, self.plan, self.g)

"""One run of individuals, from recorded time to recorded time."""

from __future__ import annotations

import math
import weakref
from functools import partial

import numpy as np

from ibm.individuals import memory, stepping
from ibm.individuals import records as r
from ibm.individuals.crew import Crew
from ibm.individuals.failures import failure
from ibm.individuals.foresight import SCRATCH
from ibm.individuals.layout import BORN
from ibm.individuals.program import program
from ibm.individuals.ranks import enlist
from ibm.individuals.storage import release, view
from ibm.pacing import Pacer, typical_interval
from lifehistory import expr as ex
from lifehistory.errors import ModelError
from lifehistory.feedback import Feedback, Nodes, remember
from lifehistory.founders import Founders
from lifehistory.instants import Place
from lifehistory.native import call
from lifehistory.problem import Problem
from lifehistory.trajectory import Recorder, Trajectory

_BATCH = 2**16  # founders drawn at once
_NO_COLUMNS = np.empty((0, 0))


class Run:
    """`split` divides every step. A run with `fold` 2 has the noise of one with the same seed and twice the split.

    `limit` replaces the problem's limit on agents, and the memory's.
    """

    def __init__(
        self,
        problem: Problem,
        volume: float,
        dt: float,
        seed: np.random.SeedSequence,
        threads: int = 1,
        identified: bool = False,
        split: int = 1,
        fold: int = 1,
        limit: int | None = None,
    ) -> None:
        if (steps := problem.until / dt) > problem.limits.steps:
            raise ModelError(f"A step of {dt:g} needs {steps:,.0f} steps. {problem.limits.exceeded('steps')}")
        self.problem, self.volume, self.program = problem, volume, program(problem, identified)
        if limit is None:
            memory.require_room(problem, volume)
            limit = min(problem.limits.agents, int(memory.available() / memory.bytes_each(problem)))
        self._runs, self.herds = np.zeros(1, r.RUN), self.program.herds.copy()
        self.record, self.desks = self._runs[0], np.zeros((len(self.herds), threads), r.DESK)
        weakref.finalize(self, release, self.herds, self.desks)
        fields = {"limit": limit, "step_limit": problem.limits.steps, "fold": fold, "volume": volume}
        for name, value in (self.program.fields | fields | {"nudge": problem.nudge}).items():
            self.record[name] = value
        self.g = problem.scalars(volume, self.program.size - problem.size)
        self._controls = self.g[problem.size :]
        self._controls[[r.SLACK, r.USUAL]] = problem.nudge, min(dt, typical_interval(problem)) / split
        nodes = [Nodes(layout.rows, lambda w: w * ex.INVERSE_VOLUME) for layout in self.program.layouts]
        self._feedback = Feedback(problem, nodes, self.program.shared.slots)
        work, scratch = np.zeros((stepping.ROWS, problem.size)), np.zeros(SCRATCH + problem.size)
        state = (self._runs, self.herds, self.desks, self._feedback.plan, self.g, self.program.slots, work, scratch)
        self._perform = partial(stepping.perform, state)
        self._pacer, self._split, self._recorder = Pacer(problem, dt), split, Recorder(problem)
        self._crew = Crew(threads) if threads > 1 else None
        rates = self.program.rates
        self._thresholds = {(p, k): rates[p].ranks[rates[p].numbers[k]] for p, k in problem.whens}
        self._timed = any(ex.depends(event.when, ex.T) for one in problem.populations for event in one.events)
        self._stop, self.crowded = 0, False
        self._found(np.random.default_rng(seed))

    @property
    def t(self) -> float:
        return float(self.record["now"])

    @property
    def finished(self) -> bool:
        return self._stop == len(self.problem.stops)

    def columns(self, p: int) -> np.ndarray:
        """A population, as its layout's rows. This is the memory itself, and the next step may move it."""
        herd = self.herds[p]
        return view(herd["address"], int(herd["rows"]), int(herd["capacity"]))[:, : herd["count"]]

    def add(self, p: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """New columns, for the caller to give their variables."""
        first, layout = int(self.herds[p]["count"]), self.program.layouts[p]
        self.record["population"] = p
        if self.herds["count"].sum() + count > self.record["limit"]:
            self._check(r.CROWDED)
        if not enlist(self.herds, p, count, int(rng.integers(2**63))):
            self._check(r.NO_MEMORY)
        columns = self.columns(p)[:, first:]
        columns[: layout.fields["key"]] = columns[layout.fields["noise"] :] = 0
        if layout.dated:
            columns[layout.rows[BORN]] = -math.inf
        self.record["peak"] = max(self.record["peak"], self.herds["count"].sum())
        return columns

    def keep(self, p: int, kept: np.ndarray) -> None:
        """Removes the columns that are not marked."""
        columns, count = self.columns(p), np.count_nonzero(kept)
        columns[:, :count] = columns[:, kept]
        self.herds[p]["count"], self.herds[p]["empty_since"] = count, self.t

    def _found(self, rng: np.random.Generator) -> None:
        for p, groups in enumerate(self.problem.founders):
            self.herds[p]["inflow_key"], self.herds[p]["inflow_clock"] = rng.integers(2**63), rng.standard_exponential()
            counts = [math.floor(group.density * self.volume + rng.random()) for group in groups]
            columns, first = self.add(p, sum(counts), rng), 0
            for group, count in zip(groups, counts, strict=True):
                for start in range(first, first + count, _BATCH):
                    self._sample(p, group, columns[:, start : min(start + _BATCH, first + count)], rng)
                first += count

    def _sample(self, p: int, group: Founders, columns: np.ndarray, rng: np.random.Generator) -> None:
        rows, variables = self.program.layouts[p].rows, (ex.STAGE, *self.problem.populations[p].variables)
        for x, values in zip(variables, (group.stage, *group.sample(rng, columns.shape[1])), strict=True):
            if x in rows:
                columns[rows[x]] = values

    def advance(self) -> np.ndarray:
        """Runs on to the next recorded time, and gives the columns there. `record_row` then keeps them."""
        problem, goal = self.problem, self.problem.times[self._recorder.rows]
        while True:
            stop = float(problem.stops[self._stop])
            self.record["before_instant"] = False
            for start, end, steps in self._pacer.stretches(self.t, stop, self._feedback.plan, self.g):
                self.record["before_instant"] = end in problem.instants
                self._march(start, end, steps * self._split)
            self._arrive(stop, stop == goal)
            self._stop += 1
            if stop == goal:
                return self.observe()

    def _march(self, start: float, stop: float, steps: int) -> None:
        self.record["piece"] = 0
        while status := self._perform(r.MARCH, steps, start, stop):
            if status == r.SHARE_OUT:
                self._sweep()
            elif status == r.DUE:
                self._settle()
            elif status != r.PAUSED:
                self._check(status)

    def _sweep(self) -> None:
        if self._crew is None:
            self._perform(r.SWEEP, 0, 0.0, 0.0)
            return
        self.desks["lower"], self.desks["upper"] = self._crew.edges[:-1], self._crew.edges[1:]
        self._crew.work(lambda thread: self._perform(r.SWEEP, thread, 0.0, 0.0))

    def _arrive(self, t: float, recorded: bool) -> None:
        """Does what happens at a stop: its pulses, and in their place in the file the thresholds that are due."""
        self.g[0], pulses = t, self.problem.pulses.get(t, [])
        if not t or t in self.problem.instants or (self._timed and recorded):
            self.recount()
            for p, index in pulses:
                self._settle(before=(p, index))
                self.record["pulsed"] = p
                self._instant(0, -1, self.program.pulses[p, index].address)
            self._settle()
            if pulses:
                self.record["memory"] = 0
        elif recorded or self.record["forced"]:
            self._survey(r.COUNT | r.FEED * int(self.record["forced"]))
        if self.problem.lags:
            remember(self._feedback.plan, self.g)

    def _settle(self, before: Place | None = None) -> None:
        """Fires the thresholds that are due; with `before`, those listed earlier."""
        ranks = self._thresholds
        self.problem.take_turns(self.g, lambda place: self._instant(ranks[place], ranks[place]), before)
        if earlier := self.problem.whens_before(before):
            self._instant(0, ranks[earlier[-1]])

    def _instant(self, first: int, last: int, pulse: int = 0) -> None:
        """A step of no length, for a pulse or for the thresholds with those ranks."""
        size, self.record["pulse"], self.record["end"] = self.problem.size, pulse, self.t
        self._controls[[r.BEGIN, r.END, r.LATEST, r.FIRST_RANK, r.RANK]] = self.t, self.t, self.t, first, last
        self._controls[r.CONTROLS : r.CONTROLS + size] = self.g[:size]
        self._sweep()
        self.record["pulse"] = 0
        self._check(self._perform(r.MERGE, 0, 0.0, 0.0))
        self._controls[r.KEEP] = not pulse
        self.recount()

    def recount(self) -> None:
        """Brings the shared quantities up to date, as is needed after any change to the columns."""
        self._survey(r.COUNT | r.FEED)

    def _survey(self, depth: int) -> None:
        self._check(self._perform(r.SURVEY, depth, 0.0, 0.0))

    def _check(self, status: int) -> None:
        self.crowded = status == r.CROWDED
        if status >= r.PAUSED:
            raise failure(self, status)
        self._feedback.check(status, self.g)

    def observe(self) -> np.ndarray:
        values = np.empty(len(self.problem.columns))
        call(self._feedback.plan.outputs, self.g, _NO_COLUMNS, 0, 0, values)
        return values

    def record_row(self, values: np.ndarray, distributions: bool = True) -> None:
        self._recorder.record(values)
        if distributions and self._recorder.wants_distribution:
            for p, population in enumerate(self.problem.populations):
                rows, columns = self.program.layouts[p].rows, self.columns(p)
                places = [columns[rows[x]] if x in rows else None for x in population.variables]
                self._recorder.distribution(p, places, None, 1 / self.volume)

    def trajectory(self) -> Trajectory:
        """The rows so far."""
        statistics = {name: int(self.record[name]) for name in ("steps", "agent_steps", "events", "peak")}
        empty = np.where(self.herds["count"] == 0, self.herds["empty_since"], math.nan).tolist()
        names = [population.name for population in self.problem.populations]
        return self._recorder.finish(**statistics, extinct_at=dict(zip(names, empty, strict=True)))

"""One solution of the renewal equation on a given grid of times."""

from __future__ import annotations

import math

import numpy as np

from deterministic.delay import history, layout, stepping
from deterministic.delay.columns import BEGIN, END, along
from deterministic.delay.durations import durations
from deterministic.delay.formulas import REMNANT, WHOLE_STEP
from deterministic.delay.founding import founder_columns
from deterministic.delay.layout import KEPT, MASS, OFFSETS, STAGE, YOUNG
from deterministic.delay.renewal_equation import Equation
from deterministic.delay.structure import within
from deterministic.delay.thinning import thinned
from lifehistory import expr as ex
from lifehistory.errors import RunError, Unsuitable
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.feedback import observe, place, refresh
from lifehistory.instants import Place
from lifehistory.trajectory import Recorder, Trajectory

THINNING_COST = 1000  # for each column
INSTANT_COST = 50_000
CROWD = 200  # columns added before the history is thinned again


class Solution:
    """Splits each interval between stops into steps of at most `step`, and each of those into `parts`."""

    def __init__(
        self, equation: Equation, step: float, parts: int, coarseness: float, most_work: float = math.inf
    ) -> None:
        self.equation, self.problem, self.plan = equation, equation.problem, equation.plan
        problem, populations = self.problem, len(equation.formulas)
        counts = np.maximum(np.ceil(np.diff(problem.stops) / step * (1 - 1e-9)), 1) * parts
        if counts.sum() > problem.limits.steps:
            raise RunError(f"That is {counts.sum():.3g} steps. {problem.limits.exceeded('steps')}")
        self._stops = np.r_[0, np.cumsum(counts)].astype(np.int64)
        self._grid = np.interp(np.arange(self._stops[-1] + 1), self._stops, problem.stops)
        self._is_stop = np.isin(np.arange(len(self._grid)), self._stops)
        self.step = float(np.diff(self._grid).max(initial=0))
        rows = OFFSETS + 2 * self.plan.width + 4 * equation.levels
        sums = np.zeros((3, populations, equation.sum_count))
        scratch = equation.sum_count * (1 + self.plan.width) + (equation.levels + 1) ** 2 + self.plan.clock_of.size
        self.run = stepping.Run(
            g=problem.scalars(extra=len(equation.clocks.slots) - problem.size),
            blocks=np.zeros((populations, OFFSETS + self.plan.width, 0)),
            counts=np.zeros(populations, dtype=np.int64),
            trial_counts=np.zeros(populations, dtype=np.int64),
            queue=np.zeros((rows, 0)),
            pieces=np.zeros((rows, 0)),
            sums=sums[0],
            first_sums=sums[1],
            last_sums=sums[2],
            scratch=np.zeros(scratch),
            environment=np.zeros((4, len(problem.environment))),
            motion=np.zeros((3, self.plan.clocks)),
            progress=np.zeros(stepping.CULPRIT + 1),
        )
        self.run.progress[[stepping.FRESH, stepping.MOST_WORK, stepping.NUDGE]] = 1, most_work, problem.nudge
        self.run.progress[stepping.CROWD] = CROWD
        self._cells, self._coarseness = (step, parts), coarseness
        self._young = [block.copy() for block in self.run.blocks]  # born in the pulses of this instant
        self._exit_sums: list[np.ndarray] = []
        self._recorder = Recorder(problem)

    @property
    def t(self) -> float:
        return float(self.run.progress[stepping.TIME])

    @property
    def work(self) -> float:
        return float(self.run.progress[stepping.WORK])

    def solve(self) -> Trajectory:
        problem, recorded = self.problem, set(self.problem.times.tolist())
        self.equation.feedback.forget()
        try:
            self._grow(264)
            for p, groups in enumerate(problem.founders):
                self._replace(p, [founder_columns(problem, one, self.plan.width, *self._cells) for one in groups])
            for t in sorted(recorded | problem.instants):
                self._march(int(self._stops[np.searchsorted(problem.stops, t)]))
                self._pulses(problem.pulses.get(t, []))
                if t in recorded:
                    self._record()
        except RunError as error:
            raise RunError(str(error), self._finish()) from None
        return self._finish()

    def _grow(self, capacity: int) -> None:
        run, limits = self.run, self.problem.limits
        if run.counts.max(initial=0) > limits.cohorts or capacity > 8 * max(limits.cohorts, 256):
            raise RunError(f"The history of births grew too long at t = {self.t:.6g}. {limits.exceeded('cohorts')}")
        blocks = np.zeros((*run.blocks.shape[:2], capacity))
        blocks[:, :, : run.blocks.shape[2]] = run.blocks
        blocks[:, MASS] = blocks[:, KEPT]
        queue, pieces = (np.zeros((len(run.queue), capacity)) for _ in range(2))
        self.run = run._replace(blocks=blocks, queue=queue, pieces=pieces)
        for p, count in enumerate(run.counts):
            place(self.equation.feedback.plan, p, blocks[p], 0, count)

    def _replace(self, p: int, parts: list[np.ndarray]) -> None:
        columns = np.concatenate([np.zeros((self.run.blocks.shape[1], 0)), *parts], axis=1)
        columns = columns[:, columns[MASS] > 0]
        columns[KEPT], count = columns[MASS], columns.shape[1]
        if count > self.run.blocks.shape[2]:
            self._grow(2 * count + 8)
        self.run.blocks[p, :, :count], self.run.counts[p] = columns, count
        place(self.equation.feedback.plan, p, self.run.blocks[p], 0, count)

    def _steps(self, plan: layout.Plan, last: int) -> int:
        return stepping.march(plan, self.equation.feedback.plan, self.run, self._grid, self._is_stop, last)

    def _march(self, last: int) -> None:
        while (status := self._steps(self.plan, last)) in (history.FULL, stepping.CROWDED, stepping.DUE):
            if status == stepping.CROWDED:
                self._thin()
                continue
            self._undo()
            if status == history.FULL:
                self._grow(2 * self.run.blocks.shape[2] + 8)
            else:
                index = int(self.run.progress[stepping.INDEX])
                self._settle(ahead=stepping.PROMPT * (self._grid[index + 1] - self._grid[index]))
                self.run.progress[[stepping.FRESH, stepping.SETTLED]] = True
        self._check(status)

    def _undo(self) -> None:
        g, size, clocks = self.run.g, self.problem.size, self.plan.clocks
        readings = size + layout.CLOCKS
        g[:size], g[readings : readings + clocks] = g[-size:], g[readings + clocks : readings + 2 * clocks]
        for block, count in zip(self.run.blocks, self.run.counts, strict=True):
            block[MASS, :count] = block[KEPT, :count]

    def _thin(self) -> None:
        run = self.run
        for p in np.flatnonzero(run.counts).tolist():
            columns = run.blocks[p, :, : run.counts[p]]
            columns = thinned(columns, self._readings(p), self.equation.settled[p], self._coarseness)
            columns[MASS] = columns[KEPT]
            run.progress[stepping.WORK] += THINNING_COST * (run.counts[p] + 1000)
            self._replace(p, [columns])
        run.progress[stepping.CROWD] = 1.25 * run.counts.max() + CROWD

    def _readings(self, p: int) -> np.ndarray:
        """The clocks, by stage and variable."""
        clocks = self.run.g[self.problem.size + layout.CLOCKS :][: self.plan.clocks]
        return np.asarray(np.r_[clocks, 0.0][self.plan.clock_of[p]])

    def _refresh(self, late: bool = False) -> None:
        """Makes the present the start of a step. If `late`, conditions on time are read just after it."""
        g, feedback = self.run.g, self.equation.feedback.plan
        for p, young in enumerate(self._young):
            count, stop = self.run.counts[p], self.run.counts[p] + young.shape[1]
            if stop > self.run.blocks.shape[2]:
                self._grow(2 * stop + 8)
                return self._refresh(late)
            self.run.blocks[p, :, count:stop] = young
            place(feedback, p, self.run.blocks[p], 0, stop)
        g[0] = self.t + 2 * self.problem.nudge  # so that a lag which looks back at a jump sees what followed it
        self._check(refresh(feedback, g, False))
        g[0] = g[0] if late else self.t
        size, clocks = self.problem.size, self.plan.clocks
        readings = size + layout.CLOCKS
        g[-size:], g[readings + clocks : readings + 2 * clocks] = g[:size], g[readings : readings + clocks]

    def _settle(self, before: Place | None = None, ahead: float = 0.0) -> None:
        """Fires the thresholds that hold now, or within the time `ahead`; with `before`, only those listed earlier."""
        self.problem.take_turns(self.run.g, lambda place: self._fire(ahead, place), before)
        if earlier := self.problem.whens_before(before):
            self._fire(ahead, *earlier)

    def _fire(self, ahead: float, *events: Place) -> None:
        g, plan = self.run.g, self.equation.only(*events)
        self._refresh(late=ahead > 0)
        g[plan.scalars + layout.STEP] = ahead
        self.equation.shared[0].scalars(g, g)
        g[plan.scalars + layout.STEP] = 0.0
        while (status := self._steps(plan, stepping.INSTANT)) == history.FULL:
            self._grow(2 * self.run.blocks.shape[2] + 8)
        self._check(status)
        self.run.last_sums[:] += self.run.sums
        self.run.progress[stepping.WORK] += INSTANT_COST

    def _pulses(self, due: list[tuple[int, int]]) -> None:
        """Events at one instant, in file order. Their offspring count in totals at once, and meet no pulse."""
        for p, index in due:
            self._settle(before=(p, index))
            self._refresh()
            *stayed, born = self._pulse(p, index, self.run.blocks[p, :, : self.run.counts[p]].copy())
            self._young[p] = np.c_[self._young[p], born]
            self._replace(p, stayed)
        for p, young in enumerate(self._young):
            if young.size:
                self._replace(p, [self.run.blocks[p, :, : self.run.counts[p]], young])
                self._young[p] = young[:, :0]
        self._settle()

    def _pulse(self, p: int, index: int, columns: np.ndarray) -> list[np.ndarray]:
        one, g, width = self.equation.formulas[p], self.run.g, self.plan.width
        event, count = one.population.events[index], columns.shape[1]
        work, tallies = np.zeros((len(self.run.queue), count)), np.zeros(self.problem.size)
        work[: len(columns)] = columns
        chance = ex.where(within(event), event.probability, 0)
        clutch = ex.where(ex.lt(0, chance), event.offspring, 0)
        checks = [(f"{event.key}.probability", one.present(chance), 0.0, 1 + 1e-9)]
        self._diagnose(p, work, [*checks, (f"{event.key}.offspring", one.present(clutch), 0.0, 1e308)], ex.ZERO)
        one.pulse(index)(g, work, 0, count, tallies)
        g[: len(tallies)] += tallies
        passed, born = columns.copy(), np.zeros_like(columns)
        passed[MASS], born[MASS], born[OFFSETS:] = work[KEPT], work[YOUNG], work[OFFSETS + width : OFFSETS + 2 * width]
        if not born[MASS].sum() < stepping.LARGEST:
            self.run.progress[stepping.CULPRIT] = p
            self._check(stepping.OVERFLOW)
        return [passed, _merged(work[: len(columns)]), _merged(born)]

    def _record(self) -> None:
        g, values = self.run.g, np.empty(len(self.problem.columns))
        g[0] = self.t + (2 * self.problem.nudge if self.problem.lags else 0)
        self._check(observe(self.equation.feedback.plan, g, values))
        self._recorder.record(values)
        self._exit_sums.append(self.run.last_sums.copy())
        if not self._recorder.wants_distribution:
            return
        for p, population in enumerate(self.problem.populations):
            columns = self.run.blocks[p, :, : self.run.counts[p]]
            clocks = self._readings(p)[columns[STAGE].astype(int)].T
            ends = columns[OFFSETS::2] + clocks, columns[OFFSETS + 1 :: 2] + clocks
            unknown = set().union(*self.equation.clocks.unknown[p])
            low = [
                None if v in unknown else row for v, row in zip(population.variables, np.minimum(*ends), strict=False)
            ]
            self._recorder.distribution(p, low, np.maximum(*ends), columns[MASS])

    def _finish(self) -> Trajectory:
        steps = int(self.run.progress[stepping.STEPS])
        trajectory = self._recorder.finish(
            steps=steps, dt=self.step, work=self.work, history=int(self.run.counts.sum())
        )
        if self._exit_sums:
            trajectory.extra = durations(self.equation.formulas, self.run.first_sums, np.array(self._exit_sums))
        return trajectory

    def _check(self, status: int) -> None:
        if status >= 0:
            return self.equation.feedback.check(status, self.run.g)
        problem, run, p = self.problem, self.run, int(self.run.progress[stepping.CULPRIT])
        if status == stepping.EXHAUSTED:
            raise Unsuitable("the history of births is too long to integrate in reasonable time. Use --method ebt.")
        one = self.equation.formulas[p]
        key = f"population.{one.population.name}"
        if status == history.BAD_INFLOW:
            value = evaluate(one.population.inflow, {node: run.g[slot] for node, slot in problem.slots.items()})
            raise problem.bad_rate(f"{key}.inflow", value, run.g[0])
        if status in (history.BAD_COLUMN, history.BAD_PIECE):
            if status == history.BAD_COLUMN:
                columns, checks = run.blocks[p, :, : run.counts[p]], one.checks(*WHOLE_STEP)
                columns = columns[:, columns[layout.EVENT] == 0]
            else:
                columns, checks = run.pieces[:, : int(run.sums[p, layout.INVALID])], one.checks(BEGIN, END)
            bounds = [(name, x, 0.0 if signed else -1e308, 1e308) for name, x, signed in checks]
            self._diagnose(p, columns, bounds, ex.ONE if status == history.BAD_COLUMN else along(END, 0.5))
        if status == history.ENDLESS:
            raise RunError(
                f"{key}: At t = {self.t:.6g} individuals pass from stage to stage, or give birth, without end and "
                "without time passing. Make each 'when' false on entering its stage."
            )
        raise RunError(
            f"{key}: It grew past a density of {stepping.LARGEST:g} at t = {self.t:.6g}. Shorten the run with --until, "
            "or add density dependence."
        )

    def _diagnose(self, p: int, columns: np.ndarray, checks: list[tuple[str, Expr, float, float]], time: Expr) -> None:
        """Raises the error for the first value that is outside its bounds, with the state at this time in the step."""
        one, count = self.equation.formulas[p], columns.shape[1]
        who = one.point(0.5, time)
        exprs = [*(check[1] for check in checks), *who.values()]
        values = np.zeros((len(exprs), count))
        one.compile(exports=dict(enumerate(exprs)))(self.run.g, np.ascontiguousarray(columns), 0, count, values)
        for (key, _, low, high), row in zip(checks, values, strict=False):
            for i in np.flatnonzero(~((row >= low) & ((row <= high) | (columns[KEPT] <= REMNANT))))[:1]:
                state = dict(zip(who, values[len(checks) :, i], strict=True))
                raise self.problem.bad_rate(key, row[i], self.run.g[0], state, p)


def _merged(columns: np.ndarray) -> np.ndarray:
    """Columns that are alike in everything but mass, as one."""
    columns = columns[:, columns[MASS] > 0]
    _, first, which = np.unique(np.r_[columns[[STAGE]], columns[OFFSETS:]], True, True, axis=1)
    merged = columns[:, first]
    merged[MASS] = np.bincount(which.ravel(), columns[MASS])
    return merged

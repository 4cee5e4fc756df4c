"""The courses of a population's entries, in one environment."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from deterministic.steady import tracing as tr
from deterministic.steady.lifecycle import Lifecycle, staged
from deterministic.steady.sampler import Sampler
from deterministic.steady.thresholds import Thresholds
from deterministic.steady.tracing import Effort, Layout
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import ONE, STAGE, ZERO, Expr
from lifehistory.kernel import kernel

_MOST_STEPS = 20_000  # in one course, firings included


class Undefined(Exception):
    """Life cannot be followed in this environment. The message says why."""


class Endless(Undefined):
    """A life has too many steps to follow."""


class Firing(NamedTuple):
    """A `when` event, just before `step`."""

    course: int
    step: int
    event: int  # among `Tracer.whens`
    stage: int
    column: np.ndarray
    offspring: float


class Cloud(NamedTuple):
    """Points along the courses. `mass` is the time spent there by one who enters, survival and discount included."""

    columns: np.ndarray  # [row, point]
    mass: np.ndarray
    course: np.ndarray
    stage: np.ndarray


@dataclass
class Courses:
    blocks: np.ndarray  # [step, row, column]
    notes: np.ndarray  # [step, note]
    bounds: np.ndarray  # where each course's steps begin, and the last ends
    sums: np.ndarray  # [course, integrand]
    sizes: np.ndarray  # the same of absolute values
    firings: list[Firing]
    endings: np.ndarray  # why each course ended
    last: np.ndarray  # [course, row]: its last column
    last_stage: np.ndarray
    rest: np.ndarray  # the time then spent at rest

    @cached_property
    def owner(self) -> np.ndarray:
        """The course of each step."""
        return np.repeat(np.arange(len(self.rest)), np.diff(self.bounds))

    @cached_property
    def cloud(self) -> Cloud:
        """The Gauss nodes, and then the resting places."""
        resting = np.flatnonzero(self.rest > 0)
        nodes = self.blocks[:, :, : tr.NODES].transpose(1, 0, 2).reshape(self.blocks.shape[1], -1)
        mass = nodes[tr.SURVIVAL] * np.outer(self.notes[:, tr.WIDTH], tr.WEIGHTS).ravel()
        return Cloud(
            np.c_[nodes, self.last[resting].T],
            np.r_[mass, np.minimum(self.rest[resting], 1e100)],
            np.r_[np.repeat(self.owner, tr.NODES), resting],
            np.r_[np.repeat(self.notes[:, tr.STAGE], tr.NODES), self.last_stage[resting]],
        )

    def series(self, steps: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The Legendre coefficients of each row in each step, with survival as its logarithm."""
        nodes = self.blocks[steps, :, : tr.NODES].copy()
        nodes[:, tr.SURVIVAL] = np.log(np.maximum(nodes[:, tr.SURVIVAL], 1e-300))
        return np.nan_to_num(nodes) @ tr.TO_LEGENDRE.T

    def within(self, steps: np.ndarray, places: np.ndarray) -> np.ndarray:
        """[row, step, place] at places from 0 to 1, which may differ between steps."""
        values = self.series(steps) @ np.swapaxes(legendre.legvander(2 * places - 1, tr.NODES - 1), -1, -2)
        values[:, tr.SURVIVAL] = np.exp(values[:, tr.SURVIVAL])
        return values.transpose(1, 0, 2)


class Tracer:
    """Compiles a life cycle. The integrands are its weights and then its channels' fluxes."""

    def __init__(self, cycle: Lifecycle) -> None:
        self.cycle, self.thresholds, slots = cycle, Thresholds(cycle), cycle.skeleton.slots
        self.whens = [
            event
            for event in cycle.population.events
            if any(event in cycle.events(s, "when") and cycle.matters(event, s) for s in cycle.stages)
        ]
        motion = [self._by_stage(lambda s, v=v: cycle.rate(v, s)) for v in cycle.variables]
        integrands = [self._by_stage(lambda s, w=w: staged(w, s)) for w in cycle.weights]
        fluxes = [self._by_stage(lambda s, c=c: c.flux if c.stage == s else ZERO) for c in cycle.channels]
        levels = [self._by_stage(lambda s, x=x: self.thresholds.level(x, s)) for x in self.thresholds.switches]
        conditions = [self._by_stage(lambda s, e=e: staged(e.when, s) * (s in e.stages)) for e in self.whens]
        groups = [motion, integrands, fluxes, levels, conditions]
        self.layout = Layout(len(motion), *(tr.VARIABLES + len(motion) + np.cumsum([*map(len, groups)])).tolist())
        self.state = slice(tr.VARIABLES, tr.VARIABLES + len(motion))
        header = {
            tr.HAZARD: self._by_stage(cycle.hazard),
            tr.STIFFNESS: self._by_stage(self._stiffness),
            tr.LOWEST_RATE: self._by_stage(lambda s: reduce(ex.minimum, self._checked(s).values(), ZERO)),
            tr.APPROACHING: self._by_stage(self.thresholds.approaching),
        }
        rows = {v: tr.VARIABLES + k for k, v in enumerate(cycle.variables)}
        stores = header | dict(enumerate([x for group in groups for x in group], self.state.stop))
        self._motion = kernel(slots, rows, dict(enumerate(motion, self.state.stop)))
        self._survey = kernel(slots, rows, stores)
        effects = [self._effect(k) for k in range(len(self.whens))]
        read = ex.leaves([*stores.values(), *(x for group in effects for x in group)])
        read |= ex.leaves(x for one in cycle.channels for x in one.values)
        read |= ex.leaves(x for x in cycle.families[0].values if x is not None)
        self.feedback = [node for node in cycle.skeleton.feedback if node in read]
        self.read = np.sort(cycle.skeleton.at(node for node in read if node in slots and node is not STAGE))
        self.rates = self.sampler([header[tr.HAZARD], *motion, *integrands, *fluxes])
        self.levels, self.effects = self.sampler(levels), [self.sampler(group) for group in effects]
        self._periodic = np.array([one.periodic for one in self.thresholds.switches], dtype=bool)
        self._buffers = np.empty((64, self.layout.rows, tr.START + 1)), np.empty((64, 3))
        self.work = 0  # steps taken

    def sampler(self, exprs: list[Expr]) -> Sampler:
        """Its points are the variables, the stage and any draws; its inputs are the variables and the feedback."""
        variables = self.cycle.variables
        rows = [*variables, STAGE, *ex.draws(exprs)]
        return Sampler(exprs, self.cycle.skeleton.slots, rows, [*variables, *self.feedback])

    def points(self, columns: np.ndarray, stage: np.ndarray | float) -> np.ndarray:
        """A sampler's points, from [row] or [row, point]."""
        state = columns.reshape(len(columns), -1)[self.state]
        return np.vstack([state, np.broadcast_to(stage, state.shape[1:])])

    def _by_stage(self, make: Callable[..., Expr]) -> Expr:
        *earlier, last = self.cycle.stages
        return reduce(lambda rest, s: ex.where(ex.apply("eq", STAGE, s), make(s), rest), earlier, make(last))

    def _effect(self, k: int) -> list[Expr]:
        """The variables after a `when` event, and its offspring."""
        event, cycle = self.whens[k], self.cycle
        after = [self._by_stage(lambda s, v=v: cycle.after(event, s)[1][v]) for v in cycle.variables]
        return [*after, self._by_stage(lambda s: staged(event.offspring, s))]

    def _stiffness(self, stage: int) -> Expr:
        variables = self.cycle.variables
        slope = {(a, b): derivative(self.cycle.rate(a, stage), b) for a in variables for b in variables}
        rows = [
            sum((ex.apply("sqrt", ex.apply("abs", slope[a, b] * slope[b, a])) for b in variables), ZERO)
            for a in variables
        ]
        return reduce(ex.maximum, rows, ZERO)

    def _checked(self, stage: int) -> dict[str, Expr]:
        """What must not be negative. An interpolated sum over others may be, by a hair."""
        rates = {}
        for event in self.cycle.events(stage, "rate"):
            if self.cycle.matters(event, stage):
                rates[f"{event.key}.rate"] = rate = staged(event.rate, stage)
                rates[f"{event.key}.offspring"] = ex.where(rate, staged(event.offspring, stage), ONE)
        return {key: x for key, x in rates.items() if not any(leaf.kind == "edge" for leaf in ex.leaves(x))}

    def trace(self, g: np.ndarray, stages: np.ndarray, states: np.ndarray, effort: Effort) -> Courses:
        """Follows each entry, given as a stage and a row of `states`."""
        g, count, layout = g.copy(), len(stages), self.layout
        sums, sizes = np.zeros((2, count, layout.levels - layout.integrands))
        bounds, last = np.zeros(count + 1, dtype=int), np.empty((count, layout.rows))
        courses = Courses(*self._buffers, bounds, sums, sizes, [], bounds[1:] * 0, last, stages.copy(), np.zeros(count))
        block = np.zeros((layout.rows, tr.START + 1))
        for course in range(count):
            block[self.state, tr.START] = states[course]
            self._follow(g, block, effort, courses, course)
        self.work += bounds[-1] + 2 * (count + len(courses.firings))
        courses.blocks, courses.notes = (buffer[: bounds[-1]].copy() for buffer in self._buffers)
        return courses

    def _follow(self, g: np.ndarray, block: np.ndarray, effort: Effort, courses: Courses, course: int) -> None:
        stage, first, fired = int(courses.last_stage[course]), courses.bounds[course], len(courses.firings)
        walker, armed, column = np.zeros(tr.FIRED + 1), np.ones(len(self.whens), dtype=bool), block[:, tr.START]
        walker[tr.STEP], walker[tr.COUNT] = np.inf, first
        sums, sizes, status, step = courses.sums[course], courses.sizes[course], tr.FULL, first
        while status in (tr.FULL, tr.FIRES):
            g[self.cycle.skeleton.slots[STAGE]] = stage
            status = tr.advance(
                self._motion.address, self._survey.address, g, block, self.layout, effort, self._periodic,
                self.thresholds.watched[stage], armed, walker, sums, sizes, *self._buffers,
            )  # fmt: skip
            self._buffers[1][step : (step := int(walker[tr.COUNT])), tr.STAGE] = stage
            if step - first + len(courses.firings) - fired > _MOST_STEPS:
                raise Endless(
                    f"one life takes more than {_MOST_STEPS:,} steps (it never ends, or a state changes far faster "
                    "than individuals die)"
                )
            if status == tr.FULL:
                self._buffers = (np.concatenate([self._buffers[0]] * 2), np.concatenate([self._buffers[1]] * 2))
            elif status == tr.FIRES:
                event = self.whens[k := int(walker[tr.FIRED])]
                after = self.effects[k].values(g, self.points(column, stage))[:, 0]
                if not (np.isfinite(after).all() and after[-1] >= 0):
                    raise Undefined(f"{event.key} gives a negative number of offspring, or a state with no value")
                courses.firings.append(Firing(course, step, k, stage, column.copy(), after[-1]))
                for row, channel in enumerate(self.cycle.channels, len(self.cycle.weights)):
                    if channel.event is event and channel.stage == stage:
                        sums[row] = sizes[row] = sums[row] + after[-1] * column[tr.SURVIVAL]
                column[self.state], status = after[:-1], tr.DIES if event.dies else status
                if event.to is not None:
                    stage, armed[:] = event.to, True
        if status in (tr.BAD_RATE, tr.SLIDES):
            raise Undefined(self._fault(g, block, stage, status))
        courses.bounds[course + 1], courses.endings[course] = step, status
        courses.last[course], courses.last_stage[course] = column, stage
        if status in (tr.RESTS, tr.ENDLESS):
            leaving = column[tr.HAZARD] + effort.discount
            courses.rest[course] = column[tr.SURVIVAL] / leaving if leaving > 0 and status == tr.RESTS else np.inf
            rates = column[self.layout.integrands : self.layout.levels]
            for row in np.flatnonzero(rates).tolist():
                sums[row] += rates[row] * courses.rest[course]
                sizes[row] += abs(rates[row]) * courses.rest[course]

    def _fault(self, g: np.ndarray, block: np.ndarray, stage: int, status: int) -> str:
        cycle, state = self.cycle, block[self.state, tr.START]
        who = ", ".join(f"{v.name} = {x:.6g}" for v, x in zip(cycle.variables, state, strict=True))
        who = f" for an individual with {who}" if who else ""
        if status == tr.SLIDES:
            return f"a state is pushed against a threshold from both sides{who} (smooth the step, as with tanh)"
        checked = self._checked(stage)
        rates = checked | {f"the rate of '{v.name}'": cycle.rate(v, stage) for v in cycle.variables}
        for column in (tr.START, tr.END):
            values = self.sampler(list(rates.values())).values(g, self.points(block[:, column], stage))[:, 0]
            for key, value in zip(rates, values, strict=True):
                if not np.isfinite(value) or (value < 0 and key in checked):
                    return f"{key} is {value:.6g}{who}"
        return f"a rate or the weight of a total has no finite value{who}"

"""The kernels of one population, derived from its rates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING

from ibm.counts import layout as at
from ibm.counts import lines
from ibm.counts.clock import OFFSET, Clock, just_past, own
from ibm.counts.effects import Action, Life, within
from ibm.counts.partners import as_listed
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.kernel import Kernel, kernel
from lifehistory.switches import Switch

if TYPE_CHECKING:
    from lifehistory.problem import Problem

SHORTEST_CUT = 1e-3  # as a share of the step
NARROW = 0.1  # a cohort is a point if it crosses a threshold within this share of a step
_LISTED = own(at.LISTED)
CERTAIN = 36.0  # an integrated hazard that nobody survives; the prediction stops short of it, to leave a quota finite


def row(index: int) -> Expr:
    return ex.symbol("own", ("row", index))


def finite(value: Expr) -> Expr:
    return ex.lt(ex.apply("abs", value), math.inf)


def valid(value: Expr) -> Expr:
    return ex.le(0, value) * ex.lt(value, math.inf)


def any_of(tests: Iterable[Expr]) -> Expr:
    return reduce(ex.maximum, tests, ex.ZERO)


class Kernels:
    def __init__(self, problem: Problem, index: int, clock: Clock, weights: list[Expr]) -> None:
        """`weights` are those of the totals over this population."""
        self.life = life = Life(problem, index)
        self.clock, self._until, self._in_turn = clock, problem.until, problem.in_turn
        self.actions = [*life.actions, life.inflow]
        self.tallies = [(k, slot) for k, action in enumerate(life.actions) for slot in action.weights]
        self.rates_row = at.STATES + at.ROWS_PER_VARIABLE * len(life.variables)
        self.height = self.rates_row + max(len(self.actions), len(self.tallies))
        self.rows = {row(k): k for k in range(self.height)} | {ex.STAGE: at.STAGE}
        self.state_rows = {v: at.STATES + at.ROWS_PER_VARIABLE * k for k, v in enumerate(life.variables)}
        self.before = (self._end(0, at.START), self._end(1, at.START + 1))
        self.after = (self._end(at.AFTER, at.FINISH), self._end(at.AFTER + 1, at.FINISH + 1))
        self._dying = sum((a.test for a in life.actions if a.trigger == "rate" and a.dies), ex.ZERO)
        timed = {"rate": clock.in_thresholds, "when": clock.in_conditions}
        self.tests = {k: timed[a.trigger](a.test) for k, a in enumerate(life.actions) if a.trigger in timed}
        self.conditions = [test for k, test in self.tests.items() if life.actions[k].trigger == "when"]
        self.watching = any(ex.depends(test, [*clock.feedback, *problem.fields]) for test in self.conditions)
        self.switches = self._switches(self.tests.values())
        self.levels = [(s, corners) for s in self.switches for corners in lines.levels(s, self.before + self.after)]
        self._jolts = [s for s in self._switches([*self.conditions, *weights]) if not s.smooth]
        self.addresses = {
            at.MOVE: self._move(),
            at.SURVIVE: self._survive(),
            at.EFFECTS: self._effects(),
            at.COMMIT: self._commit(),
            at.SNAP: self._snap(),
        }
        if self.switches or self.conditions:
            self.addresses |= {at.LEVELS: self._levels(), at.PROBE: self.probe}
        self.pulses = {k: self._pulse(action) for k, action in enumerate(life.actions) if action.trigger == "pulse"}
        leaving = sum((a.test for a in life.actions if a.trigger == "rate" and a.kind & at.LEAVES), ex.ZERO)
        if ex.depends(leaving, ex.INVERSE_VOLUME):
            self.addresses[at.LEAVING] = kernel(clock.slots, self.rows, sums={0: self.mass(leaving)})
        if self._jolts:
            self.addresses[at.FORESEE] = self._foresee()

    def _end(self, state_row: int, time_row: int) -> dict[Expr, Expr]:
        return {v: row(first + state_row) for v, first in self.state_rows.items()} | {OFFSET: row(time_row)}

    def _compile(self, stores: Mapping[int, Expr], values: Mapping[int, Expr] | None = None) -> Kernel:
        return kernel(self.clock.slots, self.rows, stores, values=values)

    def _switches(self, exprs: Iterable[Expr]) -> list[Switch]:
        """The switches of the expressions, each held still in the stages where it does not matter."""
        life, exprs = self.life, list(exprs)
        stages: dict[Switch, list[int]] = {}
        for stage in range(life.stage_count):
            for switch in lines.thresholds(life.in_stage(exprs, stage)):
                stages.setdefault(switch, []).append(stage)
        return [
            replace(switch, level=ex.where(within(held, life.stage_count), switch.level, 0.5))
            for switch, held in stages.items()
        ]

    def _listed(self, expr: Expr, listed: Expr = _LISTED) -> Expr:
        """Until a step moves them again, the `after` rows hold the states from which the tables were made."""
        ends = [{v: end[v] for v in self.state_rows} for end in self.after]
        return as_listed(expr, self.life.population.index, ends, listed)

    def mass(self, weight: Expr) -> Expr:
        """A cohort's part in `total(weight)`."""
        mean = lines.average(self._listed(weight, ex.ONE), *self.after)
        return ex.where(ex.lt(0, row(at.LEFT)), row(at.LEFT) * own(at.PER_VOLUME) * mean, 0)

    def ends(self, expr: Expr) -> tuple[Expr, Expr]:
        return ex.substitute(expr, self.after[0]), ex.substitute(expr, self.after[1])

    def _euler(self, start: lines.Point) -> dict[Expr, Expr]:
        time = own(at.SPAN) - start[OFFSET]
        moved = {v: start[v] + time * ex.substitute(self._listed(rate), start) for v, rate in self.life.rates.items()}
        return moved | {OFFSET: own(at.SPAN)}

    def _flow(self, start: lines.Point) -> dict[Expr, Expr]:
        """One end at the end of the step: the midpoint rule, applied on each side of a change in growth."""
        time, rough = own(at.SPAN) - start[OFFSET], self._euler(start)
        moved = {OFFSET: own(at.SPAN)}
        for v, rate in self.life.rates.items():
            value = start[v] + time * lines.average(self._listed(self.clock.in_thresholds(rate)), start, rough)
            if rate.op != "const":
                value = ex.where(ex.le(time, 0) + own(at.PREDICTING) * (1 - finite(value)), start[v], value)
            moved[v] = value
        return moved

    def _move(self) -> Kernel:
        """Moves both ends, finds the rates in the middle, and marks the cohorts that meet a threshold."""
        before, after = self.before, (self._flow(self.before[0]), self._flow(self.before[1]))
        start, finish = lines.between(*before, 0.5), lines.between(*after, 0.5)
        stores = {first + at.AFTER + end: after[end][v] for v, first in self.state_rows.items() for end in (0, 1)}
        stores |= {at.FINISH: own(at.SPAN), at.FINISH + 1: own(at.SPAN), at.EVENT: ex.const(at.NOTHING)}
        for k, test in self.tests.items():
            if self.actions[k].trigger == "rate":
                stores[self.rates_row + k] = _mean_rate(
                    _mortal(self._listed(test), self._listed(self._dying)), start, finish
                )
        found = [replace(switch, level=self._listed(switch.level)) for switch in self.switches]
        meets = [lines.sides_differ(switch, before[0], corner) for switch in found for corner in (before[1], *after)]
        stores[at.MARK] = any_of(meets + [ex.substitute(self._listed(test), start) for test in self.conditions])
        return self._compile(stores, {0: self.life.population.inflow})

    def _levels(self) -> Kernel:
        levels = [level for _, corners in self.levels for level in corners]
        return kernel(self.clock.slots, self.rows, exports=dict(enumerate(levels)))

    @cached_property
    def probe(self) -> Kernel:
        """Gives each event's rate or condition at the first end of each column."""
        tests = {self.rates_row + k: _mortal(test, self._dying) for k, test in self.tests.items()}
        return self._compile({index: ex.substitute(test, self.before[0]) for index, test in tests.items()})

    def _survive(self) -> Kernel:
        """The chance of leaving each cohort within the step. Marks the cohorts with a bad rate or state."""
        times = [row(at.FINISH + end) - row(at.START + end) for end in (0, 1)]
        time = 0.5 * (times[0] + times[1])
        stores, hazard = {}, ex.ZERO
        sound = reduce(ex.minimum, (finite(self.after[0][v] + self.after[1][v]) for v in self.state_rows))
        for k, action in enumerate(self.actions):
            if action.trigger == "rate":
                rate = row(self.rates_row + k)
                usable = ex.maximum(valid(rate), ex.le(time, 0))
                sound = ex.minimum(sound, usable)
                usable_rate = ex.where(valid(rate) * ex.lt(0, time), rate, 0)
                stores[self.rates_row + k] = ex.where(usable + own(at.PREDICTING), usable_rate, rate)
                hazard += usable_rate if action.kind & at.LEAVES else 0
        # The time at risk runs evenly from the shorter end's to the longer end's.
        least = hazard * ex.minimum(*times)
        least = ex.where(own(at.PREDICTING), ex.minimum(least, CERTAIN - 6), least)
        extra = hazard * ex.apply("abs", times[1] - times[0])
        first, rest = least * (1 - _mean_loss(least)), _mean_loss(extra)
        loss = ex.where(ex.lt(least, CERTAIN), first + (1 - first) * rest, 1)
        brief = time - (times[0] ** 2 + times[0] * times[1] + times[1] ** 2) / (6 * time)
        lost_life = ex.where(ex.lt(loss, 1e-6), brief, 1 / hazard - time * (1 - loss) / loss)
        stores |= {at.HAZARD: hazard, at.LOSS: loss, at.LOST_LIFE: ex.where(ex.lt(0, loss), lost_life, 0)}
        return self._compile(stores | {at.MARK: (1 - sound) * (1 - own(at.PREDICTING))})

    def _effects(self) -> Kernel:
        """For cohorts to which their EVENT is happening: the new states, the newborns' states, clutches and weights."""
        stores = {first + k: row(first + k) for first in self.state_rows.values() for k in range(at.ROWS_PER_VARIABLE)}
        stores |= dict.fromkeys((at.BASE, at.SCALE, at.MEAN), ex.ZERO)
        stores |= {at.STAGE: ex.STAGE, at.MARK: own(at.PREDICTING)}
        for k, action in enumerate(self.actions):
            for index, value in self._outcome(action).items():
                stores[index] = ex.where(ex.apply("eq", row(at.EVENT), k), value, stores[index])
        for index, (k, slot) in enumerate(self.tallies):
            weight = self.clock.throughout(self.actions[k].weights[slot])
            stores[self.rates_row + index] = lines.average(weight, *self.before)
        return self._compile(stores)

    def _outcome(self, action: Action) -> dict[int, Expr]:
        timed = self.clock.throughout
        stores = {} if action.to is None else {at.STAGE: ex.const(action.to)}
        for shift, values in ((0, action.changes), (at.AFTER, action.newborn)):
            for v, value in values.items():
                ends = (lines.between(*self.before, 0.5),) * 2 if v in self.life.armed.values() else self.before
                stores |= {self.state_rows[v] + shift + k: ex.substitute(timed(value), ends[k]) for k in (0, 1)}
        if action.breeds:
            for index, part in zip((at.BASE, at.SCALE, at.MEAN), action.clutch, strict=True):
                stores[index] = lines.average(timed(part), *self.before)
        return stores

    def _commit(self) -> Kernel:
        """Makes the outcome of a step the start of the next, and arms the events whose condition is now false."""
        stores = {first + k: row(first + at.AFTER + k) for first in self.state_rows.values() for k in (0, 1)}
        stores |= {at.COUNT: row(at.LEFT), at.START: ex.ZERO, at.START + 1: ex.ZERO}
        stores[at.GENERATION] = ex.where(ex.lt(0, own(at.SPAN)), 0, row(at.GENERATION))
        for k, armed in self.life.armed.items():
            holds = any_of(self.ends(self.clock.in_conditions(self.life.conditions[k])))
            value = ex.maximum(self.after[0][armed], 1 - holds)
            stores |= {self.state_rows[armed] + k: value for k in range(at.ROWS_PER_VARIABLE)}
        return self._compile(stores)

    def _foresee(self) -> Kernel:
        """The share of the coming step after which a point cohort jolts the feedback, by an exit or within a total."""
        start = lines.between(*self.before, 0.5)
        finish = self._flow(start) if self._in_turn else self._euler(start)
        first = ex.ONE
        for switch in self._jolts:
            lo, hi, now, then = (ex.substitute(switch.level, point) for point in (*self.before, start, finish))
            point = ex.le(ex.apply("abs", hi - lo), NARROW * ex.apply("abs", then - now))
            fed = self._in_turn or ex.depends(switch.level, self.clock.feedback)
            share = just_past(switch, start, finish) if fed else lines.crossing(switch, start, finish, SHORTEST_CUT)
            first = ex.minimum(first, ex.where(point, share, 1))
        return self._compile({at.MARK: first})

    def _snap(self) -> Kernel:
        """Rounds ages that differ from a short decimal only by the rounding of the steps that added up to them."""
        unit = 10.0 ** (7 - math.ceil(math.log10(self._until))) if self._until > 0 else 1.0
        stores = {}
        for index in (self.state_rows[v] + k for v in (ex.AGE, ex.STAGE_AGE) for k in range(at.ROWS_PER_VARIABLE)):
            near = ex.apply("floor", row(index) * unit + 0.5) / unit
            stores[index] = ex.where(ex.lt(ex.apply("abs", near - row(index)), 1e-4 / unit), near, row(index))
        return self._compile(stores)

    def _pulse(self, action: Action) -> Kernel:
        """Gives the chance of the event in LOSS, and in MARK the first place at which a threshold cuts the cohort."""
        found = [switch for switch in self._switches([action.test, *action.effects]) if not switch.smooth]
        cut = reduce(ex.minimum, (lines.crossing(switch, *self.before, at.SLIVER) for switch in found), ex.ONE)
        return self._compile({at.MARK: cut, at.LOSS: ex.substitute(action.test, lines.between(*self.before, 0.5))})


def _mortal(test: Expr, dying: Expr) -> Expr:
    """`others` leaves oneself out of the sums at the midpoint, which hold one only if one has lived that long."""
    return ex.substitute(test, {ex.INVERSE_VOLUME: ex.INVERSE_VOLUME * ex.apply("exp", -own(at.ORIGIN) * dying)})


def _mean_rate(rate: Expr, start: lines.Point, finish: lines.Point) -> Expr:
    """The rate half way. A sum over others is read twice, at places that change from step to step.

    It can fall sharply where partners pile up. Read in the middle, every cohort would misjudge that fall alike.
    """
    offset = 0.5 * own(at.PHASE)
    shares = (offset, 1 - offset) if any(map(lines.over_others, ex.walk(rate))) else (ex.const(0.5),)
    return sum((ex.substitute(rate, lines.between(start, finish, share)) for share in shares), ex.ZERO) / len(shares)


def _mean_loss(h: Expr) -> Expr:
    """1 - (1 - exp(-h)) / h: the chance of loss when the integrated hazard is spread evenly from 0 to h."""
    series = h * (1 / 2 - h * (1 / 6 - h * (1 / 24 - h * (1 / 120 - h / 720))))
    return ex.where(ex.lt(h, 0.01), series, 1 - (1 - ex.apply("exp", -h)) / h)

"""The formulas for where a new piece lands, and for where any piece would go if nothing stopped it."""

from __future__ import annotations

from functools import reduce

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.formulas import (
    AHEAD,
    FINENESS,
    ONLY,
    PREDICTING,
    PULSE,
    Check,
    Formulas,
    Point,
    Stores,
    equal,
    finite,
    row,
    size,
    span,
)
from deterministic.pde.structure import stays
from lifehistory import expr as ex
from lifehistory.expr import ONE, ZERO, Expr

STRAGGLE = 1e-3  # of half a step: how far truncation error may string equals out
TIE = 1e-11  # a threshold that is missed by this share is met


def landing(formulas: Formulas) -> Stores:
    """Applies each new piece's outlet to the parent's state, which it still holds."""
    stores = {index: row(index) for index in (at.STAGE, at.LATCHES, at.BROOD)}
    points, checks = formulas.points(), []
    for number, outlet in enumerate(formulas.outlets, 1):
        chosen = equal(row(at.OUTLET), number)
        parents = formulas.points()
        for n, parent in enumerate(parents):
            parent |= {draw: row(formulas.rows.draw + 2 * k + n) for k, draw in enumerate(outlet.draws)}
            parent |= formulas.dated(formulas.lefts[n])
        for x, expr in outlet.values.items():
            for parent, point, new in zip(parents, points, _images(formulas, expr, parents), strict=True):
                point[x] = ex.where(chosen * finite(new), new, point[x])
                value = formulas.value(expr, parent)
                checks.append(Check(f"{outlet.key}.{x.name}", value, chosen * (1 - finite(value)), parent))
        changes = {} if outlet.stage is None else {at.STAGE: ex.const(outlet.stage), at.LATCHES: ZERO}
        changes |= {at.BROOD: ex.where(PULSE, at.JUST_BORN, at.NATIVE)} if outlet.birth else {}
        stores |= {index: ex.where(chosen, new, stores[index]) for index, new in changes.items()}
    stores |= {formulas.rows.left + n: left for n, left in enumerate(_lefts(formulas))}
    return stores | formulas.stored(formulas.rows.place, points) | formulas.faults(checks) | {at.OUTLET: ZERO}


def _lefts(formulas: Formulas) -> list[Expr]:
    """The nodes' time left, drawn together if an end of the piece would have less than none and move backward."""
    a, b = formulas.lefts
    mean, least = formulas.mean(a, b), ex.minimum(a, b) - at.REACH * size(b - a)
    return [ex.where(ex.lt(least, 0), mean + mean / (mean - least) * (left - mean), left) for left in (a, b)]


def _images(formulas: Formulas, expr: Expr, parents: list[Point]) -> list[Expr]:
    """The nodes' new values, drawn together if the straight piece through them would reach beyond its true ends."""
    a, b = (formulas.value(expr, parent) for parent in parents)
    if a is b:
        return [a, b]
    first, second = parents
    mean = formulas.mean(a, b)
    scale = ONE
    for share in (-at.REACH, 1 + at.REACH):
        end = {x: near if near is second[x] else near + share * (second[x] - near) for x, near in first.items()}
        allowed = (formulas.value(expr, end) - mean) / (a + share * (b - a) - mean)
        scale = ex.where(ex.lt(0, allowed) * ex.lt(allowed, scale), allowed, scale)
    return [ex.where(ex.lt(scale, 1 - TIE), mean + scale * (x - mean), x) for x in (a, b)]


def path(formulas: Formulas, ordered: bool) -> tuple[Stores, list[Expr]]:
    """A new piece's sides, the event that is due, and where it would be after its share of the time that is left.

    The two sums count the pieces that are held back from an event, and add up the time that they had left.
    """
    starts = _with_sides(formulas)
    stores = {at.SIDES + k: starts[0][symbol] for k, symbol in enumerate(formulas.sides.symbols)}
    stores |= _due(formulas, starts[0]) | {at.FATE: ex.const(at.ARRIVED)}
    held = ex.lt(0, stores[at.DUE]) * _held(formulas, starts, ordered)
    lefts = [ex.where(held, 0, left) for left in formulas.lefts]
    stores |= {
        at.DUE: ex.where(held, 0, stores[at.DUE]),
        formulas.rows.left: lefts[0],
        formulas.rows.left + 1: lefts[1],
    }
    moves = [_Move(formulas, start, left) for start, left in zip(starts, lefts, strict=True)]
    for n, move in enumerate(moves):
        for k, (before, after) in enumerate(move.levels):
            stores[formulas.rows.level + 4 * k + n], stores[formulas.rows.level + 4 * k + 2 + n] = before, after
    waiting = equal(stores[at.DUE], 0)
    both = [a._replace(failed=a.failed * b.failed * waiting) for a, b in zip(*(m.checks for m in moves), strict=True)]
    stores[at.ROUGHNESS] = reduce(ex.maximum, moves[0].roughness + moves[1].roughness, ZERO)
    stores |= formulas.stored(formulas.rows.end, [move.end for move in moves]) | formulas.faults(both)
    return stores, [held, held * formulas.lefts[0]]


def _held(formulas: Formulas, starts: list[Point], ordered: bool) -> Expr:
    """Whether a piece stops short of its `when`. A cohort of equals makes totals jump, and its event must read them
    from just before. So it is held in a prediction, and if events are `ordered`, until the step has ended."""
    alike = (1 - formulas.needs(x) * (1 - equal(starts[0][x], starts[1][x])) for x in formulas.variables)
    waits = ex.lt(0, AHEAD) * (1 - equal(row(at.MODE), at.RESIDENT)) if ordered else ZERO
    if formulas.structure.problem.in_turn:  # it is enough that they arrive together, whatever else they differ in
        return ex.maximum(PREDICTING, waits) * ex.le(size(formulas.lefts[0] - formulas.lefts[1]), STRAGGLE * AHEAD)
    return reduce(ex.minimum, alike, ex.maximum(PREDICTING, waits) * equal(*formulas.lefts))


def _level(formulas: Formulas, level: Expr, periodic: bool, point: Point, left: Expr) -> Expr:
    """A frozen level, without the rounding that would put a piece on the wrong side of a tie."""
    level = ex.substitute(level, point | formulas.dated(left))
    if periodic:
        whole = ex.apply("floor", level + 0.5)
        return ex.where(ex.lt(size(level - whole), TIE * size(level)), whole, level)
    return ex.where(ex.lt(size(level), TIE * size(level.args[0])), 0, level) if level.op == "sub" else level


def _side(level: Expr, periodic: bool) -> Expr:
    return ex.apply("floor", level) if periodic else ex.lt(0, level)


def _acts(formulas: Formulas, k: int) -> Expr:
    return formulas.within(np.flatnonzero(formulas.sides.kinds[:, k]).tolist())


def _with_sides(formulas: Formulas) -> list[Point]:
    starts, mode = formulas.points(), row(at.MODE)
    for k, (switch, symbol) in enumerate(zip(formulas.sides.switches, formulas.sides.symbols, strict=True)):
        level = formulas.sides.frozen(switch.level)
        first, second = (_level(formulas, level, switch.periodic, starts[n], formulas.lefts[n]) for n in range(2))
        side = _side((first + second) / 2, switch.periodic)
        unknown = equal(mode, at.FRESH) + (1 - _acts(formulas, k))
        if level is not switch.level:
            unknown += ex.le(0, mode) * ex.lt(mode, 2 * k)  # its level may have jumped at an inner switch
        starts[0][symbol] = starts[1][symbol] = ex.where(unknown, ex.where(finite(side), side, 0), row(at.SIDES + k))
    return starts


def _due(formulas: Formulas, point: Point) -> Stores:
    """A latch is a bit that is set from when a `when` fires until it is false again."""
    due, latches, events = ZERO, ZERO, list(enumerate(formulas.population.events))
    for number, event in reversed(events):
        if event.trigger == "when":
            true, latched = formulas.within(event.stages) * formulas.value(event.when, point), ZERO
            if stays(event):
                bit = formulas.structure.latches[number]
                latched = true * ex.apply("mod", ex.apply("floor", row(at.LATCHES) / bit), 2)
                latches += bit * latched
            due = ex.where(true * (1 - latched) * (equal(ONLY, 0) + equal(ONLY, number + 1)), number + 1, due)
    present = equal(row(at.MODE), at.RESIDENT) * ex.lt(row(at.BROOD), at.JUST_BORN)
    for number, event in events:
        if event.trigger == "pulse":
            due = ex.where(equal(PULSE, number + 1) * present * formulas.within(event.stages), number + 1, due)
    return {at.DUE: due, at.LATCHES: latches}


class _Move:
    """One node's move. Each `roughness` says how many times too long it is for something that varies along it."""

    def __init__(self, formulas: Formulas, start: Point, left: Expr) -> None:
        self.formulas, self.start, self.left, self.duration = formulas, start, left, left * row(at.SHARE)
        self.roughness: list[Expr] = []
        self.checks: list[Check] = []
        self.levels: list[tuple[Expr, Expr]] = []
        self._rates = {state.symbol: state.rate for state in formulas.population.states}
        self.end = self._kutta()
        for k in range(len(formulas.sides.switches)):
            self.levels.append(self._levels(k))
        # A hazard is sampled up to the next turning point, where a narrow bump has its peak.
        reach = reduce(ex.minimum, (self._reach(k) for k, s in enumerate(formulas.sides.switches) if s.smooth), ONE)
        for event in formulas.population.events:
            if ex.leaves(event.rate) & set(formulas.variables):
                points = (start, *(formulas.between(start, self.end, share) for share in (reach / 2, reach)))
                a, b, c = (reach * self.duration * formulas.hazard(event, point) for point in points)
                self.roughness.append(ex.apply("sqrt", size(a - 2 * b + c) / (0.1 + b)) / FINENESS)

    def _speeds(self, point: Point) -> Point:
        formulas, moving = self.formulas, ex.lt(0, self.duration)
        rates = {x: formulas.value(self._rates.get(x, ONE), point) for x in formulas.variables}
        return {x: ex.where(formulas.needs(x) * moving, rate, 0) for x, rate in rates.items()}

    def _moved(self, speeds: Point) -> Point:
        return self.start | {x: self.start[x] + self.duration * speed for x, speed in speeds.items()}

    def _kutta(self) -> Point:
        """The end of a third-order step, or of Euler's where the rate has no value further on."""
        raw, population = self._speeds(self.start), self.formulas.population
        first = {x: ex.where(finite(speed), speed, 0) for x, speed in raw.items()}
        second = self._speeds(self._moved({x: speed / 2 for x, speed in first.items()}))
        third = self._speeds(self._moved({x: 2 * second[x] - speed for x, speed in first.items()}))
        mean = dict(first)
        for x in (x for x in first if x in self._rates):
            failed = (1 - finite(raw[x])) * (1 - finite(ex.substitute(self._rates[x], self.start)))
            self.checks.append(Check(f"population.{population.name}.states.{x.name}.rate", raw[x], failed, self.start))
            if ex.individual(self._rates[x]):
                best = (first[x] + 4 * second[x] + third[x]) / 6
                mean[x] = ex.where(finite(best), best, first[x])
                yardstick = 0.02 * FINENESS * (size(self.start[x]) + span(population.index, x))
                allowed = self.duration * (size(first[x]) + size(third[x])) + yardstick
                change = self.duration * (size(second[x] - first[x]) + size(third[x] - second[x]))
                # Where the rate has no value, a move is shortened a few times and then made, to find out.
                unknown = 4 * finite(raw[x]) * ex.lt(2.0**-10, row(at.SHARE))
                self.roughness.append(ex.where(finite(change), change / (FINENESS * allowed + 1e-300), unknown))
        return self._moved(mean)

    def _levels(self, k: int) -> tuple[Expr, Expr]:
        """A switch's level at both ends. One that turns on the way is continued straight from where it turns."""
        formulas, sides = self.formulas, self.formulas.sides
        periodic, level = sides.switches[k].periodic, sides.straightened(k)

        def after(share: Expr) -> Expr:
            point = self.end if share is ONE else formulas.between(self.start, self.end, share)
            return _level(formulas, level, periodic, point, self.left - share * self.duration)

        reach = reduce(ex.minimum, map(self._reach, sides.turns[k]), ONE)
        first, last = after(ZERO), after(reach)
        if sides.curved(k):
            crosses = ex.apply("ne", _side(first, periodic), _side(last, periodic)) * finite(first + last)
            bend = size(first - 2 * after(reach / 2) + last) / (FINENESS * size(last - first))
            self.roughness.append(ex.where(_acts(formulas, k) * crosses * ex.lt(0, size(first)), bend, 0))
        return first, last if reach is ONE else first + (last - first) / reach

    def _reach(self, k: int) -> Expr:
        """The share of the move that comes before that switch."""
        (first, last), sides = self.levels[k], self.formulas.sides
        bound = self.start[sides.symbols[k]] + ex.lt(first, last) if sides.switches[k].periodic else ZERO
        share = (bound - first) / (last - first)
        return ex.where(ex.lt(1e-6, share) * ex.lt(share, 1), share, 1)

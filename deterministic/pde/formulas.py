"""One population's kernels: where a piece would go, what happens to it on the way, and where its offshoots land."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.layout import Rows
from deterministic.pde.structure import Sides, Structure, among, leaves_its_place, stays
from lifehistory import expr as ex
from lifehistory.expr import ONE, ZERO, Expr
from lifehistory.feedback import Nodes
from lifehistory.kernel import Kernel, kernel
from lifehistory.life import Event
from lifehistory.problem import Problem

Point = dict[Expr, Expr]

# The method's own scalars, which follow the problem's in g. AHEAD is the time from that of g to the end of the step.
OWN = AHEAD, EARLIEST, LATEST, FINENESS, GENERATIONS, PULSE, QUIET, NEGLIGIBLE, DURATION = tuple(
    ex.symbol("step", k) for k in range(9)
)
TIE = 1e-11  # a threshold that is missed by this share is met


def slots_of(problem: Problem) -> dict[Expr, int]:
    """The problem's scalars, then the trend of each, then the method's own, then the spans of the variables."""
    trends = [trend(slot) for slot in range(problem.size)]
    spans = dict.fromkeys(span(x) for population in problem.populations for x in population.variables)
    return {node: slot for slot, node in enumerate([*problem.slots, *trends, *OWN, *spans])}


def trend(slot: int) -> Expr:
    return ex.symbol("trend", slot)


def span(variable: Expr) -> Expr:
    return ex.symbol("span", variable.name)


def row(index: int) -> Expr:
    return ex.symbol("row", index)


def size(x: Expr) -> Expr:
    return ex.apply("abs", x)


def equal(x: Expr, value: float) -> Expr:
    return ex.apply("eq", x, value)


def finite(x: Expr) -> Expr:
    return ex.lt(size(x), math.inf)


def valid(x: Expr, most: float = 1e300) -> Expr:
    return ex.le(0, x) * ex.le(x, most)


@dataclass(frozen=True)
class Outlet:
    """A way in which pieces are made: inflow, the offspring of an event, or its subject once it has changed."""

    key: str
    number: int | None  # of the event
    values: Point  # the variables that change
    stage: int | None
    birth: bool

    @property
    def pooled(self) -> bool:
        return self.birth and not any(leaf.kind in ex.INDIVIDUAL_KINDS for leaf in ex.leaves(self.values.values()))

    @property
    def draws(self) -> list[Expr]:
        return ex.draws(self.values.values())


def outlets_of(structure: Structure) -> list[Outlet]:
    population, found = structure.population, []
    # A state that does not matter yet is given a value at which any rate is likely to have one.
    blank = {x: ONE if x.kind == "state" else ZERO for x in structure.variables}
    if population.inflow is not ZERO:
        values = blank | structure.newborn(state.birth for state in population.states)
        found.append(Outlet(f"population.{population.name}.states", None, values, 0, True))
    for number, event in enumerate(population.events):
        if event.offspring is not ZERO:
            found.append(Outlet(f"{event.key}.newborn", number, blank | structure.newborn(event.newborn), 0, True))
        if leaves_its_place(event) and not event.dies:
            needed = set().union(*(structure.gridded[s] for s in (event.stages if event.to is None else [event.to])))
            values = {x: value for x, value in structure.changed(event).items() if x in needed}
            found.append(Outlet(f"{event.key}.set", number, values, event.to, False))
    return found


class Formulas:
    """`keys` names the rates by the number that a kernel leaves in FAULT, less one."""

    def __init__(self, structure: Structure, slots: Mapping[Expr, int], knots: dict[Expr, np.ndarray]) -> None:
        self.structure, self.slots, self.sides = structure, slots, Sides(structure, knots)
        self.problem, self.population, self.variables = structure.problem, structure.population, structure.variables
        self.outlets, self.keys = outlets_of(structure), list[str]()
        self.tallies = [tally for tally in self.problem.tallies if tally.population == self.population.index]
        draws = max((len(outlet.draws) for outlet in self.outlets), default=0)
        self.rows = Rows.of(len(self.variables), len(self.sides.switches), draws, len(self.outlets))
        self.named = {row(index): index for index in range(self.rows.size)}
        self.tags = {ex.STAGE: row(at.STAGE)} | {side: row(at.SIDES + k) for k, side in enumerate(self.sides.symbols)}
        # A variable that no stage needs appears only in terms that vanish.
        self.tags |= {x: ONE for x in self.population.variables if x not in self.variables}
        self.weights = [row(self.rows.weight + n) for n in range(2)]
        self.lefts = [ex.maximum(row(self.rows.left + n), 0) for n in range(2)]
        self.nodes = Nodes(self.named, self._mass, self._ends)
        self.kernels = tuple(self.compile(*parts) for parts in ((self._land(),), (self._path(),), self._effects()))

    def compile(self, stores: Mapping[int, Expr], sums: Sequence[Expr] = ()) -> Kernel:
        return kernel(self.slots, self.named, stores, dict(enumerate(sums)))

    def points(self, first: int | None = None) -> list[Point]:
        """The two nodes of a piece, from the pairs that start at a row: by default, where it now is."""
        first = self.rows.place if first is None else first
        return [self.tags | {x: row(first + 2 * j + n) for j, x in enumerate(self.variables)} for n in range(2)]

    def value(self, expr: Expr, point: Point) -> Expr:
        return ex.substitute(self.sides.frozen(expr), point)

    def within(self, stages: Iterable[int]) -> Expr:
        return ex.substitute(among(stages, len(self.structure.stages)), self.tags)

    def needs(self, variable: Expr) -> Expr:
        return self.within(stage for stage, needed in enumerate(self.structure.gridded) if variable in needed)

    def faults(self, checks: Sequence[tuple[str, Expr, Expr]], earlier: bool = True) -> dict[int, Expr]:
        """The rows that report the first of (key, value, failed) to fail, where there is anybody to speak of."""
        fault, value = ZERO, row(at.VALUE)
        for key, checked, failed in reversed(checks):
            self.keys.append(key)
            failed *= ex.lt(NEGLIGIBLE, self.weights[0] + self.weights[1])
            fault, value = ex.where(failed, len(self.keys), fault), ex.where(failed, checked, value)
        before = row(at.FAULT) if earlier else ZERO
        return {at.FAULT: ex.where(before, before, fault), at.VALUE: ex.where(before, row(at.VALUE), value)}

    def _mass(self, expr: Expr) -> Expr:
        terms = (ex.where(w, w * self.value(expr, p), 0) for w, p in zip(self.weights, self.points(), strict=True))
        return sum(terms, ZERO)

    def _ends(self, expr: Expr) -> tuple[Expr, Expr]:
        a, b = (self.value(expr, point) for point in self.points())
        return (a, b) if a is b else (a - at.REACH * (b - a), b + at.REACH * (b - a))

    def _dated(self, left: Expr) -> Point:
        """The shared quantities when that much of the step is left. Rates need them only at its middle."""
        later = AHEAD - left
        moving = (node for node in self.problem.slots if node.kind in ("environment", "total", "lag"))
        dated = {node: node + later * trend(self.slots[node]) for node in moving}
        return dated | {ex.T: ex.minimum(ex.maximum(ex.T + later, EARLIEST), LATEST)}

    def _stored(self, first: int, points: Sequence[Point]) -> dict[int, Expr]:
        return {first + 2 * j + n: points[n][x] for j, x in enumerate(self.variables) for n in range(2)}

    def _land(self) -> dict[int, Expr]:
        """Applies each new piece's outlet to the parent's state, which it still holds."""
        stores = {index: row(index) for index in (at.STAGE, at.LATCHES, at.BROOD)}
        points, checks = self.points(), []
        for number, outlet in enumerate(self.outlets, 1):
            chosen = equal(row(at.OUTLET), number)
            for n, parent in enumerate(self.points()):
                parent |= {draw: row(self.rows.draw + 2 * k + n) for k, draw in enumerate(outlet.draws)}
                for x, expr in outlet.values.items():
                    new = self.value(expr, parent | self._dated(self.lefts[n]))
                    points[n][x] = ex.where(chosen * finite(new), new, points[n][x])
                    checks.append((f"{outlet.key}.{x.name}", new, chosen * (1 - finite(new))))
            changes = {} if outlet.stage is None else {at.STAGE: ex.const(outlet.stage), at.LATCHES: ZERO}
            changes |= {at.BROOD: ex.where(PULSE, at.JUST_BORN, at.NATIVE)} if outlet.birth else {}
            stores |= {index: ex.where(chosen, new, stores[index]) for index, new in changes.items()}
        return stores | self._stored(self.rows.place, points) | self.faults(checks) | {at.OUTLET: ZERO}

    def _level(self, k: int, point: Point, left: Expr) -> Expr:
        switch = self.sides.switches[k]
        level = ex.substitute(self.sides.frozen(switch.level), point | self._dated(left))
        if switch.periodic:
            whole = ex.apply("floor", level + 0.5)
            return ex.where(ex.lt(size(level - whole), TIE * size(level)), whole, level)
        scale = size(level.args[0]) if level.op == "sub" else ZERO
        return ex.where(ex.lt(size(level), TIE * scale), 0, level)

    def _path(self) -> dict[int, Expr]:
        """Finds a new piece's sides, the event that is due, and where it would be after its share of the time left."""
        starts, stores, mode = self.points(), {at.FATE: ex.const(at.ARRIVED)}, row(at.MODE)
        for k, (switch, symbol) in enumerate(zip(self.sides.switches, self.sides.symbols, strict=True)):
            first, second = (self._level(k, starts[n], self.lefts[n]) for n in range(2))
            side = ex.apply("floor", (first + second) / 2) if switch.periodic else ex.lt(0, first + second)
            unknown = equal(mode, at.FRESH) + (1 - self.within(np.flatnonzero(self.sides.kinds[:, k]).tolist()))
            if self.sides.frozen(switch.level) is not switch.level:
                unknown += ex.le(0, mode) * ex.lt(mode, 2 * k)  # its level may have jumped at an inner switch
            side = ex.where(unknown, ex.where(finite(side), side, 0), row(at.SIDES + k))
            stores[at.SIDES + k] = starts[0][symbol] = starts[1][symbol] = side
        durations = [left * row(at.SHARE) for left in self.lefts]
        ends, roughness, checks = zip(*map(self._move, starts, durations), strict=True)
        for k in range(len(self.sides.switches)):
            for n in range(2):
                stores[self.rows.level + 4 * k + n] = self._level(k, starts[n], self.lefts[n])
                stores[self.rows.level + 4 * k + 2 + n] = self._level(k, ends[n], self.lefts[n] - durations[n])
        stores |= self._due(starts[0]) | self._stored(self.rows.end, ends)
        waiting = equal(stores[at.DUE], 0)
        both = [(key, x, a * b * waiting) for (key, x, a), (_, _, b) in zip(*checks, strict=True)]
        return stores | {at.ROUGHNESS: ex.maximum(*roughness)} | self.faults(both)

    def _move(self, start: Point, duration: Expr) -> tuple[Point, Expr, list[tuple[str, Expr, Expr]]]:
        """Kutta's third-order step for one node, with how many times too long it is for the rates along it."""
        rates = {state.symbol: state.rate for state in self.population.states}
        moving = {x: self.needs(x) * ex.lt(0, duration) for x in self.variables}

        def speeds(point: Point) -> Point:
            return {x: ex.where(moving[x], self.value(rates.get(x, ONE), point), 0) for x in self.variables}

        def moved(speed: Point) -> Point:
            return start | {x: start[x] + duration * speed[x] for x in self.variables}

        raw = speeds(start)
        first = {x: ex.where(finite(speed), speed, 0) for x, speed in raw.items()}
        middle = moved({x: first[x] / 2 for x in first})
        second = speeds(middle)
        third = speeds(moved({x: 2 * second[x] - first[x] for x in first}))
        mean, roughness, checks = dict(first), [ZERO], []
        for x in self.variables:
            if ex.individual(rate := rates.get(x, ONE)):
                best = (first[x] + 4 * second[x] + third[x]) / 6
                mean[x] = ex.where(finite(best), best, first[x])
                allowed = duration * (size(first[x]) + size(third[x])) + 0.02 * FINENESS * (size(start[x]) + span(x))
                change = duration * (size(second[x] - first[x]) + size(third[x] - second[x]))
                roughness.append(ex.where(finite(raw[x]), change / (FINENESS * allowed + 1e-300), 0))
            failed = (1 - finite(raw[x])) * (1 - finite(ex.substitute(rate, start)))
            checks.append((f"population.{self.population.name}.states.{x.name}.rate", raw[x], failed))
        end = moved(mean)
        for event in self.population.events:
            if ex.leaves(event.rate) & set(self.variables):
                a, b, c = (duration * self._hazard(event, point) for point in (start, middle, end))
                roughness.append(ex.apply("sqrt", size(a - 2 * b + c) / (0.1 + b)) / FINENESS)
        return end, reduce(ex.maximum, roughness), checks

    def _due(self, point: Point) -> dict[int, Expr]:
        """A latch is a bit that is set from when a `when` fires until it is false again."""
        due, latches, bit = ZERO, ZERO, 1
        for number, event in reversed(list(enumerate(self.population.events, 1))):
            if event.trigger == "when":
                true = self.within(event.stages) * self.value(event.when, point)
                latched = ex.apply("mod", ex.apply("floor", row(at.LATCHES) / bit), 2) * true if stays(event) else ZERO
                due = ex.where(true * (1 - latched) * (1 - QUIET), number, due)
                latches, bit = latches + bit * latched, 2 * bit if stays(event) else bit
        for number, event in enumerate(self.population.events, 1):
            if event.trigger == "pulse":
                present = (
                    equal(row(at.MODE), at.RESIDENT) * ex.lt(row(at.BROOD), at.JUST_BORN) * self.within(event.stages)
                )
                due = ex.where(equal(PULSE, number) * present, number, due)
        return {at.DUE: due, at.LATCHES: latches}

    def _rate(self, event: Event) -> Expr:
        """A quota divided by a stock that has run out takes whoever is left."""
        empty = [ex.lt(size(leaf), 1e-150) for leaf in ex.leaves(event.rate) if leaf.op == "total" and event.dies]
        return ex.where(reduce(ex.maximum, empty, ZERO), ex.minimum(event.rate, 1e150), event.rate)

    def _hazard(self, event: Event, point: Point) -> Expr:
        rate = self.value(self._rate(event), point)
        return ex.where(valid(rate), rate, 0)

    def _effects(self) -> tuple[dict[int, Expr], list[Expr]]:
        """Makes the move. The sums are the tallies, the births by hazard, and each stage's losses by hazard."""
        rows, events = self.rows, self.population.events
        stores: dict[int, Expr] = {}
        sums = [ZERO] * (len(self.tallies) + 1 + len(self.structure.stages))
        checks: list[tuple[str, Expr, Expr]] = []
        for n, (start, goal) in enumerate(zip(self.points(), self.points(rows.end), strict=True)):
            part, weight = row(rows.part + n), self.weights[n]
            duration = part * row(at.SHARE) * self.lefts[n]

            def passed(share: Expr, start: Point = start, goal: Point = goal, part: Expr = part) -> Point:
                return start | {x: start[x] + share * part * (goal[x] - start[x]) for x in self.variables}

            gauss = [passed(ex.const(share)) for share in (at.NODE, 1 - at.NODE)]
            hazards = [duration * self._mean_hazard(event, gauss) for event in events]
            lost = sum((h for h, event in zip(hazards, events, strict=True) if leaves_its_place(event)), ZERO)
            survival, exposure, when = _decay(lost)
            # One node's events are dated early and the other's late, so that together they cover the move.
            when *= 1 + (4 * n - 2) / math.sqrt(3) * self.weights[1 - n] / (self.weights[0] + self.weights[1] + 1e-300)
            there = passed(when)
            checks += [self._check(e, gauss[n], duration) for e in events if e.trigger == "rate"]
            amounts = [weight * (h * exposure + self._chance(k, there, checks)) for k, h in enumerate(hazards)]
            for number, event in enumerate(events):
                survival -= self._chance(number, there, []) if leaves_its_place(event) else 0
            for o, outlet in enumerate(self.outlets):
                amount = ZERO if outlet.number is None else amounts[outlet.number]
                if outlet.birth and outlet.number is not None:
                    event = events[outlet.number]
                    clutch = self.value(event.offspring, there)
                    failed = (1 - valid(clutch)) * (1 - valid(ex.substitute(event.offspring, there)))
                    checks.append((f"{event.key}.offspring", clutch, ex.lt(0, amount) * failed))
                    amount *= ex.where(valid(clutch), clutch, 0)
                    sums[len(self.tallies)] += amount if event.trigger == "rate" else 0
                stores[rows.amount + 2 * o + n] = amount
            for k, tally in enumerate(self.tallies):
                sums[k] += ex.where(amounts[tally.event], amounts[tally.event] * self.value(tally.weight, there), 0)
            for stage in self.structure.stages:
                sums[len(self.tallies) + 1 + stage] += self.within([stage]) * weight * ex.minimum(lost, 4)
            end = passed(ONE)
            for j, x in enumerate(self.variables):
                stores[rows.place + 2 * j + n], stores[rows.end + 2 * j + n] = end[x], there[x]
            stores[rows.weight + n], stores[rows.left + n] = weight * survival, self.lefts[n] - duration
            stores[rows.part + n] = self.lefts[n] - when * duration
        staying = [number for number, event in enumerate(events, 1) if stays(event)]
        fired = sum((2**k * equal(row(at.DUE), number) for k, number in enumerate(reversed(staying))), ZERO)
        return stores | {at.LATCHES: row(at.LATCHES) + fired} | self.faults(checks), sums

    def _mean_hazard(self, event: Event, points: Sequence[Point]) -> Expr:
        first, second = (self._hazard(event, point) for point in points)
        makes_pieces = event.offspring is not ZERO or (leaves_its_place(event) and not event.dies)
        # A third event of that kind within one step is too rare to matter to the order of the method.
        allowed = ex.lt(row(at.GENERATION), GENERATIONS) if makes_pieces else ONE
        return allowed * (first if first is second else (first + second) / 2)

    def _check(self, event: Event, point: Point, duration: Expr) -> tuple[str, Expr, Expr]:
        # A piece may hang a little over a switch, so the rate must be bad as it is written too.
        rate, written = self.value(self._rate(event), point), ex.substitute(self._rate(event), point)
        return f"{event.key}.rate", rate, ex.lt(0, duration) * (1 - valid(rate)) * (1 - valid(written))

    def _chance(self, number: int, point: Point, checks: list[tuple[str, Expr, Expr]]) -> Expr:
        """The share of a node to which an event happens at once."""
        event = self.population.events[number]
        if event.trigger == "rate":
            return ZERO
        due, chance = equal(row(at.DUE), number + 1), ex.substitute(event.probability, point)
        checks.append((f"{event.key}.probability", chance, due * (1 - valid(chance, 1 + 1e-12))))
        return ex.where(due * valid(chance), ex.minimum(chance, 1), 0)


def _decay(hazard: Expr) -> tuple[Expr, Expr, Expr]:
    """Over a move with that integrated hazard: the survival, its mean, and the mean share of it at which events fall."""
    survival, small = ex.apply("exp", -hazard), ex.lt(hazard, 1e-3)
    exposure = ex.where(small, 1 - hazard * (1 / 2 - hazard * (1 / 6 - hazard / 24)), (1 - survival) / hazard)
    return survival, exposure, ex.where(small, 0.5 - hazard / 12, 1 / hazard - survival / (1 - survival))

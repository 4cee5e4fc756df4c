"""The kernels that carry one population's history through a step or a pulse.

Rates read the shared quantities at the middle of the step, and are averaged along the life of a column's middle
individual. Whatever leaves a column is counted where it goes, so individuals are conserved to rounding.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

from deterministic.delay import layout
from deterministic.delay.columns import (
    BEGIN,
    END,
    EVENT,
    KEPT,
    MASS,
    STEP,
    Clocks,
    Columns,
    Point,
    along,
    any_of,
    average,
    between,
    crossing,
    finite,
)
from deterministic.delay.structure import after, by_stage, in_stage, routes, thresholds, untouched, within
from lifehistory import expr as ex
from lifehistory.expr import ONE, ZERO, Expr, Operand
from lifehistory.kernel import Kernel, kernel
from lifehistory.life import Event, Population
from lifehistory.problem import Problem
from lifehistory.switches import switches

CERTAIN = 1e150  # a hazard that removes everyone, and can still be multiplied
REMNANT = 1e-250  # a mass so small that a quota divided by it may overflow
EDGE = 1e-4  # of a step: an exit this close to its start or end gives the stage's duration there
WHOLE_STEP = [ZERO, ZERO], [ONE, ONE]


class Formulas(Columns):
    def __init__(self, problem: Problem, population: Population, clocks: Clocks, width: int) -> None:
        super().__init__(population, clocks)
        self.problem, self.width = problem, width
        self.stages = range(len(population.stages))
        self.thresholds = [thresholds(population, stage) for stage in self.stages]
        self.tallies = [tally for tally in problem.tallies if tally.population == population.index]
        self.exits = [(stage, index) for stage in self.stages for index in self.thresholds[stage].conditions]
        self._find_sources()
        self.first_tally = layout.SOURCES + len(self.sources)
        self.first_exit = self.first_tally + len(self.tallies)
        self.sum_count = self.first_exit + 4 * len(self.exits)
        self.kernels = [self._survive(), self._levels(), self._finish(), self._enter(), self._locate()]

    def compile(self, **targets: dict[int, Expr]) -> Kernel:
        return kernel(self.clocks.slots, self.rows, **targets)

    def _find_sources(self) -> None:
        """Groups the continuous ways into a stage by the variables that they give. The inflow is in the first."""
        known = untouched(self.problem, self.population, self.problem.founders[self.population.index])
        self.sources: dict[tuple[int, tuple[Expr, ...]], dict[tuple[str, bool], set[int]]] = {}
        for way in routes(self.population):
            if way.event is None or way.origin is None:
                self.sources[0, way.values] = {}
            elif way.event.trigger == "rate":
                values = [ex.substitute(value, known[way.origin]) for value in way.values]
                key = way.stage, tuple(ZERO if ex.individual(value) else value for value in values)
                self.sources.setdefault(key, {}).setdefault((way.event.name, way.birth), set()).add(way.origin)

    def _life(self, begin: list[Expr], end: list[Expr]) -> Callable[[Operand], Point]:
        first, last = along(begin, 0.5), along(end, 0.5)
        return lambda share: self.point(0.5, between(first, last, share))

    def _hazards(self, begin: list[Expr], end: list[Expr]) -> tuple[Expr, dict[int, Expr]]:
        """The share that survives from begin to end, and the sums for what happens at a rate meanwhile."""
        life, events = self._life(begin, end), self.population.events

        def rate(event: Event, weight: Expr = ONE) -> Expr:
            if ex.individual(weight):
                return average(ex.where(ex.lt(0, event.rate), ex.minimum(event.rate, CERTAIN) * weight, 0), life)
            mean = average(event.rate, life)
            return ex.where(ex.lt(0, mean), ex.minimum(mean, CERTAIN) * weight, 0)

        leaving = sum((rate(event) for event in events if event.dies or event.to is not None), ZERO)
        survival, lived = _decay(leaving, *(STEP * (b - a) for a, b in zip(begin, end, strict=True)))
        named, sums = {event.name: event for event in events}, {}
        for index, ways in enumerate(self.sources.values(), layout.SOURCES):
            flow = ZERO
            for (name, birth), origins in ways.items():
                event = named[name]
                idle = [origin in origins or in_stage(event.rate, origin) is ZERO for origin in self.stages]
                flow += by_stage(list(map(ex.const, idle))) * rate(event, event.offspring if birth else ONE)
            sums[index] = KEPT * (lived * flow)
        for index, tally in enumerate(self.tallies, self.first_tally):
            sums[index] = KEPT * (lived * rate(events[tally.event], tally.weight))
        return survival, sums

    def checks(self, begin: list[Expr], end: list[Expr]) -> list[tuple[str, Expr, bool]]:
        """The key and value of each quantity that may be out of range, and whether it is a rate of events."""
        life, key, found = self._life(begin, end), f"population.{self.population.name}", []
        for event in self.population.events:
            rate = average(event.rate, life)
            clutch = average(ex.where(ex.lt(0, event.rate), event.offspring, 0), life)
            found += [(f"{event.key}.rate", rate, True), (f"{event.key}.offspring", clutch, True)]
            if event.trigger == "when":
                clutch = ex.where(ex.apply("eq", EVENT, self.population.events.index(event)), event.offspring, 0)
                found += [(f"{event.key}.offspring", ex.substitute(clutch, life(1)), True)] * (end is END)
        for state in self.population.states:
            clocks = [self.clocks.index.get((self.population.index, stage, state.symbol)) for stage in self.stages]
            pace = by_stage([ZERO if clock is None else self.clocks.paces[clock] for clock in clocks])
            found.append((f"{key}.states.{state.name}.rate", pace, False))
        return [check for check in found if check[1] is not ZERO]

    def _invalid(self, begin: list[Expr], end: list[Expr]) -> Expr:
        return any_of(
            [1 - (ex.le(0, value) if signed else finite(value)) for _, value, signed in self.checks(begin, end)]
        )

    def _corners(self, level: Expr, stage: int, begin: list[Expr]) -> list[Expr]:
        """A level at the column's two ends when they begin the step, and then just before it ends."""
        corners, side = [], level.args[0] if level.op == "sub" else ZERO
        for k, time in enumerate([*begin, *(between(time, 1, 1 - layout.REACH) for time in begin)]):
            point = self.point(k % 2, time, ex.const(stage))
            value = self.clocks.moment(ex.substitute(level, point), time)
            tied = ex.lt(ex.apply("abs", value), layout.TIE * ex.apply("abs", ex.substitute(side, point)))
            corners.append(ex.where(tied, 0, value))
        return corners

    def _survive(self) -> Kernel:
        """For the columns in which no condition can hold during the step. It marks the others."""
        near = []
        for stage, ends in zip(self.stages, self.thresholds, strict=True):
            signs = [[ex.le(0, x) for x in self._corners(level, stage, WHOLE_STEP[0])] for level in ends.levels]
            first = {symbol: row[0] for symbol, row in zip(ends.signs, signs, strict=True)}
            holds = [ex.substitute(condition, first) for condition in ends.conditions.values()]
            near.append(any_of([*holds, *(any_of(row) - reduce(ex.minimum, row) for row in signs)]))
        marked = by_stage(near)
        survival, sums = self._hazards(*WHOLE_STEP)
        sums[layout.INVALID] = self._invalid(*WHOLE_STEP)
        # A quota may empty the population by the middle of the step, so only its start can show a fault.
        unbounded = any_of([ex.lt(1e308, self.clocks.at_start(value)) for _, value, _ in self.checks(*WHOLE_STEP)])
        sums[layout.INFINITE] = ex.lt(REMNANT, KEPT) * unbounded
        return self.compile(
            stores={layout.MASS: ex.where(marked, 0, KEPT * survival), layout.EVENT: marked},
            sums={index: ex.where(marked, 0, value) for index, value in sums.items()},
        )

    def _levels(self) -> Kernel:
        corners = [
            [corner for level in ends.levels for corner in self._corners(level, stage, BEGIN)]
            for stage, ends in zip(self.stages, self.thresholds, strict=True)
        ]
        rows = range(max(map(len, corners)))
        first = layout.OFFSETS + 2 * self.width
        return self.compile(stores={first + k: by_stage([(*row[k:], ZERO)[0] for row in corners]) for k in rows})

    def _effects(self, event: Event, times: list[Expr]) -> dict[int, Expr]:
        """The stage and offsets after an event that meets the column's ends at these times, and the offspring's."""
        stage = ex.STAGE if event.to is None else ex.const(event.to)
        outcomes = [(layout.OFFSETS, stage, after(self.population, event))]
        if event.offspring is not ZERO:
            outcomes.append((layout.OFFSETS + self.width, ZERO, [ZERO, ZERO, *event.newborn]))
        stores = {layout.STAGE: stage}
        for end, time in enumerate(times):
            point = self.point(end, time)
            for first, target, values in outcomes:
                then = [self.clocks.moment(ex.substitute(value, point), time) for value in values]
                stores |= {first + 2 * k + end: x for k, x in enumerate(self.entering(then, target, time))}
        return stores

    def _finish(self) -> Kernel:
        """For pieces of columns, each with one fate."""
        survival, sums = self._hazards(BEGIN, END)
        left, middle = KEPT * survival, along(END, 0.5)

        def at_exit(weight: Expr) -> Expr:
            mean = average(weight, lambda s: self.point(s, along(END, s)))
            return left * self.clocks.moment(mean, middle)

        stores = {row: node for node, row in self.rows.items()} | {layout.MASS: left, layout.YOUNG: ZERO}
        for index, event in enumerate(self.population.events):
            if event.trigger == "when":
                fired = ex.apply("eq", EVENT, index)
                changes = {layout.MASS: ZERO} if event.dies else {}
                changes |= self._effects(event, END) | {layout.YOUNG: at_exit(event.offspring)}
                stores |= {row: ex.where(fired, value, stores.get(row, ZERO)) for row, value in changes.items()}
                for k, tally in enumerate(self.tallies, self.first_tally):
                    if tally.event == index:
                        sums[k] = ex.where(fired, at_exit(tally.weight), 0)
        ages = [self.point(end, END[end])[ex.STAGE_AGE] for end in range(2)]
        rising = ex.le(*END)
        edges = [
            (ex.lt(1 - EDGE, ex.maximum(*END)), ex.where(rising, ages[1], ages[0])),
            (ex.lt(ex.minimum(*END), EDGE), ex.where(rising, ages[0], ages[1])),
        ]
        for k, (stage, index) in enumerate(self.exits):
            for side, (there, age) in enumerate(edges):
                weight = left * there * ex.apply("eq", EVENT, index) * ex.apply("eq", ex.STAGE, stage)
                first = self.first_exit + 4 * k + 2 * side
                sums |= {first: weight, first + 1: weight * age}
        changed = {row: value for row, value in stores.items() if self.rows.get(value) != row}
        return self.compile(stores=changed, sums=sums | {layout.INVALID: self._invalid(BEGIN, END)})

    def _enter(self) -> Kernel:
        """The inflow during the step, then the offsets of each source's new column."""
        values = {0: STEP * self.population.inflow}
        for source, (stage, variables) in enumerate(self.sources):
            for end in range(2):
                offsets = self.entering([self.clocks.moment(x, end) for x in variables], ex.const(stage), end)
                values |= {1 + source * self.width + 2 * k + end: offset for k, offset in enumerate(offsets)}
        return self.compile(values=values)

    def jump_levels(self, stage: int) -> list[tuple[Expr, bool]]:
        """The levels at which an individual's part in a total jumps, and whether each is periodic."""
        weights = [in_stage(node.args[0], stage) for node in self.problem.totals if node.value == self.population.index]
        levels = [(level, False) for level in self.thresholds[stage].levels if ex.individual(level)]
        return levels + [(switch.level, switch.periodic) for switch in switches(weights) if not switch.smooth]

    def _locate(self) -> Kernel:
        """When in the step a whole column crosses such a level at once; and how many columns do."""
        firsts = []
        for stage in self.stages:
            times = [ONE]
            for level, periodic in self.jump_levels(stage):
                start, beside, end, _ = self._corners(level, stage, WHOLE_STEP[0])
                together = ex.le(ex.apply("abs", beside - start), 1e-9 * ex.apply("abs", end - start))
                times.append(ex.where(together, crossing(start, end, periodic, 10 * layout.REACH), 1))
            firsts.append(reduce(ex.minimum, times))
        first = by_stage(firsts)
        return self.compile(stores={layout.EVENT: first}, sums={0: ex.lt(first, 1)})

    def pulse(self, index: int) -> Kernel:
        """Leaves in KEPT those that a pulse passes by, and in the other rows those it meets and their offspring."""
        event = self.population.events[index]
        chance = ex.where(within(event), event.probability, 0)

        def hit(weight: Expr) -> Expr:
            return MASS * self.present(ex.where(ex.lt(0, chance), chance * weight, 0))

        changes = event.dies or event.to is not None or bool(event.sets)
        stores = self._effects(event, WHOLE_STEP[0]) | {layout.YOUNG: hit(event.offspring)}
        stores[layout.KEPT] = MASS * self.present(1 - chance) if changes else MASS
        stores[layout.MASS] = hit(ONE) if changes and not event.dies else ZERO
        return self.compile(stores=stores, sums={t.slot: hit(t.weight) for t in self.tallies if t.event == index})


def _decay(hazard: Expr, first: Expr, second: Expr) -> tuple[Expr, Expr]:
    """The mean survival and the mean time lived, over spells whose lengths are spread evenly between two."""
    survival = ex.apply("exp", -hazard * ex.minimum(first, second))
    if first is not second:
        x = hazard * ex.apply("abs", second - first)
        survival *= ex.where(ex.lt(x, 1e-3), 1 - x * (1 / 2 - x * (1 / 6 - x / 24)), (1 - ex.apply("exp", -x)) / x)
    moments = (first + second) / 2, (first * first + first * second + second * second) / 6
    series = moments[0] - hazard * (moments[1] - hazard * moments[0] * (first * first + second * second) / 12)
    return survival, ex.where(ex.lt(hazard * moments[0], 1e-4), series, (1 - survival) / hazard)


def shared_kernels(problem: Problem, clocks: Clocks, formulas: list[Formulas]) -> tuple[Kernel, Kernel | None]:
    """One that sets the clocks' advances; one that says when in the step a population-level comparison flips."""
    advances = [STEP * ex.where(finite(pace), pace, 0) for pace in clocks.paces]
    paces = kernel(clocks.slots, values={clocks.slots[a]: x for a, x in zip(clocks.advance, advances, strict=True)})
    rates = [one.rate or one.balance or ZERO for one in problem.environment] + [*problem.totals, *problem.lags]
    for one in formulas:
        rates += [one.population.inflow, *clocks.paces]
        rates += [part for event in one.population.events for part in (event.rate, event.when, event.offspring)]
    nodes = [node for node in ex.walk(rates, deep=True) if node.op in ("lt", "le", "floor") and not ex.individual(node)]
    levels = [(node.args[0], True) if node.op == "floor" else (node.args[0] - node.args[1], False) for node in nodes]
    levels += [(ex.T - lag.args[1], False) for lag in problem.lags]
    times = [
        crossing(clocks.at_start(level), clocks.moment(level, 1), periodic, 10 * layout.REACH)
        for level, periodic in levels
        if any(leaf.kind not in ("parameter", "time") for leaf in ex.leaves(level))
    ]
    return paces, kernel(clocks.slots, values={0: reduce(ex.minimum, times)}) if times else None

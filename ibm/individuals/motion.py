"""The kernels' formulas for a whole herd: the step of those to whom nothing happens, and what comes just before it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ibm.individuals.layout import Layout
from ibm.individuals.paths import Path, corners, peaked, solved_for_age
from ibm.individuals.rates import BEGIN, END, GAIN, KEEP, NOW, SPAN, USUAL, Point, Rates, both, either, finite, no
from ibm.individuals.records import HORIZON, NEVER
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import ZERO, Expr

# How far Simpson's rule may be from the midpoint rule on one path: in integrated hazard, and relative to a state.
ROUGH = 1e-3
_TIE = 1e-9


class Motion:
    def __init__(self, rates: Rates, layout: Layout) -> None:
        self.rates, self.layout, moving = rates, layout, list(rates.velocities)
        growth, whens = list(rates.growth.values()), list(rates.whens.values())
        # These must be met to the last digit as they are written. A hazard is read between its switches.
        strict = corners([*growth, *whens], moving)
        found = corners([*growth, *whens, *rates.hazards], moving)
        self.switches = [switch if switch in strict else solved_for_age(switch) for switch in found]
        # A rate of growth must not be read beyond its own switches, nor beyond the end of the individual's life.
        self.turns = strict if any(ex.depends(one, moving) for one in growth) else []
        self._peaked = {rate for rate in [*growth, *rates.hazards] if peaked(rate, moving)}

    def active(self, k: int, point: Point) -> Expr:
        return ex.substitute(both(self.rates.within(self.rates.events[k]), self.rates.whens[k]), point)

    def pending(self, k: int, point: Point) -> Expr:
        latch = self.layout.latches.get(k, ZERO)
        return both(self.active(k, point), no(point.get(latch, latch)))

    def mean(self, rate: Expr, path: Path, share: ex.Operand, inside: ex.Operand) -> tuple[Expr, Expr]:
        """A rate's mean up to a share of the path, and its doubt. `inside` is short of any jump at that end."""
        middle = path.value(rate, share / 2)
        if rate not in self._peaked:
            return middle, ZERO
        change = (path.value(rate, 0) + path.value(rate, inside) - 2 * middle) / 6
        change = ex.where(finite(change), change, 0)
        return middle + change, ex.apply("abs", change) * path.length * share

    def rough_growth(self, line: Path, share: ex.Operand, inside: ex.Operand) -> Expr:
        sizes = {x: ex.apply("abs", line.value(x, 0)) + ex.apply("abs", line.value(x, share)) for x in line.first}
        peaks = {x: rate for x, rate in self.rates.growth.items() if rate in self._peaked}
        return either(ex.lt(ROUGH / 10 * sizes[x], self.mean(f, line, share, inside)[1]) for x, f in peaks.items())

    def glide(self, totals: Sequence[Expr]) -> tuple[dict[int, Expr], dict[int, Expr]]:
        """Stores and sums. The first sum counts those who are left where they were, with their first clock negated."""
        rates, layout, start = self.rates, self.layout, {NOW: BEGIN}
        path, line = Path(rates.velocities, start, SPAN), Path(rates.velocities, start, SPAN, curved=False)
        end = path.at(1)
        calm = [finite(end[x]) for x in rates.growth]
        relaxing = [(path.first[x], path.second[x]) for x, rate in rates.growth.items() if ex.depends(rate, x)]
        calm += [ex.le(first * first, 2 * first * second) for first, second in relaxing]  # else it may be stiff
        calm += [no(path.passes(switch)) for switch in self.switches]
        calm += [no(line.passes(switch)) for switch in self.turns]
        calm += [ex.apply("eq", self.active(k, start), layout.latches.get(k, ZERO)) for k in rates.whens]
        calm.append(no(self.rough_growth(line, 1, 1)))
        for clock, hazard in zip(layout.clocks, rates.hazards, strict=False):
            rate, doubt = self.mean(hazard, path, 1, 1)
            end[clock] = clock - SPAN * rate
            if ex.individual(rate):
                calm += [ex.lt(0, end[clock]), ex.le(0, rate), ex.le(doubt, ROUGH)]
            else:  # as a bound on the clock, since LLVM rebuilds a mask that is the same for all on every turn
                calm.append(ex.lt(ex.where(ex.le(0, rate), 0, math.inf), end[clock]))
        quiet, first = both(*calm), layout.clocks[0]
        stores = {x: ex.where(quiet, value, x) for x, value in end.items() if x is not NOW}
        stores[first] = ex.where(quiet, end.get(first, first), -first)
        sums = {1 + len(rates.tallies) + k: ex.where(quiet, ex.substitute(w, end), 0) for k, w in enumerate(totals)}
        return layout.numbered(stores), {0: no(quiet)} | dict.fromkeys(range(1, 1 + len(rates.tallies)), ZERO) | sums

    def until_threshold(self, weights: Sequence[Expr]) -> Expr:
        """The share of the step until an individual meets a threshold, of an event or in one of the weights."""
        rates, path = self.rates, self._ahead()
        found = corners([*rates.whens.values(), *map(rates.shared.timed, weights)], rates.velocities)
        due = rates.shared.at_first(either(self.pending(k, path.start) for k in rates.whens))
        return ex.where(due, 0, HORIZON * path.crossing(found, 1e-9)[0])

    def until_event(self, weights: Sequence[Expr]) -> Expr:
        """The same, or until a clock runs out."""
        first, path = self.until_threshold(weights), self._ahead()
        for clock, hazard in zip(self.layout.clocks, self.rates.hazards, strict=False):
            share = clock / (SPAN * path.value(hazard, 0.5))
            better = clock / (SPAN * path.value(hazard, share / 2 / HORIZON))
            share = ex.where(ex.lt(share, NEVER), better, NEVER)
            first = ex.where(both(ex.le(0, share), ex.lt(share, first)), share, first)
        return first

    def _ahead(self) -> Path:
        """Without the noise: a step whose length depended on it would bias it."""
        start = {NOW: BEGIN} | dict.fromkeys(self.rates.kicks.values(), ZERO)
        return Path(self.rates.velocities, start, HORIZON * SPAN)

    def jostle(self) -> dict[int, Expr]:
        """Turns standard white noise into each state's own, with the strength that it has at the start (Itô).

        A Brownian bridge may touch a threshold that both its ends are short of. The end is then mirrored across it.
        """
        rates, start = self.rates, {NOW: BEGIN}
        strength = {x: ex.substitute(noise, start) for x, noise in rates.noises.items()}
        kicks = {kick: strength[x] * kick for x, kick in rates.kicks.items()}
        for (k, node), draw in self.layout.bridges.items():
            level, path = node.args[1] - node.args[0], Path(rates.velocities, start | kicks, SPAN)
            pulls = {x: path.value(derivative(level, x), 0) * strength[x] for x in strength}
            variance = SPAN * sum((pull * pull for pull in pulls.values()), ZERO)
            first, last = path.value(level, 0), path.value(level, 1)
            beyond = both(rates.within(rates.events[k]), ex.substitute(rates.whens[k], {node: no(node)}))
            armed = both(no(self.active(k, start)), ex.substitute(beyond, start))
            touched = both(armed, ex.lt(0, first * last), ex.lt(2 * first * last, draw * variance))
            for x, kick in rates.kicks.items():
                kicks[kick] -= ex.where(touched, 2 * last * pulls[x] * strength[x] / variance, 0)
        return self.layout.numbered(kicks)

    def sense(self) -> dict[int, Expr]:
        """Takes each individual's readings of the sums over others, and updates their trends."""
        stores: dict[Expr, Expr] = {}
        for node, (value, motion, trend) in self.rates.readings.items():
            slope = KEEP * trend + GAIN * (node - value - SPAN * motion)
            stores |= {value: node, motion: self._own_motion(node), trend: ex.where(finite(slope), slope, 0)}
        return self.layout.numbered(stores)

    def _own_motion(self, node: Expr) -> Expr:
        """A window is also read where the individual will be a step later, which warns of a steep change.

        The partners stand still meanwhile. That misleads if they keep pace with an edge of the window, as all do in
        age and as the individual's equals do, so then it is left to the trend.
        """
        lookups = [node] if node.op == "lookup" else list(node.args) if node.op == "sub" else []
        if not lookups or lookups[0].args[0].args[1] in (ex.AGE, ex.STAGE_AGE):
            return ZERO
        start = {NOW: END} | dict.fromkeys(self.rates.kicks.values(), ZERO)
        line, field = Path(self.rates.velocities, start, USUAL, curved=False), lookups[0].args[0]
        slope = (line.value(node, 1) - node) * (1 / USUAL)
        sound = [finite(slope)]
        for edge in [lookup.args[1] for lookup in lookups] if field.value[0] == field.value[1] else []:
            key = field.args[1]
            sound.append(ex.lt(0, (edge - key) * (line.value(edge, 1) - key)))
            sound.append(ex.lt(_TIE * ex.apply("abs", key), ex.apply("abs", edge - key)))
        return ex.where(both(*sound), slope, 0)

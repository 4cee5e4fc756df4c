"""The kernels' formulas for a work table, which take each individual from one incident to the next.

A call of `resolve` carries out the event that the last call found, and then moves the individual to the first of: a
hazard's clock running out, a switch in a rate, the end of the step. A threshold that has turned true fires instead.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ibm.individuals import records as r
from ibm.individuals.layout import BORN, IDENTITY, WORK
from ibm.individuals.motion import ROUGH, Motion
from ibm.individuals.paths import Path
from ibm.individuals.rates import END, FIRST_RANK, HOLD, NOW, RANK, SLACK, SPAN, Point, both, either, equal, finite, no
from lifehistory import expr as ex
from lifehistory.expr import ONE, STAGE, STAGE_AGE, ZERO, Expr

WHAT, RASH, MARGIN, REACH, NEW = (WORK[k] for k in (r.WHAT, r.RASH, r.MARGIN, r.REACH, r.NEW))
FATAL, BASE, SCALE, MEAN = (WORK[k] for k in (r.FATAL, r.BASE, r.SCALE, r.MEAN))

# In shares of the step. A switch is overstepped by a margin, so that it is surely behind. The margin doubles when
# switches come in quick succession, which lets an individual slide along a switch that both sides push it to.
FIRST_MARGIN, LAST_MARGIN = 1e-9, 1 / 64
INSTANT = 1e-6
ROUNDING = 1e-10  # an integrated hazard no further below zero is zero

Formulas = tuple[dict[int, Expr], dict[int, Expr]]  # stores and sums


@dataclass(frozen=True)
class Check:
    key: str
    failed: Expr
    value: Expr


@dataclass(frozen=True)
class Leg:
    """The move that an individual would make, if nothing held it back."""

    path: Path
    share: Expr  # of the path, up to its first switch
    crossed: Expr
    rough: Expr  # the path is too long to be trusted
    hazards: list[Expr]  # their means over that share


class Incidents:
    """`keys` names each check, by the number that a failure leaves in WHAT."""

    def __init__(self, motion: Motion) -> None:
        self.motion, self.rates, self.layout = motion, motion.rates, motion.layout
        self.keys: list[str] = []

    def pulse(self, k: int, totals: int) -> Formulas:
        """Everyone comes with a uniform number in BASE."""
        event = self.rates.events[k]
        eligible = both(self.rates.within(event), ex.lt(BORN, END) if self.layout.dated else ONE)
        chance = event.probability
        sound = both(ex.le(-ROUNDING, chance), ex.le(chance, 1 + ROUNDING))
        check = Check(f"{event.key}.probability", both(eligible, no(sound)), chance)
        stores, sums = self._outcome(ex.where(both(eligible, ex.lt(BASE, chance)), k, r.DONE), {}, [k], [check])
        return self.layout.numbered(stores), dict(enumerate([*sums, *[ZERO] * totals], 1))

    def resolve(self, totals: Sequence[Expr], greeting: bool = False) -> Formulas:
        """Only with `greeting` does a newborn take its readings, which would cost everyone else their time."""
        start, checks = self._entered(greeting)
        due, latches = self._thresholds(start)
        left = END - NOW
        margin = ex.minimum(start[MARGIN], LAST_MARGIN) * SPAN + 1e-3 * SLACK
        leg = self._leg(start, ex.minimum(left, start[REACH]), margin)
        length, free = leg.path.length * leg.share, both(ex.lt(due, 0), ex.lt(0, left))
        growing, living = self._checks(leg, free)
        # Totals do not yet count a newcomer, so a rate that divides by one gets until the next step to have a value.
        idle = both(start[NEW], either(check.failed for check in growing + living if self._counts_on_others(check)))
        moves = both(free, no(leg.rough), no(either(check.failed for check in growing)))
        struck, part, clocks = self._clocks(leg, both(moves, no(idle)))
        share = leg.share * ex.where(either(check.failed for check in living), 0.5, part)
        end = {x: ex.where(moves, value, start.get(x, x)) for x, value in leg.path.at(share).items()}
        arrived = both(moves, ex.lt(struck, 0), no(leg.crossed), ex.le(left, length))
        done = either([idle, arrived, both(ex.lt(due, 0), ex.le(left, 0))])
        end |= {age: ex.where(idle, start[age] + left, end[age]) for age in self.rates.ages}
        end[NOW] = ex.minimum(end[NOW], END)
        what = ex.where(done, r.DONE, ex.where(free, struck, due))
        checks += [Check(check.key, both(check.failed, no(idle)), check.value) for check in growing + living]
        timed = [k for k, event in enumerate(self.rates.events) if event.trigger != "pulse"]
        stores, sums = self._outcome(what, end, timed, checks)
        stores[RASH] = ex.where(ex.lt(INSTANT * SPAN, end[NOW] - NOW), 0, RASH) + ex.le(0, what)
        stores[MARGIN] = ex.where(both(moves, leg.crossed, ex.lt(length, 100 * margin)), 2, 1) * start[MARGIN]
        stores[REACH] = ex.where(both(free, leg.rough), length / 2, ex.where(moves, 2, 1) * start[REACH])
        sums += [ex.where(done, ex.substitute(weight, end), 0) for weight in totals]
        return self.layout.numbered(end | clocks | latches | stores), dict(enumerate(sums, 1))

    def _entered(self, greeting: bool) -> tuple[dict[Expr, Expr], list[Check]]:
        """The individual after the event in WHAT. A newborn comes as a copy of its parent."""
        rates, layout, born = self.rates, self.layout, ex.le(r.INFLOW, WHAT)
        point, checks, changed = {x: x for x in layout.variables}, [], [born]
        changes = [(r.INFLOW, f"{rates.key}.states.{{}}.birth", rates.births)]
        for k, event in enumerate(rates.events):
            young = dict(zip((state.symbol for state in rates.states), event.newborn, strict=False))
            moved = {} if event.to is None else {STAGE: ex.const(event.to), STAGE_AGE: ZERO}
            changes += [
                (r.CHILD + k, f"{event.key}.newborn.{{}}", young),
                (k, f"{event.key}.set.{{}}", event.sets | moved),
            ]
            changed += [equal(WHAT, k)] if event.sets or moved else []
        for code, key, values in changes:
            for x in filter(point.__contains__, values):
                point[x] = ex.where(equal(WHAT, code), values[x], point[x])
                checks.append(
                    Check(key.replace("{}", x.name), both(equal(WHAT, code), no(finite(values[x]))), values[x])
                )
        zeroed = [*rates.ages, STAGE, IDENTITY, *layout.latches.values()]
        point |= {x: ex.where(born, 0, point.get(x, x)) for x in zeroed if x in layout.rows}
        pulsed = either(equal(WHAT, r.CHILD + k) for k, event in enumerate(rates.events) if event.trigger == "pulse")
        point |= {BORN: ex.where(born, ex.where(pulsed, NOW, -math.inf), BORN)} if layout.dated else {}
        anew, fresh = either(changed), either([born, equal(WHAT, r.FRESH)])
        for node, reading in rates.readings.items():
            taken = (ex.substitute(node, point), ex.const(math.nan), ZERO)
            point |= {
                x: ex.where(ONE if greeting else either(changed[1:]), value, x)
                for x, value in zip(reading, taken, strict=True)
            }
        # The noise that carried it to a threshold is known to point across, and must not carry it on.
        shaken = either([anew, *(equal(WHAT, k) for k in rates.whens)])
        for x, kick in rates.kicks.items():
            point[kick] = ex.where(shaken, ex.substitute(rates.noises[x], point) * layout.shocks[x], kick)
        point[NEW] = ex.where(anew, 1, ex.where(fresh, 0, NEW))
        point[MARGIN], point[REACH] = ex.where(fresh, FIRST_MARGIN, MARGIN), ex.where(fresh, 2 * SPAN, REACH)
        return point, checks

    def _thresholds(self, start: Point) -> tuple[Expr, dict[Expr, Expr]]:
        """The first in the file that fires now, or RUNNING; and the latches afterwards.

        One that a clock brings an instant after another is tied with it.
        """
        motion, due, active = self.motion, ex.const(r.RUNNING), {}
        soon = {**start, **{x: start[x] + INSTANT * SPAN * pace for x, pace in self.rates.paces.items()}}
        early = ex.lt(NOW, END - INSTANT * SPAN - 2 * SLACK - HOLD)
        for k in reversed(self.rates.whens):
            heeded = both(ex.le(FIRST_RANK, self.rates.ranks[k]), ex.le(self.rates.ranks[k], RANK))
            pending, active[k] = motion.pending(k, start), motion.active(k, start)
            if due.op != "const" and motion.active(k, soon) is not active[k]:
                pending = either([pending, both(ex.le(0, due), motion.pending(k, soon))])
                active[k] = either([active[k], motion.active(k, soon)])
            due = ex.where(both(pending, either([early, heeded])), k, due)
        latches = self.layout.latches.items()
        return due, {x: ex.where(equal(due, k), 1, both(active[k], start[x])) for k, x in latches}

    def _leg(self, start: Point, length: Expr, margin: Expr) -> Leg:
        motion, velocities = self.motion, self.rates.velocities
        line = Path(velocities, start, length, curved=False, stable=True)
        turn, rough = line.crossing(motion.turns, margin / length)
        inside = ex.maximum(ex.minimum(turn, 1) - margin / length, 0)
        rough = either([rough, motion.rough_growth(line, inside, inside)])
        # The midpoint of this path is short of the turn, and its end is past it.
        reach = ex.minimum(length, 1.5 * turn * length + margin) if motion.turns else length
        path = Path(velocities, start, reach, stable=True)
        margin = margin / path.length
        switch, doubtful = path.crossing(motion.switches, margin)
        share = ex.minimum(switch + margin, 1) if motion.switches else ONE
        means = [motion.mean(rate, path, share, ex.maximum(share - 2 * margin, 0)) for rate in self.rates.hazards]
        rough = either([rough, doubtful, *(ex.lt(ROUGH, doubt) for _, doubt in means)])
        rough = both(rough, ex.lt(INSTANT * SPAN + SLACK, length))
        return Leg(path, share, ex.le(switch, 1), rough, [mean for mean, _ in means])

    def _checks(self, leg: Leg, free: Expr) -> tuple[list[Check], list[Check]]:
        """Of the rates of growth, and of the hazards. A hazard that only the forecast makes negative counts as zero."""
        rates, path, growing, living = self.rates, leg.path, [], []
        free = both(free, no(leg.rough))
        for x in rates.growth:
            kick = path.start[rates.kicks[x]] if x in rates.kicks else ZERO
            for name, value in (("noise", kick), ("rate", path.first[x]), ("rate", path.second[x])):
                growing.append(Check(f"{rates.key}.states.{x.name}.{name}", both(free, no(finite(value))), value))
        for event, mean in zip(rates.events, leg.hazards, strict=False):
            value = path.value(event.rate, leg.share / 2)
            values = (value, path.value(rates.shared.at_first(event.rate), leg.share / 2))
            negative = both(*(ex.lt(one * path.length * leg.share, -ROUNDING) for one in values))
            living.append(Check(f"{event.key}.rate", both(free, either([negative, no(finite(mean))])), value))
        return growing, living

    @staticmethod
    def _counts_on_others(check: Check) -> bool:
        return any(leaf.op in ("total", "field") for leaf in ex.leaves(check.value))

    def _clocks(self, leg: Leg, moves: Expr) -> tuple[Expr, Expr, dict[Expr, Expr]]:
        """The hazard that strikes first or RUNNING, the part of the leg before it does, and the clocks then.

        Each hazard is taken to change linearly along the leg.
        """
        struck, part, length, lines = ex.const(r.RUNNING), ONE, leg.path.length * leg.share, {}
        for k, (clock, hazard) in enumerate(zip(self.layout.clocks, self.rates.hazards, strict=False)):
            mean, first = ex.where(ex.lt(0, leg.hazards[k]), leg.hazards[k], 0), leg.path.value(hazard, 0)
            wanted = clock * (1 / length)
            if first is leg.hazards[k]:
                lines[clock], root = (mean, ZERO), wanted * (1 / mean)
            else:
                first = ex.where(ex.le(0, first), ex.minimum(first, 2 * mean), mean)
                lines[clock] = first, mean - first
                root = 2 * wanted / (first + ex.apply("sqrt", first * first + 4 * (mean - first) * wanted))
            sooner = both(ex.le(wanted, mean), ex.le(root, part))
            struck, part = ex.where(sooner, k, struck), ex.where(sooner, root, part)
        clocks = {x: ex.maximum(x - length * part * (a + part * b), 1e-300) for x, (a, b) in lines.items()}
        return ex.where(moves, struck, r.RUNNING), part, {x: ex.where(moves, value, x) for x, value in clocks.items()}

    def _outcome(
        self, what: Expr, point: Point, possible: Sequence[int], checks: Iterable[Check]
    ) -> tuple[dict[Expr, Expr], list[Expr]]:
        """What the compiled loop needs to know of the event in `what`, and its tallies."""
        stores, checks = dict.fromkeys([FATAL, BASE, SCALE, MEAN], ZERO), list(checks)
        for k in possible:
            event, chosen = self.rates.events[k], equal(what, k)
            clutch = [ex.substitute(part, point) for part in event.clutch or (event.offspring, ZERO, ZERO)]
            for target, value in zip(stores, [ex.const(event.dies), *clutch], strict=True):
                stores[target] = ex.where(chosen, value, stores[target])
            for part in (clutch[2], clutch[0] + clutch[1] * clutch[2]):
                sound = both(ex.le(-ROUNDING, part), finite(part))
                checks.append(Check(f"{event.key}.offspring", both(chosen, no(sound)), part))
        sums = [ex.where(equal(what, k), ex.substitute(weight, point), 0) for k, weight, _ in self.rates.tallies]
        for check in reversed([check for check in checks if check.failed is not ZERO]):
            what = ex.where(check.failed, r.FAULT - len(self.keys), what)
            stores[BASE] = ex.where(check.failed, check.value, stores[BASE])
            self.keys.append(check.key)
        return stores | {WHAT: what}, sums

"""An individual's path through part of a step, and the first place on it where a rate is not smooth."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from ibm.individuals.rates import Point, both, either, finite, no
from ibm.individuals.records import NEVER
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import ONE, ZERO, Expr
from lifehistory.switches import Switch, switches
from lifehistory.tables import Table

MOST_BEND = 0.2  # of a level over a path, against its change, for its root to be trusted
_INVERSE = {"add": "sub", "sub": "add", "mul": "div", "div": "mul"}


class Path:
    """The midpoint rule's parabola, or else a straight line. Places on it are shares of its `length`.

    On a `stable` path, a state that relaxes faster than the path is long goes straight to where it relaxes to.
    """

    def __init__(
        self, velocities: Mapping[Expr, Expr], start: Point, length: Expr, curved: bool = True, stable: bool = False
    ) -> None:
        self.start, self.length = dict(start), length
        self.first = {x: ex.substitute(rate, start) for x, rate in velocities.items()}
        slopes = {x: derivative(rate, x) for x, rate in velocities.items() if stable and ex.depends(rate, x)}
        relaxations = {x: -length * ex.substitute(slope, start) for x, slope in slopes.items()}
        stiff = {x: both(ex.lt(1, z), finite(z)) for x, z in relaxations.items()}
        for x, z in relaxations.items():
            self.first[x] *= ex.where(stiff[x], (1 - ex.apply("exp", -z)) / z, 1)
        middle = self.start | {x: start.get(x, x) + length / 2 * rate for x, rate in self.first.items()}
        self.second = {x: ex.substitute(rate, middle) for x, rate in velocities.items()} if curved else dict(self.first)
        self.second |= {x: ex.where(stiff[x], self.first[x], self.second[x]) for x in stiff}

    def at(self, share: ex.Operand) -> dict[Expr, Expr]:
        share = ZERO + share
        point = dict(self.start)
        for x, first in self.first.items():
            second = self.second[x]
            mean = second if share is ONE or second is first else first + share * (second - first)
            point[x] = self.start.get(x, x) + self.length * share * mean
        return point

    def value(self, expr: Expr, share: ex.Operand) -> Expr:
        return ex.substitute(expr, self.at(share)) if share != 0 else ex.substitute(expr, self.start)

    def passes(self, switch: Switch, share: ex.Operand = 1) -> Expr:
        before, after = self.value(switch.side, 0), self.value(switch.side, share)
        return ex.lt(0, ex.apply("abs", after - before)) if switch.periodic else ex.apply("ne", before, after)

    def crossing(self, found: Sequence[Switch], margin: ex.Operand = 0) -> tuple[Expr, Expr]:
        """The share at which the first switch is met, or NEVER; and whether a shorter path is needed to tell.

        Each switch is sought only up to a margin before those already met, beyond which its level may jump.
        """
        share, reach, doubts = ex.const(NEVER), ONE, []
        for switch in found:
            passed = self.passes(switch, reach)
            root, doubtful = self._root(self._level(switch, reach), reach)
            doubts.append(both(passed, doubtful))
            share = ex.where(passed, root * reach, share)
            reach = ex.where(passed, ex.maximum(root * reach - margin, 0), reach)
        return share, either(doubts)

    def _level(self, switch: Switch, reach: Expr) -> tuple[Expr, Expr]:
        """A function of the individual, and its value at the switch."""
        if not switch.periodic:
            return switch.level, ZERO
        before = self.value(switch.side, 0)
        whole = before + ex.lt(before, self.value(switch.side, reach))
        if switch.level.op == "table" and (table := switch.level.value).ys.tolist() == sorted(set(table.ys)):
            return switch.level.args[0], Table(table.ys, table.xs).at(whole)
        return switch.level, whole

    def _root(self, equation: tuple[Expr, Expr], reach: Expr) -> tuple[Expr, Expr]:
        level, target = equation
        first, last = self.value(level, 0) - target, self.value(level, reach) - target
        moved = [x for x in self.first if ex.depends(level, x)]
        affine = not any(ex.depends(derivative(level, x), moved) for x in moved)
        if affine and all(self.first[x] is self.second[x] for x in moved):
            return _share(first / (first - last)), ZERO
        bend = 2 * (first + last - 2 * (self.value(level, reach / 2) - target))
        slope = last - first - bend
        spread = ex.apply("sqrt", ex.maximum(slope * slope - 4 * bend * first, 0))
        steepness = ex.where(ex.lt(first, last), spread, -spread)
        root = _share(-2 * first / (slope + steepness))
        if affine:
            return root, ZERO
        polished = _share(root - (self.value(level, root * reach) - target) / steepness)
        return polished, no(ex.le(ex.apply("abs", bend), MOST_BEND * ex.apply("abs", last - first)))


def _share(x: Expr) -> Expr:
    """Into [0, 1], NaN included."""
    return ex.where(ex.lt(0, x), ex.where(ex.lt(x, 1), x, 1), 0)


def corners(exprs: Iterable[Expr], moving: Iterable[Expr]) -> list[Switch]:
    """The switches in the moving variables, and the middle of each sigmoid: two of them can make a brief window."""
    exprs, moving = list(exprs), frozenset(moving)
    nodes = ex.walk(exprs)
    sigmoids = [node for node in nodes if node.op == "tanh"]
    sigmoids += [arg for node in nodes if node.op == "add" and ONE in node.args for arg in node.args if arg.op == "exp"]
    middles = [Switch(node.args[0], smooth=True) for node in sigmoids if ex.depends(node, moving)]
    return switches(exprs, moving.__contains__) + middles


def solved_for_age(switch: Switch) -> Switch:
    """A switch on an exponential curve of age, as the age at which it falls: NaN or infinite if there is none.

    That age is worked out once for everyone, and spares each individual the curve and the search for its root.
    """
    node, target, curved = switch.level, ZERO, False
    while not switch.periodic and node.op in ("add", "sub", "mul", "div", "neg", "exp"):
        a, b = node.args[0], node.args[-1]
        if node.op in ("neg", "exp"):
            curved |= node.op == "exp"
            node, target = a, -target if node.op == "neg" else ex.apply("log", target)
        elif not ex.individual(b):
            node, target = a, ex.apply(_INVERSE[node.op], target, b)
        elif ex.individual(a) or node.op == "div":
            return switch
        else:
            node, target = b, a - target if node.op == "sub" else ex.apply(_INVERSE[node.op], target, a)
    return Switch(node - target, smooth=switch.smooth) if curved and node in (ex.AGE, ex.STAGE_AGE) else switch


def peaked(rate: Expr, moving: Iterable[Expr]) -> bool:
    """Whether it may have a smooth peak that one reading in the middle of a path would miss."""
    return any(switch.smooth for switch in corners([rate], moving))

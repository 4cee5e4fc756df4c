"""Averages of an expression along the straight line between two states, exact across its thresholds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from ibm.counts.layout import SLIVER
from lifehistory import expr as ex
from lifehistory.expr import Expr, Operand
from lifehistory.switches import Switch, switches

Point = Mapping[Expr, Expr]


def steps_in(exprs: Iterable[Expr]) -> list[Expr]:
    """The nodes that jump."""
    return [node for node in ex.walk(exprs, stop=over_others) if node.op in ("lt", "le", "floor")]


def over_others(node: Expr) -> bool:
    return node.op in ("lookup", "pairs")


def thresholds(exprs: Sequence[Expr]) -> list[Switch]:
    """The switches, less the mere bends in sums over others, which would cost more to find than they matter."""
    if any(map(over_others, ex.walk(steps_in(exprs)))):
        return switches(exprs)
    return [switch for switch in switches(exprs) if not any(map(over_others, ex.walk(switch.level)))]


def _inner_steps(switch: Switch, point: Point) -> list[Expr]:
    return [node for node in steps_in([switch.level]) if ex.depends(node, point)]


def levels(switch: Switch, corners: Sequence[Point]) -> list[list[Expr]]:
    """The level at each corner. One that jumps, as that of `mod(age, 1) < 0.1` does, is given for both branches."""
    inner = _inner_steps(switch, corners[0])
    branches = [
        {node: reduce(extreme, (ex.substitute(node, corner) for corner in corners)) for node in inner}
        for extreme in ((ex.minimum, ex.maximum) if inner else (ex.minimum,))
    ]
    return [[ex.substitute(switch.level, {**corner, **held}) for corner in corners] for held in branches]


def between(a: Point, b: Point, share: Operand) -> dict[Expr, Expr]:
    return {name: a[name] if a[name] is b[name] else a[name] + share * (b[name] - a[name]) for name in a}


def sides_differ(switch: Switch, a: Point, b: Point) -> Expr:
    first, second = (ex.substitute(switch.level, point) for point in (a, b))
    if switch.periodic:  # not `ne`, which NaN would satisfy
        return ex.lt(0.5, ex.apply("abs", ex.apply("floor", first) - ex.apply("floor", second)))
    return ex.apply("ne", ex.lt(0, first), ex.lt(0, second))


def crossing(switch: Switch, a: Point, b: Point, beyond: float = 0.0) -> Expr:
    """The share of the way from a to b at which the switch is first crossed; 1 if never, or not `beyond` a share."""
    held = {node: ex.substitute(node, a) for node in _inner_steps(switch, a)}
    first, second = (ex.substitute(switch.level, {**point, **held}) for point in (a, b))
    target = ex.apply("floor", first) + ex.lt(first, second) if switch.periodic else ex.ZERO
    share = (target - first) / (second - first)
    return ex.where(ex.lt(beyond, share) * ex.lt(share, 1), share, 1)


def cuts(found: Sequence[Switch], a: Point, b: Point) -> list[Expr]:
    """0, the first and the last crossing, and 1. A line with more is too long for its model, and refining shows it."""
    if not found:
        return [ex.ZERO, ex.ONE]
    first = backward = ex.ONE
    for switch in found:
        first, backward = ex.minimum(first, crossing(switch, a, b)), ex.minimum(backward, crossing(switch, b, a))
    if len(found) == 1 and not found[0].periodic:
        return [ex.ZERO, first, ex.ONE]
    return [ex.ZERO, first, ex.maximum(first, 1 - backward), ex.ONE]


def average(expr: Expr, a: Point, b: Point) -> Expr:
    """The midpoint rule on each side of the thresholds."""
    if not ex.depends(expr, a):
        return expr
    edges = cuts([switch for switch in thresholds([expr]) if not switch.smooth], a, b)
    total = ex.ZERO
    for lo, hi in zip(edges, edges[1:], strict=False):
        # The middle of a piece a few roundings long may lie beyond it, and growth would stop just short of its bound.
        middle = ex.where(ex.lt(hi, SLIVER), 0, 0.5 * (lo + hi))
        part = (hi - lo) * ex.substitute(expr, between(a, b, middle))
        total += ex.where(ex.lt(lo, hi), part, 0)
    return total

"""Sums over others, as read by a cohort that is itself among the partners.

The table of partners stands still through a step while the reader moves, and it spreads each cohort between its
ends. Neither matters for a distant partner. But under `other.x > x` a year class would eat itself, and a lone
individual would meet half of itself, however short the step.
"""

from __future__ import annotations

from collections.abc import Sequence

from ibm.counts import lines
from lifehistory import expr as ex
from lifehistory.expr import Expr


def as_listed(expr: Expr, population: int, ends: Sequence[lines.Point], listed: Expr) -> Expr:
    """`ends` are the cohort's as the table has them, and `listed` is 0 for a cohort that is too new to be there."""
    lo, hi = ends
    alike = {v: ex.where(listed * ex.apply("eq", lo[v], hi[v]), lo[v], v) for v in lo}

    def corrected(node: Expr) -> Expr:
        if node.args[0].value[0] != population:
            return ex.substitute(node, alike)
        return ex.substitute(node + listed * _own_part(node, lo, hi) if node.op == "lookup" else node, alike)

    sums = [node for node in ex.walk(expr, stop=lines.over_others) if lines.over_others(node)]
    return ex.substitute(expr, {node: corrected(node) for node in sums})


def _own_part(lookup: Expr, lo: lines.Point, hi: lines.Point) -> Expr:
    """What a cumulative sum gains if the reader counts as a point, and not as spread over its cohort."""
    (weight, key, _), bound = lookup.args[0].args, lookup.args[1]
    a, b = ex.substitute(key, lo), ex.substitute(key, hi)
    least, width = ex.minimum(a, b), ex.apply("abs", b - a)
    spread = ex.where(width, ex.minimum(ex.maximum((bound - least) / width, 0), 1), ex.le(least, bound))
    return ex.INVERSE_VOLUME * weight * (ex.le(key, bound) - spread)

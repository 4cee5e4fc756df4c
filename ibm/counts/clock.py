"""The moment within a step at which a formula reads the population-level quantities."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce

from ibm.counts import layout as at
from ibm.counts import lines
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.kernel import Kernel, kernel
from lifehistory.problem import Problem
from lifehistory.switches import Switch, switches

# The time within the step. It is an individual's own, since each meets a moving threshold at its own moment.
OFFSET = ex.symbol("own", "offset")
OVERSHOOT = 1e-4  # the share of a step by which a cut passes a threshold of the feedback, to be sure of its far side


def own(index: int) -> Expr:
    return ex.symbol("counts", index)


def just_past(switch: Switch, a: lines.Point, b: lines.Point) -> Expr:
    return lines.crossing(switch, a, b, -OVERSHOOT / 2) + OVERSHOOT


class Clock:
    """Population-level quantities are frozen over a step, except where the moment matters: there they drift."""

    def __init__(self, problem: Problem) -> None:
        self.slots = dict(problem.slots) | {own(k): problem.size + k for k in range(at.SLOPES + 2 * problem.size)}
        moving = [leaf for leaf in problem.slots if leaf.kind in ("environment", "total", "lag")]
        elapsed = OFFSET - own(at.ORIGIN)
        inside = ex.minimum(ex.maximum(OFFSET, problem.nudge), ex.maximum(own(at.SPAN) - problem.nudge, 0))
        self.drift = {leaf: leaf + elapsed * own(at.SLOPES + problem.slots[leaf]) for leaf in moving}
        # A total that is drawn out in a straight line may pass zero, which the real one cannot.
        self._signed = {
            leaf: ex.where(ex.lt(leaf, 0), ex.minimum(later, 0), ex.maximum(later, 0))
            for leaf, later in self.drift.items()
        }
        self._at_start = {
            leaf: ex.where(own(at.ORIGIN), own(at.SLOPES + problem.size + problem.slots[leaf]), leaf)
            for leaf in (ex.T, *moving)
        }
        self.feedback = frozenset(moving)
        self.drift[ex.T] = self._signed[ex.T] = ex.T + (inside - own(at.ORIGIN))

    def in_thresholds(self, expr: Expr) -> Expr:
        moving = [node for node in lines.steps_in([expr]) if ex.individual(node)]
        return ex.substitute(expr, {node: ex.substitute(node, self.drift) for node in moving})

    def in_conditions(self, expr: Expr) -> Expr:
        """For `when`. A threshold of the feedback is read at the start: by the midpoint the event may undo it."""
        tests = [node for node in ex.walk(expr) if node.op in ex.COMPARISONS and not ex.individual(node)]
        held = {node: ex.substitute(node, self._at_start) for node in tests if ex.depends(node, self.feedback)}
        return self.in_thresholds(ex.substitute(expr, held))

    def throughout(self, expr: Expr) -> Expr:
        """For effects. What decided that the event happens must not be read anew, so shared thresholds stay put."""
        shared = {node: node for node in lines.steps_in([expr]) if not ex.individual(node)}
        return ex.substitute(expr, self._signed | shared)

    def turning(self, exprs: Iterable[Expr]) -> Kernel | None:
        """Gives the share of the coming step after which the feedback passes a threshold, as in `N > 50`."""
        shared = [node for node in lines.steps_in(exprs) if not ex.individual(node) and ex.depends(node, self.feedback)]
        found = switches([ex.substitute(node, self.drift) for node in shared])
        shares = [just_past(switch, {OFFSET: ex.ZERO}, {OFFSET: own(at.SPAN)}) for switch in found]
        return kernel(self.slots, values={0: reduce(ex.minimum, shares)}) if shares else None

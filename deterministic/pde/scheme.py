"""The compiled formulas of a problem, which every resolution shares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deterministic.pde.diffusion import Diffusion
from deterministic.pde.effects import effects
from deterministic.pde.formulas import Formulas, shared, slots_of
from deterministic.pde.motion import landing, path
from deterministic.pde.structure import Structure
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.kernel import Kernel, kernel
from lifehistory.problem import Problem
from lifehistory.switches import Switch, switches


class Scheme:
    """`knots` has, by population, further places at which to cut cells.

    If events are `ordered`, a cohort's `when` fires between steps, one event at a time.
    `regimes` are the conditions on shared quantities, whose `levels` a step must not straddle. `generations` is the
    longest chain of births and jumps by hazard that one step follows, and `order` is what the error estimate may
    count on.
    """

    def __init__(self, problem: Problem, knots: Sequence[dict[Expr, np.ndarray]] = ()) -> None:
        self.problem, self.slots, populations = problem, slots_of(problem), problem.populations
        self.formulas = [
            Formulas(Structure(problem, one), self.slots, knots[one.index] if knots else {}) for one in populations
        ]
        self.ordered = problem.in_turn or bool(problem.whens and problem.instants)
        self.kernels = [self._compiled(one) for one in self.formulas]
        self.diffusions = {p: Diffusion(one) for p, one in enumerate(self.formulas) if one.structure.noises}
        self.inflows = kernel(self.slots, values={one.index: one.inflow for one in populations})
        exprs = [expr for one in problem.environment for expr in (one.rate, one.balance) if expr is not None]
        for one in self.formulas:
            exprs += [one.population.inflow, *(x for stage in one.structure.stages for x in one.structure.exprs(stage))]
        self.regimes = _regimes(exprs)
        self.levels = kernel(self.slots, values=dict(enumerate(one.level for one in self.regimes)))
        # Such a `when` must fire between steps: within one, its own effect would make it false for the midpoint.
        whens = [event.when for one in populations for event in one.events]
        self.sudden = bool(_regimes(whens))
        self.timed = self.sudden or any(ex.depends(when, ex.T) for when in whens)
        branching = any(outlet.draws and not outlet.pooled for one in self.formulas for outlet in one.outlets)
        self.generations = 2 if branching else 3
        rough = any(one.absorbing for one in self.diffusions.values()) or any(map(_fills_areas, self.formulas))
        self.order = 1 if rough else 2

    def _compiled(self, formulas: Formulas) -> list[Kernel]:
        (moved, holds), (changed, flows) = path(formulas, self.ordered), effects(formulas)
        parts = (landing(formulas), list[Expr](), 0), (moved, holds, len(flows)), (changed, flows, 0)
        return [kernel(self.slots, formulas.named, stores, dict(enumerate(sums, at))) for stores, sums, at in parts]


def _fills_areas(formulas: Formulas) -> bool:
    """Whether individuals with the same value of one variable may well differ at random in another."""
    structure, events = formulas.structure, formulas.population.events
    jumps = (
        not one.pooled and one.number is not None and events[one.number].trigger == "rate" for one in formulas.outlets
    )
    drawn = [one.draws for one in formulas.outlets]
    drawn += [one.draws for one in formulas.problem.founders[formulas.population.index]]
    return max(map(len, structure.gridded)) > 1 and (bool(structure.noises) or any(jumps) or any(drawn))


def _regimes(exprs: list[Expr]) -> list[Switch]:
    """Conditions on time alone are not among them: they are the problem's stops."""
    found = switches(exprs, shared)
    return [one for one in found if not ex.individual(one.level) and not (one.smooth and one.periodic)]

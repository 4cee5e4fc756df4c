"""A problem's kernels for the train, compiled once for all resolutions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.bumps import Bump, averaged, find
from deterministic.ebt.equations import Equations, cell, own, scalar_slots, signature, slope
from deterministic.ebt.merging import Cohorts
from deterministic.ebt.structure import Structure, changes, latches, regimes
from deterministic.ebt.sweeps import Sweep, pace
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.feedback import Nodes
from lifehistory.kernel import Kernel, kernel
from lifehistory.life import Event
from lifehistory.problem import Problem


class PopulationKernels:
    def __init__(self, problem: Problem, index: int, bumps: Sequence[Bump]) -> None:
        self.population = problem.populations[index]
        self.structure = Structure(problem, self.population)
        self.equations = equations = Equations(problem, self.structure, bumps)
        self.variables = equations.variables
        self.sweep, self.sweep_pieces = (Sweep(equations, pieces).kernel() for pieces in (False, True))
        self.probe = equations.probe()
        self.transforms = [equations.transform(outlet) for outlet in equations.outlets]
        sudden = [event for event in self.population.events if event.trigger != "rate"]
        self.effects = {event.key: equations.transform(equations.changed(event)) for event in sudden}
        pulses = [event for event in sudden if event.trigger == "pulse"]
        self.survivors = {event.key: self._survivors(event) for event in pulses if changes(event)}
        self.chances = {event.key: self._chances(event) for event in pulses}
        self.rows = len(equations.rows) - 1
        self.sums = equations.first_flow_sum + equations.hazard_outlets
        self.nodes = Nodes(equations.rows, equations.share_of_total, equations.ends)

    @cached_property
    def pace(self) -> Kernel:
        return pace(self.equations)

    def newborn_outlet(self, event: Event) -> int:
        return next((k for k, outlet in enumerate(self.equations.outlets) if outlet.event is event and outlet.born), -1)

    @cached_property
    def weight(self) -> float:
        """The work of taking one cohort through half a step, in about nanoseconds."""
        recipe = self.sweep.recipe
        operations = ex.walk([expr for _, expr in recipe.stores + recipe.sums])
        slow = sum(
            node.op in ("pow", "log", "sin", "cos", "tan", "tanh", "table", "lookup", "pairs")
            and ex.depends(node, self.equations.rows)
            and node.args[-1].op != "const"
            for node in operations
        )
        return 6 + len(operations) / 30 + 12 * slow + 120 * len(self.equations.problem.fields)

    def _survivors(self, event: Event) -> Kernel:
        """Leaves in each cohort those to whom a pulse does not happen."""
        return self.equations.compile({at.MASS: cell(at.MASS) - self.equations.on_event(event)})

    def _chances(self, event: Event) -> Kernel:
        """A pulse's probability and offspring at end A, then at end B; zero where they do not apply."""
        equations = self.equations
        chance = ex.where(equations.within(event), event.probability, 0)
        both = (chance, ex.where(ex.lt(0, chance), event.offspring, 0))
        exports = [ex.substitute(expr, end) for end in (equations.a, equations.b) for expr in both]
        return kernel(equations.slots, equations.rows, exports=dict(enumerate(exports)))

    def read(self, block: np.ndarray) -> Cohorts:
        a, b = (block[at.row(0, end) : at.row(len(self.variables), 0) : at.PER_VARIABLE] for end in (at.A, at.B))
        return Cohorts(block[at.MASS], block[at.STAGE], block[at.SPENT], a, b)

    def write(self, cohorts: Cohorts, block: np.ndarray | None = None) -> np.ndarray:
        """Puts the cohorts in the block, or in a new one with no time left to travel."""
        block = np.zeros((self.rows, len(cohorts))) if block is None else block
        view = self.read(block)
        view.mass[:], view.stage[:], view.spent[:] = cohorts.mass, cohorts.stage, cohorts.spent
        view.a[:], view.b[:] = cohorts.a, cohorts.b
        return block

    def export(self, exprs: list[Expr], g: np.ndarray, block: np.ndarray, first: int, last: int) -> np.ndarray:
        values = np.zeros((len(exprs), last - first))
        kernel(self.equations.slots, self.equations.rows, exports=dict(enumerate(exprs)))(
            g, block, first, last, values.ravel()
        )
        return values

    def regions(self, cohorts: Cohorts, g: np.ndarray) -> np.ndarray:
        """A number that differs between cohorts whose centres have a threshold between them, or whose counters do."""
        block = self.write(cohorts)
        self.read(block).a[:] = (cohorts.a + cohorts.b) / 2
        self.probe(g, block, 0, len(cohorts), g[:0])
        counters = self.structure.counters
        return block[at.REGION] + np.log(np.add(counters, 2.25)) @ cohorts.a[counters]


class Kernels:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._compile(())
        conditions = regimes(problem)
        self.regime = kernel(problem.slots, values={0: signature(conditions)}) if conditions else None
        held = latches(problem)
        self.latches, self.latch = len(held), kernel(problem.slots, values=dict(enumerate(held)))
        self.scalars = 1 + max(scalar_slots(problem).values())

    def learn(self, ranges: Mapping[Expr, tuple[float, float]]) -> None:
        """Compiles again if the rates have narrow bumps within these ranges of the variables."""
        if bumps := find(self.problem, ranges):
            self._compile(bumps)

    def _compile(self, bumps: Sequence[Bump]) -> None:
        problem = self.problem
        self.populations = [PopulationKernels(problem, p, bumps) for p in range(len(problem.populations))]
        # The environment's rates over a step, read in its middle, when STEP is still the predictor's half.
        shared = [bump.variable for bump in bumps if bump.variable in problem.slots]
        first, last = ({x: x + sign * slope(x) * own(at.STEP) for x in shared} for sign in (-1, 1))
        means = averaged(bumps, {}, first, last)
        rates = [ex.substitute(one.rate, means) for one in problem.environment if one.rate is not None]
        self.rates = kernel(scalar_slots(problem), values=dict(enumerate(rates)))

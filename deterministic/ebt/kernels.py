"""A problem's kernels for the train, compiled once for all resolutions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.bumps import Bump, find
from deterministic.ebt.equations import Equations, cell, signature
from deterministic.ebt.merging import Cohorts
from deterministic.ebt.structure import Structure, regimes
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
        return 4 + len(operations) / 40 + 8 * slow + 30 * len(self.equations.problem.fields)

    def survivors(self, event: Event) -> Kernel:
        """Leaves in each cohort those to whom a pulse does not happen."""
        return self.equations.compile({at.MASS: cell(at.MASS) - self.equations.on_event(event)})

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
        """A number that differs between cohorts whose centres have a threshold between them."""
        block = self.write(cohorts)
        self.read(block).a[:] = (cohorts.a + cohorts.b) / 2
        self.probe(g, block, 0, len(cohorts), g[:0])
        return block[at.REGION]


class Kernels:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.populations = [PopulationKernels(problem, index, ()) for index in range(len(problem.populations))]
        conditions = regimes(problem)
        self.regime = kernel(problem.slots, values={0: signature(conditions)}) if conditions else None
        self.scalars = max(
            [2 * problem.size + at.DRAWS, *(1 + max(one.equations.slots.values()) for one in self.populations)]
        )

    def learn(self, ranges: Mapping[Expr, tuple[float, float]]) -> None:
        """Compiles the populations again if their rates have narrow bumps within these ranges of the variables."""
        if bumps := find(self.problem, ranges):
            self.populations = [PopulationKernels(self.problem, p, bumps) for p in range(len(self.populations))]

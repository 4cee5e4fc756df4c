"""A problem's renewal equation, compiled once for all resolutions."""

from __future__ import annotations

import numpy as np

from deterministic.delay import layout
from deterministic.delay.brevity import settled_ages
from deterministic.delay.columns import Clocks
from deterministic.delay.formulas import Formulas, shared_kernels
from lifehistory import expr as ex
from lifehistory.feedback import Feedback, Nodes
from lifehistory.instants import Place
from lifehistory.problem import Problem


class Equation:
    """The compiled renewal equation of a problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.clocks = problem, Clocks(problem)
        variables = max((len(population.variables) for population in problem.populations), default=0)
        self.formulas = [Formulas(problem, one, self.clocks, 2 * variables) for one in problem.populations]
        self.feedback = Feedback(problem, [Nodes(one.rows, one.share) for one in self.formulas], self.clocks.slots)
        self.shared = paces, jumps = shared_kernels(problem, self.clocks, self.formulas)
        self.settled = [settled_ages(problem, population) for population in problem.populations]
        self.levels = max((len(ends.levels) for one in self.formulas for ends in one.thresholds), default=0)
        self.sum_count = 1 + max((one.sum_count for one in self.formulas), default=0)
        self._plans: dict[tuple[Place, ...], layout.Plan] = {}
        stages = max((len(population.stages) for population in problem.populations), default=0)

        def table(*shape: int) -> np.ndarray:
            return np.full((len(self.formulas), *shape), -1, dtype=np.int64)

        self.plan = plan = layout.Plan(
            kernels=table(layout.LOCATE + 1),
            paces=paces.address,
            switches=jumps.address if jumps else 0,
            width=2 * variables,
            scalars=problem.size,
            clocks=len(self.clocks.paces),
            column_cost=self._column_cost(),
            clock_of=table(stages, variables),
            level_counts=table(stages),
            first_event=table(stages, 2**self.levels),
            source_counts=table(),
            source_stages=table(self.sum_count),
            tally_slots=table(self.sum_count),
        )
        for (p, stage, variable), clock in self.clocks.index.items():
            plan.clock_of[p, stage, problem.populations[p].variables.index(variable)] = clock
        for p, one in enumerate(self.formulas):
            plan.kernels[p] = [compiled.address for compiled in one.kernels]
            plan.kernels[p, layout.LOCATE] *= self._has_atoms(one)
            plan.source_counts[p] = len(one.sources)
            plan.source_stages[p, : len(one.sources)] = [stage for stage, _ in one.sources]
            plan.tally_slots[p, one.first_tally : one.first_exit] = [tally.slot for tally in one.tallies]
            for stage, ends in enumerate(one.thresholds):
                plan.level_counts[p, stage] = len(ends.levels)
                plan.first_event[p, stage, : 2 ** len(ends.levels)] = ends.first_event()

    def only(self, *events: Place) -> layout.Plan:
        """The plan in which no other `when` fires."""
        if events not in self._plans:
            first = self.plan.first_event.copy()
            for p, table in enumerate(first):
                table[~np.isin(table, [index for q, index in events if q == p])] = layout.NO_EVENT
            self._plans[events] = self.plan._replace(first_event=first)
        return self._plans[events]

    def _column_cost(self) -> float:
        recipes = [one.kernels[layout.SURVIVE].recipe for one in self.formulas]
        operations = [len(ex.walk([expr for _, expr in recipe.stores + recipe.sums])) for recipe in recipes]
        return 8.0 + len(self.problem.totals) + max(operations, default=0) / 8

    def _has_atoms(self, one: Formulas) -> bool:
        """Whether a share of the population can reach a threshold at one instant."""
        gates = any(not ex.individual(level) for ends in one.thresholds for level in ends.levels)
        pulses = any(event.trigger == "pulse" for event in one.population.events)
        return gates or pulses or any(one.jump_levels(f.stage) for f in self.problem.founders[one.population.index])

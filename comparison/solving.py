"""Solves the limit by every deterministic method that applies."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from comparison import methods
from comparison.ensembles import Recipe
from comparison.running import Progress
from comparison.settings import Request, posed
from comparison.solutions import Solutions
from comparison.store import Store, study_name
from comparison.watching import Watch
from comparison.workers import Workers
from lifehistory.errors import RunError, Unsuitable
from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory


class Care(NamedTuple):
    tol: float  # as a share of the margin
    budget: float


# The best method is the yardstick of every rung. The others only check it, so they get less.
CHECKING, LEADING, THOROUGH = Care(1 / 20, 0.1), Care(1 / 100, 0.3), Care(1 / 400, 0.5)
TASK_SECONDS = 2.0
NO_LIMIT = "So there is no limit to compare with. Run the individuals alone with `cohortia run --method ibm`."


@dataclass
class Solver:
    problem: Problem
    watch: Watch
    request: Request
    workers: Workers
    store: Store
    progress: Progress
    _outcomes: dict[str, Trajectory | Exception] = field(default_factory=dict, init=False)

    def solve(self, chores: Sequence[Callable[[], None]]) -> Solutions:
        """`chores` are handed to the workers along with the solving."""
        obstacles = {method: methods.obstacle(method, self.problem) for method in methods.DETERMINISTIC}
        self._outcomes = {method: Unsuitable(reason) for method, reason in obstacles.items() if reason}
        able = [method for method, reason in obstacles.items() if not reason]
        self._attempt({method: LEADING if method == able[0] else CHECKING for method in able}, chores)
        if (best := next(iter(self._solutions().solved))) != able[0]:
            self._attempt({best: LEADING})
        # On a coarse grid an error estimate can be too hopeful. A true fault survives refinement.
        self._attempt({method: THOROUGH for gap in self._solutions().gaps if gap.conflict for method in gap.methods})
        return self._solutions()

    def _attempt(self, cares: Mapping[str, Care], chores: Sequence[Callable[[], None]] = ()) -> None:
        margin, effort = self.request.margin, self.request.effort
        tasks: list[tuple[tuple[str, str], Callable[[], Any]]] = []
        for method, care in cares.items():
            options = {"tol": margin * care.tol / max(effort, 1), "budget": care.budget * effort}
            name = study_name(self.problem.model, posed(self.problem) | {method: options})
            if (kept := self.store.load(name, 0)) is not None:
                self._outcomes[method] = kept
            else:
                tasks.append(((method, name), partial(_solve, Recipe.of(self.problem), method, options)))
        if not tasks:
            return
        tasks += [(("", ""), chore) for chore in chores]
        self.progress(label := f"Solving the limit by {', '.join(cares)}", 0, len(tasks))
        with contextlib.closing(self.workers.map(tasks, TASK_SECONDS * (len(tasks) - 1))) as arrivals:
            for done, ((method, name), outcome) in enumerate(arrivals, 1):
                if isinstance(outcome, Trajectory):
                    self.store.save(name, 0, outcome)
                    self._outcomes[method] = outcome
                elif outcome is not None:
                    self._outcomes.setdefault(method, outcome)
                self.progress(label, done, len(tasks))

    def _solutions(self) -> Solutions:
        outcomes = [(method, self._outcomes[method]) for method in methods.DETERMINISTIC]
        solved = {method: one for method, one in outcomes if isinstance(one, Trajectory)}
        refused = {method: str(one) for method, one in outcomes if isinstance(one, Unsuitable)}
        failed = {method: str(one) for method, one in outcomes if isinstance(one, RunError)}
        if not solved:
            raise RunError(next(iter(failed.values()))) if failed else methods.unsuitable(refused, NO_LIMIT)
        return Solutions(self.watch, solved, refused, failed, resolution=self.request.margin * CHECKING.tol)


def _solve(recipe: Recipe, method: str, options: dict[str, float]) -> Trajectory | Exception:
    try:
        solution: Trajectory = methods.engine(method).solve(recipe.problem(), **options)
    except (Unsuitable, RunError) as refusal:
        return refusal
    return solution

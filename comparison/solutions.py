"""The limit by every deterministic method that applies, and how far those methods differ."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from comparison import methods
from comparison.ensembles import Recipe
from comparison.running import Progress
from comparison.settings import Request, posed
from comparison.store import Store, study_name
from comparison.watching import Watch
from comparison.workers import Workers
from lifehistory.distribution import Distribution
from lifehistory.errors import RunError, Unsuitable
from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory, largest

# The best method is the yardstick of every rung. The others only check it, so they get less: (tol / margin, budget).
LEADING, CHECKING = (1 / 100, 0.3), (1 / 20, 0.1)
# Error estimates are not bounds, so a gap must pass them by this factor before it means anything.
SAFETY = 3.0
TASK_SECONDS = 2.0
NO_LIMIT = "So there is no limit to compare with. Run the individuals alone with `cohortia run --method ibm`."


@dataclass(frozen=True)
class Gap:
    """The difference between two methods, in the column where their error estimates explain it least."""

    methods: tuple[str, str]
    column: str
    difference: float
    allowed: float
    largest: float  # in any of the model's own columns

    @property
    def conflict(self) -> bool:
        return self.difference > self.allowed


@dataclass
class Solutions:
    watch: Watch
    solved: dict[str, Trajectory]
    refused: dict[str, str]
    failed: dict[str, str]
    resolution: float  # gaps below this are never held against a method

    @cached_property
    def method(self) -> str:
        """The one that individuals are compared with: the most accurate of those that the fewest others contradict."""

        def rank(method: str) -> tuple[int, float]:
            conflicts = sum(gap.conflict for gap in self.gaps if method in gap.methods)
            # The estimates of methods that contradict each other are no guide, so the usual order decides.
            return conflicts, 0.0 if conflicts else max(self.own_error(method), 1e-4)

        return min(self.solved, key=rank)

    @property
    def limit(self) -> Trajectory:
        return self.solved[self.method]

    @cached_property
    def scale(self) -> np.ndarray:
        return largest(self.limit.values)

    @property
    def head_counts(self) -> np.ndarray:
        """Individuals per volume, as [time, population]."""
        return self.limit.values[:, self.watch.of_kind("number")]

    @property
    def peak_density(self) -> float:
        return float(self.head_counts.sum(axis=1).max())

    @property
    def events(self) -> float:
        """Per volume, in the whole run."""
        return float(self.limit.values[-1, self.watch.of_kind("flow")].sum())

    @cached_property
    def distributions(self) -> dict[tuple[str, str], Distribution]:
        """Each from the best method that has it."""
        return {
            key: one for run in (*reversed(self.solved.values()), self.limit) for key, one in run.distributions.items()
        }

    def own_error(self, method: str) -> float:
        return float(self.error(method)[self.watch.own].max())

    def error(self, method: str) -> np.ndarray:
        error = self.solved[method].error
        return np.ones(len(self.watch.labels)) if error is None else np.nan_to_num(error, nan=1.0, posinf=1.0)

    @cached_property
    def gaps(self) -> list[Gap]:
        gaps = []
        for pair in itertools.combinations(self.solved, 2):
            difference, allowed = self._difference(*pair), self._allowed(*pair)
            worst, own = int(np.argmax(difference / allowed)), float(difference[self.watch.own].max())
            gaps.append(Gap(pair, self.watch.labels[worst], float(difference[worst]), float(allowed[worst]), own))
        return gaps

    @cached_property
    def uncertainty(self) -> np.ndarray:
        """The limit's error in each column: its own estimate, or its distance from a method that contradicts it."""
        uncertainty = self.error(self.method)
        for other in self.solved:
            difference = self._difference(self.method, other)
            uncertainty = np.where(
                difference > self._allowed(self.method, other), np.maximum(difference, uncertainty), uncertainty
            )
        return uncertainty

    def _difference(self, one: str, other: str) -> np.ndarray:
        a, b = self.solved[one].values, self.solved[other].values
        with np.errstate(invalid="ignore"):
            gaps = np.abs(a - b) / largest(np.r_[a, b])
        return np.max(gaps, axis=0, where=np.isfinite(gaps), initial=0.0)

    def _allowed(self, one: str, other: str) -> np.ndarray:
        return SAFETY * (self.error(one) + self.error(other)) + self.resolution


def solve_all(
    problem: Problem,
    watch: Watch,
    request: Request,
    workers: Workers,
    store: Store,
    progress: Progress,
    chores: Sequence[Callable[[], None]] = (),
) -> Solutions:
    """`chores` are handed to the workers along with the solving."""
    refused = {method: reason for method in methods.DETERMINISTIC if (reason := methods.obstacle(method, problem))}
    able = [method for method in methods.DETERMINISTIC if method not in refused]
    outcomes: dict[str, Trajectory | Exception] = {}

    def attempt(shares: dict[str, tuple[float, float]], chores: Sequence[Callable[[], None]]) -> None:
        options = {method: _options(request, *share) for method, share in shares.items()}
        names = {method: study_name(problem.model, posed(problem) | {method: options[method]}) for method in shares}
        kept = {method: one for method in shares if (one := store.load(names[method], 0)) is not None}
        outcomes.update(kept)
        tasks: list[tuple[str, Callable[[], Any]]] = [
            (method, partial(_solve, Recipe.of(problem), method, options[method]))
            for method in shares
            if method not in kept
        ]
        tasks += [("", chore) for chore in chores if tasks]
        with contextlib.closing(workers.map(tasks, TASK_SECONDS * (len(tasks) - 1))) as arrivals:
            for done, (method, outcome) in enumerate(arrivals, 1):
                if isinstance(outcome, Trajectory):
                    store.save(names[method], 0, outcome)
                if isinstance(outcome, Trajectory) or (method and method not in outcomes):
                    outcomes[method] = outcome
                progress(label, done, len(tasks))

    label = f"Solving the limit by {', '.join(able)}"
    progress(label, 0, None)
    attempt({method: LEADING if method == able[0] else CHECKING for method in able}, chores)
    working = [method for method in able if isinstance(outcomes[method], Trajectory)]
    if working and working[0] != able[0]:
        attempt({working[0]: LEADING}, ())
    solved = {method: one for method in able if isinstance(one := outcomes[method], Trajectory)}
    failed = {method: str(outcomes[method]) for method in able if isinstance(outcomes[method], RunError)}
    refused |= {method: str(outcomes[method]) for method in able if isinstance(outcomes[method], Unsuitable)}
    if not solved:
        raise RunError(next(iter(failed.values()))) if failed else methods.unsuitable(refused, NO_LIMIT)
    return Solutions(watch, solved, refused, failed, resolution=request.margin * CHECKING[0])


def _options(request: Request, tol: float, budget: float) -> dict[str, float]:
    return {"tol": request.margin * min(tol / request.effort, CHECKING[0]), "budget": budget * request.effort}


def _solve(recipe: Recipe, method: str, options: dict[str, float]) -> Trajectory | Exception:
    try:
        solution: Trajectory = methods.engine(method).solve(recipe.problem(), **options)
    except (Unsuitable, RunError) as refusal:
        return refusal
    return solution

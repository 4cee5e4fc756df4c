"""The deterministic limit of a model, against which individuals are shown."""

from __future__ import annotations

from functools import partial

import numpy as np

from comparison import methods
from comparison.watching import choose_watch
from lifehistory.errors import RunError, Unsuitable
from lifehistory.model import Model
from lifehistory.problem import Problem
from lifehistory.trajectory import Trajectory, largest

TOL = 2e-3  # about one pixel of a chart
BUDGET = 0.2
FEWEST_ROWS, MOST_ROWS = 100, 400


class Backdrop:
    """It outlasts the runs, and so keeps the size and the error of each one that has finished."""

    def __init__(self, model: Model, until: float | None = None) -> None:
        own = Problem(model, until)
        rows = own.until / own.every
        # A whole multiple or part of the model's own interval, which its author has fitted to seasons and pulses.
        every = own.every * np.ceil(rows / MOST_ROWS) / np.ceil(FEWEST_ROWS / rows) if rows else None
        self.model, self.problem = model, Problem(model, until, every)
        pose = partial(Problem, until=until, every=every)
        # A solver may drop a state that nothing reads, and its distribution with it, unless the state is watched.
        watched = choose_watch(model, pose).added_to(model) if own.populations else model
        self.method, self.limit, self.notes = _solved(pose(watched))
        if self.limit is not None:
            self.limit.columns = self.problem.columns
            self.limit.values = self.limit.values[:, : len(self.problem.columns)]
        self.finished: list[tuple[float, float]] = []

    @property
    def variables(self) -> list[tuple[str, str]]:
        """Each population with each of its variables, the states first."""
        return [
            (one.name, name)
            for one in self.problem.populations
            for name in [*(state.name for state in one.states), "age", *["stage_age"] * (len(one.stages) > 1)]
        ]

    @property
    def density(self) -> float:
        """The most individuals per volume at one time, as far as it is known."""
        distributions = self.limit.distributions if self.limit else {}
        peaks = {population: float(one.mass.sum(axis=1).max()) for (population, _), one in distributions.items()}
        return sum(peaks.values()) or sum(group.density for groups in self.problem.founders for group in groups) or 1.0

    def volume_for(self, individuals: float) -> float:
        return float(f"{individuals / self.density:.2g}")

    def error(self, run: Trajectory) -> float | None:
        """The root mean square over times and columns, each column scaled by the limit's largest value."""
        if self.limit is None:
            return None
        rows = min(len(run.times), len(self.limit.times))
        with np.errstate(invalid="ignore"):
            gaps = (run.values[:rows] - self.limit.values[:rows]) / largest(self.limit.values)
        gaps = gaps[np.isfinite(gaps)]
        return float(np.sqrt(np.mean(gaps**2))) if gaps.size else None


def _solved(problem: Problem) -> tuple[str, Trajectory | None, list[str]]:
    try:
        method, limit = methods.solve(problem, tol=TOL, budget=BUDGET)
    except Unsuitable as refusal:
        return "", None, [f"The individuals run alone. {refusal}"]
    except RunError as error:
        rows = error.partial
        return rows.statistics["method"] if rows else "", rows, [f"The limit stopped early. {error}"]
    return method, limit, [note for note in limit.warnings if not note.startswith("'watched")]

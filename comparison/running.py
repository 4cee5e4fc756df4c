"""Runs a model by any method: once, as seeded replicates, or over a grid of parameter values."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from comparison import methods
from comparison.ensembles import Ensemble, Failure, Job, Limit, gather
from comparison.settings import Settings, default_volume, positive, whole
from comparison.store import Store, study_name
from comparison.workers import Workers
from lifehistory.errors import ModelError, RunError, suggest
from lifehistory.model import Model
from lifehistory.problem import Problem
from lifehistory.result import Result
from lifehistory.trajectory import StepChoice, Trajectory

Progress = Callable[[str, int, int | None], None]


def quiet(label: str, done: int, total: int | None) -> None:
    """Progress that is shown to nobody."""


def run(
    model: Model,
    method: str | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    threads: int = 1,
    store: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **keywords: Any,
) -> Result:
    """Runs the model. `run(model, **result.settings)` gives the same numbers again, on any workers.

    Finished replicates are kept in the folder `store`, where the same call finds them. `only` picks replicates by
    number. A `RunError` or KeyboardInterrupt carries what had finished as `.result`, which is None if nothing had.
    """
    pose, settings = _sorted(keywords | {"method": method})
    kept, pool, threads = Store(store), Workers(workers, scheduler), whole("threads", threads)
    study = _Study(pose(model), settings, kept)
    try:
        _complete([study], pool, threads, progress or quiet)
    except (RunError, KeyboardInterrupt) as stop:
        vars(stop)["result"] = study.result() if study.finished else None
        raise
    return study.result()


def sweep(
    model: Model,
    over: Mapping[str, Iterable[float]],
    *,
    progress: Progress | None = None,
    store: str | os.PathLike[str] | None = None,
    threads: int = 1,
    workers: int | None = None,
    scheduler: Any = None,
    **keywords: Any,
) -> list[Result]:
    """Runs every combination of the values in `over`, whose last name varies fastest.

    The names are parameters, or "volume". Each point has a seed of its own, drawn from `seed`. A `RunError` or
    KeyboardInterrupt carries the list of what had finished as `.result`.
    """
    pose, common = _sorted(keywords)
    kept, pool, threads = Store(store), Workers(workers, scheduler), whole("threads", threads)
    points = _grid(model, over)
    if common.stochastic:
        base = pose(model)
        common.volume = common.volume or default_volume(base)
        if common.seed is None:
            common.seed = kept.seed(study_name(model, common.plain(base) | {"over": repr(points)}))
    studies = []
    for index, point in enumerate(points):
        parameters = {name: value for name, value in point.items() if name in model.parameters}
        size = positive("volume", point["volume"]) if point.keys() - parameters.keys() else common.volume
        settings = replace(common, volume=size, seed=derived_seed(common.seed or 0, index))
        problem = pose(model.with_parameters(parameters))
        studies.append(_Study(problem, settings, kept))
    try:
        _complete(studies, pool, threads, progress or quiet)
    except (RunError, KeyboardInterrupt) as stop:
        vars(stop)["result"] = [study.result() for study in studies if study.finished]
        raise
    return [study.result() for study in studies]


def _sorted(keywords: dict[str, Any]) -> tuple[Callable[[Model], Problem], Settings]:
    """The keywords that make a problem of a model, and the others."""
    posing = {name: keywords.pop(name) for name in ("until", "every", "environment_seed", "limits") if name in keywords}
    return partial(Problem, **posing), Settings(**keywords)


def derived_seed(seed: int, *key: int) -> int:
    """An independent seed for one part of a study, which JSON holds exactly."""
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0]) >> 11


def _grid(model: Model, over: Mapping[str, Iterable[float]]) -> list[dict[str, float]]:
    if not isinstance(over, Mapping) or not over:
        raise ModelError(f"'over' is {over!r}. Give names and their values, as in {{'mu': [0.1, 0.2]}}.")
    axes = []
    for name, values in over.items():
        if name != "volume" and name not in model.parameters:
            raise ModelError(f"There is no parameter '{name}'. {suggest(name, [*model.parameters, 'volume'])}")
        axes.append(list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [])
        if not axes[-1]:
            raise ModelError(f"The values of '{name}' are {values!r}. Give a list of numbers.")
    return [dict(zip(over, point, strict=True)) for point in itertools.product(*axes)]


class _Study:
    """The runs of one problem, and those of them that have finished."""

    def __init__(self, problem: Problem, settings: Settings, store: Store) -> None:
        self.problem, self.settings, self.store = problem, settings, store
        if settings.method is not None:
            methods.require(settings.method, problem)
        if settings.stochastic and settings.volume is None:
            settings.volume = default_volume(problem)
        if settings.stochastic and settings.seed is None:
            settings.seed = store.seed(self._name())
        self.name = self._name()
        self.numbers = settings.numbers if settings.stochastic else [0]
        self.finished = {n: one for n in self.numbers if (one := store.load(self.name, n)) is not None}

    def _name(self) -> str:
        return "" if self.store.folder is None else study_name(self.problem.model, self.settings.plain(self.problem))

    @property
    def missing(self) -> list[int]:
        return [number for number in self.numbers if number not in self.finished]

    def job(self, threads: int) -> Job:
        settings = self.settings
        if not settings.stochastic:
            options = {"tol": settings.tol, "dt": settings.dt}
            return Limit(
                self.problem, settings.method, options | ({"scheme": settings.scheme} if settings.scheme else {})
            )
        assert settings.method is not None and settings.volume is not None and settings.seed is not None
        if settings.dt is None:
            step = methods.engine(settings.method).choose_step(self.problem, settings.tol, settings.volume)
        else:
            step = StepChoice(settings.dt, None)
        return Ensemble(self.problem, settings.method, settings.volume, step, settings.seed, threads)

    def add(self, number: int, trajectory: Trajectory) -> None:
        self.finished[number] = trajectory
        self.store.save(self.name, number, trajectory)

    def result(self) -> Result:
        trajectories = [self.finished[number] for number in sorted(self.finished)]
        first, settings = trajectories[0], self.settings.plain(self.problem)
        trajectories[0] = replace(first, warnings=[*self.settings.warnings, *first.warnings, *self.store.warnings])
        settings["method"] = settings["method"] or first.statistics["method"]
        return Result(self.problem.model, settings, trajectories)


def _complete(studies: list[_Study], workers: Workers, threads: int, progress: Progress) -> None:
    """Does the runs that are still missing."""
    jobs: dict[Job, _Study] = {}
    stochastic, total = studies[0].settings.stochastic, sum(len(study.numbers) for study in studies)
    for index, study in enumerate(studies):
        if stochastic and study.settings.dt is None:
            progress("Choosing the time step", index, len(studies) if len(studies) > 1 else None)
        if study.missing:
            jobs[study.job(threads)] = study
    label, done = "Replicates" if stochastic else "Solving", sum(len(study.finished) for study in studies)
    progress(label, done, total if total > 1 else None)
    wanted = [(job, study.missing) for job, study in jobs.items()]
    try:
        with workers, contextlib.closing(gather(workers, wanted)) as arrivals:
            for count, (job, number, trajectory) in enumerate(arrivals, done + 1):
                jobs[job].add(number, trajectory)
                progress(label, count, total)
    except Failure as failure:
        if failure.partial is not None and len(failure.partial.times):
            jobs[failure.job].finished[failure.partial.statistics.get("replicate", 0)] = failure.partial
        raise RunError(str(failure), failure.partial) from None

"""Seeded runs of a problem, handed to workers in batches and gathered as they finish."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from comparison import methods
from comparison.settings import default_volume
from comparison.workers import Workers
from lifehistory.errors import ModelError, RunError
from lifehistory.limits import Limits
from lifehistory.model import Model
from lifehistory.problem import Problem
from lifehistory.trajectory import StepChoice, Trajectory

# A batch is long enough to pay for its journey, and short enough that an interruption loses next to nothing.
BATCH_SECONDS = 0.2
PILOT_SHARE = 1 / 64
AGENT_STEP_SECONDS = 2e-8

_built = threading.local()


@dataclass(frozen=True)
class Recipe:
    """A problem as plain data. A worker builds it once, however many runs it is then sent."""

    text: str
    files: tuple[tuple[str, bytes], ...]
    origin: str
    settings: tuple[float, float, int, Limits]

    @classmethod
    def of(cls, problem: Problem) -> Recipe:
        model, settings = problem.model, (problem.until, problem.every, problem.environment_seed, problem.limits)
        return cls(model.to_toml(), tuple(model.files.items()), model.origin, settings)

    def problem(self) -> Problem:
        if getattr(_built, "recipe", None) != self:
            model = Model.from_toml(self.text, dict(self.files))
            model.origin = self.origin
            _built.problem, _built.recipe = Problem(model, *self.settings), self
        problem: Problem = _built.problem
        return problem


@dataclass(eq=False)
class Job:
    """Numbered runs of one problem. It can be sent to another process."""

    problem: Problem
    seconds: float | None = field(default=None, init=False)  # for one run, as last measured; it affects no result

    def run(self, number: int) -> Trajectory:
        raise NotImplementedError

    def guess_seconds(self) -> float:
        return 1.0

    def __getstate__(self) -> dict[str, Any]:
        # A Dask scheduler unpickles a job and pickles it again on its way to the worker.
        return vars(self) | {"problem": self.problem if isinstance(self.problem, Recipe) else Recipe.of(self.problem)}

    def arrive(self) -> None:
        """Called on the worker. Doing this while unpickling would block the thread that talks to the scheduler."""
        if isinstance(self.problem, Recipe):
            self.problem = self.problem.problem()


@dataclass(eq=False)
class Limit(Job):
    """The deterministic limit, by the best method if none is named."""

    method: str | None
    options: dict[str, Any]

    def run(self, number: int) -> Trajectory:
        method, trajectory = methods.solve(self.problem, self.method, **self.options)
        trajectory.statistics["method"] = method
        return trajectory


@dataclass(eq=False)
class Ensemble(Job):
    """Replicates of individuals. Each depends on the seed and its own number alone."""

    method: str
    volume: float
    step: StepChoice
    seed: int
    threads: int = 1

    def run(self, number: int) -> Trajectory:
        try:
            return self._labelled(self._simulate(self.volume, number), number)
        except RunError as error:
            partial = None if error.partial is None else self._labelled(error.partial, number)
            where = f"(Replicate {number} of seed {self.seed}, at volume {self.volume:g}.)"
            raise RunError(f"{error} {where}", partial) from None

    def _simulate(self, volume: float, number: int) -> Trajectory:
        stream = np.random.SeedSequence(self.seed, spawn_key=(number,))
        simulate: Callable[..., Trajectory] = methods.engine(self.method).simulate
        return simulate(self.problem, volume, self.step.dt, stream, threads=self.threads)

    def _labelled(self, trajectory: Trajectory, number: int) -> Trajectory:
        trajectory.error = self.step.error
        trajectory.statistics |= {"replicate": number, "dt": self.step.dt}
        trajectory.warnings = list(dict.fromkeys([*trajectory.warnings, *self.step.warnings]))
        return trajectory

    def guess_seconds(self) -> float:
        """From a small pilot run, which also compiles the engine once for all the workers."""
        with contextlib.suppress(RunError):
            work = self._simulate(self.volume * PILOT_SHARE, 0).statistics["agent_steps"]
            return float(work / PILOT_SHARE * AGENT_STEP_SECONDS) if self.method == methods.AGENTS else 0.1
        return 0.0


class Trial(Ensemble):
    """Replicates that may fail without stopping the rest. One that does has no rows, and a `failure` statistic."""

    def run(self, number: int) -> Trajectory:
        try:
            return super().run(number)
        except RunError as error:
            return Trajectory(np.empty(0), (), np.empty((0, 0)), statistics={"failure": str(error)})


def warm_up(recipe: Recipe, method: str) -> None:
    """Compiles an engine by running next to nobody for next to no time. Any fault will show again in a real run."""
    with contextlib.suppress(ModelError, RunError):
        whole = recipe.problem()
        brief = Problem(whole.model, whole.until / 1000, whole.until / 1000, limits=whole.limits)
        methods.engine(method).simulate(brief, default_volume(whole) / 1000, brief.until, np.random.SeedSequence(0))


def _batch(job: Job, numbers: Sequence[int]) -> tuple[list[Trajectory], float, RunError | None]:
    """The runs that finished, the time that each took, and the failure that stopped the rest."""
    job.arrive()
    start, finished = time.thread_time(), []
    try:
        for number in numbers:
            finished.append(job.run(number))
    except RunError as error:
        return finished, 0.0, error
    return finished, (time.thread_time() - start) / len(numbers), None


class Failure(RunError):
    """A run that failed, with the job that it belongs to."""

    def __init__(self, job: Job, error: RunError) -> None:
        super().__init__(str(error), error.partial)
        self.job = job


def gather(
    workers: Workers, wanted: Sequence[tuple[Job, Sequence[int]]]
) -> Generator[tuple[Job, int, Trajectory], None, None]:
    """Does the numbered runs of each job, and yields them in the order in which they finish."""
    queues = [(job, deque(numbers)) for job, numbers in wanted if numbers]
    while queues:
        seconds = _work_left(workers, queues)
        # Work that starts here is measured as it goes, and moves to other processes if it proves worth that.
        tasks = _tasks(queues, batched=True) if workers.elsewhere(seconds) else [next(_tasks(queues, batched=False))]
        with contextlib.closing(workers.map(tasks, seconds)) as arrivals:
            for (job, numbers), (finished, each, error) in arrivals:
                yield from ((job, number, one) for number, one in zip(numbers, finished, strict=False))
                if error is not None:
                    raise Failure(job, error)
                # The first run pays for loading the engine, so it says little about the rest.
                job.seconds = min(each, BATCH_SECONDS / 4) if job.seconds is None else each
        queues = [(job, queue) for job, queue in queues if queue]


def _work_left(workers: Workers, queues: list[tuple[Job, deque[int]]]) -> float:
    """A guess at the seconds that could be shared out."""
    runs = sum(len(queue) for _, queue in queues)
    if runs == 1 and not workers.started:
        return 0.0
    job = queues[0][0]
    if job.seconds is None and workers.undecided:
        job.seconds = job.guess_seconds()
    return runs * max(job.seconds or 0.0, 1e-6)


def _tasks(queues: list[tuple[Job, deque[int]]], batched: bool) -> Iterator[tuple[tuple[Job, list[int]], Any]]:
    for job, queue in queues:
        while queue:
            size = int(BATCH_SECONDS / max(job.seconds, 1e-3)) if batched and job.seconds else 1
            numbers = [queue.popleft() for _ in range(max(1, min(size, len(queue) // 4)))]
            yield (job, numbers), partial(_batch, job, numbers)

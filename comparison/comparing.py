"""A comparison from start to finish: the limit, the pilots, the ladder and the evidence."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial

from comparison import methods
from comparison.ensembles import Ensemble, Job, Recipe, Trial, gather, warm_up
from comparison.ladder import Ladder
from comparison.pilots import Pilot
from comparison.rungs import Rung
from comparison.running import Progress
from comparison.settings import Request, posed
from comparison.solving import Solver
from comparison.store import Store, study_name
from comparison.verdict import Evidence
from comparison.watching import choose_watch
from comparison.workers import Workers
from lifehistory.errors import ModelError
from lifehistory.model import Model
from lifehistory.problem import Problem


class Experiment:
    """All of a comparison that does not depend on its seed."""

    def __init__(self, model: Model, request: Request, workers: Workers, store: Store, progress: Progress) -> None:
        watch = choose_watch(model, request.pose)
        watched = watch.added_to(model)
        limit, individuals = request.pose(watched), request.pose(watched.with_parameters(request.ibm_set))
        engines = _engines(individuals, request.method)
        # On a first run each engine has to be compiled, which can go on while the limit is being solved.
        chores: list[Callable[[], None]] = [partial(warm_up, Recipe.of(individuals), engine) for engine in engines]
        self._fill, self._request = partial(_fill, individuals, workers, store, progress), request
        self._solutions = Solver(limit, watch, request, workers, store, progress).solve(chores)
        fill = partial(self._fill, "Choosing the volumes and time steps")
        pilots = {
            engine: Pilot(engine, individuals, self._solutions, request.margin, fill, for_noise=engine == engines[-1])
            for engine in engines
        }
        self.rungs = Ladder(request, self._solutions, pilots).rungs()

    def evidence(self, seed: int) -> Evidence:
        rungs = [rung.seeded(seed) for rung in self.rungs]
        # Among a handful of individuals, chance alone may drive a rate out of range. Nobody asked for so few.
        self._fill(
            "Replicates", rungs, 0 if self._request.volumes else sum(one.volume < rungs[-1].volume for one in rungs)
        )
        lost = [f"A rung is left out, since a run failed: {rung.failure}" for rung in rungs if rung.failure]
        return Evidence(self._solutions, [rung for rung in rungs if not rung.failure], self._request.margin, lost)


def _engines(problem: Problem, method: str | None) -> list[str]:
    if not problem.populations:
        with problem.model.blamed():
            raise ModelError("The model has no individuals to compare with its limit. Solve it with `cohortia run`.")
    if not problem.until:
        raise ModelError("'until' is 0, which leaves nothing to compare. Give a time greater than 0.")
    reasons = {engine: methods.obstacle(engine, problem) for engine in ([method] if method else methods.STOCHASTIC)}
    if all(reasons.values()):
        raise methods.refusal(problem, {engine: str(why) for engine, why in reasons.items()}, methods.STOCHASTIC)
    return [engine for engine, why in reasons.items() if not why]


def _fill(
    problem: Problem,
    workers: Workers,
    store: Store,
    progress: Progress,
    label: str,
    rungs: list[Rung],
    optional: int = 0,
) -> None:
    """Takes each rung's replicates from the store, and runs those that are missing.

    The first `optional` rungs may fail.
    """
    homes: dict[Job, tuple[Rung, str]] = {}
    for rung in reversed(rungs):  # the dearest first, so that the workers finish together
        name = study_name(problem.model, posed(problem) | rung.settings)
        for number in rung.missing:
            if (run := store.load(name, number)) is not None and len(run.times):
                rung.add(number, run)
        kind = Trial if rung in rungs[:optional] else Ensemble
        homes[kind(problem, rung.method, rung.volume, rung.step, rung.seed)] = rung, name
    total = sum(rung.replicates for rung in rungs)
    wanted = [(job, rung.missing) for job, (rung, _) in homes.items()]
    done = total - sum(len(numbers) for _, numbers in wanted)
    progress(label, done, total)
    with contextlib.closing(gather(workers, wanted)) as arrivals:
        for count, (job, number, run) in enumerate(arrivals, done + 1):
            rung, name = homes[job]
            store.save(name, number, run)
            rung.add(number, run)
            progress(label, count, total)

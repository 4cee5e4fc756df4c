"""`compare`, as users call it, and its result."""

from __future__ import annotations

import math
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cohortia.library import load
from cohortia.output import FIGURES, PathLike, check_target, save_figure, writing
from cohortia.report import tables
from cohortia.running import announce
from cohortia.storage import record
from comparison.comparing import Experiment
from comparison.ensembles import Failure
from comparison.rungs import Rung
from comparison.running import Progress, quiet
from comparison.settings import Request
from comparison.store import Store, study_name
from comparison.verdict import Evidence
from comparison.workers import Workers
from lifehistory.errors import ModelError, RunError
from lifehistory.files import cache_folder
from lifehistory.model import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

PAGES = (".html", ".htm")


def compare(
    model: PathLike | Model,
    *,
    set: Mapping[str, float] | None = None,
    ibm_set: Mapping[str, float] | None = None,
    volumes: Iterable[float] | None = None,
    replicates: int | None = None,
    margin: float = 0.02,
    seed: int | None = None,
    until: float | None = None,
    every: float | None = None,
    environment_seed: int = 0,
    method: str | None = None,
    effort: float = 1.0,
    workers: int | None = None,
    scheduler: Any = None,
    store: PathLike | None = None,
    limits: Mapping[str, float] | None = None,
    report: PathLike | None = None,
    plot: PathLike | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Runs individuals at a ladder of volumes, solves their limit, and says whether the two agree.

    The keywords are the flags of `cohortia compare`. `compare(model, **result.settings)` gives the same numbers again.
    """
    check_target(report, PAGES)
    check_target(plot, FIGURES)
    request = Request(
        volumes, replicates, margin, seed, until, every, environment_seed, ibm_set, method, effort, limits
    )
    pool = Workers(workers, scheduler)
    result = compare_quietly(load(model, set), request, pool, store, report is not None, progress or quiet)
    deliver(result, report, plot)
    announce(result.warnings)
    return result


def compare_quietly(
    model: Model, request: Request, workers: Workers, store: PathLike | None, resume: bool, progress: Progress
) -> Comparison:
    """With `resume` and no store, finished runs are kept in the cache folder until the comparison is whole."""
    name = study_name(model, request.plain(model))
    with workers, _scratch(name) if resume and store is None else nullcontext(store) as folder:
        kept = Store(folder)
        experiment = Experiment(model, request, workers, kept, progress)
        seed = kept.seed(name) if request.seed is None else request.seed
        evidence = experiment.evidence(seed)
    return Comparison(model, request.plain(model) | {"seed": seed}, evidence, [*evidence.warnings, *kept.warnings])


@contextmanager
def _scratch(name: str) -> Iterator[Path]:
    """A store that outlives an interruption or a lost worker, but not a failure that resuming would only repeat."""
    folder = cache_folder() / "comparisons" / name
    try:
        yield folder
    except (Failure, ModelError):
        shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)


def deliver(result: Comparison, report: PathLike | None, plot: PathLike | None) -> None:
    try:
        if report is not None:
            result.report(report)
        if plot is not None:
            save_figure(result.plot(), plot)
    except RunError as error:
        error.result = result
        raise


class Comparison:
    """A verdict and its evidence. Errors and biases are relative to each column's largest value in the limit."""

    def __init__(self, model: Model, settings: dict[str, Any], evidence: Evidence, warnings: list[str]) -> None:
        self.model, self.settings, self.warnings, self._evidence = model, settings, warnings, evidence
        self.verdict, self.reasons, self.remarks = evidence.verdict, evidence.reasons, evidence.remarks
        self.slope = evidence.fit.slope if evidence.fit else None
        self.slope_interval = evidence.fit.interval if evidence.fit else None
        self.volume_needed = evidence.volume_needed
        # Where both engines ran one volume, the agents stand for it.
        rungs = list({rung.volume: rung for rung in evidence.rungs}.values())
        self.volumes = [rung.volume for rung in rungs]
        self.errors = [rung.error for rung in rungs]
        self.horizons = [rung.horizon for rung in rungs]
        self.extinction = [rung.extinction for rung in rungs]
        watch = evidence.solutions.watch
        self.bias = dict(zip(watch.labels[watch.own], evidence.closeness.bound[watch.own].tolist(), strict=True))

    @cached_property
    def versions(self) -> dict[str, str]:
        """The software that made this result."""
        return record.versions()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. A number that is not finite is None."""
        names = ["verdict", "reasons", "remarks", "slope", "slope_interval", "volumes", "errors", "horizons"]
        names += ["extinction", "volume_needed", "bias", "warnings", "settings", "versions"]
        facts = {"model": self.model.name} | {name: getattr(self, name) for name in names}
        plain: dict[str, Any] = _finite(facts | tables.records(self._evidence))
        return plain

    def to_pandas(self) -> pd.DataFrame:
        """A row for each rung of the ladder."""
        import pandas as pd

        return pd.json_normalize(tables.records(self._evidence)["rungs"])

    def to_xarray(self) -> xr.Dataset:
        """`limit` by each method, and `individuals` for each rung and replicate, over `t` and `column`."""
        import xarray as xr

        solutions, rungs = self._evidence.solutions, self._evidence.rungs
        most = max(rung.replicates for rung in rungs)
        data = {
            "limit": (("method", "t", "column"), np.array([one.values for one in solutions.solved.values()])),
            "individuals": (("rung", "replicate", "t", "column"), np.array([_padded(rung, most) for rung in rungs])),
        }
        coordinates = {
            "t": solutions.limit.times,
            "column": list(solutions.watch.labels),
            "method": list(solutions.solved),
            "volume": ("rung", [rung.volume for rung in rungs]),
            "engine": ("rung", [rung.method for rung in rungs]),
        }
        return xr.Dataset(data, coordinates, {"title": self.model.name, "verdict": self.verdict})

    def plot(self, kind: str = "overview") -> Figure:
        """The "overview", or "error", "trajectories", "bias", "flows" or "distributions"."""
        from cohortia.plots.convergence import draw

        return draw(kind, self._evidence, self.model)

    def report(self, path: PathLike) -> None:
        """Writes one HTML file that needs no other."""
        from cohortia.report.page import render

        with writing(path, PAGES) as scratch:
            Path(scratch).write_text(render(self, self._evidence), encoding="utf-8")

    def __str__(self) -> str:
        return tables.summary(self.model, self._evidence, self.settings["seed"])

    def __repr__(self) -> str:
        return f"<Comparison of {self.model.name!r}: {self.verdict}>"


def _padded(rung: Rung, replicates: int) -> np.ndarray:
    return np.pad(rung.values, ((0, replicates - rung.replicates), (0, 0), (0, 0)), constant_values=np.nan)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

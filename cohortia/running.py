"""`run` and `sweep`, as users call them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from cohortia.library import load
from cohortia.output import FIGURES, PathLike, check_target, save_figure
from cohortia.results import FORMATS, Result
from comparison import running
from comparison.store import forget
from lifehistory import result as plain
from lifehistory.errors import RunError
from lifehistory.files import cache_folder
from lifehistory.model import Model


def run(
    model: PathLike | Model,
    method: str | None = None,
    *,
    set: Mapping[str, float] | None = None,
    until: float | None = None,
    every: float | None = None,
    tol: float = 1e-3,
    dt: float | None = None,
    volume: float | None = None,
    replicates: int = 1,
    seed: int | None = None,
    environment_seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    threads: int = 1,
    only: int | None = None,
    store: PathLike | None = None,
    scheme: str | None = None,
    limits: Mapping[str, float] | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    progress: Callable[[str, int, int | None], None] | None = None,
) -> Result:
    """Runs a model by one method. The keywords are the flags of `cohortia run`.

    A `RunError` has what was finished as its `result`. A column that misses `tol` gives a `UserWarning`.
    """
    settings = dict(locals())
    del settings["out"], settings["plot"]
    check_targets(out, plot)
    scratch = None if out is None else scratch_store(store, replicates, out)
    settings["store"] = scratch or store
    try:
        result = run_quietly(**settings)
    except (RunError, KeyboardInterrupt) as stopped:
        if out is not None and (partial := getattr(stopped, "result", None)) is not None:
            stopped.add_note(keep_partial(partial, out))
        raise
    deliver(result, out, plot, scratch)
    announce(result.warnings)
    return result


def sweep(
    model: PathLike | Model,
    over: Mapping[str, Iterable[float]],
    *,
    set: Mapping[str, float] | None = None,
    **settings: Any,
) -> list[Result]:
    """Runs every combination of the values in `over`, the last name varying fastest, with the settings of `run`.

    The names are parameters, or "volume". A `RunError` has the list of what was finished as its `result`.
    """
    try:
        results = [_public(result) for result in running.sweep(load(model, set), over, **settings)]
    except (RunError, KeyboardInterrupt) as stopped:
        vars(stopped)["result"] = [_public(result) for result in getattr(stopped, "result", None) or ()]
        raise
    announce(dict.fromkeys(warning for result in results for warning in result.warnings))
    return results


def run_quietly(model: PathLike | Model, set: Mapping[str, float] | None = None, **settings: Any) -> Result:
    try:
        return _public(running.run(load(model, set), **settings))
    except (RunError, KeyboardInterrupt) as stopped:
        partial = getattr(stopped, "result", None)
        rows = partial is not None and any(len(one.times) for one in partial.trajectories)
        vars(stopped)["result"] = _public(partial) if partial is not None and rows else None
        raise


def _public(result: plain.Result) -> Result:
    return Result(result.model, result.settings, result.trajectories)


def announce(messages: Iterable[str]) -> None:
    """Warns in the name of whoever called the public function that calls this."""
    for message in messages:
        warnings.warn(message, stacklevel=3)


def check_targets(out: PathLike | None, plot: PathLike | None) -> None:
    check_target(out, FORMATS)
    check_target(plot, FIGURES)


def scratch_store(store: PathLike | None, replicates: int, out: PathLike | None) -> Path | None:
    """Where an ensemble with no store of its own keeps its replicates until it is whole, so that it can resume."""
    if store is not None or replicates == 1:
        return None
    return cache_folder() / "studies" if out is None else Path(f"{os.fspath(out)}.replicates")


def deliver(
    result: Result, out: PathLike | None, plot: PathLike | None, scratch: Path | None, durations: bool = False
) -> None:
    try:
        if out is not None:
            result.save(out, durations)
        if plot is not None:
            save_figure(result.plot(), plot)
    except RunError as error:
        error.result = result
        raise
    if scratch is not None:
        forget(scratch, result.model, result.settings)


def keep_partial(partial: Result, out: PathLike, durations: bool = False) -> str:
    """Writes what a stopped run had finished, and says where. It never replaces an older, whole result."""
    path = Path(out)
    target = path.with_name(f"{path.stem}.partial{path.suffix}") if path.exists() else path
    try:
        partial.save(target, durations)
    except RunError as error:
        return f"The results so far could not be kept. {error}"
    return f"The results so far are in {target}."

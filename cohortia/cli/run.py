"""`cohortia run`"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cohortia.cli import options
from cohortia.cli.console import progress_bars, say, warn
from cohortia.cli.options import assignments
from lifehistory.errors import RunError

if TYPE_CHECKING:
    from cohortia.results import Result


def run(
    model: options.ModelName,
    set: options.Set = None,
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="ebt, pde, delay, ibm or ibm-counts.  [default: the best deterministic one]"),
    ] = None,
    until: options.Until = None,
    every: options.Every = None,
    tol: options.Tol = 1e-3,
    dt: Annotated[float | None, Option(metavar="TIME", help="Fix the step, and skip the error estimate.")] = None,
    volume: Annotated[
        float | None, Option(metavar="V", help="Units of volume that individuals fill.  [default: from the model]")
    ] = None,
    replicates: Annotated[int, Option(metavar="N", help="Independent runs of the individuals.")] = 1,
    seed: options.Seed = None,
    environment_seed: options.EnvironmentSeed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    threads: Annotated[int, Option(metavar="N", help="Threads for each run of ibm.")] = 1,
    only: Annotated[int | None, Option(metavar="N", help="Run this one replicate of the seed alone.")] = None,
    store: Annotated[
        str | None, Option(metavar="FOLDER", help="Keep finished replicates here, and resume from them.")
    ] = None,
    scheme: Annotated[str | None, Option(metavar="NAME", help="For ebt: interval, or the textbook boundary.")] = None,
    durations: Annotated[bool, Option("--durations", help="For delay: add each stage's duration to the CSV.")] = False,
    from_equilibrium: options.FromEquilibrium = None,
    limit: options.Limit = None,
    out: Annotated[str | None, Option(metavar="FILE", help="Write .csv or .nc.  [default: CSV on stdout]")] = None,
    plot: options.Plot = None,
) -> None:
    """Run a model by one method."""
    from cohortia.running import check_targets, deliver, run_quietly, scratch_store

    check_targets(out, plot)
    scratch = scratch_store(store, replicates, out)
    try:
        with progress_bars() as progress:
            result = run_quietly(
                options.prepared(model, set, from_equilibrium),
                method="delay" if durations and method is None else method,
                until=until,
                every=every,
                tol=tol,
                dt=dt,
                volume=volume,
                replicates=replicates,
                seed=seed,
                environment_seed=environment_seed,
                workers=workers,
                scheduler=scheduler,
                threads=threads,
                only=only,
                store=scratch or store,
                scheme=scheme,
                limits=assignments(limit, "--limit"),
                progress=progress,
            )
    except (RunError, KeyboardInterrupt) as stopped:
        _keep(getattr(stopped, "result", None), out, durations)
        raise
    warn(result.warnings)
    if out is None:
        _print(result, durations)
    deliver(result, out, plot, scratch, durations)
    say(_summary(result))


def _print(result: Result, durations: bool) -> None:
    from cohortia.storage.csv_file import table_lines

    sys.stdout.writelines(table_lines(result, durations))
    sys.stdout.flush()


def _keep(partial: Result | None, out: str | None, durations: bool) -> None:
    from cohortia.running import keep_partial

    if partial is not None and out is None:
        _print(partial, durations)
    elif partial is not None and out is not None:
        say(keep_partial(partial, out, durations))


def _summary(result: Result) -> str:
    parts = [f"{result.model.name} by {result.method}"]
    if result.stochastic:
        parts.append(f"volume {result.settings['volume']:g}, seed {result.settings['seed']}")
    if result.error:
        worst = max(result.error, key=result.error.__getitem__)
        parts.append(f"estimated {'step bias' if result.stochastic else 'error'} {result.error[worst]:.1g} ({worst})")
    return "; ".join(parts)

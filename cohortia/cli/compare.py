"""`cohortia compare`"""

from __future__ import annotations

import json as json_text
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from cohortia.cli import options
from cohortia.cli.console import DISAGREE, INCONCLUSIVE, printable, progress_bars, say, warn
from cohortia.cli.options import assignments, number
from lifehistory.errors import ModelError

STATUS = {"agree": 0, "disagree": DISAGREE, "inconclusive": INCONCLUSIVE}


def compare(
    model: options.ModelName,
    set: options.Set = None,
    ibm_set: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Change a parameter for the individuals alone.")
    ] = None,
    volumes: Annotated[
        str | None, Option(metavar="V,V,...", help="The ladder, such as 100,1000,10000.  [default: from the model]")
    ] = None,
    replicates: Annotated[
        int | None, Option(metavar="N", help="Runs at each volume.  [default: 8 to 32, by their cost]")
    ] = None,
    margin: Annotated[float, Option(metavar="SHARE", help="The largest bias that still counts as agreement.")] = 0.02,
    seed: options.Seed = None,
    until: options.Until = None,
    every: options.Every = None,
    environment_seed: options.EnvironmentSeed = 0,
    method: Annotated[
        str | None, Option(metavar="NAME", help="Use ibm or ibm-counts alone.  [default: both, where they apply]")
    ] = None,
    effort: Annotated[float, Option(metavar="FACTOR", help="Scale the work allowed to both sides.")] = 1.0,
    from_equilibrium: options.FromEquilibrium = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    store: Annotated[str | None, Option(metavar="FOLDER", help="Keep finished runs here, and use them again.")] = None,
    limit: options.Limit = None,
    report: Annotated[
        str | None, Option(metavar="FILE", help="Write the report here.  [default: MODEL-report.html, unless --json]")
    ] = None,
    no_report: Annotated[bool, Option("--no-report", help="Write no report.")] = False,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Say whether individuals agree with their deterministic limit.

    The exit status is 0 for agree, 1 for disagree and 3 for inconclusive.
    """
    from cohortia.comparing import PAGES, compare_quietly, deliver
    from cohortia.output import FIGURES, check_target
    from comparison.settings import Request
    from comparison.workers import Workers

    if report is not None and no_report:
        raise ModelError("Give --report or --no-report, not both.")
    check_target(report, PAGES)
    check_target(plot, FIGURES)
    request = Request(
        volumes=None if volumes is None else [number(text, f"--volumes {volumes}") for text in volumes.split(",")],
        replicates=replicates,
        margin=margin,
        seed=seed,
        until=until,
        every=every,
        environment_seed=environment_seed,
        ibm_set=assignments(ibm_set, "--ibm-set"),
        method=method,
        effort=effort,
        limits=assignments(limit, "--limit"),
    )
    pool = Workers(workers, scheduler)
    with progress_bars() as progress:
        result = compare_quietly(options.prepared(model, set, from_equilibrium), request, pool, store, True, progress)
    warn(result.warnings)
    print(json_text.dumps(result.to_dict(), indent=2) if json else printable(str(result)), flush=True)
    if report is None and not (json or no_report):
        report = _default_report(model)
    deliver(result, report, plot)
    if report is not None:
        say(f"The report is in {report}")
    raise Exit(STATUS[result.verdict])


def _default_report(model: str) -> str | None:
    """A report that nobody asked for must not cost the verdict its exit status."""
    from cohortia.comparing import PAGES
    from cohortia.output import check_target

    path = f"{Path(model).stem}-report.html"
    try:
        check_target(path, PAGES)
    except ModelError as error:
        warn([f"No report is written. {error}"])
        return None
    return path

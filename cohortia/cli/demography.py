"""`cohortia demography`"""

from __future__ import annotations

from typing import Annotated

from typer import Option

from cohortia.cli import options


def demography(
    model: options.ModelName,
    set: options.Set = None,
    population: Annotated[str | None, Option(metavar="NAME", help="The rare one.  [default: the first]")] = None,
    maximize: Annotated[
        str | None,
        Option(metavar="NAME=A:B", help="First find the value of a parameter that gives the fastest growth."),
    ] = None,
    out: Annotated[str | None, Option(metavar="FILE", help="Write the life table as .csv.")] = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """The life history and growth of a rare population in the initial environment."""
    from cohortia.analysis.demographics import demography_of
    from cohortia.cli.findings import check_targets, deliver

    check_targets(out, plot)
    result = demography_of(options.prepared(model, set), population, maximize)
    deliver(result, json, out, plot)

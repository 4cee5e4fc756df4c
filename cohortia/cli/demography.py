"""`cohortia demography`"""

from __future__ import annotations

from typing import Annotated

from typer import Option

from cohortia.cli import options
from cohortia.cli.console import printable, warn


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
    from json import dumps

    from cohortia.analysis.demographics import demography_of
    from cohortia.output import FIGURES, check_target, save_figure, writing

    check_target(plot, FIGURES)
    check_target(out, (".csv",))
    result = demography_of(options.prepared(model, set), population, maximize)
    warn(result.warnings)
    print(dumps(result.to_dict(), indent=2) if json else printable(str(result)), flush=True)
    if out is not None:
        with writing(out, (".csv",)) as scratch:
            result.to_pandas().to_csv(scratch, index=False)
    if plot is not None:
        save_figure(result.plot(), plot)

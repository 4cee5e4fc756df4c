"""`cohortia lab`"""

from __future__ import annotations

from typing import Annotated

from typer import Option

from cohortia.cli import options
from cohortia.cli.console import say


def lab(
    model: options.ModelName = "daphnia",
    set: options.Set = None,
    port: Annotated[int | None, Option(metavar="N", help="0 takes any free one.  [default: 8765, if free]")] = None,
    browser: Annotated[bool, Option(help="Open the page in your browser.")] = True,
) -> None:
    """Watch individuals settle onto the limit, on an interactive page."""
    from cohortia.lab.server import serve

    serve(model, options.assignments(set), port, browser, say)

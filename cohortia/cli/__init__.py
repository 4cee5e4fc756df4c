"""The command line. Each command imports its engines only when it runs, so that `--help` is quick."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from cohortia.cli.console import BAD_INPUT, FAILED, INTERRUPTED, say
from lifehistory.errors import ModelError, RunError

COMMANDS = ("models", "check", "run", "compare", "demography", "equilibrium", "lab")


def _show_version(asked: bool) -> None:
    if asked:
        print(importlib.import_module("cohortia").__version__)
        raise typer.Exit


def _cohortia(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Run one life history as individuals and as its deterministic limit, and see whether they agree.

    MODEL is a TOML file or the name of a bundled model. Try: cohortia compare daphnia
    """


def application() -> typer.Typer:
    # Plain help: Rich's takes longer to import than all the rest.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_cohortia)
    for name in COMMANDS:
        app.command()(getattr(importlib.import_module(f"cohortia.cli.{name}"), name))
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name such as γ must not stop a console that lacks it
            stream.reconfigure(errors="backslashreplace")
    try:
        try:
            application()(arguments, prog_name="cohortia")
        finally:
            sys.stdout.flush()
    except ModelError as error:
        _stop(BAD_INPUT, str(error))
    except RunError as error:
        _stop(FAILED, str(error))
    except KeyboardInterrupt:
        _stop(INTERRUPTED, "Interrupted.")
    except MemoryError:
        _stop(FAILED, "Memory ran out. Use a smaller --volume, fewer --workers, or --method ibm-counts.")
    except OSError as error:
        # What is left in the buffer would fail again at exit.
        if error.filename is None and sys.stdout is sys.__stdout__:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        _stop(FAILED, f"Cannot read or write ({error}). Check the path and the free space.")
    except Exception as error:
        # Python's own status for this is 1, which here means `disagree`.
        if os.environ.get("COHORTIA_DEBUG"):
            raise
        _stop(FAILED, f"A fault in Cohortia: {error!r}. Please report it; COHORTIA_DEBUG=1 shows where it arose.")


def _stop(status: int, message: str) -> NoReturn:
    say(f"error: {message}")
    sys.exit(status)

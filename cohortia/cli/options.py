"""The arguments that commands share. Write `until: Until = None` in a command's signature."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cohortia.library import load
from lifehistory.errors import ModelError

if TYPE_CHECKING:
    from lifehistory.model import Model

ModelName = Annotated[str, Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change a parameter. Repeatable.")]
Until = Annotated[float | None, Option(metavar="TIME", help="When to stop.  [default: the model's]")]
Every = Annotated[float | None, Option(metavar="TIME", help="Time between rows.  [default: the model's]")]
Tol = Annotated[float, Option(metavar="ERROR", help="Error aimed at in each column, relative to its largest value.")]
Seed = Annotated[int | None, Option(metavar="N", help="Seed of the individuals.  [default: a new one, reported]")]
EnvironmentSeed = Annotated[int, Option(metavar="N", help="Seed of a random environment's path.")]
Workers = Annotated[int | None, Option(metavar="N", help="Local processes.  [default: all cores]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Limit = Annotated[
    list[str] | None,
    Option("--limit", metavar="NAME=VALUE", help="Change the limit on agents, cohorts, rows or steps."),
]
Plot = Annotated[str | None, Option(metavar="FILE", help="Draw a figure: .png, .pdf or .svg.")]
FromEquilibrium = Annotated[
    int | None, Option(metavar="N", help="Start at the Nth steady state that `cohortia equilibrium` lists.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def prepared(model: str, set: Iterable[str] | None, from_equilibrium: int | None = None) -> Model:
    """The model that MODEL, --set and --from-equilibrium describe."""
    loaded = load(model, assignments(set))
    if from_equilibrium is None:
        return loaded
    from cohortia.analysis import equilibrium

    found = equilibrium(loaded).equilibria
    if not 1 <= from_equilibrium <= len(found):
        raise ModelError(f"--from-equilibrium {from_equilibrium}: There are {len(found)}. Count from 1.")
    return found[from_equilibrium - 1].as_model()


def assignments(items: Iterable[str] | None, flag: str = "--set") -> dict[str, float]:
    """The numbers that repeated `name=value` flags give."""
    values = {}
    for item in items or ():
        name, equals, text = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise ModelError(f"{flag} {item}: Write it as {flag} name=value.")
        values[name] = number(text, f"{flag} {item}")
    return values


def number(text: str, flag: str) -> float:
    """A number as typed or pasted, such as 1e-3, 1/3 or −2×10⁻³."""
    from lifehistory.language.resolve import number as read

    try:
        return read(text)
    except ModelError as error:
        raise ModelError(f"{flag}: {error}") from None

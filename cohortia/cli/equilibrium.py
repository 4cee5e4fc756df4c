"""`cohortia equilibrium`"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cohortia.cli import options
from cohortia.cli.console import say, warn
from lifehistory.errors import ModelError

if TYPE_CHECKING:
    from cohortia.analysis import Equilibria


def equilibrium(
    model: options.ModelName,
    set: options.Set = None,
    scan: Annotated[str | None, Option(metavar="NAME=A:B", help="Follow the states along a parameter.")] = None,
    maximize: Annotated[str | None, Option(metavar="OUTPUT", help="Find its largest value along the scan.")] = None,
    save_model: Annotated[
        str | None, Option(metavar="FILE", help="Write a .toml model that starts at a state.")
    ] = None,
    state: Annotated[int, Option(metavar="N", help="The state that --save-model writes.")] = 1,
    out: Annotated[str | None, Option(metavar="FILE", help="Write the states, or the branches, as .csv.")] = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Steady states and their stability; periodic solutions if the model is seasonal."""
    from cohortia.analysis.steady_states import equilibria_of
    from cohortia.cli.findings import check_targets, deliver
    from cohortia.output import check_target

    check_targets(out, plot)
    check_target(save_model, (".toml",))
    if save_model is not None and Path(save_model).resolve() == Path(model).resolve():
        raise ModelError(f"--save-model {save_model}: This would replace the model itself. Choose another name.")
    result = equilibria_of(options.prepared(model, set), scan, maximize)
    deliver(result, json, out, plot)
    if save_model is not None:
        _save(result, state, save_model)


def _save(result: Equilibria, number: int, path: str) -> None:
    from cohortia.output import writing

    if not 1 <= number <= len(result.equilibria):
        raise ModelError(f"--state {number}: There are {len(result.equilibria)} to save. Count from 1.")
    with warnings.catch_warnings(record=True) as caught:
        started = result.equilibria[number - 1].as_model()
    warn(str(one.message) for one in caught)
    with writing(path, (".toml",)) as scratch:
        scratch.write_text(started.to_toml(), encoding="utf-8")
    if missing := [name for name in started.files if not (Path(path).parent / name).exists()]:
        warn([f"The saved model reads {', '.join(missing)} from its own folder. Copy the data there."])
    say(f"A model that starts at state {number} is in {path}")

"""How `demography` and `equilibrium` hand over what they found."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

from cohortia.cli.console import printable, warn
from cohortia.output import FIGURES, check_target, save_figure, writing

if TYPE_CHECKING:
    from cohortia.analysis import Demography, Equilibria

TABLES = (".csv",)


def check_targets(out: str | None, plot: str | None) -> None:
    check_target(plot, FIGURES)
    check_target(out, TABLES)


def deliver(result: Demography | Equilibria, as_json: bool, out: str | None, plot: str | None) -> None:
    warn(result.warnings)
    print(json.dumps(result.to_dict(), indent=2) if as_json else printable(str(result)), flush=True)
    if out is not None:
        with writing(out, TABLES) as scratch:
            result.to_pandas().to_csv(scratch, index=False)
    if plot is not None:
        save_figure(result.plot(), plot)

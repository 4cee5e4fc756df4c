"""`demography` and `equilibrium`, as users call them."""

from __future__ import annotations

from collections.abc import Mapping

from cohortia.analysis.demographics import Demography, demography_of
from cohortia.analysis.requests import Span
from cohortia.analysis.steady_states import Equilibria, Equilibrium, equilibria_of
from cohortia.library import load
from cohortia.output import FIGURES, PathLike, check_target, save_figure
from cohortia.running import announce
from lifehistory.model import Model

__all__ = ["Demography", "Equilibria", "Equilibrium", "demography", "equilibrium"]


def demography(
    model: PathLike | Model,
    *,
    set: Mapping[str, float] | None = None,
    population: str | None = None,
    maximize: Span | None = None,
    plot: PathLike | None = None,
) -> Demography:
    """The life history and growth of a rare population in the initial environment.

    `maximize`, as "name=low:high" or (name, low, high), first finds the value of a parameter that gives the fastest
    growth. The figures are then those at that value.
    """
    check_target(plot, FIGURES)
    result = demography_of(load(model, set), population, maximize)
    if plot is not None:
        save_figure(result.plot(), plot)
    announce(result.warnings)
    return result


def equilibrium(
    model: PathLike | Model,
    *,
    set: Mapping[str, float] | None = None,
    scan: Span | None = None,
    maximize: str | None = None,
    plot: PathLike | None = None,
) -> Equilibria:
    """The steady states of a model and their stability; for a seasonal or pulsed model, its periodic solutions.

    `scan`, as "name=low:high" or (name, low, high), follows them along a parameter. `maximize` names an output.
    """
    check_target(plot, FIGURES)
    result = equilibria_of(load(model, set), scan, maximize)
    if plot is not None:
        save_figure(result.plot(), plot)
    announce(result.warnings)
    return result

"""Structured population models, written once and run as individuals and as their deterministic limit."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from cohortia.shadowing import refuse_shadows

if TYPE_CHECKING:
    from cohortia.agents import Individual, PopulationModel
    from cohortia.analysis import demography, equilibrium
    from cohortia.comparing import compare
    from cohortia.library import bundled, load
    from cohortia.results import Result, load_result
    from cohortia.running import run, sweep
    from lifehistory.errors import ModelError, RunError
    from lifehistory.model import Model

__all__ = [
    "Individual",
    "Model",
    "ModelError",
    "PopulationModel",
    "Result",
    "RunError",
    "bundled",
    "compare",
    "demography",
    "equilibrium",
    "load",
    "load_result",
    "run",
    "sweep",
]

# Imported on first use, so that the command starts quickly.
_HOMES = {
    "cohortia.analysis": ("demography", "equilibrium"),
    "cohortia.comparing": ("compare",),
    "cohortia.library": ("bundled", "load"),
    "cohortia.results": ("Result", "load_result"),
    "cohortia.running": ("run", "sweep"),
    "cohortia.agents": ("Individual", "PopulationModel"),
    "lifehistory.errors": ("ModelError", "RunError"),
    "lifehistory.model": ("Model",),
}

refuse_shadows()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("cohortia")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'cohortia' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

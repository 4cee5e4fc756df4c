"""The Mesa model, with the bundled models within its reach."""

from __future__ import annotations

from cohortia import library
from ibm import mesa_model
from ibm.mesa_agent import Individual

__all__ = ["Individual", "PopulationModel"]


class PopulationModel(mesa_model.PopulationModel):
    __doc__ = mesa_model.PopulationModel.__doc__

    load = staticmethod(library.load)

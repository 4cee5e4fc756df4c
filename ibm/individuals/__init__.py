"""Every individual on its own, in column arrays, with its events placed inside the step."""

from ibm.individuals.simulation import obstacle, simulate
from ibm.individuals.step_choice import choose_step

__all__ = ["choose_step", "obstacle", "simulate"]

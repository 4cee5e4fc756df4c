"""Counted cohorts: those born in one step held as one whole number, at a cost that does not depend on its size."""

from ibm.counts.simulation import simulate
from ibm.counts.step_choice import choose_step
from ibm.counts.suitability import obstacle

__all__ = ["choose_step", "obstacle", "simulate"]

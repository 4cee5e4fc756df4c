"""Individuals: the Mesa model and agents, the engine under them, and counted cohorts."""

"""Ensembles, convergence statistics and the verdict."""

"""The cases that the paper's figures share."""

import numpy as np

import cohortia

SHAPES: list[dict[str, float]] = [{"beta": 0, "gamma": 1}, {"beta": 0.2, "gamma": 5}, {"beta": 4, "gamma": 0.5}]
LOGISTIC = SHAPES[0]
CONSTANT: dict[str, float] = {"alpha_r": 0, "alpha_K": 0, "quota": 0}


def shape_name(shape: dict[str, float]) -> str:
    return f"β = {shape['beta']:g}, γ = {shape['gamma']:g}"


def yearly_mean(result: cohortia.Result) -> np.ndarray:
    """The mean stock in the last year."""
    return result["biomass"][..., result.t > result.t[-1] - 1 + 1e-9].mean(axis=-1)

"""Figure 1, the sustainable yields, and the implicit solution of Theorem II.1."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import COLOURS, dots, label, overlay
from experiments.fishery._settings import CONSTANT, SHAPES, shape_name
from experiments.study import Study, maximum

BEST = [(1.5, 75), (2.487857, 169.414409), (0.398347, 12.778916)]  # effort and yield, for each shape


def stock(model: cohortia.Model, effort: np.ndarray | float) -> np.ndarray:
    """The equilibrium of equation (8)."""
    p = model.parameters
    return p["K0"] * np.power((p["r0"] - effort) / (p["r0"] + p["beta"] * effort), 1 / p["gamma"])


def run(study: Study) -> None:
    surplus, yields, approach = study.panels("Surplus production (Figure 1)", "Sustainable yield", "Theorem II.1")
    for shape, best, colour in zip(SHAPES, BEST, COLOURS, strict=False):
        model, name = cohortia.load("food_limited_fishery", CONSTANT | shape), shape_name(shape)
        beta, gamma, r, K, E = (model.parameters[key] for key in ("beta", "gamma", "r0", "K0", "E"))
        x = np.linspace(0, 1, 200)
        surplus.plot(x, x * (1 - x**gamma) / (1 + beta * x**gamma), color=colour, label=name)

        peak = maximum(cohortia.equilibrium(model, scan=("E", 0.01, 2.95), maximize="effort_yield"))
        study.equal(f"{name}: effort at the maximum yield", peak.at, best[0], 1e-4)
        study.equal(f"{name}: maximum yield", peak.value, best[1], 1e-6)
        efforts = peak.at * np.array([0.3, 0.65, 1])
        catches = [
            study.individuals(model, 2000 / best[1], set={"E": e}, until=30, every=10, dt=0.05)["catch"]
            for e in efforts
        ]
        found = np.transpose([(catch[:, 3] - catch[:, 2]) / 10 for catch in catches])
        yields.plot(r * x, r * x * stock(model, r * x), color=colour)
        yields.plot(peak.at, peak.value, "s", color=colour, fillstyle="none", markersize=7)
        dots(yields, efforts, found, colour)
        study.follows(f"{name}: individuals give that yield", found, efforts * stock(model, efforts), bias=0.02)

        # The theorem gives t as a function of x: |A - B x^gamma| = C x^(alpha gamma) exp(-r alpha gamma A t).
        limit, fish = cohortia.run(model, until=6, tol=1e-7), study.individuals(model, 10, until=6, dt=0.02)
        A, B, x = 1 - E / r, 1 + beta * E / r, limit["biomass"] / K
        alpha = B / (1 + beta)
        left = (A - B * x**gamma) / x ** (alpha * gamma)
        study.equal(f"{name}: the implicit solution", left, left[0] * np.exp(-r * alpha * gamma * A * limit.t), 1e-5)
        overlay(approach, limit, fish, "biomass", colour)
        approach.axhline(float(stock(model, E)), color=colour, linestyle=":", linewidth=0.8)
    label(surplus, "stock, $x = N/K$", "$G_1(x)$", 0.2)
    label(yields, "effort $E$ (1/year)", "yield (tonnes a year)")
    label(approach, "time (years)", "stock (tonnes)")


if __name__ == "__main__":
    main(run)

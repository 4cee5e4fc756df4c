"""The ergodic theorem: any start ends in the same age distribution, growing at Lotka's rate."""

import numpy as np
from scipy import integrate, optimize

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, GREEN, band, formula, histogram, label
from experiments.study import Study, edited, final_density, middles

STARTS = {"all young": (0, 1), "all ages": (0, 10), "all old": (8, 9)}


def run(study: Study) -> None:
    model = cohortia.load("renewal")
    p, until = model.parameters, 40

    def stable(age: np.ndarray, rate: float) -> np.ndarray:
        return np.exp(-(rate + p["mu0"]) * age - p["mu1"] * age**2 / 2)

    r = optimize.brentq(lambda rate: p["b"] * integrate.quad(stable, p["a1"], p["a2"], (rate,))[0] - 1, 0, 1)
    study.equal("The growth rate solves Lotka's equation", cohortia.demography(model).growth_rate, r, 1e-6)
    edges = np.arange(0, 16.1, 0.5)
    shape = np.array([integrate.quad(stable, low, low + 0.5, (r,))[0] for low in edges[:-1]]) / 0.5
    shape /= integrate.quad(stable, 0, 100, (r,))[0]

    births, memory, ages = study.panels("Waves of births die away", "The start is forgotten", "Ages after 40 years")
    for (name, span), colour in zip(STARTS.items(), COLOURS, strict=False):
        started = edited(
            model, {"population.animals.initial": [{"density": 1 / np.ptp(span), "spread": {"age": span}}]}
        )
        limit = cohortia.run(started, until=until, every=0.2, tol=2e-4)
        animals = study.individuals(started, study.size(300, 1000), until=until, every=0.2, dt=0.2)
        band(births, animals.t, animals["birth_rate"] * np.exp(-r * animals.t), colour)
        births.plot(limit.t, limit["birth_rate"] * np.exp(-r * limit.t), color=colour, label=name)
        times, _, density = limit.distribution("age", edges=list(edges))
        distance = np.abs(density / np.interp(times, limit.t, limit["number"])[:, None] - shape).sum(axis=1) / 4
        memory.semilogy(times[times <= 20], distance[times <= 20], color=colour)
        study.equal(f"From {name}, it grows at that rate", np.log(limit["number"][-1] / limit["number"][-6]), r, 1e-3)
        found = final_density(animals, "age", edges) / animals["number"][:, -1:]
        study.follows(f"From {name}, individuals reach the stable ages", found, shape)
    histogram(ages, edges, found[0], GREEN, "one replicate, from all old")
    formula(ages, middles(edges), shape, "$e^{-ra}\\,\\mathcal{F}(a)$", BLACK)
    births.set_xlim(0, 20)
    label(births, "time (years)", "birth rate × $e^{-rt}$")
    label(memory, "time (years)", "distance from the stable ages")
    label(ages, "age (years)", "share per year of age")


if __name__ == "__main__":
    main(run)

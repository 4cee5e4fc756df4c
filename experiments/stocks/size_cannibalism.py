"""Cannibalism by size, without and with a gain in growth for the cannibal."""

import numpy as np
from scipy import integrate

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, GREEN, histogram, label, overlay
from experiments.study import Study, final, final_density, middles


def run(study: Study) -> None:
    number, sizes, gain = study.panels("Cannibalism bounds the stock", "The small are eaten", "Cannibals that grow")
    model, voracities = cohortia.load("size_cannibalism"), (1, 3, 9)
    limits = study.limits(model, "voracity", voracities, until=30)
    for voracity, limit, colour in zip(voracities, limits, COLOURS, strict=False):
        fish = study.individuals(model, 100 * voracity, set={"voracity": voracity}, until=30, dt=0.1)
        overlay(number, limit, fish, "number", colour, f"voracity {voracity}")
        study.follows(
            f"Individuals follow the limit at voracity {voracity}", fish["number"], limit["number"], bias=0.01
        )
    label(number, "time (years)", "fish", 0.12, ncols=3, columnspacing=0.6, handlelength=1)
    study.equal(
        "The stock settles in inverse proportion to voracity",
        final(limits, "number") * voracities,
        limits[0]["number"][-1],
        0.01,
    )

    edges = np.arange(0, 12.1, 0.5)
    found, expected = (final_density(result, "age", edges) for result in (fish, limit))
    histogram(sizes, edges, found[0], GREEN, "one replicate")
    sizes.plot(middles(edges), expected, color=BLACK, label="limit")
    sizes.set_yscale("log")
    label(sizes, "age (years)", "fish per year of age")
    safe = expected[edges[:-1] >= 2]
    study.equal(
        "Past the prey window only natural deaths remain", np.log(safe[0] / safe[10]) / 5, model.parameters["mu"], 0.02
    )

    growers = cohortia.load("cannibal_growth").with_outputs(
        {"feeding": "total(meals)", "heft": "total(weight) / total(1)"}
    )
    limits = study.limits(growers, "efficiency", (0, 0.5), tol=1e-2)
    for efficiency, limit, colour in zip((0, 0.5), limits, COLOURS, strict=False):
        fish = study.individuals(growers, 1000, set={"efficiency": efficiency}, dt=0.05, replicates=study.size(10, 24))
        overlay(gain, limit, fish, "heft", colour, f"efficiency {efficiency}")
        study.follows(
            f"Individuals follow the limit at efficiency {efficiency}", fish["heft"], limit["heft"], bias=0.02
        )
    label(gain, "time (years)", "mean weight")
    meals = integrate.cumulative_simpson(limit["feeding"], x=limit.t, initial=0)
    study.equal("The cannibals' meals are the victims' weight", meals, limit["biomass_eaten"], 0.02)
    ratio = limits[1]["heft"][-1] / limits[0]["heft"][-1]
    study.claim("Growing on victims makes the fish heavier", ratio > 1.05, f"by a factor of {ratio:.2f}")


if __name__ == "__main__":
    main(run)

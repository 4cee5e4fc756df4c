"""Aldenberg's paradox: a parent loses the weight of each newborn, and production must not count it twice."""

import numpy as np
from scipy import integrate

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, dots, formula, label, overlay
from experiments.study import Study, final_density, middles


def run(study: Study) -> None:
    production, biomass, weights = study.panels("Production", "Jumps against smooth growth", "Weights after 10 years")
    edges, limits = np.arange(0.125, 3.1, 0.125), {}
    for (name, title), colour in zip(
        {"aldenberg": "jumps (19)", "aldenberg_smooth": "smooth (12)"}.items(), COLOURS, strict=False
    ):
        limit = limits[name] = cohortia.run(name, "pde" if name == "aldenberg" else None, every=0.1, tol=3e-3)
        fish = study.individuals(name, study.size(1000, 2000), every=0.1, dt=0.05)
        overlay(biomass, limit, fish, "biomass", colour, title)
        found, expected = (final_density(result, "weight", edges) for result in (fish, limit))
        weights.plot(middles(edges), expected, color=colour, label=title)
        weights.plot(middles(edges), np.where(found.any(axis=0), found.mean(axis=0), np.nan), "o", color=colour)

        # Production is the gain in biomass plus the weight of the dead, which individuals simply add up.
        made = fish["biomass"] + fish["eliminated"] - fish["biomass"][:, :1]
        right, twice = (
            integrate.cumulative_simpson(limit[c], x=limit.t, initial=0) for c in ("production", "uncorrected")
        )
        study.follows(f"With {title}, individuals produce what (22) says", made, right, bias=0.01)
        if name == "aldenberg":
            dots(production, limit.t[::10], made[:, ::10], name="individuals")
            production.plot(limit.t, right, color=BLACK, label="formula (22)")
            formula(production, limit.t, twice, "(21) with $g$ uncorrected")
            study.differ("Formula (21) with g uncorrected counts the eggs twice", twice, right, by=0.1)
            study.claim(
                "Contrary to the sign of (20), production is positive",
                made[:, -1].min() > 0,
                f"{made[:, -1].mean():.2f}",
            )
    jumps, smooth = (limit["production"] for limit in limits.values())
    study.differ("The two models share the formula, but not the amount", smooth, jumps, by=0.05)
    weights.set(yscale="log", ylim=(3e-3, 20))
    label(production, "time (years)", "biomass produced so far")
    label(biomass, "time (years)", "biomass")
    label(weights, "weight", "fish per unit of weight")


if __name__ == "__main__":
    main(run)

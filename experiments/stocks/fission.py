"""Fission, equation (3) of the memorandum: at a rate proportional to size, and within a range of sizes."""

import numpy as np
from scipy import integrate

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, formula, histogram, label, overlay
from experiments.study import Study, final_density, middles


def run(study: Study) -> None:
    growth, *shapes = study.panels("Growth of the culture", "Division at rate $d\\,s$", "Division within a range")
    edges, cases = np.arange(0, 3.01, 0.0625), {"cell_fission": "rate $d\\,s$", "fission_range": "within a range"}
    for (name, title), panel, colour in zip(cases.items(), shapes, COLOURS, strict=False):
        model = cohortia.load(name)
        limit, cells = cohortia.run(model, "pde", until=8), study.individuals(model, 100, until=8)
        overlay(growth, limit, cells, "number", colour, title)
        found, expected = (
            final_density(result, "size", edges) / result["number"][..., -1:] for result in (cells, limit)
        )
        histogram(panel, edges, found[0], colour, "one replicate")
        panel.plot(middles(edges), expected, color=BLACK, label="limit")
        study.follows(f"{name}: individuals have the limit's sizes", found, expected, bias=0.02)
        gained = model.parameters["v"] * integrate.cumulative_simpson(limit["number"], x=limit.t, initial=0)
        study.equal(f"{name}: fission conserves mass", limit["biomass"] - limit["biomass"][0], gained, 3e-3)
        if name == "cell_fission":
            v, d = model.parameters["v"], model.parameters["d"]
            study.equal(
                "The growth rate is the root of v d", cohortia.demography(model).growth_rate, np.sqrt(v * d), 1e-6
            )
            late = np.log(cells["number"][:, -1:] / cells["number"][:, -9:-8]) / 2
            study.follows("Individuals grow at that rate", late, [np.sqrt(v * d)])
            formula(growth, limit.t[12:], 2 * np.exp(np.sqrt(v * d) * limit.t[12:]), "slope $\\sqrt{vd}$", BLACK)
        else:
            panel.axvspan(model.parameters["smallest"], model.parameters["largest"], color="#eeeeee", zorder=0)
        label(panel, "size $s$", "share per unit of size, at 8 hours", loc="center right")
    growth.set_yscale("log")
    label(growth, "time (hours)", "cells")


if __name__ == "__main__":
    main(run)

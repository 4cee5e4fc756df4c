"""Figures 6 and 7: one yearly quota, taken all year, late in the year, or from the stock's peak in March."""

import numpy as np
from scipy import stats

import cohortia
from experiments.command import main
from experiments.drawing import BLUE, COLOURS, GREEN, GREY, label, overlay, shares
from experiments.fishery._settings import LOGISTIC, yearly_mean
from experiments.study import FALSE_ALARM, Study, edited, final, horizon

# The paper gives no values. These make its 12 tonnes a heavy catch, and put the peak in March.
SEA = LOGISTIC | {"K0": 22, "E": 0, "phi_r": -0.2, "phi_K": -0.2}
STATIC = {"all year": (0, 12), "June to November": (5, 6), "September to November": (8, 3)}
ADAPTIVE = {"all year": (0, 12), "March to August": (2, 6), "March to May": (2, 3)}


def run(study: Study) -> None:
    model = edited(cohortia.load("food_limited_fishery", SEA), {"population.stock.initial": [{"density": 20}]})
    *panels, risk = study.panels("Static (Figure 6)", "Adaptive (Figure 7)", "Risk, with 3 fish a tonne")
    course, limits = horizon(5, 1 / study.size(12, 48)), {}
    unfished = cohortia.run(model, set={"quota": 0}, **course)
    for panel, plans in zip(panels, (STATIC, ADAPTIVE), strict=True):
        for (name, (opens, months)), colour in zip(plans.items(), COLOURS, strict=False):
            fished = model.with_parameters(opens=opens, months=months)
            limits[name], fish = cohortia.run(fished, **course), study.individuals(fished, 100, dt=1 / 48, **course)
            overlay(panel, limits[name], fish, "biomass", colour, name)
        study.follows(f"Individuals follow the limit from {name}", fish["biomass"], limits[name]["biomass"])
        panel.plot(unfished.t, unfished["biomass"], ":", color=GREY, label="unfished")
        panel.set_ylim(-2, 27)
        label(panel, "time (years)", "stock (tonnes)", loc="lower left")

    replicates, openings = study.size(80, 300), study.size([2, 8], list(range(12)))
    decade = {"until": 10, "every": 10, "dt": 1 / 24, "replicates": replicates}
    lost = final([study.individuals(model, 3, set={"opens": month}, **decade) for month in openings], "biomass") == 0
    steady = study.individuals(model, 3, set={"months": 12}, **decade)["biomass"][:, -1:] == 0
    shares(risk, np.add(openings, 1), lost, GREEN, "three months")
    risk.axhline(steady.mean(), color=BLUE, label="all year")
    risk.set_ylim(0)
    risk.set_xticks(range(1, 13), "JFMAMJJASOND")
    label(risk, "month of opening", "share that collapse in 10 years", 0.2)

    mean = {name: yearly_mean(limit) for name, limit in limits.items()}
    low = {name: limit["biomass"].min() for name, limit in limits.items()}
    evidence = f"{mean['March to May']:.2f} against {mean['all year']:.2f} and {mean['September to November']:.2f}"
    study.claim(
        "Fishing from March leaves a larger mean stock",
        mean["March to May"] > max(float(mean[name]) for name in STATIC),
        evidence,
    )
    march, september = (lost[:, openings.index(month)].sum() for month in (2, 8))
    study.claim(
        "It is safer than fishing from September",
        march < september,
        f"{march} against {september} of {replicates} collapse",
    )
    table = [[march, replicates - march], [steady.sum(), replicates - steady.sum()]]
    study.claim(
        "It takes the stock lower than fishing all year does, and yet is no riskier",
        low["March to May"] < low["all year"] and stats.fisher_exact(table, "greater").pvalue > FALSE_ALARM,
        f"{low['March to May']:.1f} against {low['all year']:.1f} tonnes; {march} against {steady.sum()} collapse",
    )


if __name__ == "__main__":
    main(run)

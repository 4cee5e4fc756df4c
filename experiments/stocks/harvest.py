"""Sustainable yield against the harvest rate (section 7b), with food that is slow or fast (7a)."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import GREEN, branches, dots, formula, label, overlay
from experiments.study import Study, edited, gap, maximum


def run(study: Study) -> None:
    yields, speed = study.panels("Sustainable yield", "Food that renews fast is in balance")
    model = cohortia.load("kappa_rule")
    scan = cohortia.equilibrium(model, scan=("harvest", 0, 0.3), maximize="yield_rate")
    study.equal("The best harvest rate", maximum(scan).at, 0.144232, 1e-4)
    study.equal("The largest yield", maximum(scan).value, 0.16301154, 1e-6)
    [end] = [point.at for point in scan.points if point.kind == "branch"]
    study.equal("The stock is lost when harvest passes r", end, cohortia.demography(model).growth_rate, 1e-4)
    branches(yields, scan, "yield_rate")

    rates, found, expected = (0.04, 0.09, maximum(scan).at, 0.2, 0.24), [], []
    for rate in rates:
        steady = cohortia.equilibrium(model, set={"harvest": rate}).equilibria[0]
        fished = steady.as_model().with_outputs({"landed": "tally(fishing, length**3)"})
        found.append(study.individuals(fished, 200, until=20, every=20, dt=0.2)["landed"][:, -1] / 20)
        expected.append(steady["yield_rate"])
    dots(yields, rates, np.transpose(found), name="landed by individuals")
    label(yields, "harvest rate (1/year)", "biomass a year", 0.1)
    study.follows("Individuals land that yield", np.transpose(found), expected)

    balanced, fish = (
        cohortia.run("fast_resource", every=0.25),
        study.individuals("fast_resource", 300, every=0.25, dt=0.125),
    )
    overlay(speed, balanced, fish, "x", name="balance")
    study.follows("Individuals follow the balance", fish["x"], balanced["x"])
    paced = edited(
        model, {"parameters.pace": 1, "environment.x.rate": f"pace * ({model.spec['environment']['x']['rate']})"}
    )
    limits = study.limits(paced, "pace", (0.1, 1, 10), until=40, every=0.25)
    formula(speed, limits[0].t, limits[0]["x"], "food 10 times slower")
    formula(speed, limits[1].t, limits[1]["x"], "usual pace", GREEN)
    label(speed, "time (years)", "food density $x$")
    gaps = [gap(limit["biomass"], balanced["biomass"]) for limit in limits]
    study.equal("The gap from the balance falls as the food's pace rises", gaps[1] / gaps[2], 10, 0.25)


if __name__ == "__main__":
    main(run)

"""Resource, fish and predator (de Roos and Persson 2002): a predator that holds on only if established."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLUE, RED, branches, label, overlay
from experiments.study import Study, edited, horizon

POINTS = {"The fish invade": 8.856903e-6, "The fold is": 8.8476e-5, "The predator invades": 2.536023e-4}


def run(study: Study) -> None:
    model = cohortia.load("resource_fish_predator")
    predators, resource, course = study.panels("Predator", "Resource", "Two fates at $R_{max}$ = 1.2×10⁻⁴")
    scan = cohortia.equilibrium(model, scan=("Rmax", 5e-6, 4e-4))
    found = np.array([point.at for point in scan.points if point.kind != "hopf"])
    for text, at in POINTS.items():
        study.equal(f"{text} at Rmax = {at:g}", found[np.argmin(np.abs(found - at))], at, 1e-4)
    for panel, column in ((predators, "P"), (resource, "R")):
        branches(panel, scan, column)
        label(panel, "productivity $R_{max}$ (g/L)", f"${column}$ (g/L)")

    states = [one for one in cohortia.equilibrium(model, set={"Rmax": 1.2e-4}).equilibria if one["adult_biomass"] > 0]
    richest, poorest = max(states, key=lambda one: one["R"]), min(states, key=lambda one: one["R"])
    ends = []
    for steady, start, name, colour in (
        (richest, 0.7 * richest["P"], "established", BLUE),
        (poorest, 2e-6, "invading", RED),
    ):
        started = edited(steady.as_model(), {"environment.P.initial": start})
        settings = horizon(study.size(500, 1000), 10)
        limit = cohortia.run(started, tol=3e-3, **settings)
        fish = study.individuals(started, 1e10, method="ibm-counts", dt=1, replicates=study.size(8, 24), **settings)
        overlay(course, limit, fish, "P", colour, name)
        study.follows(
            f"Individuals follow the limit with an {name} predator",
            np.log(fish["P"] / start),
            np.log(limit["P"] / start),
            bias=0.02,
        )
        ends.append(limit["P"][-1] / start)
    course.set_yscale("log")
    label(course, "time (days)", "$P$ (g/L)", loc="lower left")
    study.claim(
        "An established predator stays, while a rare one loses ground",
        ends[0] > 1 > ends[1],
        f"factors of {ends[0]:.2f} and {ends[1]:.2f}",
    )


if __name__ == "__main__":
    main(run)

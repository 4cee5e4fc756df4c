"""Egg cannibalism (7) steadies a stock, as the paper says, but only up to a Hopf point in fecundity."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import GREEN, branches, label, overlay
from experiments.study import Study, horizon


def run(study: Study) -> None:
    model = cohortia.load("egg_cannibalism")
    diagram, *courses = study.panels("Adults against fecundity", "Below the Hopf point", "Above it")
    scan = cohortia.equilibrium(model, scan=("b0", 1, 140))
    [hopf] = [point for point in scan.points if point.kind == "hopf"]
    study.equal("The Hopf point is at b0 = 70.9394", hopf.at, 70.9394, 1e-4)
    branches(diagram, scan, "adults")
    fecundities = hopf.at + (140 - hopf.at) * np.linspace(0.25, 1, study.size(2, 10)) ** 2
    late = [one["adults"][-100:] for one in study.limits(model, "b0", fecundities, until=80, every=0.1, tol=1e-2)]
    for extreme, name in ((np.max, "range of the cycle"), (np.min, None)):
        reach = [hopf.values["adults"], *extreme(late, axis=1)]
        diagram.plot([hopf.at, *fecundities], reach, color=GREEN, label=name)
    label(diagram, "eggs per adult and year, $b_0$", "adults", loc="upper left")

    swings = {}
    for panel, b0 in zip(courses, (30, 120), strict=True):
        settings = horizon(30, 0.1, set={"b0": b0})
        limit, fish = cohortia.run(model, **settings), study.individuals(model, 20, dt=0.05, **settings)
        overlay(panel, limit, fish, "adults", name=f"limit, $b_0$ = {b0}")
        label(panel, "time (years)", "adults", 0.1, ncols=2)
        study.follows(f"Individuals follow the limit at b0 = {b0}", fish["adults"], limit["adults"], bias=0.02)
        swings[b0] = np.ptp(limit["adults"][-50:]) / limit["adults"][-50:].mean()
    study.claim("At b0 = 30 the stock settles", swings[30] < 0.01, f"it swings by {swings[30]:.2%}")
    study.claim("At b0 = 120 cannibalism makes it cycle", swings[120] > 0.3, f"it swings by {swings[120]:.0%}")


if __name__ == "__main__":
    main(run)

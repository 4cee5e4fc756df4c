"""Daphnia's equilibria and cycles against the algae's carrying capacity."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLUE, GREEN, RED, branches, dots, label
from experiments.study import Study, edited


def run(study: Study) -> None:
    model = cohortia.load("daphnia")
    whole, near = study.panels("Invasion, then cycles", "Near the Hopf point")
    scan = cohortia.equilibrium(model, scan=("K", 0.1, 0.25))
    at = {kind: min(point.at for point in scan.points if point.kind == kind) for kind in ("branch", "hopf")}
    study.equal("Daphnia invade at K = 0.10957665", at["branch"], 0.10957665, 1e-4)
    study.equal("The Hopf point is at K = 0.116066", at["hopf"], 0.116066, 1e-4)

    capacities = np.geomspace(0.122, 0.25, study.size(3, 10))
    limits = study.limits(model, "K", capacities, until=600, tol=1e-2)
    sampled = capacities[:: study.size(2, 3)]
    ensembles = [
        study.individuals(
            model, 1e6, set={"K": K}, method="ibm-counts", replicates=3, until=600, dt=study.size(0.5, 0.25)
        )
        for K in sampled
    ]
    branches(whole, scan, "number")
    for extreme, names in ((np.max, ("range of the cycle", "individuals")), (np.min, (None, None))):
        reach = np.array([extreme(one["number"][-130:]) for one in limits])
        found = np.transpose([extreme(one["number"][:, -130:], axis=1) for one in ensembles])
        whole.plot(capacities, reach, color=GREEN, label=names[0])
        dots(whole, sampled, found, name=names[1])
        study.equal(
            f"Individuals reach the cycle's {extreme.__name__}imum",
            found.mean(axis=0),
            reach[:: study.size(2, 3)],
            0.03,
        )
    whole.set(xscale="log")
    whole.set_xticks([0.1, 0.125, 0.15, 0.2, 0.25], ["0.1", "0.125", "0.15", "0.2", "0.25"])
    label(whole, "carrying capacity $K$ (mg C/L)", "Daphnia per L")

    growth = {}
    for K, colour in ((0.1145, BLUE), (0.1175, RED)):
        steady = cohortia.equilibrium(model, set={"K": K}).equilibria[0]
        nudged = edited(steady.as_model(), {"environment.F.initial": 1.0002 * steady["F"]})
        limit = cohortia.run(nudged, until=250, every=0.5, dt=study.size(0.125, 1 / 32))
        offset = limit["number"] / steady["number"] - 1
        near.plot(limit.t, 100 * offset, color=colour, label=f"$K$ = {K}")
        growth[K] = np.ptp(offset[-150:]) / np.ptp(offset[50:200])
        study.claim(
            f"At K = {K} a nudge {'dies away' if steady.stable else 'grows'}, as the roots say",
            (growth[K] < 1) == steady.stable == (at["hopf"] > K),
            f"by a factor of {growth[K]:.2g}",
        )
    label(near, "time (days)", "distance from equilibrium (%)")


if __name__ == "__main__":
    main(run)

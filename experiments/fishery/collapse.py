"""A fixed quota that is safe in the limit ruins finite stocks. One that follows the surveys rarely does."""

import numpy as np
from scipy import stats

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, RED, label, shares
from experiments.study import Study, final, horizon

RUN = horizon(40, 1)
POLICIES = {"fixed quota": 1e-9, "adaptive quota": 50}  # the stock below which the quota is cut


def run(study: Study) -> None:
    *panels, risk = study.panels("Fixed quota, $N$ = 100", "Adaptive quota, $N$ = 100", "Risk of collapse")
    volumes, replicates, lost = np.array(study.size([1, 2, 20], [0.2, 0.5, 1, 2, 5, 10, 20])), study.size(24, 100), {}
    for (name, safe), panel, colour in zip(POLICIES.items(), panels, (RED, BLUE), strict=True):
        model = cohortia.load("adaptive_quota", {"safe": safe})
        limit = cohortia.run(model, **RUN)
        ensembles = [
            study.individuals(model, v, method="ibm-counts", replicates=replicates, dt=0.05, **RUN) for v in volumes
        ]
        panel.plot(limit.t, ensembles[list(volumes).index(2)]["biomass"][:8].T, color=colour, linewidth=0.5)
        panel.plot(limit.t, limit["biomass"], color=BLACK, label="limit")
        panel.set_ylim(0, 130)
        label(panel, "time (years)", "stock (tonnes)", loc="upper left")
        lost[name] = final(ensembles, "biomass") == 0
        shares(risk, 50 * volumes, lost[name], colour, name)
        study.claim(
            f"In the limit the {name} is sustained",
            limit["biomass"].min() > 40,
            f"at least {limit['biomass'].min():.1f} tonnes",
        )
    risk.set_xscale("log")
    label(risk, "fish at the start, $N$", "share that collapse in 40 years")

    fixed, adaptive = (int(one[:, volumes <= 2].sum()) for one in lost.values())
    runs = replicates * int(np.sum(volumes <= 2))
    chance = stats.fisher_exact([[fixed, runs - fixed], [adaptive, runs - adaptive]], "greater").pvalue
    study.claim(
        "Small stocks collapse more often under the fixed quota", chance < 0.05, f"{fixed} against {adaptive} of {runs}"
    )
    first, last = lost["fixed quota"].sum(axis=0)[[0, -1]]
    study.claim("The risk fades as N grows", last < first / 2, f"from {first} to {last} of {replicates}")


if __name__ == "__main__":
    main(run)

"""The best birth weight (section 7d), which exists only if mortality falls with size."""

import warnings

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, RED, dots, label
from experiments.study import Study, maximum

RANGE = ("wb", 3e-4, 0.1)
SAMPLED = [0.002, 0.006, 0.02, 0.06]


def run(study: Study) -> None:
    model = cohortia.load("birth_weight")
    panels = study.panels("Constant mortality: no optimum", "The smallest die fastest")
    weights = np.union1d(SAMPLED, np.geomspace(*RANGE[1:], study.size(5, 40)))
    for panel, risk in zip(panels, (0, model.parameters["risk"]), strict=True):
        fish = model.with_parameters(risk=risk)
        rates = np.array([cohortia.demography(fish, set={"wb": wb}).growth_rate for wb in weights])
        with warnings.catch_warnings(action="ignore"):  # that the best is at an end, which is the point
            best = maximum(cohortia.demography(fish, maximize=RANGE))
        sampled, found = np.isin(weights, SAMPLED), []
        for wb in weights[sampled]:
            counts = study.individuals(
                fish,
                1e4 if risk else 300,
                set={"wb": wb},
                method="ibm-counts",
                until=100 if risk else 60,
                every=2,
                dt=0.125,
            )
            found.append(np.polyfit(counts.t[15:], np.log(counts["biomass"][:, 15:].T), 1)[0])
        panel.semilogx(weights, rates, color=BLACK, label="limit")
        dots(panel, weights[sampled], np.transpose(found), name="individuals")
        study.follows(
            f"With risk {risk:g}, individuals grow at that rate", np.transpose(found), rates[sampled], bias=0.03
        )
        if risk:
            panel.plot(best.at, best.value, "s", color=RED, label="best")
            holds = best.inside and best.value >= rates.max()
            study.claim(
                "With mortality that falls with size there is a best weight",
                holds,
                f"{best.at:.4g}, r = {best.value:.4g}",
            )
        else:
            holds = not best.inside and all(np.diff(rates) < 0)
            study.claim(
                "Contrary to the paper, with constant mortality smaller is always better",
                holds,
                f"best at {best.at:.3g}",
            )
        label(panel, "birth weight $w_b$", "growth rate $r$ (1/year)")


if __name__ == "__main__":
    main(run)

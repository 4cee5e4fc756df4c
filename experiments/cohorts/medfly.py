"""The medfly's growth rate and its sensitivities, against the values of PSPManalysis."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLUE, formula, label, overlay
from experiments.study import Study

SENSITIVITY = {"beta0": 0.0016159, "beta1": -0.16459, "aj": -0.031982, "mu0": -1.5264, "mu1": -0.011325}


def run(study: Study) -> None:
    model = cohortia.load("medfly")
    life = cohortia.demography(model)
    study.equal("The growth rate", life.growth_rate, 0.41905662, 1e-6)
    for name, value in SENSITIVITY.items():
        study.equal(f"Its derivative with respect to {name}", life.sensitivity[name], value, 1e-4)

    growth, leverage = study.panels("Growth", "Maturing early matters most")
    limit, flies = cohortia.run(model, until=40), study.individuals(model, 1000, method="ibm-counts", until=40)
    overlay(growth, limit, flies, "number")
    formula(growth, limit.t, 10 * np.exp(life.growth_rate * limit.t), "slope $r$")
    growth.set_yscale("log")
    label(growth, "time (days)", "flies")
    study.follows("Individuals follow the limit", np.log(flies["number"]), np.log(limit["number"]))

    elasticity = {name: life.sensitivity[name] * value / life.growth_rate for name, value in model.parameters.items()}
    leverage.bar_label(
        leverage.barh(list(elasticity), list(elasticity.values()), color=BLUE),
        fmt=lambda x: f"{x:.3f}".replace("-", "−"),
        padding=2,
    )
    leverage.set_xlim(-1.2, 0.5)
    label(leverage, "elasticity of $r$", "parameter")


if __name__ == "__main__":
    main(run)

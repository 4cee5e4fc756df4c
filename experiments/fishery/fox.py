"""Fox's model (7), with a signed power so that it is defined above K."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, RED, dots, formula, label, overlay
from experiments.fishery._settings import yearly_mean
from experiments.study import Study


def run(study: Study) -> None:
    model = cohortia.load("fox_fishery").with_outputs({"capacity": "K"})
    r, K, gamma = (model.parameters[key] for key in ("r0", "K0", "gamma"))
    yields, seasons = study.panels("Yield in a constant sea", "A seasonal sea takes $N$ above $K$")

    constant = model.with_parameters(alpha_r=0, alpha_K=0)
    scan = cohortia.equilibrium(constant, scan=("E", 0.1, 12), maximize="effort_yield")
    efforts, sampled = np.linspace(0, 12, 100), np.array([1, 3, 5.5, 9])
    catches = [study.individuals(constant, 10, set={"E": e}, until=6, every=3, dt=0.02)["catch"] for e in sampled]
    found = np.transpose([(catch[:, 2] - catch[:, 1]) / 3 for catch in catches])

    def sustained(effort: np.ndarray) -> np.ndarray:
        return effort * K * np.exp(-((effort / r) ** (1 / gamma)))

    yields.plot(efforts, sustained(efforts), color=BLACK, label="$E K \\exp(-(E/r)^{1/\\gamma})$")
    yields.plot(scan.maximum.at, scan.maximum.value, "s", color=RED, fillstyle="none", markersize=7, label="maximum")
    dots(yields, sampled, found, name="individuals")
    label(yields, "effort $E$ (1/year)", "yield (tonnes a year)")
    study.equal("The yield is greatest at E = r gamma^gamma", scan.maximum.at, r * gamma**gamma, 1e-4)
    study.follows("Individuals give the sustained yield", found, sustained(sampled))

    limit, fish = cohortia.run(model, until=5, every=0.02), study.individuals(model, 10, until=5, every=0.02)
    overlay(seasons, limit, fish, "biomass")
    formula(seasons, limit.t, limit["capacity"], "$K(t)$")
    label(seasons, "time (years)", "stock (tonnes)", 0.12, ncols=3, columnspacing=0.8)
    study.follows("Individuals follow the seasonal limit", fish["biomass"], limit["biomass"])
    fullest = np.max(limit["biomass"] / limit["capacity"])
    study.claim("N passes K, where the printed power is undefined", fullest > 1, f"N/K reaches {fullest:.3f}")
    means = [
        yearly_mean(one) for one in study.limits(model, "alpha_K", (0.1, 0.5, 0.7), set={"alpha_r": 0}, every=0.02)
    ]
    study.claim("A larger swing of K lowers the mean", all(np.diff(means) < 0), " > ".join(f"{m:.1f}" for m in means))


if __name__ == "__main__":
    main(run)

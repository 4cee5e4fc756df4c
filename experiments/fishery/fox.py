"""Fox's model (7), with a signed power so that it is defined above K."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, RED, dots, formula, label, overlay
from experiments.fishery._settings import yearly_mean
from experiments.study import Study, maximum


def run(study: Study) -> None:
    model = cohortia.load("fox_fishery").with_outputs({"capacity": "K"})
    r, K, gamma = (model.parameters[key] for key in ("r0", "K0", "gamma"))
    yields, seasons, swing = study.panels("Yield in a constant sea", "A seasonal sea takes $N$ above $K$", "Mean stock")

    constant = model.with_parameters(alpha_r=0, alpha_K=0)
    scan = cohortia.equilibrium(constant, scan=("E", 0.1, 12), maximize="effort_yield")
    efforts, sampled = np.linspace(0, 12, 100), np.array([1, 3, 5.5, 9])
    catches = [study.individuals(constant, 10, set={"E": e}, until=6, every=3, dt=0.02)["catch"] for e in sampled]
    found = np.transpose([(catch[:, 2] - catch[:, 1]) / 3 for catch in catches])

    def sustained(effort: np.ndarray) -> np.ndarray:
        return effort * K * np.exp(-((effort / r) ** (1 / gamma)))

    yields.plot(efforts, sustained(efforts), color=BLACK, label="$E K \\exp(-(E/r)^{1/\\gamma})$")
    yields.plot(maximum(scan).at, maximum(scan).value, "s", color=RED, fillstyle="none", markersize=7, label="maximum")
    dots(yields, sampled, found, name="individuals")
    label(yields, "effort $E$ (1/year)", "yield (tonnes a year)")
    study.equal("The yield is greatest at E = r gamma^gamma", maximum(scan).at, r * gamma**gamma, 1e-4)
    study.follows("Individuals give the sustained yield", found, sustained(sampled))

    limit, fish = cohortia.run(model, until=4, every=0.04), study.individuals(model, 10, until=4, every=0.04, dt=0.02)
    overlay(seasons, limit, fish, "biomass")
    formula(seasons, limit.t, limit["capacity"], "$K(t)$")
    label(seasons, "time (years)", "stock (tonnes)", 0.12, ncols=3, columnspacing=0.8)
    study.follows("Individuals follow the seasonal limit", fish["biomass"], limit["biomass"])
    fullest = np.max(limit["biomass"] / limit["capacity"])
    study.claim("N passes K, where the printed power is undefined", fullest > 1, f"N/K reaches {fullest:.3f}")

    means = {}
    for power, colour in ((1, BLUE), (gamma, RED)):
        sea, swings = model.with_parameters(gamma=power, alpha_r=0), np.linspace(0, 0.7, study.size(2, 29))
        mean = study.response(
            sea, "alpha_K", [0.2, 0.45], swings, yearly_mean, volume=study.size(5, 50), dt=0.025, until=6, every=0.1
        )
        mean.draw(swing, colour, f"γ = {power:g}")
        means[power] = mean.limit
    label(swing, "swing of $K$, $\\alpha_K$", "mean stock (tonnes)")
    study.claim(
        "At γ = 1 a swing of K lowers the mean",
        all(np.diff(means[1]) < 0),
        f"from {means[1][0]:.1f} to {means[1][-1]:.1f}",
    )
    still, highest = means[gamma][0], means[gamma].max()
    study.claim(
        f"At γ = {gamma} a moderate one raises it", highest > 1.01 * still, f"from {still:.1f} to {highest:.1f}"
    )


if __name__ == "__main__":
    main(run)

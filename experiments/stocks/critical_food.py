"""The characteristic function (15), the critical food density, and the stationary lengths (13)."""

import numpy as np
from scipy import integrate, optimize

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, COLOURS, GREY, RED, dots, formula, histogram, label
from experiments.study import Study, edited, final_density, middles


def run(study: Study) -> None:
    model = cohortia.load("kappa_rule")
    p = model.parameters
    mu, lb, k = p["mu"], p["lb"], p["lambda"] / (3 * p["eta"])
    held = edited(model, {"environment": None, "parameters.x": 1.5})

    def final_length(x: float) -> float:
        return p["kappa"] * p["delta"] * x / (p["alpha"] + x) / p["lambda"]

    def pi(s: np.ndarray | float, x: float) -> np.ndarray | float:
        top = final_length(x)
        A, terms = (top - p["lm"]) / (top - lb), (top**2, -2 * top * (top - lb), (top - lb) ** 2)
        scale = 3 * k * (1 - p["kappa"]) * top / (p["kappa"] * lb**3)
        return scale * sum(c * A ** ((mu + s) / k + j) / (mu + s + j * k) for j, c in enumerate(terms))

    lotka, growth, lengths = study.panels(
        "The characteristic function", "The critical food density", "Lengths at $x_c$"
    )
    critical, rates = optimize.brentq(lambda x: pi(0, x) - 1, 0.4, 1.5), np.linspace(-0.1, 0.5, 40)
    for x, colour in zip((1.5, critical, 0.5), COLOURS, strict=False):
        found = cohortia.demography(held, set={"x": x}).characteristic(rates)
        lotka.semilogy(rates, found, color=colour, label=f"$x$ = {x:.3g}")
        study.equal(f"At food {x:.3g}, the characteristic function is (15)", found, pi(rates, x), 1e-5)
    formula(lotka, rates, pi(rates, 1.5) / k, "(18) as printed, $x$ = 1.5", BLUE)
    lotka.axhline(1, color=GREY, linestyle=":")
    label(lotka, "rate $s$ (1/year)", "$\\pi(s, x)$", loc="lower left")

    fed, top = cohortia.demography(held), final_length(1.5)
    maturity = np.log((top - lb) / (top - p["lm"])) / k
    area = integrate.quad(lambda age: (top - (top - lb) * np.exp(-k * age)) ** 2 * np.exp(-mu * age), maturity, np.inf)[
        0
    ]
    printed = 3 * (1 - p["kappa"]) * top / (p["kappa"] * lb**3) * area
    study.equal("Contrary to the print, (18) needs a factor k to give R0", k * printed, fed.R0, 1e-6)

    foods, sampled = np.linspace(0.45, 1.5, 60), [0.5, 0.7, 1, 1.4]
    curve = [optimize.brentq(lambda s, x=x: pi(s, x) - 1, 1e-6 - mu, 1) for x in foods]
    expected = np.interp(sampled, foods, curve)
    slopes = []
    for x, r in zip(sampled, expected, strict=True):
        stationary = {
            "density": f"({final_length(x)} - length)**{(mu + r) / k - 1}",
            "spread": {"length": [lb, final_length(x)]},
        }
        started = edited(held, {"population.fish.initial": [stationary], "parameters.x": x})
        number = study.individuals(started, 3e5, method="ibm-counts", until=8, every=8, dt=0.1)["number"]
        slopes.append(np.log(number[:, 1] / number[:, 0]) / 8)
    growth.plot(foods, curve, color=BLACK, label="root of $\\pi(r, x) = 1$")
    dots(growth, sampled, np.transpose(slopes), name="individuals")
    growth.plot(critical, 0, "s", color=RED, label="$x_c$")
    growth.axhline(0, color=GREY, linestyle=":")
    label(growth, "food density $x$", "growth rate $r$ (1/year)", loc="lower right")
    study.follows("Individuals grow at that rate", np.transpose(slopes), expected)

    steady = cohortia.equilibrium(model).equilibria[0]
    study.equal("Competing fish hold their food at the critical density", steady["x"], critical, 1e-6)
    edges, top = np.linspace(lb, final_length(critical), 22), final_length(critical)
    shape = -np.diff(((top - edges) / (top - lb)) ** (mu / k)) / np.diff(edges) * steady["number"]
    found = final_density(study.individuals(steady.as_model(), 500, until=10, dt=0.1), "length", edges)
    histogram(lengths, edges, found[0], name="one replicate")
    formula(lengths, middles(edges), shape, "formula (13)", BLACK)
    label(lengths, "length", "fish per unit of length")
    study.follows("Their lengths follow (13)", found, shape, bias=0.02)


if __name__ == "__main__":
    main(run)

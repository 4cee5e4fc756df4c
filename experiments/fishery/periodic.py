"""Theorems III.1 to III.4: the bound N < K, and the one periodic solution that attracts all others."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, formula, label, overlay
from experiments.study import Study, edited

STARTS = (10, 40, 70)


def run(study: Study) -> None:
    base = cohortia.load("food_limited_fishery", {"quota": 0, "alpha_r": 0, "phi_K": 0.35})
    base = base.with_outputs({"capacity": "K"})
    panels = study.panels("With (11), $N$ stays below $K$", "Without it, $N$ overshoots")
    for panel, swing in zip(panels, (0.07, 0.3), strict=True):
        model = base.with_parameters(alpha_K=swing)
        p = model.parameters
        # K'/K swings between plus and minus this much.
        pace = 2 * np.pi * swing / np.sqrt(1 - swing**2)
        limits = []
        for start, colour in zip(STARTS, COLOURS, strict=False):
            started = edited(model, {"population.stock.initial": [{"density": start}]})
            limits.append(limit := cohortia.run(started, until=4, every=0.05, tol=1e-6))
            fish = study.individuals(started, 5, until=4, every=0.05, dt=0.0125)
            overlay(panel, limit, fish, "biomass", colour)
        study.follows(f"Swing {swing}: individuals follow the limit", fish["biomass"], limit["biomass"])
        formula(panel, limit.t, limit["capacity"], "$K(t)$", BLACK)
        label(panel, "time (years)", "stock (tonnes)", loc="lower right")

        years = np.array([one["biomass"][-21:] for one in limits])
        study.equal(f"Swing {swing}: all starts reach one cycle", years, limit["biomass"][-41:-20], 1e-4)
        fullest = max(np.max(one["biomass"] / one["capacity"]) for one in limits)
        if p["E"] > pace:
            study.claim("Under (11), N stays below K", fullest < 1, f"N/K reaches {fullest:.3f}")
        else:
            at_new_year = limit["biomass"][-1] / limit["capacity"][-1]
            study.claim(
                "Contrary to III.3 as stated, r > E + K'/K does not give N(0) < K(0) without (11)",
                p["r0"] > p["E"] + pace and at_new_year > 1,
                f"N(0)/K(0) = {at_new_year:.3f}",
            )


if __name__ == "__main__":
    main(run)

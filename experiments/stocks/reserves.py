"""Reserves in a random environment, and a pollutant: the second state of section 7f."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, COLOURS, label, overlay
from experiments.study import Study

PATH = {"environment_seed": 3, "until": 10, "every": 0.1}


def run(study: Study) -> None:
    weather, stock, buffer, poison = study.panels(
        "One path for both sides", "Fish on that path", "Slow reserves blunt a famine", "A pollutant", columns=2
    )
    model = cohortia.load("reserves").with_outputs({"hunger": "total(famine * exp(-reserve / lean)) / total(1)"})
    turnovers = (0.3, 3)
    limits = study.limits(model, "turnover", turnovers, tol=1e-2, **PATH)
    for turnover, limit, colour in zip(turnovers, limits, COLOURS, strict=False):
        fish = study.individuals(model, 50, set={"turnover": turnover}, dt=0.025, replicates=study.size(10, 24), **PATH)
        overlay(stock, limit, fish, "number", colour, f"turnover {turnover:g}")
        overlay(buffer, limit, fish, "hunger", colour, f"turnover {turnover:g}")
        study.follows(
            f"Individuals follow the limit at turnover {turnover:g}", fish["number"], limit["number"], bias=0.02
        )
    weather.plot(limit.t, np.exp(limit["z"]), color=BLACK, linewidth=0.8, label="limit")
    weather.plot(fish.t[::2], np.exp(fish["z"][0, ::2]), "o", color=BLUE, markersize=2, label="individuals")
    study.equal("Both sides meet the same environment", fish["z"], limit["z"], 0.02)
    label(weather, "time (years)", "food supply, relative to its median", 0.1, ncols=2)
    label(stock, "time (years)", "fish")
    label(buffer, "time (years)", "starvation per fish (1/year)")
    slow, fast = (one["hunger"].max() for one in limits)
    study.claim("Slow reserves blunt the worst famine", slow < fast / 2, f"{slow:.3f} against {fast:.3f} a year")

    discharges = (0.35, 1, 2)
    clean, *limits = study.limits("pollutant", "discharge", (0, *discharges), tol=3e-3)
    for discharge, limit, colour in zip(discharges, limits, COLOURS, strict=False):
        fish = study.individuals("pollutant", 25, set={"discharge": discharge}, dt=0.05)
        overlay(poison, limit, fish, "number", colour, f"discharge {discharge:g}")
    label(poison, "time (years)", "fish", 0.12)
    study.follows("Poisoned individuals follow the limit", fish["number"], limit["number"])
    study.equal(
        "A discharge that keeps the body below the harmless level has no effect",
        limits[0]["number"],
        clean["number"],
        3e-3,
    )
    study.differ("A larger one thins the stock", limits[1]["number"], clean["number"], by=0.1)


if __name__ == "__main__":
    main(run)

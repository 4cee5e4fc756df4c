"""Reserves in a random environment, and a pollutant: the second state of section 7f."""

import numpy as np
from scipy import integrate

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, COLOURS, label, overlay
from experiments.study import Study

PATH = {"environment_seed": 3, "until": 10, "every": 0.05}


def run(study: Study) -> None:
    weather, stock, buffer, poison = study.panels(
        "One path for both sides", "Fish on that path", "Slow reserves prevent famine", "A pollutant", columns=2
    )
    model = cohortia.load("reserves")
    turnovers = (0.3, 3)
    limits = study.limits(model, "turnover", turnovers, tol=1e-2, **PATH)
    for turnover, limit, colour in zip(turnovers, limits, COLOURS, strict=False):
        fish = study.individuals(
            model, 50, set={"turnover": turnover}, dt=0.0125, replicates=study.size(10, 40), **PATH
        )
        overlay(stock, limit, fish, "number", colour, f"turnover {turnover:g}")
        overlay(buffer, limit, fish, "starved", colour, f"turnover {turnover:g}")
        study.follows(
            f"Individuals follow the limit at turnover {turnover:g}", fish["number"], limit["number"], bias=0.02
        )
    weather.plot(limit.t, np.exp(limit["z"]), color=BLACK, linewidth=0.8, label="limit")
    weather.plot(fish.t[::4], np.exp(fish["z"][0, ::4]), "o", color=BLUE, markersize=2, label="individuals")
    weather.set_yscale("log")
    study.equal("Both sides meet the same environment", fish["z"], limit["z"], 0.02)
    label(weather, "time (years)", "food supply, relative to its median", 0.1, ncols=2)
    label(stock, "time (years)", "fish")
    label(buffer, "time (years)", "starved so far")
    slow, fast = (one["starved"][-1] / integrate.trapezoid(one["number"], one.t) for one in limits)
    study.claim("Fish with slow reserves starve less", slow < 0.8 * fast, f"{slow:.3f} against {fast:.3f} a year")

    discharges = (0, 0.35, 1, 2)
    limits = study.limits("pollutant", "discharge", discharges, tol=3e-3)
    for discharge, limit, colour in zip(discharges[1:], limits[1:], COLOURS, strict=False):
        fish = study.individuals("pollutant", 50, set={"discharge": discharge}, dt=0.05)
        overlay(poison, limit, fish, "number", colour, f"discharge {discharge:g}")
    label(poison, "time (years)", "fish", 0.12, ncols=3, columnspacing=0.6, handlelength=1)
    study.follows("Poisoned individuals follow the limit", fish["number"], limit["number"])
    study.equal(
        "A discharge that keeps the body below the harmless level has no effect",
        limits[1]["number"],
        limits[0]["number"],
        3e-3,
    )
    study.differ("A larger one thins the stock", limits[2]["number"], limits[0]["number"], by=0.1)


if __name__ == "__main__":
    main(run)

"""Storms that break up the patch, the second extension that the paper proposes."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLUE, GREY, RED, label, overlay
from experiments.study import Study


def run(study: Study) -> None:
    model = cohortia.load("larval_storms")
    p = model.parameters
    season, hunger, net = study.panels("A stormy season", "Only long storms starve", "Larvae swept out of the patch")
    limit, larvae = cohortia.run(model, every=0.25), study.individuals(model, 3)
    calm = cohortia.run(model, set={"duration": 0})
    for onset in np.arange(p["onset"], 70, p["interval"]):
        season.axvspan(onset, onset + p["duration"], color="#eeeeee", linewidth=0)
    overlay(season, limit, larvae, "passive")
    season.plot(calm.t, calm["passive"], color=GREY, label="no storms")
    label(season, "time (days)", "passive larvae", 0.2, ncols=2)
    study.follows("Individuals follow the limit", larvae["passive"], limit["passive"][::4])

    # Without crowding, a larva starves only if a storm costs it more days of food than it has to spare.
    sparse = model.with_parameters(B0=0.01, scatter=0)
    critical = (p["T1"] - p["Q1"] * p["C1"] / p["K1"]) / p["thinning"]
    further = np.r_[0, critical - 0.05, np.linspace(critical + 0.05, 16, study.size(2, 20))]
    starved = study.response(sparse, "duration", [4, 8, 11, 14], further, "starved", volume=5e3, dt=0.25, every=80)
    starved.draw(hunger, BLUE, y_unit=0.01 * p["t1"] / 2)
    hunger.axvline(critical, color=GREY, linestyle=":")
    label(hunger, "length of a storm (days)", "share of eggs that starve")
    sharp = all((starved.limit > 0) == (starved.x > critical)) and not starved.found[:, :2].any()
    first = starved.x[starved.limit > 0][0]
    study.claim(f"Sparse larvae starve only in storms of over {critical:g} days", sharp, f"first at {first:g}")

    for eggs, colour in ((4, BLUE), (40, RED)):
        windy, further = model.with_parameters(B0=eggs, thinning=0), np.linspace(0, 1, study.size(2, 21))
        through = study.response(
            windy, "scatter", [0.2, 0.5, 1], further, "exited", volume=300 / eggs, dt=0.25, every=80
        )
        through.draw(net, colour, f"$B_0$ = {eggs}", y_unit=through.limit[0])
        study.follows(f"Individuals are swept away as in the limit at B0 = {eggs}", through.found, through.expected)
        share = through.limit[-1] / through.limit[0]
        study.claim(f"Those losses cut recruitment at B0 = {eggs}", all(np.diff(through.limit) < 0), f"to {share:.0%}")
    label(net, "rate of loss in a storm (1/day)", "recruits, relative to calm")


if __name__ == "__main__":
    main(run)

"""Ricker's curve (5) and the survival exp(-θp) of (4), as the vulnerable age shrinks."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, formula, label, overlay
from experiments.study import Study, edited, gap, horizon


def run(study: Study) -> None:
    pulse, steady = study.panels("One pulse of spawning", "Continuous spawning")
    model = cohortia.load("ricker_pulse", {"nu": 1})
    a, theta = model.parameters["a"], model.parameters["theta"]
    model = edited(model, {"parameters.S": 1, "population.fish.events.spawn.first": 0})
    model = edited(model, {"population.fish.initial": [{"stage": "adult", "density": "S"}]})
    spawners, gaps = np.linspace(0.1, 40, study.size(2, 41)), []
    for epsilon, colour in zip((0.5, 0.15, 0.015), COLOURS, strict=False):
        brood, settings = model.with_parameters(epsilon=epsilon), horizon(1.2 * epsilon, epsilon)
        hatched = study.response(
            brood, "S", [4, 10, 20, 32], spawners, "recruits", volume=20, dt=epsilon / 20, **settings
        )
        hatched.draw(pulse, colour, f"$\\epsilon$ = {epsilon}")
        study.follows(f"Individuals follow the limit at epsilon = {epsilon}", hatched.found, hatched.expected)
        ricker = a * hatched.x * np.exp(-theta * hatched.x)
        gaps.append(gap(hatched.limit, ricker))
    formula(pulse, hatched.x, ricker, "$aN e^{-\\theta N}$", BLACK)
    label(pulse, "spawners", "recruits")
    study.equal("The gap from Ricker's curve is proportional to epsilon", gaps[1] / gaps[2], 10, 0.15)

    epsilons, run_for = (0.4, 0.1, 0.025), horizon(10, 0.1)
    instant = cohortia.run("egg_cannibalism", **run_for)
    limits = study.limits("early_predation", "epsilon", epsilons, tol=3e-3, **run_for)
    for epsilon, limit, colour in zip(epsilons, limits, COLOURS, strict=False):
        fish = study.individuals(
            "early_predation", 20, set={"epsilon": epsilon}, dt=epsilon / 8, replicates=8, **run_for
        )
        overlay(steady, limit, fish, "adults", colour, f"$\\epsilon$ = {epsilon}")
    formula(steady, instant.t, instant["adults"], "survival $e^{-\\theta p}$", BLACK)
    label(steady, "time (years)", "adults", loc="lower right")
    gaps = [gap(limit["adults"], instant["adults"]) for limit in limits]
    study.equal("So is the gap from the survival exp(-theta p)", gaps[1] / gaps[2], 4, 0.15)


if __name__ == "__main__":
    main(run)

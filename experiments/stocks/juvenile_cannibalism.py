"""Cannibalism among juveniles (section 7c): the consistency condition as printed and as corrected."""

import numpy as np
from scipy import optimize

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, dots, formula, label, overlay
from experiments.study import Study, edited, horizon


def run(study: Study) -> None:
    model = cohortia.load("juvenile_cannibalism")
    theta, run_for = model.parameters["theta"], horizon(12, 0.25)
    printed = edited(model, {"environment.p.balance": "p - b * exposure / theta"})
    # The brief stage itself, in which the young eat each other one by one.
    events = "population.fish.events"
    brief = {
        "environment": None,
        "definitions": {"gamma": "theta / epsilon * (age < epsilon)", "p": "total(gamma)"},
        "parameters.epsilon": 0.02,
        f"{events}.spawn.offspring": 1,
        f"{events}.eaten": {"rate": "gamma * p", "dies": True},
    }
    explicit = edited(model, brief)
    curve, course = study.panels("Recruits against eggs", "The stock")

    eggs, sampled = np.geomspace(0.1, 60, 80), np.array([2, 6, 15, 30, 50])

    def recruits(b: float, divisor: float = 1) -> float:
        p = optimize.brentq(lambda p: p + b * np.expm1(-theta * p) / (p * divisor), 1e-9, 100)
        return b * np.exp(-theta * p)

    stocked = {
        "parameters.B": 1,
        "population.fish.inflow": "B",
        "population.fish.initial": None,
        f"{events}.spawn": None,
    }
    nursery = edited(explicit, stocked | {"parameters.nu": 0})
    ensembles = [study.individuals(nursery, 2000, set={"B": B}, until=0.4, every=0.2, dt=0.002) for B in sampled]
    found = np.transpose([(one["number"][:, 2] - one["number"][:, 1]) / 0.2 for one in ensembles])
    dots(curve, sampled, found, name="individuals")
    curve.plot(eggs, [recruits(b) for b in eggs], color=BLACK, label="$p^2 = b\\,(1 - e^{-\\theta p})$")
    formula(curve, eggs, [recruits(b, theta) for b in eggs], "as printed, with $1/\\theta$")
    label(curve, "eggs a year, $b$", "recruits a year", 0.2, ncols=2)
    expected = [recruits(b) for b in sampled]
    study.follows("Individuals obey the corrected condition", found, expected, bias=0.02)
    study.differ("Contrary to the paper, not the printed one", [recruits(b, theta) for b in sampled], expected, by=0.3)

    limit, wrong = cohortia.run(model, **run_for), cohortia.run(printed, **run_for)
    fish = study.individuals(explicit, 500, dt=0.004, replicates=study.size(10, 24), **run_for)
    overlay(course, limit, fish, "adults", name="corrected balance")
    formula(course, wrong.t, wrong["adults"], "as printed")
    label(course, "time (years)", "adults")
    study.follows("A brief stage follows the balance", fish["adults"], limit["adults"], bias=0.02)


if __name__ == "__main__":
    main(run)

"""The time in the passive stage, a1(t), and the flux out of it: Propositions 1 and 2."""

import numpy as np
from scipy import integrate

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, GREY, dots, formula, label, overlay
from experiments.study import Study, middles


def run(study: Study) -> None:
    model = cohortia.load("larval_season")
    p = model.parameters
    limit = cohortia.run(model, "delay", every=0.1)
    larvae = study.individuals(model, 5, replicates=study.size(24, 200))

    # The threshold condition (3) and the flux (8), from the number of larvae alone.
    t, consumers = limit.t, limit["passive"] + p["C1"]
    eaten = integrate.cumulative_trapezoid(p["K1"] / consumers, t, initial=0)
    born = np.interp(eaten - p["Q1"], eaten, t, left=np.nan)
    a1 = t - born
    exits = (a1 < p["T1"]) & (born < p["t1"])
    at_threshold = p["B0"] * np.sin(np.pi * born / p["t1"]) ** 2 * np.exp(-p["f0"] * a1 - p["f1"] * a1**2 / 2)
    naive = np.where(exits, at_threshold, 0)
    flux = naive * np.where(exits, np.interp(born, t, consumers) / consumers, 0)

    crowd, duration, outflow = study.panels(
        "Larvae crowd in mid-season", "The stage lengthens", "Exits stop and resume"
    )
    overlay(crowd, limit, larvae, "passive")
    label(crowd, "time (days)", "passive larvae, $N_1$", loc="upper right")

    left, days = np.diff(larvae["exited"]).sum(axis=0), middles(larvae.t)
    ages = np.diff(larvae["exit_age_sum"]).sum(axis=0)[left > 0] / left[left > 0]
    duration.plot(days[left > 0], ages, "o", color=BLUE, label="mean age at exit")
    duration.plot(t, np.where(born < p["t1"], a1, np.nan), color=BLACK, label="$a_1(t)$")
    duration.axhline(p["T1"], color=GREY, linestyle=":", label="deadline $T_1$")
    label(duration, "time (days)", "time in the stage (days)", 0.25)

    dots(outflow, days, np.diff(larvae["exited"]), name="individuals")
    outflow.plot(t, flux, color=BLACK, label="$(1 - a_1')\\,n_1(a_1, t)$")
    formula(outflow, t, naive, "$n_1(a_1, t)$ alone")
    label(outflow, "time (days)", "exits per day", loc="upper left")

    exited, middle = integrate.cumulative_trapezoid(flux, t, initial=0), (days > 30) & (days < 55)
    study.equal("The solver's exits are the integral of (8)", limit["exited"], exited, 0.01)
    study.follows("Individuals reproduce the factor 1 - a1'", larvae["exited"], np.interp(larvae.t, t, exited), 0.01)
    study.differ("Without that factor the flux is wrong", naive, flux, by=0.2)
    least = p["Q1"] * p["C1"] / p["K1"]
    study.claim("Nobody exits before age Q1 C1 / K1", ages.min() >= least, f"{ages.min():.3f} against {least:g} days")
    study.claim("Exits stop from day 30 to day 55", not left[middle].any(), f"{left[middle].sum():g} exits")


if __name__ == "__main__":
    main(run)

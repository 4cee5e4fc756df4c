"""The seasonal life cycle, and the lag that equations (20) to (25) leave out."""

import numpy as np
from scipy import integrate

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, band, formula, label, overlay
from experiments.study import Study, middles


def run(study: Study) -> None:
    model = cohortia.load("larval_life_cycle").with_outputs({"swum": "tally(swim)", "grown": "tally(mature)"})
    p, until = model.parameters, 365 * study.size(4, 10)
    limit = cohortia.run(model, until=until, every=1, tol=3e-3)
    fish = study.individuals(model, 20, until=until, every=5, dt=0.5)
    larvae, older, lag = study.panels(
        "Larvae come each spring", "Adults follow two years on", "The printed lag is wrong"
    )
    for panel, columns in ((larvae, ("passive_larvae", "motile_larvae")), (older, ("juveniles", "adults"))):
        for column, colour in zip(columns, COLOURS, strict=False):
            overlay(panel, limit, fish, column, colour, column.replace("_", " "))
            study.follows(f"Individuals follow the limit in {column}", fish[column], limit[column][::5])
        label(panel, "time (days)", "per unit of volume", 0.15, ncols=2)

    # Motile larvae in the first season, from the flux into their stage: at t - a, or at t as (20) has it.
    t = limit.t[:161]
    inflow = np.diff(limit["swum"][:161])
    grown = integrate.cumulative_trapezoid(p["g0"] * (12 + 4 * np.sin(2 * np.pi * (t - 30) / 365)), t, initial=0)
    entered = np.interp(grown - p["w_star"], grown, t)
    ages = t[:, None] - middles(t)
    weights = np.exp(-p["mu_L"] * ages) * (ages > 0) * np.clip(t[1:] - entered[:, None], 0, 1)
    corrected, printed = weights @ inflow, weights.sum(axis=1) * np.gradient(limit["swum"][:161])
    band(lag, t[::5], fish["motile_larvae"][:, :33], name="individuals")
    lag.plot(t, corrected, color=BLACK, label="inflow at $t - a$")
    formula(lag, t, printed, "inflow at $t$, as printed")
    label(lag, "time (days)", "motile larvae", 0.25)

    study.equal("The inflow at t - a gives the motile larvae", corrected, limit["motile_larvae"][:161], 0.01)
    study.differ("Contrary to (20), the inflow at t does not", printed, limit["motile_larvae"][:161], by=0.1)
    m = int(p["m"])
    survivors = np.exp(-p["mu_J"] * m) * limit["recruits"][:-m]
    study.equal("Adults are the recruits of m days earlier", limit["grown"][m:], survivors, 0.01)
    left = (fish["passive_larvae"] + fish["motile_larvae"])[:, fish.t % 365 == 360].sum()
    study.claim("No larva lives into the next season", left == 0, f"{left:g} are left")


if __name__ == "__main__":
    main(run)

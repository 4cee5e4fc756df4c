"""Draws the project at a glance: Daphnia as individuals, settling onto their limit as their number grows."""

from __future__ import annotations

import numpy as np

import cohortia
from experiments import drawing
from experiments.command import parse, parser, perform
from experiments.drawing import BLACK, BLUE, ORANGE, RED
from experiments.study import Study, horizon, middles, rms

DAYS = horizon(100, 0.5)
LOOK = 30  # the day of the histogram
SHOWN = {2: ORANGE, 3: RED, 5: BLUE}  # by the power of ten of N


def run(study: Study) -> None:
    model = cohortia.load("daphnia")
    limit = cohortia.run(model, tol=1e-4, **DAYS)
    peak = limit["number"].max()
    course, sizes, law = study.panels("One model, as agents and as a limit", "Their lengths", "The gap closes")
    powers, errors = np.arange(2, study.size(6, 8)), []
    for power in powers.tolist():
        method = "ibm" if power <= max(SHOWN) else "ibm-counts"
        tol = min(3e-3, 10 ** (-power / 2))
        daphnia = study.individuals(
            model, 10**power / peak, method=method, tol=tol, replicates=study.size(6, 16), **DAYS
        )
        errors.append(rms(daphnia["number"] - limit["number"]) / peak)
        if power in SHOWN:
            width = 2.5 if power == max(SHOWN) else 0.8
            course.plot(daphnia.t, daphnia["number"][0], color=SHOWN[power], lw=width, label=f"$N = 10^{power}$")
        if power == max(SHOWN):
            times, edges, agents = daphnia.distribution("length", edges=list(np.arange(19, 56) / 32))
            moment = np.searchsorted(times, LOOK)
            drawing.histogram(sizes, edges, agents[0, moment], name=f"$10^{power}$ agents")
            density = limit.distribution("length", edges=list(edges))[2][moment]
            sizes.plot(middles(edges), density, color=BLACK, label="limit")
    course.plot(limit.t, limit["number"], color=BLACK, linewidth=0.9, label="limit")
    law.loglog(10.0**powers, errors, "o", color=BLUE, label="individuals")
    drawing.formula(law, 10.0**powers, 10 ** (np.mean(np.log10(errors) + powers / 2) - powers / 2), "$N^{-1/2}$", BLACK)
    drawing.label(course, "time (days)", "Daphnia per litre", 0.15, ncols=2)
    drawing.label(sizes, f"length on day {LOOK} (mm)", "Daphnia per litre and mm", 0.15)
    drawing.label(law, "individuals at the peak, $N$", "relative error")
    slope = np.polyfit(powers, np.log10(errors), 1)[0]
    study.claim("The error falls about as the root of N", abs(slope + 0.5) < 0.12, f"slope {slope:.2f}")


if __name__ == "__main__":
    raise SystemExit(0 if perform("glance", run, parse(parser(__doc__))) else 1)

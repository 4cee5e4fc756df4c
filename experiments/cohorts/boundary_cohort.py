"""The slides' train of point cohorts (N0, B0) beside the default, whose cohorts span an interval."""

import time

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLUE, GREY, RED, band, label
from experiments.study import Study, gap, horizon

RUN = horizon(200, 2)
SCHEMES = {"boundary": "points, as in the slides", "interval": "intervals (default)"}


def run(study: Study) -> None:
    model = cohortia.load("daphnia")
    course, by_step, by_cost = study.panels("A step of one day", "Error against step", "Error against cost")
    exact = cohortia.run(model, tol=study.size(5e-5, 1e-5), **RUN)
    band(
        course,
        exact.t,
        study.individuals(model, 500, dt=0.25, replicates=study.size(4, 24), **RUN)["number"],
        GREY,
        "individuals",
    )
    steps = {"boundary": 0.5 ** np.arange(study.size(4, 6)), "interval": 0.5 ** np.arange(study.size(6, 7))}
    errors: dict[str, list[float]] = {}
    orders, work = {}, {}
    for (scheme, name), colour in zip(SCHEMES.items(), (RED, BLUE), strict=True):
        coarse = cohortia.run(model, scheme=scheme, dt=1, **RUN)  # also compiles, which must not be timed
        course.plot(coarse.t, coarse["number"], color=colour, label=scheme)
        errors[scheme], seconds = [], []
        for dt in steps[scheme]:
            start = time.process_time()
            result = cohortia.run(model, scheme=scheme, dt=dt, **RUN)
            seconds.append(time.process_time() - start)
            errors[scheme].append(max(gap(result[column], exact[column]) for column in exact.columns))
        orders[scheme] = np.polyfit(np.log(steps[scheme]), np.log(errors[scheme]), 1)[0]
        work[scheme] = result.statistics[0]["work"]
        by_step.loglog(steps[scheme], errors[scheme], "o-", color=colour, label=f"{name}: order {orders[scheme]:.1f}")
        by_cost.loglog(seconds, errors[scheme], "o-", color=colour)
    label(course, "time (days)", "Daphnia per L", 0.2, ncols=2)
    label(by_step, "step (days)", "largest relative error", 0.2)
    label(by_cost, "CPU time (s)", "largest relative error")

    study.claim(
        "Both trains converge", min(orders.values()) > 0.5, ", ".join(f"{s}: order {o:.2f}" for s, o in orders.items())
    )
    study.claim(
        "The default is of second order through the threshold", orders["interval"] > 1.7, f"{orders['interval']:.2f}"
    )
    lead = errors["interval"][0] / errors["boundary"][0]
    study.claim("At a long step the slides' train is the more accurate", lead > 1, f"by a factor of {lead:.1f}")
    gain, saving = errors["boundary"][-1] / errors["interval"][-1], work["boundary"] / work["interval"]
    evidence = f"{gain:.1f} times less error for {saving:.1f} times less work"
    study.claim("The default reaches a smaller error with less work", gain > 1 and saving > 1, evidence)


if __name__ == "__main__":
    main(run)

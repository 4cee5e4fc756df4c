"""Replicates of a cycle drift out of phase, after a time proportional to N."""

import numpy as np
from scipy import stats

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, COLOURS, formula, label
from experiments.study import FALSE_ALARM, STEP_BIAS, Study, horizon

PERIOD = 32.26


def run(study: Study) -> None:
    model = cohortia.load("daphnia")
    settings, replicates = horizon(study.size(400, 1000), 2), study.size(16, 60)
    limit = cohortia.run(model, tol=STEP_BIAS, **settings)
    settings |= {"method": "ibm-counts", "replicates": replicates, "dt": 0.5}
    course, drift, law = study.panels("The mean loses the cycle", "The phase diffuses", "Time in phase")
    density, few = limit["number"][-97:].mean(), study.individuals(model, 30, **settings)
    course.plot(limit.t, limit["number"], color=BLACK, linewidth=0.6, label="limit")
    course.plot(few.t, few["number"].mean(axis=0), color=BLUE, label=f"mean of replicates, $N$ = {30 * density:.0f}")

    powers, lasting = range(4, 8), []
    for power, colour in zip(powers, COLOURS, strict=False):
        daphnia = study.individuals(model, 10**power / density, **settings)
        times, lead = phases(daphnia.t, daphnia["number"])
        elapsed, variance = times[1:] - times[0], (lead[:, 1:] - lead[:, :1]).var(axis=0, ddof=1)
        lasting.append(elapsed[-1] / variance[-1])
        drift.semilogy(elapsed, variance, "o", color=colour, markersize=2, label=f"$N = 10^{power}$")
        formula(drift, elapsed, elapsed / lasting[-1], colour=colour)
    sizes = 10.0 ** np.array(powers)
    law.loglog(sizes, lasting, "o", color=BLUE, label="individuals")
    formula(law, sizes, sizes * stats.gmean(lasting / sizes), "slope 1", BLACK)
    label(course, "time (days)", "Daphnia per L", 0.2)
    label(drift, "time (days)", "variance of the phase (radians²)", 0.2, ncols=2)
    label(law, "mean number, $N$", "days to drift by one radian")

    slope = np.polyfit(np.log(sizes), np.log(lasting), 1)[0]
    noise = np.sqrt(2 / (replicates - 1)) / (2 * np.std(np.log(sizes)))
    allowed = stats.norm.isf(FALSE_ALARM / 2) * noise
    study.claim(
        "The time in phase is proportional to N",
        abs(slope - 1) < allowed,
        f"slope {slope:.3f}, allowed ±{allowed:.2f}; {stats.gmean(lasting / sizes):.2g} days for each individual",
    )


def phases(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each replicate's phase in each cycle after the first three, from its Fourier coefficient."""
    centres = np.arange(4 * PERIOD, t[-1] - PERIOD, PERIOD)
    offsets = (t[:, None] - centres) / PERIOD
    waves = np.cos(np.pi * offsets / 2) ** 2 * (np.abs(offsets) < 1) * np.exp(-2j * np.pi * offsets)
    return centres, np.unwrap(np.angle(values @ waves))


if __name__ == "__main__":
    main(run)

"""The individuals' error falls as N^(-1/2), from ten to a billion."""

import numpy as np
from scipy import stats

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, COLOURS, RED, formula, label
from experiments.study import FALSE_ALARM, STEP_BIAS, Study


def run(study: Study) -> None:
    model = cohortia.load("larval_season")
    limit = cohortia.run(model, tol=1e-6)
    peak, replicates = limit["passive"].max(), study.size(12, 24)
    course, law = study.panels("Three sizes of one population", "Eight decades")
    errors = {}
    for method, decades, name, colour in (
        ("ibm-counts", range(1, 10), "counted cohorts", RED),
        ("ibm", range(1, study.size(5, 6)), "Mesa agents", BLUE),
    ):
        sizes, rows = 10.0 ** np.array(decades), []
        for size in sizes:
            # The bias of the step must stay below the noise.
            tol = min(STEP_BIAS, 0.2 / np.sqrt(size))
            larvae = study.individuals(model, size / peak, method=method, replicates=replicates, tol=tol)
            rows.append(np.mean((larvae["passive"] - limit["passive"]) ** 2, axis=1) / peak**2)
            if method == "ibm" and size <= 1e3:
                course.plot(
                    larvae.t, larvae["passive"][0], color=COLOURS[len(rows) + 1], linewidth=0.8, label=f"$N$ = {size:g}"
                )
        errors[method] = np.sqrt(np.mean(rows, axis=1))
        law.loglog(
            sizes,
            errors[method],
            "o",
            color=colour,
            label=name,
            fillstyle="full" if method == "ibm" else "none",
            markersize=3.2 if method == "ibm" else 7,
        )
        if method == "ibm-counts":
            slope = np.polyfit(np.log(sizes), np.log(errors[method]), 1)[0]
            formula(law, sizes, np.exp(np.mean(np.log(errors[method] * sizes**0.5))) / sizes**0.5, "slope −1/2", BLACK)
    course.plot(limit.t, limit["passive"], color=BLACK, label="limit")
    label(course, "time (days)", "passive larvae per volume")
    label(law, "larvae at the peak, $N$", "relative error (root mean square)")

    # The logarithm of each error has a standard deviation of at most 1 / sqrt(2 replicates).
    noise = stats.norm.isf(FALSE_ALARM / 2) / np.sqrt(2 * replicates)
    allowed = noise / (3 * np.std(np.log(10.0 ** np.arange(1, 10))))
    study.claim("The slope is -1/2", abs(slope + 0.5) < allowed, f"{slope:.3f}, allowed ±{allowed:.3f}")
    ratios = np.log(errors["ibm"] / errors["ibm-counts"][: len(errors["ibm"])])
    holds = abs(ratios.mean()) < noise * np.sqrt(2 / len(ratios))
    study.claim("Agents and counts have the same noise", holds, f"a ratio of {np.exp(ratios.mean()):.2f}")


if __name__ == "__main__":
    main(run)

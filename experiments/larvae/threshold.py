"""The simplified model's equilibrium is a threshold, and chance decides on which side a small population ends."""

import numpy as np
from scipy import stats

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, GREY, RED, formula, label, shares
from experiments.study import FALSE_ALARM, Study, final, horizon

COUNTS = horizon(200, 200, method="ibm-counts")


def run(study: Study) -> None:
    model = cohortia.load("larval_simplified")
    [steady] = [one for one in cohortia.equilibrium(model).equilibria if one["passive"] > 0]
    level = steady["passive"]
    study.equal("The positive equilibrium is N1 = 38.629436", level, 38.629436, 1e-6)
    study.equal("It is unstable, with the real root 0.00899446", steady.leading_root, 0.00899446, 1e-4)

    paths, sides = study.panels("Replicates part at the threshold", "Only large populations keep their side")
    balanced = study.individuals(
        model, 100, set={"N_past": level}, replicates=study.size(12, 30), until=300, every=2.5, dt=0.5
    )
    for path in balanced["passive"]:
        paths.plot(balanced.t, path, color=RED if path[-1] > level else BLUE, linewidth=0.5)
    paths.axhline(level, color=BLACK, label="limit")
    label(paths, "time (days)", "passive larvae")

    # In the linear noise approximation the end is normal, with a variance that falls as 1 / volume.
    replicates, volumes = study.size(24, 120), np.array(study.size([1, 10, 1e4], [1, 10, 100, 1e3, 1e4]))
    spread = study.individuals(model, 1e6, set={"N_past": level}, replicates=2 * replicates, dt=0.5, **COUNTS)[
        "passive"
    ][:, -1]
    smooth = np.geomspace(volumes[0], volumes[-1], 60)
    for offset, colour in ((0.02, RED), (0, GREY), (-0.02, BLUE)):
        start = model.with_parameters(N_past=level * (1 + offset))
        # On the threshold, the bias of a long step would choose the side of a large population.
        steps = np.where((volumes > 10) & (offset == 0), 0.1, 0.5)
        ends = [
            study.individuals(start, v, replicates=replicates, dt=dt, **COUNTS)
            for v, dt in zip(volumes, steps, strict=True)
        ]
        above = final(ends, "passive") > level
        drift = cohortia.run(start, until=COUNTS["until"], every=5)["passive"][-1] - level
        formula(sides, smooth * level, stats.norm.cdf(drift / spread.std() * np.sqrt(smooth / 1e6)), colour=colour)
        shares(
            sides, volumes * level, above, colour, f"start {offset:+.0%}".replace("-", "−") if offset else "start on it"
        )
        count, evidence = above[:, -1].sum(), f"{above[:, -1].sum()} of {replicates} end above"
        if offset:
            study.claim(
                f"From {offset:+.0%}, large populations keep their side", count == replicates * (offset > 0), evidence
            )
            strays = np.sum(above[:, :2] != (offset > 0))
            study.claim(f"From {offset:+.0%}, small ones do not", strays > 0, f"{strays} of {2 * replicates} cross")
        else:
            even = stats.binomtest(count, replicates).pvalue > FALSE_ALARM
            study.claim("From the threshold, even large populations split evenly", even, evidence)
    sides.set(xscale="log", yticks=[0, 0.5, 1])
    label(
        sides,
        "larvae at the start, $N$",
        "share above it on day 200",
        0.12,
        ncols=3,
        columnspacing=0.6,
        handletextpad=0,
    )


if __name__ == "__main__":
    main(run)

"""The deadline T1 as a survival threshold: inequality (39) and the survival (42)."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, formula, label
from experiments.study import Study


def run(study: Study) -> None:
    model = cohortia.load("larval_season", {"f0": 0.07, "f1": 0})
    p = model.parameters
    least = p["Q1"] * p["C1"] / p["K1"]
    sampled, further = [least - 0.05, 6, 10, 18], np.r_[3, least + np.geomspace(0.05, 15, study.size(2, 24))]
    [panel] = study.panels("Survival needs $T_1 > Q_1 C_1 / K_1$")
    survival = {}
    for eggs, colour in zip((0.01, 10, 40), COLOURS, strict=False):
        season, laid = model.with_parameters(B0=eggs), eggs * p["t1"] / 2
        through = study.response(season, "T1", sampled, further, "exited", volume=2000 / laid, dt=0.2, every=80)
        through.draw(panel, colour, f"$B_0$ = {eggs:g}", y_unit=laid)
        survival[eggs] = through.limit / laid
        study.follows(f"Individuals follow the limit at B0 = {eggs:g}", through.found, through.expected)
        early = through.found[:, 0].sum() + survival[eggs][through.x < least].sum()
        study.claim(f"Nobody gets through below the threshold at B0 = {eggs:g}", early == 0, f"survival {early:g}")
    sparse = np.exp(-p["f0"] * least)
    formula(panel, through.x[[0, -1]], [sparse, sparse], "formula (42)", BLACK)
    label(panel, "deadline $T_1$ (days)", "share of eggs that get through", 0.2, ncols=2)

    study.equal("At low density, survival is exp(-f Q1 C1 / K1)", survival[0.01][-1], sparse, 1e-3)
    crowded = survival[40][2]
    study.claim("In a crowd, meeting (39) is not enough", crowded < 0.01 * sparse, f"survival {crowded:.1e}")


if __name__ == "__main__":
    main(run)

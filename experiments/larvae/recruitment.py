"""Recruitment against egg supply: food sharing alone bends the curve over, and a deadline bends it further."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, COLOURS, formula, label
from experiments.study import Study


def run(study: Study) -> None:
    model = cohortia.load("larval_season")
    p = model.parameters
    sampled, further = [10, 25, 40, 70], np.r_[0.05, np.linspace(5, 80, study.size(2, 31))]
    per_peak = p["t1"] / 2
    [panel] = study.panels("Recruitment falls at high egg supply")
    curves = {}
    for deadline, colour in zip((8, 12, 60), COLOURS, strict=False):
        season = model.with_parameters(T1=deadline)
        through = study.response(season, "B0", sampled, further, "exited", volume=8, dt=0.2, until=100, every=100)
        through.draw(panel, colour, f"$T_1$ = {deadline} days", x_unit=1 / per_peak)
        study.follows(f"Individuals follow the limit at T1 = {deadline}", through.found, through.expected)
        curves[deadline] = through.limit
    least = p["Q1"] * p["C1"] / p["K1"]
    sparse = np.exp(-p["f0"] * least - p["f1"] * least**2 / 2)
    formula(panel, [0, 450], [0, 450 * sparse], "no crowding", BLACK)
    label(panel, "eggs in the season", "larvae that get through", 0.2, ncols=2)

    study.equal("The slope at the origin is the survival (42)", curves[12][0] / (per_peak * further[0]), sparse, 2e-3)
    for deadline in curves:
        share = curves[deadline][-1] / curves[deadline].max()
        study.claim(f"With T1 = {deadline} the curve is a dome", share < 0.7, f"it falls to {share:.0%} of its peak")


if __name__ == "__main__":
    main(run)

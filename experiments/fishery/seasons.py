"""Figures 2 to 5: what the swings of K and r, and the phase between them, do to the stock."""

import numpy as np
from matplotlib.axes import Axes

import cohortia
from experiments.command import main
from experiments.drawing import COLOURS, GREY, label, overlay
from experiments.fishery._settings import LOGISTIC, SHAPES, shape_name, yearly_mean
from experiments.study import Study, horizon

SWINGS = (0.1, 0.5, 0.7)


def run(study: Study) -> None:
    model = cohortia.load("food_limited_fishery", {"quota": 0} | LOGISTIC)
    course, settled = horizon(4, study.size(0.1, 0.02)), horizon(6, 0.125)
    axes = study.panels(
        "Shape (Figure 2)",
        "Swing of $K$ (Figure 3)",
        "Swing of $r$ (Figure 4)",
        "$r$ and $K$ opposed (Figure 5)",
        "Mean stock, fished",
        "Mean stock, unfished logistic",
    )

    def draw(panel: Axes, cases: dict[str, dict[str, float]]) -> list[cohortia.Result]:
        limits = [cohortia.run(model, set=case, **course) for case in cases.values()]
        ensembles = [
            study.individuals(model, study.size(15, 30), set=case, dt=0.02, replicates=study.size(8, 24), **course)
            for case in cases.values()
        ]
        for name, limit, fish, colour in zip(cases, limits, ensembles, COLOURS, strict=False):
            overlay(panel, limit, fish, "biomass", colour, name)
        found, expected = (np.hstack([one["biomass"] for one in results]) for results in (ensembles, limits))
        study.follows(f"Individuals follow the limit in {panel.get_title('left').split('(')[1][:-1]}", found, expected)
        label(panel, "time (years)", "stock (tonnes)", 0.2, ncols=2, columnspacing=0.8)
        return limits

    draw(axes[0], {shape_name(shape): shape for shape in SHAPES})
    by_K = draw(axes[1], {f"$\\alpha_K$ = {a}": {"alpha_K": a, "alpha_r": 0} for a in SWINGS})
    by_r = draw(axes[2], {f"$\\alpha_r$ = {a}": {"alpha_K": 0, "alpha_r": a} for a in (0.1, 0.5, 0.9)})
    draw(axes[3], {f"$\\alpha_K$ = {a}": {"alpha_K": a, "alpha_r": 0.9, "phi_r": 0.5} for a in SWINGS})
    means = [yearly_mean(one) for one in by_K]
    study.claim("A larger swing of K lowers the mean", all(np.diff(means) < 0), " > ".join(f"{m:.1f}" for m in means))
    study.equal("A swing of r alone hardly moves it", yearly_mean(by_r[2]), yearly_mean(by_r[0]), 0.02)

    swings, curves = np.linspace(0, 0.7, study.size(2, 15)), {}
    phases = {"$r$ in step with $K$": (0.9, 0), "$r$ constant": (0, 0), "$r$ opposed": (0.9, 0.5)}
    for panel, effort in ((axes[4], 0.5), (axes[5], 0)):
        for (name, (alpha, phase)), colour in zip(phases.items(), COLOURS, strict=False):
            sea = model.with_parameters(E=effort, alpha_r=alpha, phi_r=phase)
            sampled = study.size([0.45], [0.2, 0.45, 0.65])
            mean = study.response(sea, "alpha_K", sampled, swings, yearly_mean, volume=2, dt=0.025, **settled)
            mean.draw(panel, colour, name)
            curves[effort, name] = mean.limit
        label(panel, "swing of $K$, $\\alpha_K$", "mean stock (tonnes)", loc="lower left")
    capacity = model.parameters["K0"]
    axes[5].axhline(capacity, color=GREY, linestyle=":")
    study.differ("The phase matters", curves[0.5, "$r$ opposed"], curves[0.5, "$r$ in step with $K$"], by=0.2)
    highest = max(curves[0, "$r$ in step with $K$"])
    study.claim(
        "Contrary to the paper, the logistic stock's mean can exceed the mean of K",
        highest > 1.01 * capacity,
        f"{highest:.1f} against {capacity:g}",
    )


if __name__ == "__main__":
    main(run)

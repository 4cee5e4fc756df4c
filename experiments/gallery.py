"""Draws every bundled model on its default horizon: individuals over the deterministic limit."""

from __future__ import annotations

import sys

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import cohortia
from experiments import command, drawing
from experiments.study import Study

CROWD = 1000  # individuals at the peak, few enough for their noise to show
# These pass through a few founders, so they need more.
VOLUMES = {"birth_weight": 200, "chinook_food": 30, "chinook_size": 200, "medfly": 1000, "resource_fish_predator": 5e7}
SHOWN = {  # the columns to draw, where the first two would tell little
    "aldenberg": ("number", "production"),
    "aldenberg_smooth": ("number", "production"),
    "larval_dde": ("N1", "a1"),
    "larval_dde_printed": ("N1", "a1"),
    "larval_life_cycle": ("passive_larvae", "adults"),
    "noisy_growth": ("number", "length_sum"),
    "pollutant": ("number", "burden"),
    "resource_fish_predator": ("R", "adult_biomass"),
    "ricker_pulse": ("adults", "recruits"),
    "salmon_age_classes": ("age0", "age2"),
}


def portrait(name: str, study: Study) -> Figure:
    model = cohortia.load(name)
    spec = model.spec
    columns = SHOWN.get(name, [*spec.get("environment", ()), *spec["outputs"]][:2])
    settings = {"every": spec["run"]["every"] / study.size(1, 4)}
    counted = model.with_outputs({"everyone": "total(1)"}) if "population" in spec else model
    limit = cohortia.run(counted, tol=3e-3, **settings)
    figure = Figure(figsize=(5, 1.75), layout="constrained")
    axes = figure.subplots(1, len(columns), squeeze=False)[0]
    if "population" in spec:
        volume = VOLUMES.get(name) or float(f"{CROWD / np.max(limit['everyone']):.0e}")
        individuals = study.individuals(counted, volume, tol=1e-2, replicates=study.size(3, 20), **settings)
        for panel, column in zip(axes, columns, strict=True):
            drawing.band(panel, individuals.t, individuals[column])
        axes[-1].set_title(f"volume {volume:g}", loc="right", fontsize=7.5, color=drawing.BLUE)
    for panel, column in zip(axes, columns, strict=True):
        panel.plot(limit.t, limit[column], color=drawing.BLACK, linewidth=1)
        drawing.label(panel, f"time ({spec['time_unit']}s)", column)
    return figure


def main() -> None:
    flags = command.parser(__doc__)
    flags.prog = "python -m experiments.gallery"
    flags.add_argument("models", nargs="*", metavar="MODEL", help="default: all")
    options = command.parse(flags)
    if unknown := set(options.models) - set(cohortia.bundled()):
        flags.error(f"there is no bundled model '{unknown.pop()}'; `cohortia models` lists them")
    for name in options.models or cohortia.bundled():
        print(name, file=sys.stderr)
        with matplotlib.rc_context(drawing.STYLE):
            figure = portrait(name, Study(name, options.quick, options.seed, options.workers))
            drawing.save_png(figure, options.out / f"{name}.png", dpi=120)


if __name__ == "__main__":
    main()

"""Daphnia's cycle of single generations, and the other cycle that comes if maturity is never lost."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import RED, label, overlay
from experiments.study import Study, edited, middles


def run(study: Study) -> None:
    model = cohortia.load("daphnia")
    events = "population.daphnia.events"
    staged = edited(
        model,
        {
            "population.daphnia.stages": ["juvenile", "adult"],
            f"{events}.mature": {"in": "juvenile", "when": "length > lj", "to": "adult"},
            f"{events}.birth.rate": "rm * length**2 * h * adult",
        },
    )
    food, waves, lasting = study.panels("Algae", "One generation at a time", "If maturity is never lost")
    for variant, panel, expected, within in ((staged, lasting, 60.2, 0.1), (model, food, 32.26, 0.01)):
        limit = cohortia.run(variant, until=study.size(800, 1500), every=0.25)
        daphnia = study.individuals(variant, 300, until=200, dt=0.25)
        overlay(panel, limit, daphnia, "F")
        panel.set_xlim(0, 200)
        label(panel, "time (days)", "algae $F$ (mg C/L)", loc="upper right")
        study.follows(f"Individuals follow the {expected:g}-day cycle", daphnia["F"], limit["F"][:801:4], bias=0.01)
        late = limit.t > limit.t[-1] - 250
        study.equal(
            f"The period is {expected:g} days",
            period(limit.t[late], limit["number"][late]),
            expected,
            within / expected,
        )
    study.equal(
        "Algae swing from 0.08660 to 0.12558", [limit["F"][late].min(), limit["F"][late].max()], [0.0866, 0.12558], 2e-3
    )

    times, edges, density = study.individuals(model, 2000, replicates=1, until=150, every=3, dt=0.25).distribution(
        "length"
    )
    mesh = waves.pcolormesh(times, middles(edges), density[0].T, cmap="Blues", vmax=100, rasterized=True)
    study.figure.colorbar(mesh, ax=waves, label="individuals per L and mm", extend="max")
    waves.axhline(model.parameters["lj"], color=RED, linestyle="--", label="breeds above")
    label(waves, "time (days)", "length (mm)", loc="upper right")


def period(t: np.ndarray, values: np.ndarray) -> float:
    """The mean time between rises through the middle of the range."""
    above = values - (values.max() + values.min()) / 2
    rises = np.flatnonzero((above[:-1] < 0) & (above[1:] >= 0))
    return float(np.mean(np.diff(t[rises] - above[rises] * np.diff(t)[rises] / np.diff(above)[rises])))


if __name__ == "__main__":
    main(run)

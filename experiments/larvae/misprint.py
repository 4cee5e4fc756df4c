"""Equation (37) as printed, beside the form that follows from (36)."""

import warnings

import cohortia
from experiments.command import main
from experiments.drawing import formula, label, overlay
from experiments.study import Study, horizon


def run(study: Study) -> None:
    panels = study.panels("From below the threshold", "From above it")
    for panel, past in zip(panels, (30, 42), strict=True):
        settings = horizon(150, 1, set={"N_past": past})
        larvae = study.individuals("larval_simplified", study.size(500, 2000), dt=0.25, **settings)
        limit, corrected, printed = (
            cohortia.run(name, **settings) for name in ("larval_simplified", "larval_dde", "larval_dde_printed")
        )
        overlay(panel, corrected, larvae, "passive", name="(37) corrected")
        formula(panel, printed.t, printed["passive"], "(37) as printed")
        label(panel, "time (days)", "passive larvae")
        study.equal(f"From {past}, the corrected (37) solves (35)", corrected["passive"], limit["passive"], 2e-3)
        study.follows(f"From {past}, individuals follow it", larvae["passive"], corrected["passive"])
        study.differ(f"From {past}, the printed (37) does not", printed["passive"], limit["passive"], by=0.02)

    with warnings.catch_warnings(action="ignore"):  # that they are not isolated, which is the point
        found = cohortia.equilibrium("larval_dde").equilibria
    loose = [one for one in found if not one.isolated]
    study.claim(
        "Differentiating loses the threshold: equilibria are not isolated", loose, f"{len(loose)} of {len(found)}"
    )


if __name__ == "__main__":
    main(run)

"""Food shared by age, the first extension that the paper proposes."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import COLOURS, label, overlay
from experiments.study import Study, final


def run(study: Study) -> None:
    model, biases = cohortia.load("larval_age_share"), (0, 0.5, 1)
    crowd, exits = study.panels("Larvae in the stage", "More get through if the old get more")
    limits = study.limits(model, "bias", biases)
    for bias, limit, colour in zip(biases, limits, COLOURS, strict=False):
        larvae = study.individuals(model, 3, set={"bias": bias})
        overlay(crowd, limit, larvae, "passive", colour)
        overlay(exits, limit, larvae, "exited", colour, f"bias {bias:g}" if bias else "equal shares")
        study.follows(f"Individuals follow the limit at bias {bias:g}", larvae["exited"], limit["exited"], bias=0.02)
    label(crowd, "time (days)", "passive larvae")
    label(exits, "time (days)", "larvae through so far")

    study.equal(
        "Equal shares give the paper's model", limits[0]["exited"], cohortia.run("larval_season")["exited"], 2e-3
    )
    through = final(limits, "exited")
    study.claim(
        "Favouring the old raises recruitment", all(np.diff(through) > 0), " < ".join(f"{x:.0f}" for x in through)
    )
    sparse = final(study.limits(model, "bias", biases, set={"B0": 0.01}), "exited")
    study.equal("Without crowding the shares make no difference", sparse, sparse[0], 2e-3)


if __name__ == "__main__":
    main(run)

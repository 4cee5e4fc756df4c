"""Small random life histories, on which every method that applies must give the same answer."""

import math

import numpy as np
import pytest

import cohortia
from lifehistory.errors import Unsuitable
from lifehistory.trajectory import largest

TOL = 2e-3
REPLICATES = 12


def random_model(seed):
    rng = np.random.default_rng(seed)

    def pick(*templates):
        """One of the templates, each # in it a number near 1."""
        first, *rest = templates[rng.integers(len(templates))].split("#")
        return first + "".join(f"{rng.uniform(0.6, 1.4):.3f}{part}" for part in rest)

    def maybe(chance, **entries):
        return entries if rng.random() < chance else {}

    growth = pick("#", "# * R", "# * (3 - x)", "# * R * (3 - x)", "# / (1 + total(1))", "# * (1 + 0.5 * sin(# * t))")
    maturity = pick("when: x >= 0.5 + #", "when: age >= #", "rate: # * x").split(": ")
    births = {"rate": pick("#", "# * R", "0.5 * # * x", "# * (age < 2 + #)", "# * exp(-0.3 * total(adult))")}
    births = births if rng.random() < 0.8 else {"every": pick("#"), "probability": pick("0.5 * #")}
    mortality = pick("0.3 * #", "0.2 * # * age", "0.2 * # * total(1)", "0.5 * # / (1 + x)", "0.2 + # * (1 < t < 1 + #)")
    cannibalism = pick("others(0.3 * # * (other.x > 1.5 * x))", "total(adult) * young * #")
    events = {
        "mature": {maturity[0]: maturity[1], "in": "young", "to": "adult"},
        "birth": births | {"in": "adult", "offspring": pick("1", "# + 0.5", "poisson(1.5 * #)")},
        "death": {"rate": mortality, "dies": True},
        **maybe(0.3, eaten={"rate": cannibalism, "dies": True}),
        **maybe(0.3, old={"when": pick("age >= 3 + #", "stage_age >= 1 + #"), "in": "adult", "dies": True}),
        **maybe(0.2, cull={"every": pick("1 + #"), "probability": pick("0.3 * #"), "dies": True}),
    }  # fmt: skip
    spread = {"density": pick("#", "# * exp(-age)"), "spread": {"age": [0, 0.55]}, "state": {"x": "0.4 + age"}}
    return cohortia.Model(
        environment={"R": {"initial": 1, "rate": pick("# * (1 - R) - 0.3 * # * R * total(x)", "# - R")}},
        population={
            "p": {
                "stages": ["young", "adult"],
                "initial": [spread if rng.random() < 0.6 else {"density": pick("#")}],
                "states": {"x": {"birth": 0.4 if rng.random() < 0.85 else "uniform(0.3, 0.5)", "rate": growth}},
                "events": events,
                **maybe(0.4, inflow=pick("0.5 * #", "# * (t < #)")),
            }
        },
        outputs={"n": "total(1)", "size": "total(x)", "matured": "tally(mature)", "lost": "tally(death, x)"},
        run={"until": 5, "every": 0.5},
    )  # fmt: skip


def gaps(seed):
    """For each method that accepts the model, its largest gap from the EBT as a share of what is allowed."""
    model = random_model(seed)
    reference = cohortia.run(model, "ebt", tol=TOL / 4).trajectories[0]
    scale, shares = largest(reference.values), {}
    for method, settings in [
        ("pde", {}),
        ("delay", {}),
        ("ibm-counts", {"volume": 1e11, "seed": seed}),
        ("ibm", {"volume": 3000, "seed": seed, "replicates": REPLICATES, "workers": 1}),
    ]:
        try:
            runs = cohortia.run(model, method, tol=TOL, **settings).trajectories
        except Unsuitable:
            continue
        values = np.array([run.values for run in runs])
        # Seven standard errors: Student's t with 11 degrees of freedom passes that once in 40,000.
        noise = 7 * values.std(axis=0, ddof=1) / math.sqrt(REPLICATES) if method == "ibm" else 0
        # A method that misses the tolerance has said so, and is held to what it said.
        allowed = 3 * (np.maximum(TOL, runs[0].error) + reference.error) * scale + noise
        shares[method] = float(np.max(np.abs(values.mean(axis=0) - reference.values) / allowed))
    return shares


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 24))])
def test_the_methods_agree(seed):
    shares = gaps(seed)
    assert "ibm" in shares
    assert max(shares.values()) <= 1, (shares, random_model(seed).to_toml())

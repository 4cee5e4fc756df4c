"""Small random life histories, on which every method that applies must give the same answer."""

import math

import numpy as np
import pytest

import cohortia
from lifehistory.errors import Unsuitable
from lifehistory.trajectory import largest

TOL = 2e-3
REPLICATES = 12


def dice(seed):
    rng = np.random.default_rng(seed)

    def pick(*templates):
        """One of the templates, each # in it a number near 1."""
        first, *rest = templates[rng.integers(len(templates))].split("#")
        return first + "".join(f"{rng.uniform(0.6, 1.4):.3f}{part}" for part in rest)

    def maybe(chance, **entries):
        return entries if rng.random() < chance else {}

    return rng, pick, maybe


def consumers(seed):
    """Growth on a resource, maturation and cannibalism."""
    rng, pick, maybe = dice(seed)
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


def life_cycles(seed):
    """Any trigger with any effects, with or without a state, and a predator, a lag or a balance."""
    rng, pick, maybe = dice(seed)
    sized, hunted = rng.random() < 0.6, rng.random() < 0.3
    crowd = pick("total(1, p)", "total(adult, p)", "lag(total(1, p), #, 0.5)", "1 / B", "(1 + sin(3 * t))")

    def trigger():
        options = ["rate: #", "rate: 0.5 * # * age", f"rate: 2 * # / (1 + {crowd})", "when: stage_age >= #", "every: #"]
        key, value = pick(*options, *["when: x >= 0.8 * #", "rate: # * x"] * sized).split(": ")
        return {key: value} | (maybe(0.5, probability=pick("0.6 * #"), first=pick("0.5 * #")) if key == "every" else {})

    fate = [{}, {"dies": True}, {"to": "young"}, {"set": {"x": pick("0.5 * x", "0.3 * #")}}][rng.integers(3 + sized)]
    newborn = maybe(0.4 * sized, newborn={"x": pick("0.1 + 0.2 * x", "uniform(0.1, 0.3)")})
    clutch = pick("1", "2", "1.5 * #", "poisson(1.5 * #)")
    mortality = {"young": pick("0.3 * #", f"0.2 * {crowd}"), "adult": pick("0.4 * #", "0.3 * stage_age")}
    predation = {"rate": pick("0.3 * total(1, q)", "others(0.4 * (other.age > 1), q)"), "dies": True}
    events = {
        "mature": trigger() | {"in": "young", "to": "adult"},
        "birth": trigger() | {"in": "adult", "offspring": clutch} | fate | newborn,
        "death": {"rate": mortality, "dies": True},
        **maybe(1.0 * hunted, eaten=predation),
    }
    start = {"age": pick("1 + #"), "stage_age": pick("0.3 * #")} | maybe(1.0 * sized, x=pick("0.5 * #"))
    groups = [
        {"density": pick("#")},
        {"density": pick("#"), "stage": "adult", "state": start},
        {"density": pick("#"), "spread": {"age": [0, 1.5]}},
    ]
    growth = pick("0.5 * #", "0.6 * (1.5 - x)", f"# / (1 + {crowd})", "0.4 * # * young + 0.1")
    prey = {"stages": ["young", "adult"], "initial": [groups[k] for k in rng.choice(3, 2)], "events": events}
    prey |= maybe(1.0 * sized, states={"x": {"birth": 0.2, "rate": growth}}) | maybe(0.3, inflow=pick("0.5 * #"))
    feeding = {"rate": "0.4 * total(1, p) / (1 + total(1, p)) * (age > 0.5)", "offspring": 1}
    predators = {"initial": [{"density": 0.5}], "events": {"feed": feeding, "end": {"rate": 0.2, "dies": True}}}
    return cohortia.Model(
        environment=maybe(1.0 * ("B" in crowd), B={"initial": 1, "balance": "1 - B - 0.3 * B^2 * total(1, p)"}),
        population={"p": prey} | maybe(1.0 * hunted, q=predators),
        outputs={
            "n": "total(1, p)", "adults": "total(adult, p)", "ages": "total(age + stage_age, p)",
            "births": "tally(birth)", "lost": "tally(death, age)", **maybe(1.0 * sized, size="total(x, p)"),
        },
        run={"until": 4, "every": 0.5},
    )  # fmt: skip


def gaps(model, seed):
    """For each method that accepts the model, its largest gap from the EBT as a share of what is allowed."""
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
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 14))])
@pytest.mark.parametrize("family", [consumers, life_cycles])
def test_the_methods_agree(family, seed):
    shares = gaps(family(seed), seed)
    assert "ibm" in shares
    assert max(shares.values()) <= 1, (shares, family(seed).to_toml())

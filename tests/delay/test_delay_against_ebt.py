"""The renewal equation and the train share no numerics, so each checks the other."""

import numpy as np
import pytest

from deterministic import delay, ebt
from deterministic.refinement import difference
from lifehistory.model import Model
from lifehistory.problem import Problem
from tests.support import ROOT, bundled

TOL = 1e-3
QUICK = ("chinook_age", "ricker_pulse", "larval_storms", "juvenile_cannibalism", "adaptive_quota")
BUNDLED = sorted(path.stem for path in (ROOT / "cohortia" / "models").glob("*.toml"))


def excess(problem):
    """The largest gap between the two, as a share of three times the errors that they aim at or admit."""
    ours, theirs = delay.solve(problem, TOL, budget=0.1), ebt.solve(problem, TOL / 3, budget=0.1)
    allowed = 3 * (np.maximum(ours.error, TOL) + np.maximum(theirs.error, TOL / 3))
    return (difference(ours, theirs) / allowed).max()


@pytest.mark.parametrize("name", QUICK)
def test_bundled_models(name):
    assert excess(Problem(bundled(name))) <= 1


@pytest.mark.slow
def test_every_other_bundled_model_that_it_accepts():
    problems = {name: Problem(bundled(name)) for name in BUNDLED if name not in QUICK}
    found = {name: excess(problem) for name, problem in problems.items() if not delay.obstacle(problem)}
    assert len(found) >= 12
    assert max(found.values()) <= 1, found


def random_model(seed):
    """Three stages, joined by every kind of trigger, in which everyone of a stage advances at one pace."""
    rng = np.random.default_rng(seed)

    def pick(*templates):
        first, *rest = templates[rng.integers(len(templates))].split("#")
        return first + "".join(f"{rng.uniform(0.6, 1.4):.3f}{part}" for part in rest)

    def event(*choices):
        return {key: pick(value) if isinstance(value, str) else value for key, value in rng.choice(choices).items()}

    x = "x" if rng.random() < 0.7 else "(0.4 + age)"
    sets = [{"when": "stage_age >= #", "set": {"x": "x / 2"}}] if x == "x" else []
    events = {
        "hatch": event(
            {"when": f"{x} >= 0.5 + #"}, {"when": "age >= 0.5 * #"}, {"when": f"{x} > 1.5 * # or age > 0.8 + #"},
            {"every": "0.7 * #", "probability": "0.6 * #"}, {"when": f"{x} > 0.5 + # * R and age > 0.3 * #"},
        ) | {"in": "a", "to": "b"},
        "mature": event(
            {"when": "stage_age >= #"}, {"when": "stage_age >= 0.5 * #", "offspring": "#"}, {"rate": "#"},
            {"every": "#", "probability": "0.7 * (stage_age > 0.2 * #)"}, {"when": "sin(3 * # * t) > 0.5"}, *sets,
        ) | {"in": "b", "to": "c"},
        "breed": event(
            {"rate": "#", "offspring": 1}, {"rate": "2 * # * R * (stage_age < #)", "offspring": "#"},
            {"every": "#", "offspring": "2 * # * R"}, {"every": "#", "probability": 0.6, "offspring": 3, "dies": True},
            {"when": "stage_age >= 0.5 * #", "offspring": "3 * # / (1 + total(c))", "dies": True},
            {"rate": "# * exp(-0.3 * lag(total(c), #, 0))", "offspring": 2},
        ) | {"in": "c"},
        "death": event(
            {"rate": "0.3 * #"}, {"rate": "0.2 * # * stage_age"}, {"rate": "0.2 * # * total(1)"},
            {"rate": f"0.1 + # * a * ({x} < #)"}, {"rate": "0.2 + # * (total(1) > 1 + #) * a"},
        ) | {"dies": True},
    }  # fmt: skip
    spread = {"density": pick("#", "# * exp(-age)"), "spread": {"age": [0, 0.55]}}
    old = {"stage": "c", "density": 0.3}
    population = {
        "stages": ["a", "b", "c"],
        "initial": [spread if rng.random() < 0.6 else {"density": pick("#")}, old],
        "inflow": pick("0", "0", "0.5 * #", "# * (t < #)"),
        "events": events,
    }  # fmt: skip
    if x == "x":
        growth = pick("#", "# * R", "# / (1 + total(1))", "# * (0.5 + sin(3 * # * t))")
        population["states"] = {"x": {"birth": pick("0.4", "0.4 * R"), "rate": {"a": growth, "b": pick("#")}}}
    return Model(
        environment={"R": {"initial": 1, "rate": pick(f"# * (1 - R) - 0.3 * # * R * total(a * {x})", "40 * (# - R)")}},
        population={"p": population},
        outputs={"a_": "total(a)", "n": "total(1)", "time": "total(c * stage_age)", "hatched": "tally(hatch, age)"},
        run={"until": 6, "every": 0.5},
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 16))])
def test_random_models(seed):
    model = random_model(seed)
    assert excess(Problem(model)) <= 1, model.to_toml()

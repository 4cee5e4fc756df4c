"""The parts of the model language, each against a closed form."""

import math

import numpy as np
import pytest
from scipy import stats

from ibm import counts
from lifehistory.errors import RunError, Unsuitable
from lifehistory.problem import Problem
from tests.support import bundled, model_from

ONE = "initial = [{ density = 1 }]\n"
GROWS = "states.x = { birth = 0, rate = 1 }\n"
STAGES = "stages = ['a', 'b']\n"
E = math.e


def run(population, output="total(1)", more="", volume=1e14, dt=0.02):
    model = model_from(f"{more}\n[population.p]\n{population}\n[outputs]\nn = '{output}'")
    return counts.simulate(Problem(model, 2, 1), volume, dt, np.random.SeedSequence(1))


# Each gives the output at t = 2.
CASES = {
    "a stage entered by chance": (
        ONE + STAGES + "events.up = { in = 'a', rate = 1, to = 'b' }", "total(b * stage_age)", 1 + E**-2
    ),
    "a state that jumps": (ONE + GROWS + "events.reset = { rate = 1, set = { x = 0 } }", "total(x)", 1 - E**-2),
    "a threshold that is met again": (
        ONE + GROWS + "events.moult = { when = 'x >= 0.3', set = { x = 0 } }", "tally(moult)", 6
    ),
    "a threshold fires once while true": (
        "inflow = 1\nevents.mark = { when = 'age >= 0.5', set = { x = 'x + 1' } }\nstates.x = { birth = 0 }",
        "total(x)",
        1.5,
    ),
    "a threshold fires again after being false": (
        ONE + "events.mark = { when = 'sin(10 * age) > 0.5', set = { x = 'x + 1' } }\nstates.x = { birth = 0 }",
        "total(x)",
        4,
    ),
    "a threshold on a total": (
        "inflow = 1\nevents.crash = { when = 'total(1) > 0.75', dies = true }", "tally(crash)", 1.5
    ),
    "a threshold on the environment that the event undoes": (
        ONE + "events.eat = { when = 'y - total(x) > 0.45', set = { x = 'x + 0.45' } }\nstates.x = { birth = 0 }",
        "tally(eat, t)",
        0.45 * (1 + 2 + 3 + 4),
        "[environment]\ny = { initial = 0, rate = 1 }",
    ),
    "a rate that a total switches on": (
        "inflow = 1\nevents.death = { rate = '0.5 * (total(1) > 0.777)', dies = true }",
        "total(1)",
        2 - (2 - 0.777) * E ** (-0.5 * (2 - 0.777)),
    ),
    "a threshold of each that depends on all": (
        ONE + "events.out = { when = 'age * total(1) > 1.333', dies = true }", "tally(out, age)", 1.333
    ),
    "a counter is not blurred": (
        ONE + "states.k = { birth = 0 }\nevents.hit = { rate = 1, set = { k = 'k + 1' } }",
        "total(k == 3)",
        4 / 3 / E**2,
    ),
    "equals are not larger": (
        ONE + GROWS + "events.eaten = { rate = 'others(other.x > x)', dies = true }", "total(1)", 1
    ),
    "equals are as large": (
        ONE + GROWS + "events.eaten = { rate = 'others(other.x >= x)', dies = true }", "total(1)", 1 / 3
    ),
    "equals do not shade each other": (
        ONE + "states.x = { birth = 1, rate = 'x / (1 + others(other.x > x))' }", "total(x)", E**2
    ),
    "equals do not meet a threshold on those larger": (
        ONE + GROWS + "events.out = { when = 'others(other.x > x) > 0.5', dies = true }", "total(1)", 1
    ),
    "fission at a size": (
        ONE + GROWS + "events.split = { when = 'x >= 0.9', offspring = 2, newborn = { x = 'x / 2' }, dies = true }",
        "total(x)",
        8 * 0.65,
    ),
    "random clutches": (
        ONE + "events.spawn = { when = 'age >= 1.5', offspring = 'poisson(3) / 2', dies = true }", "total(1)", 1.5
    ),
    "a pulse that cuts a cohort": (
        "inflow = 1\nevents.cull = { every = 2, probability = '0.5 * (age > 0.777)', dies = true }",
        "tally(cull)",
        0.5 * (2 - 0.777),
    ),
    "pulses in file order": (
        ONE + "events.spawn = { every = 1, offspring = 2 }\nevents.cull = { every = 1, dies = true }", "total(1)", 4
    ),
    "founders with random states": (
        "initial = [{ density = 1, state = { x = 'normal(0, 1)' } }]\nstates.x = { rate = 1 }\n"
        "events.out = { when = 'x >= 1', dies = true }",
        "total(1)",
        stats.norm.cdf(-1),
    ),
    "a balance": (
        ONE + "events.death = { rate = 'y', dies = true }",
        "total(1)",
        1 / 4,
        "[environment]\ny = { initial = 1, balance = 'y^2 - total(1)' }",
    ),
    "another population": (
        ONE + "events.eaten = { rate = 'others(1, q)', dies = true }",
        "total(1, p)",
        E**-2,
        "[population.q]\ninflow = 1",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_closed_form(name):
    population, output, right, *more = CASES[name]
    assert run(population, output, *more)["n"][-1] == pytest.approx(right, rel=1e-3)


def test_a_lone_individual_is_not_older_than_itself():
    population = "initial = [{ density = 1, spread = { age = [0, 1] } }]\n"
    population += "events.eaten = { rate = 'others(50 * (other.age > age))', dies = true }"
    assert run(population, volume=1)["n"].tolist() == [1, 1, 1]


def test_everyone_is_accounted_for():
    problem, volume = Problem(bundled("larval_season").with_outputs({"died": "tally(death)"}), 80, 80), 2.0**20
    run = counts.simulate(problem, volume, 0.5, np.random.SeedSequence(1))
    left = volume * sum(run[name][-1] for name in ("exited", "starved", "died"))
    # Each larva has had two events, its arrival and its end.
    assert run["passive"][-1] == 0
    assert run.statistics["events"] == 2 * left


def test_the_distribution_is_recorded():
    ages = run("inflow = 1\nevents.death = { rate = 1, dies = true }").distributions["p", "age"]
    below = np.array([0.25, 1, 1.75])
    assert ages.cumulative(2, below) == pytest.approx(1 - np.exp(-below), abs=1e-3)


@pytest.mark.parametrize(
    ("population", "reason"),
    [
        (ONE + "states.x = { birth = 0, noise = 1 }", "'x' grows at random"),
        ("inflow = 1\nstates.x = { birth = 'uniform(0, 1)' }", "drawn at random"),
    ],
)
def test_what_counts_cannot_carry_is_refused(population, reason):
    with pytest.raises(Unsuitable, match=reason):
        run(population)


@pytest.mark.parametrize(
    ("population", "message"),
    [
        ("inflow = '1.5 - t'", r"inflow is -0\.0\d+ at t = 1\.5"),
        (ONE + "states.x = { birth = 0, rate = 'sqrt(1.5 - age)' }", r"states\.x is nan at t = 1\.5"),
        (ONE + "events.spawn = { when = 'age >= 1.5', offspring = '1 - age' }", r"offspring is -0\.5 "),
        (ONE + "events.cull = { every = 1, probability = '0.6 * age', dies = true }", r"probability is 1\.2 at t = 2"),
        (ONE + "events.spawn = { every = 0.01, first = 1.1, offspring = 1e6 }", "exploded"),
        (
            ONE + STAGES + "events.up = { in = 'a', when = 'age > 1.5', to = 'b' }\n"
            "events.down = { in = 'b', when = 'age > 1', to = 'a' }",
            "without end",
        ),
    ],
)
def test_a_fault_stops_the_run_and_keeps_the_rows_so_far(population, message):
    with pytest.raises(RunError, match=message) as caught:
        run(population)
    assert caught.value.partial.times.tolist() == [0, 1]

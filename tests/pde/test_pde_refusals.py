"""What the finite volumes refuse, and how their runs fail."""

import pytest

from comparison import methods
from deterministic import pde
from lifehistory.errors import ModelError, RunError, Unsuitable
from lifehistory.problem import Problem
from tests.pde.support import ONE, STREAM, problem
from tests.support import bundled

NOISY = "states.x = { birth = 0, noise = 1 }\n"


@pytest.mark.parametrize(
    ("population", "output", "more", "reason"),
    [
        (NOISY + "states.y = { birth = 0, noise = 1 }", "total(x * y)", "", "'x' and 'y' grow at random"),
        (NOISY + "events.e = { when = 'x > 1', offspring = 1 }", "total(1)", "", "without end"),
        (NOISY + "events.e = { when = 'mod(x, 2) > 1.5', dies = true }", "total(1)", "", "table, mod or floor"),
        (f"states.x.birth = '{' + '.join(f'uniform(0, {k})' for k in range(1, 5))}'", "total(x)", "", "random numbers"),
        (
            "states.x = { birth = 0, rate = 1 }",
            "total(1)",
            "[environment]\nc = { initial = 0, balance = 'c - total(x > c)' }",
            "balance of 'c'",
        ),
    ],
)
def test_a_refusal_gives_its_reason_and_a_method_that_can(population, output, more, reason):
    with pytest.raises(Unsuitable, match=f"{reason}.*Use --method"):
        methods.solve(problem(STREAM + population, 1, 1, more, n=output), "pde")


def test_noise_that_bears_on_nothing_is_no_obstacle():
    task = problem(STREAM + NOISY + "states.y = { birth = 0, noise = 1 }", 2, 2, n="total(x^2)")
    assert pde.solve(task)["n"][-1] == pytest.approx(2, rel=1e-3)


def test_a_cohort_on_the_edge_of_its_own_window_is_refused():
    life = "states.x = { birth = 1, rate = 1 }\nevents.e = { rate = 'others(other.x > x)', dies = true }"
    with pytest.raises(Unsuitable, match="edge of a window"):
        pde.solve(problem(ONE + life, 1, 1, n="total(1)"))


@pytest.mark.parametrize(
    ("population", "message"),
    [
        ("states.x = { birth = 0, rate = 'sqrt(1.5 - age)' }", r"states\.x\.rate is nan at t = 1\.5"),
        ("states.x = { birth = 0, noise = 'sqrt(1.5 - t)' }", r"states\.x\.noise is nan at t = 1\.5"),
        ("states.x = { birth = 0 }\nevents.e = { every = 1.5, probability = 2, dies = true }", r"e\.probability is 2"),
        ("states.x = { birth = 0 }\nevents.e = { every = 1.5, offspring = 'x - 1' }", r"e\.offspring is -1"),
        ("states.x = { birth = 0 }\nevents.e = { every = 1.5, set.x = 'log(x)' }", r"e\.set\.x is -inf"),
        ("states.x = { birth = 0 }\ninflow = '1.5 - t'", r"p\.inflow is -"),
        ("states.x = { birth = 0 }\nstages = ['a']\nevents.e = { when = 'age >= 1.5', to = 'a' }", "without end"),
        ("states.x = { birth = 1, rate = 'x^2 / 1.5' }", r"explodes|states\.x\.rate is inf"),
    ],
)
def test_a_failure_names_its_cause_and_keeps_the_rows_so_far(population, message):
    with pytest.raises(RunError, match=message) as caught:
        pde.solve(problem(ONE + population, 3, 1, n="total(x)"))
    assert caught.value.partial.times.tolist() == [0, 1]


def test_the_limits_are_kept():
    with pytest.raises(RunError, match="limit is 10 steps"):
        pde.solve(Problem(bundled("daphnia"), limits={"steps": 10}))
    with pytest.raises(RunError, match="limit is 10 cohorts"):
        pde.solve(Problem(bundled("daphnia"), limits={"cohorts": 10}))
    with pytest.raises(ModelError, match="longer --dt"):
        pde.solve(Problem(bundled("daphnia")), dt=1e-9)

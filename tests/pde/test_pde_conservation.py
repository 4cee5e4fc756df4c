"""What holds to rounding on any grid."""

import numpy as np
import pytest

from deterministic.pde.grid import ends
from lifehistory.problem import Problem
from tests.pde.support import ONE, STREAM, coarse, problem
from tests.support import bundled

SPREAD = "initial = [{ density = 1, spread = { x = [0.5, 1.5] } }]\n"


def test_everyone_who_enters_is_present_or_has_left_by_an_exit():
    life = """
    stages = ['young', 'old']
    states.x = { birth = 'uniform(0, 0.5)', rate = '2 / (1 + total(1))' }
    events.grow = { in = 'young', when = 'x >= 1.5', to = 'old' }
    events.starve = { in = 'young', when = 'age >= 1.6', dies = true }
    events.leave = { in = 'old', rate = 'x', dies = true }
    events.cull = { every = 1.5, probability = '0.5 * (x > 1)', dies = true }"""
    exits = {name: f"tally({name})" for name in ("starve", "leave", "cull")}
    result = coarse(problem(STREAM + life, 6, 0.5, n="total(1)", **exits))[1]
    assert np.all(result.values[-1] > 0.01)
    np.testing.assert_allclose(result.values.sum(axis=1), result.times, atol=1e-11)


def test_a_barrier_takes_exactly_those_who_are_missing():
    life = "states.x = { birth = 0, rate = 0.5, noise = 0.6 }\nevents.out = { when = 'x >= 1', dies = true }"
    result = coarse(problem(ONE + life, 4, 0.5, n="total(1)", out="tally(out)", beyond="total(x >= 1)"))[1]
    np.testing.assert_allclose(result["n"] + result["out"], 1, atol=1e-10)
    assert result["out"][-1] > 0.5
    assert not result["beyond"].any()


@pytest.mark.parametrize("share", ["1 / 2", "uniform(0.25, 0.75)"])
def test_fission_conserves_mass(share):
    life = f"states.x = {{}}\nevents.split = {{ rate = 'x', offspring = 2, newborn.x = 'x * {share}', dies = true }}"
    result = coarse(problem(SPREAD + life, 4, 1, n="total(1)", mass="total(x)"))[1]
    # A random share is integrated over, which is exact only in the limit.
    np.testing.assert_allclose(result["mass"], 1, rtol=1e-11 if share == "1 / 2" else 2e-3)
    np.testing.assert_allclose(result["n"], 1 + result.times, rtol=1e-2)


def test_a_parent_loses_what_its_offspring_weigh():
    life = "states.x = { birth = 0.1 }\nevents.birth = { rate = '3 * (x > 0.6)', offspring = 1, set.x = 'x - 0.1' }"
    result = coarse(problem(SPREAD + life, 3, 1, n="total(1)", mass="total(x)"))[1]
    assert result["n"][-1] > 3
    np.testing.assert_allclose(result["mass"], 1, rtol=1e-11)


@pytest.mark.parametrize("name", ["daphnia", "larval_storms", "aldenberg", "noisy_growth", "fission_range"])
def test_the_density_is_nowhere_negative(name):
    run, _ = coarse(Problem(bundled(name), until=5 if name != "daphnia" else 60))
    one = run.system.densities[0]
    a, b = one.cells[one.rows.weight : one.rows.left, : one.count]
    assert one.count > 5
    # A linear density is positive at both ends if its values at the Gauss nodes are within this ratio.
    assert np.all(np.maximum(a, b) <= (2 + np.sqrt(3) + 1e-6) * np.minimum(a, b))
    assert a.min() > 0


def test_nobody_is_carried_past_the_final_size():
    run, result = coarse(
        problem(STREAM + "states.x = { birth = 0, rate = '1 - x' }", 60, 20, n="total(1)", x="total(x)")
    )
    one = run.system.densities[0]
    least, most = ends(one.cells[:, : one.count], one.rows)
    assert least.min() >= -1e-3
    assert most.max() <= 1 + 1e-12
    np.testing.assert_allclose(result["n"], result.times, rtol=1e-12)


def test_a_cohort_stays_a_point_and_counts_at_the_instant_it_arrives():
    result = coarse(
        problem(ONE + "states.x = { birth = 0, rate = 0.1 }", 4, 1, at="total(x >= 0.3)", past="total(x > 0.3)")
    )[1]
    np.testing.assert_allclose(result["at"], [0, 0, 0, 1, 1], atol=1e-13)
    np.testing.assert_allclose(result["past"], [0, 0, 0, 0, 1], atol=1e-13)

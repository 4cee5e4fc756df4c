"""What the train refuses, and how it stops."""

import pytest

from deterministic import ebt
from lifehistory.errors import ModelError, RunError, Unsuitable
from lifehistory.problem import Problem
from tests.support import bundled, model_from


def problem(population, **settings):
    return Problem(model_from(f"[population.p]\ninitial = [{{ density = 1 }}]\n{population}"), 10, 1, **settings)


def test_random_growth_is_refused():
    noisy = Problem(bundled("noisy_growth"))
    assert "'length' grows at random" in ebt.obstacle(noisy)
    with pytest.raises(Unsuitable, match="grows at random"):
        ebt.solve(noisy)


def test_too_many_random_numbers_are_refused():
    states = "".join(f"states.x{k} = {{ birth = 'uniform(0, 1)' }}\n" for k in range(5))
    assert "random numbers" in ebt.obstacle(problem(states))


def test_an_unknown_scheme_gets_the_nearest_name():
    with pytest.raises(ModelError, match="Did you mean 'boundary'"):
        ebt.solve(problem(""), scheme="boundry")


def test_moves_too_fast_to_follow_are_refused_though_coarse_runs_agree():
    fast = problem("""stages = ["a", "b"]
    events.up = { rate = 1e9, in = "a", to = "b" }
    events.down = { rate = 1e9, in = "b", to = "a" }
    events.death = { rate = "0.4 * b", dies = true }""")
    with pytest.raises(Unsuitable, match="too fast"):
        ebt.solve(fast, budget=0.01)
    assert "shorter --dt" in ebt.solve(fast, dt=0.1).warnings[0]


def test_an_event_that_sets_itself_off_is_named():
    endless = problem("""stages = ["a", "b"]
    events.up = { when = "age > 2.5", in = "a", to = "b" }
    events.down = { when = "age > 2.5", in = "b", to = "a" }""")
    with pytest.raises(RunError, match=r"events\.(up|down) happens without end at t = 2") as caught:
        ebt.solve(endless)
    assert caught.value.partial.times.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("event", "key"),
    [("probability = 'age / 2.5', dies = true", "probability"), ("offspring = '2.5 - age'", "offspring")],
)
def test_a_bad_pulse_is_named(event, key):
    with pytest.raises(RunError, match=rf"events\.yearly\.{key} is .* at t = 3 .*age = 3"):
        ebt.solve(problem(f"events.yearly = {{ every = 1, {event} }}"))


def test_the_limit_on_cohorts_stops_a_fixed_step_and_keeps_the_rows():
    with pytest.raises(RunError, match="--limit cohorts") as caught:
        ebt.solve(Problem(bundled("daphnia"), limits={"cohorts": 300}), dt=0.01)
    assert len(caught.value.partial.times) > 1


def test_the_limit_on_cohorts_ends_refinement_with_a_warning():
    solution = ebt.solve(Problem(bundled("daphnia"), limits={"cohorts": 700}), 1e-7)
    assert solution.statistics["cohorts"] <= 700
    assert "reached an error" in solution.warnings[0]


def test_the_limit_on_steps_is_checked_before_the_run():
    with pytest.raises(ModelError, match="--limit steps"):
        ebt.solve(problem(""), dt=1e-9)

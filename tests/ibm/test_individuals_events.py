"""What each kind of event does, and in what order."""

import math

import numpy as np
import pytest

from ibm.individuals import choose_step
from ibm.individuals.program import program
from lifehistory.errors import ModelError, RunError
from lifehistory.problem import Problem
from tests.ibm.running import ONE, once, posed, replicates
from tests.support import bundled, model_from

GROWS = "states.x = { birth = 0, rate = 1 }\n"


def test_individuals_are_conserved_through_exits():
    model = bundled("larval_season").with_outputs({"dead": "tally(death)"})
    run = once(Problem(model), 20, 0.5)
    gone = 20 * (run["exited"] + run["starved"] + run["dead"])[-1]
    assert run["passive"][-1] == 0
    assert run.statistics["events"] == round(2 * gone)  # each arrived once and left once
    assert gone == pytest.approx(20 * 1200, abs=4 * math.sqrt(20 * 1200))


def test_mass_is_conserved_through_fission():
    text = """initial = [{ density = 1, spread = { size = [1, 2] } }]
    states.size = {}
    events.split = { rate = "2 * size", offspring = 2, newborn = { size = "size / 2" }, dies = true }
    events.bud = { rate = "size", offspring = 1, newborn = { size = "size / 4" }, set = { size = "0.75 * size" } }"""
    run = once(posed(text, 3, 1, n="total(1)", mass="total(size)", more_="tally(split) + tally(bud)"), 2000, 0.5)
    np.testing.assert_allclose(run["mass"], run["mass"][0], rtol=1e-12)
    np.testing.assert_allclose(run["n"], 1 + run["more_"], rtol=1e-12)
    assert run["n"][-1] > 10


def test_a_threshold_fires_at_its_instant_and_again_only_after_being_false():
    text = ONE + "states.x = { birth = 0, rate = 'cos(age)' }\nevents.up = { when = 'x > 0.5' }"
    run = once(posed(text, 14, n="tally(up)", when="tally(up, t)"), 100, 0.01)
    assert run["n"][-1] == 3
    assert run["when"][-1] == pytest.approx(3 * math.pi / 6 + 6 * math.pi, abs=1e-4)


def test_a_threshold_that_resets_itself_fires_many_times_in_a_step():
    text = ONE + GROWS + "events.moult = { when = 'x >= 0.3', set = { x = 0 } }"
    run = once(posed(text, 10, n="tally(moult)", x="total(x)"), 10, 10)
    assert run.values[-1] == pytest.approx([33, 0.1], abs=1e-3)


def test_a_threshold_fires_on_entering_its_stage():
    text = """stages = ["a", "b", "c"]
    inflow = 1
    events.second = { in = "b", when = "age > 0.5", to = "c" }
    events.first = { in = "a", when = "age > 1", to = "b" }"""
    run = once(posed(text, 3, b="total(b)", n="tally(second)", age="tally(second, age)"), 500, 0.7)
    assert run["b"][-1] == 0
    assert run["age"][-1] == pytest.approx(run["n"][-1])


def test_a_threshold_that_moves_is_met_inside_the_step():
    text = "initial = [{ density = 1, spread = { x = [0, 1] } }]\nstates.x = {}\n"
    run = once(posed(text + "events.out = { when = 'x < t', dies = true }", 1, a="tally(out, t - x)"), 100, 0.5)
    assert run["a"][-1] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("volume", [20, 20_000])
def test_a_threshold_on_a_total_that_undoes_itself(volume):
    text = "inflow = 1\nevents.crash = { when = 'total(1) > 0.75', dies = true }"
    run = once(posed(text, 2, 0.25, n="tally(crash)"), volume, 0.05)
    crashes = run["n"][-1] / (0.75 + 1 / volume)
    assert round(crashes) >= 1
    assert crashes == pytest.approx(round(crashes), abs=4 * math.sqrt(0.05 / volume) if volume > 20 else 1e-9)


@pytest.mark.parametrize(("order", "spawnings"), [((0, 1), 3), ((1, 0), 2)])
def test_simultaneous_events_happen_in_file_order(order, spawnings):
    events = ["events.spawn = { every = 0.1 }", "events.old = { when = 'age >= 0.3', dies = true }"]
    run = once(posed(ONE + "\n".join(events[k] for k in order), 0.3, n="total(1)", spawned="tally(spawn)"), 50, 0.013)
    assert run.values[-1].tolist() == [0, spawnings]


def test_totals_are_frozen_within_a_pulse_and_its_newborns_take_no_part():
    text = """events.spawn = { every = 1, first = 0, offspring = "2 * total(1)" }
    events.cull = { every = 1, first = 0, probability = "total(1) == 3", dies = true }"""
    assert once(posed(ONE + text, 0.5), 20_000, 0.5)["n"].tolist() == [2, 2]


def test_one_population_eats_another():
    model = model_from("""
    [population.prey]
    initial = [{ density = 1, spread = { x = [0, 1] } }]
    states.x = {}
    events.eaten = { rate = "others(x < other.y / 2, hunter)", dies = true }
    [population.hunter]
    initial = [{ density = 2, state = { y = 1 } }]
    states.y = {}
    [outputs]
    n = "total(1, prey)"
    """)
    run = once(Problem(model, 1, 1), 20_000, 0.25)
    assert run["n"][-1] == pytest.approx((1 + math.exp(-2)) / 2, abs=4 * math.sqrt(0.25 / 20_000))


@pytest.mark.parametrize("volume", [2, 3000])
@pytest.mark.parametrize("prey", ["other.x < x", "other.x < 0.99 * x", "other.x > x", "other.age > age"])
def test_equals_that_grow_never_eat_each_other(prey, volume):
    text = f"states.x = {{ birth = 1, rate = 'x' }}\nevents.eaten = {{ rate = 'others(50 * ({prey}))', dies = true }}"
    assert once(posed(ONE + text, 2), volume, 0.25)["n"][-1] == 1


def test_a_switch_at_the_place_where_growth_stops():
    text = "states.x = { birth = 0, rate = '1 * (x < 1)' }\nevents.death = { rate = '2 * (x >= 1)', dies = true }"
    left = once(posed(ONE + text, 2), 20_000, 0.1)["n"][-1]
    assert left == pytest.approx(math.exp(-2), abs=4 * math.sqrt(0.12 / 20_000))


@pytest.mark.parametrize(
    "rate",
    [
        "25 * (tanh((x - 5.3) / 0.001) - tanh((x - 5.32) / 0.001))",
        "1 / pi / 0.001 / (1 + ((x - 5.3) / 0.001)^2)",
        "max(0, 100 - 1e4 * abs(x - 5.3))",
        "50 * (exp(-((x - 5.3) / 0.01)^2) > exp(-1))",
        "exp(-((clock - 5.3) / 0.01)^2) / 0.01 / sqrt(pi)",
    ],
)
def test_brief_windows_of_any_shape(rate):
    text = f"{ONE}{GROWS}events.death = {{ rate = '{rate}', dies = true }}"
    problem = posed(text, 10, more="[environment]\nclock = { initial = 0, rate = 1 }")
    assert once(problem, 20_000, 1)["n"][-1] == pytest.approx(math.exp(-1), abs=4 * math.sqrt(0.24 / 20_000))


@pytest.mark.parametrize(
    ("window", "length"),
    [
        ("0.6 < 1 - 0.9 * exp(-age / 2) < 0.61", 2 * math.log(0.4 / 0.39)),
        ("5 <= (exp(2 * (age - 0.1)) + 1) / 3 <= 5.2", math.log(14.6 / 14) / 2),
        ("exp(-exp(age)) * 4 > 1.4", math.log(math.log(4 / 1.4))),
        ("1 - 0.9 * exp(-age / 2) > 1.1", 0),
    ],
)
def test_a_window_on_a_curve_of_age(window, length):
    text = f"{ONE}events.death = {{ rate = '20 * ({window})', dies = true }}"
    alive = math.exp(-20 * length)
    noise = 4 * math.sqrt(alive * (1 - alive) / 1e5)
    assert once(posed(text, 16), 1e5, 0.5)["n"][-1] == pytest.approx(alive, abs=noise)


def test_a_brief_spurt_of_growth():
    text = ONE + "states.x = { birth = 1, rate = 'exp(-((age - 5.3) / 0.01)^2) / 0.01 / sqrt(pi)' }"
    assert once(posed(text, 10, n="total(x)"), 1, 1)["n"][-1] == pytest.approx(2, abs=3e-3)


@pytest.mark.parametrize("rate", ["1 * (x < 1)", "1 - 2 * (x > 1)"], ids=["stops", "slides"])
def test_growth_is_held_at_a_switch(rate):
    run = once(posed(f"{ONE}states.x = {{ birth = 0.03, rate = '{rate}' }}", 3, n="total(x)"), 1, 0.1)
    assert run["n"][-1] == pytest.approx(1, abs=0.1 / 16)


@pytest.mark.parametrize("speed", [25, 1e7])
def test_a_stiff_state_settles_and_never_overshoots(speed):
    text = f"inflow = 1\nstates.x = {{ birth = 0, rate = '{speed} * (1 - x)' }}"
    run = once(posed(text, 2, n="total(x * (age > 1)) / total(age > 1)", over="total(x > 1 + 1e-12)"), 200, 0.1)
    assert run.values[-1] == pytest.approx([1, 0], abs=1e-9)


def test_an_environment_that_slides_along_a_switch():
    problem = posed(ONE, 2, more="[environment]\ny = { initial = 0, rate = '1 - 2 * (y > 1)' }")
    assert once(problem, 100, 0.03)["y"][-1] == pytest.approx(1, abs=0.03)


def test_a_rate_may_divide_by_a_total_that_starts_at_zero():
    text = "inflow = 1\nstates.x = { birth = 0, rate = '1 / total(1)' }"
    for run in replicates(posed(text, 1, n="total(x)"), 1000, 0.01, 3):
        assert run["n"][-1] == pytest.approx(1, abs=0.02)  # they share a supply of 1, from the first arrival on


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("states.y = { birth = 0, rate = 'log(1 - x)' }", r"states\.y\.rate is .* at t = 1.*x = 1"),
        ("states.y = { birth = 0, noise = 'sqrt(1 - x)' }", r"states\.y\.noise is nan"),
        ("events.e = { rate = 9, offspring = '0.01 * (1 - x)' }", r"events\.e\.offspring is -.* x = 1"),
        ("events.e = { when = 'x > 1', set = { x = 'log(-x)' } }", r"events\.e\.set\.x is nan at t = 1"),
        ("events.e = { when = 'x > 1', offspring = 1, newborn = { x = '1 / (x < 0)' } }", r"e\.newborn\.x is inf"),
        ("events.e = { every = 1, probability = '1.5 * x', dies = true }", r"events\.e\.probability is 1\.5 at t = 1"),
        ("inflow = '1 - t'", r"inflow is -.* at t = 1"),
        ("events.e = { when = 'age > 1 or x < -1', offspring = 1, newborn = { x = -2 } }", r"events\.e happened over"),
    ],
)
def test_a_bad_value_stops_the_run_and_keeps_its_rows(text, message):
    with pytest.raises(RunError, match=message) as caught:
        once(posed(ONE + GROWS + text, 2, 0.5), 50, 0.1)
    assert caught.value.partial.times[:2].tolist() == [0, 0.5]


@pytest.mark.parametrize(
    "text", ["events.e = { rate = 40, offspring = 1 }", "events.e = { rate = 1, offspring = 1e12 }", "inflow = 1e15"]
)
def test_the_limit_on_agents_holds_inside_a_step(text):
    with pytest.raises(RunError, match="10,000 agents.*ibm-counts") as caught:
        once(posed(ONE + text, 1, limits={"agents": 1e4}), 100, 1)
    assert caught.value.partial["n"].tolist() == [1]


def test_a_run_that_would_outgrow_the_memory_is_refused_before_it_starts():
    with pytest.raises(ModelError, match="about 1.*e\\+13 individuals.*ibm-counts"):
        choose_step(posed("inflow = 1.5", 1), 1e-3, 1e13)


def test_threads_give_the_same_result():
    problem = Problem(bundled("size_cannibalism"), 0.5, 0.25)
    one, three = (once(problem, 1e5, 0.25, threads=threads) for threads in (1, 3))
    assert one.statistics["peak"] > 70_000  # enough to be shared out
    assert one.values.tolist() == three.values.tolist()
    assert one.values.tolist() != once(problem, 1e5, 0.25, seed=2).values.tolist()


def test_daphnia_takes_five_numbers_an_agent():
    assert len(program(Problem(bundled("daphnia"))).layouts[0].rows) == 5

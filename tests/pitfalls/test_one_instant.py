"""Events that fall at one instant happen in file order, and each reads the totals that the one before has left."""

import warnings
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np
import pytest

import cohortia
from lifehistory.errors import Unsuitable
from tests.pitfalls.test_right_values import EACH_METHOD, METHODS, TOL, solved
from tests.support import model_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TICKS = 9
STAGES = ("a", "b")


@dataclass
class Cohort:
    """Its clocks count ticks."""

    mass: float
    stage: str = "a"
    age: int = 0
    stage_age: int = 0
    x: int = 0
    spent: set = field(default_factory=set)
    just_born: bool = False


@dataclass
class Event:
    name: str
    clock: str  # a cohort's, or "t", or "pulse"
    ticks: int
    stage: str
    effect: str

    def holds(self, cohort, now):
        return cohort.stage == self.stage and (now if self.clock == "t" else getattr(cohort, self.clock)) >= self.ticks

    def toml(self, tick, feedback):
        time = f"{self.ticks} * {tick}"
        trigger = {"pulse": f"every = '{time}', probability = 0.5", "x": f"when = 'x >= 0.7 * {time}'"}.get(
            self.clock, f"when = '{self.clock} >= {time}'"
        )
        brood = f"offspring = '2 / (1 + {feedback} * total(b))'"
        effect = {"dies": "dies = true", "moves": "to = 'b'", "breeds": brood, "spawns": f"{brood}, dies = true"}
        return f"events.{self.name} = {{ {trigger}, in = '{self.stage}', {effect[self.effect]} }}\n"


def life_history(seed, stream=False):
    """Everything happens at whole ticks, so nearly every event is tied with another."""
    rng, events = np.random.default_rng(seed), []
    for k, effect in enumerate(rng.permutation(["moves", "spawns", *rng.choice(["breeds", "dies"], 2)])):
        stage = "a" if effect == "moves" else rng.choice(STAGES, p=[0.25, 0.75])
        clocks = ["age", "stage_age", "x", *([] if stream else ["pulse", "t"] if stage == "b" else ["pulse"])]
        events.append(Event(f"e{k}", rng.choice(clocks), int(rng.integers(1, 4)) + (effect == "dies"), stage, effect))
    return events, rng.choice(["1", "0.1", "(1 / 3)"]), int(rng.random() < 0.7 and not stream)


def exactly(events, feedback, cohorts):
    """The sum of the tallies at each tick, in which each event weighs the totals that it saw."""
    tally, rows = 0, []

    def happen(event, chosen):
        nonlocal cohorts, tally
        total = {stage: feedback * sum(one.mass for one in cohorts if one.stage == stage) for stage in STAGES}
        for one in chosen:
            if event.clock == "pulse":
                one.mass /= 2
                cohorts.append(one := replace(one, spent=set(one.spent)))
            tally += one.mass * (1 + events.index(event) + total["a"] + 3 * total["b"])
            one.spent.add(event.name)
            if event.effect in ("breeds", "spawns"):
                cohorts.append(Cohort(one.mass * 2 / (1 + total["b"]), just_born=event.clock == "pulse"))
            if event.effect == "moves":
                one.stage, one.stage_age, one.spent = "b", 0, set()
            elif event.effect != "breeds":
                one.mass = 0
        cohorts = [one for one in cohorts if one.mass]

    def settle(listed, now):
        for event in (event for event in listed if event.clock != "pulse"):
            if due := [one for one in cohorts if event.holds(one, now) and event.name not in one.spent]:
                happen(event, due)
                return settle(listed, now)

    for now in range(TICKS + 1):
        for k, event in enumerate(events):
            if event.clock == "pulse" and now and now % event.ticks == 0:
                settle(events[:k], now)
                happen(event, [one for one in cohorts if one.stage == event.stage and not one.just_born])
        settle(events, now)
        rows.append(float(tally))
        for one in cohorts:
            one.age, one.stage_age, one.x, one.just_born = one.age + 1, one.stage_age + 1, one.x + 1, False
    return np.array(rows)


def run(method, events, tick, feedback, start):
    tallies = [f"tally({e.name}, {k} + {feedback} * (total(a) + 3 * total(b)))" for k, e in enumerate(events, 1)]
    text = (
        f"[population.p]\nstages = ['a', 'b']\nstates.x = {{ birth = 0, rate = 0.7 }}\n{start}\n"
        + "".join(event.toml(tick, feedback) for event in events)
        + f"[outputs]\nn = '{' + '.join(tallies)}'"
    )
    length = float(Fraction(tick.strip("()").replace(" ", "")))
    if method == "delay" and any(event.effect == "breeds" and event.clock != "pulse" for event in events):
        pytest.skip("In a renewal equation each threshold ends a stage.")
    return solved(text, method, until=TICKS * length, every=3 * length)


def assert_close(result, right):
    """The mean over so many founders' lines, none of which varies by more than twice its mean: 5 standard errors."""
    noise = 5 * 2 / np.sqrt(result.settings["volume"]) if result.stochastic else 0
    np.testing.assert_allclose(np.ravel(result["n"]), right, rtol=0, atol=(3 * TOL + noise) * right.max())


def seeds(quick, slow):
    return [*quick, *(pytest.param(seed, marks=pytest.mark.slow) for seed in slow)]


@pytest.mark.parametrize("method", EACH_METHOD)
@pytest.mark.parametrize("seed", seeds([43], [6, 13, 15, 29, 31, 37, 42]))
def test_cohorts_of_equals(seed, method):
    events, tick, feedback = life_history(seed)
    start = f"initial = [{{ density = 1 }}, {{ density = 1, state.age = '{tick}' }}, {{ density = 1, stage = 'b' }}]"
    right = exactly(events, feedback, [Cohort(1), Cohort(1, age=1, stage_age=1), Cohort(1, "b")])
    assert_close(run(method, events, tick, feedback, start), right[::3])


@pytest.mark.parametrize("method", EACH_METHOD)
@pytest.mark.parametrize("seed", seeds([], [7, 14, 16, 18, 19, 23]))
def test_a_stream_whose_members_each_meet_two_thresholds_together(seed, method):
    events, tick, _ = life_history(seed, stream=True)
    result = run(method, events, tick, 0, f"inflow = '2 / {tick} * (0.25 < t / {tick} < 0.75)'")
    assert_close(result, np.r_[0, exactly(events, 0, [Cohort(1)])][::3])


@pytest.mark.slow
@pytest.mark.parametrize("method", [method for method in METHODS if method != "delay"])
@pytest.mark.parametrize("cull_first", [True, False])
def test_twins_in_two_populations_whose_growth_is_no_clock(cull_first, method):
    twin = "initial = [{ density = 1 }]\nstates.x = { birth = 0, rate = '1 - x' }\n"
    culled = f"[population.p]\n{twin}events.cull = {{ when = 'x >= 0.61', dies = true }}\n"
    spawning = (
        f"[population.q]\n{twin}stages = ['a', 'b']\nevents.up = {{ when = 'x >= 0.61', in = 'a', to = 'b' }}\n"
        "events.spawn = { when = '1', in = 'b', dies = true }\n"
    )
    output = "[outputs]\nn = 'tally(spawn, 1 + 3 * total(1, p) + 10 * total(b, q))'"
    result = solved((culled + spawning if cull_first else spawning + culled) + output, method, until=2, every=2)
    assert_close(result, np.array([0, 11 if cull_first else 14]))


@pytest.mark.parametrize("tick", [1, 0.1, 1 / 3])
@pytest.mark.parametrize(("order", "births"), [(1, 1.5), (-1, 0)])
def test_demography_of_those_who_spawn_as_they_die(order, births, tick):
    events = [
        "events.spawn = { when = 'age >= 3 * tick', in = 'b', offspring = 1.5 }\n",
        "events.die = { when = 'stage_age >= 2 * tick', in = 'b', dies = true }\n",
    ]
    model = model_from(
        f"[parameters]\ntick = {tick}\n[population.p]\nstages = ['a', 'b']\ninitial = [{{ density = 1 }}]\n"
        "events.mature = { when = 'age >= tick', in = 'a', to = 'b' }\n" + "".join(events[::order])
    )
    with warnings.catch_warnings(action="ignore"):  # that nobody has offspring
        assert pytest.approx(births) == cohortia.demography(model).R0


@pytest.mark.parametrize("method", EACH_METHOD)
@pytest.mark.parametrize("growth", ["1 - x", "0.7"])
def test_equals_in_size_who_differ_in_age_all_read_the_same_total(growth, method):
    text = (
        "[population.p]\ninitial = [{ density = 1, spread = { age = [0, 1] } }]\n"
        f"states.x = {{ birth = 0, rate = '{growth}' }}\nevents.die = {{ rate = '1e-9 * (age > 0.7)', dies = true }}\n"
        "events.leave = { when = 'x >= 0.61', dies = true }\n[outputs]\nn = 'tally(leave, total(1))'"
    )
    if growth == "1 - x" and method in ("pde", "delay"):
        with pytest.raises(Unsuitable, match="Use --method"):
            solved(text, method, until=2, every=2)
    else:
        assert_close(solved(text, method, until=2, every=2), np.array([0, 1]))

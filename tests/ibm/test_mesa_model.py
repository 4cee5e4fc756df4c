"""The Mesa model and its agents, used as Mesa's own tools use them."""

import contextlib
import gc
import math
import weakref

import mesa
import numpy as np
import psutil
import pytest

import cohortia
from cohortia import Individual, ModelError, PopulationModel, RunError
from tests.support import ROOT, model_from

pytestmark = pytest.mark.filterwarnings("error")

STILL = model_from("""
[population.p]
stages = ["young", "old"]
initial = [{ density = 1 }]
states.x = { birth = 0, rate = 1 }
states.pos = { birth = "uniform(1, 2)" }
[outputs]
n = "total(1)"
size = "total(x)"
elders = "total(old)"
[run]
until = 3
every = 1
""")


def first(agents):
    return next(iter(agents))


def still(volume=10, **settings):
    return PopulationModel(STILL, volume, dt=0.5, rng=1, **settings)


def test_it_is_a_mesa_model_with_mesa_agents():
    model = PopulationModel("daphnia", 20, until=12, dt=0.25, rng=1, agent_reporters={"length": "length"})
    model.run_model()
    assert isinstance(model, mesa.Model) and all(isinstance(agent, mesa.Agent) for agent in model.agents)
    assert (model.steps, model.t, model.running) == (12, 12, False)
    rows, agents = model.datacollector.get_model_vars_dataframe(), model.datacollector.get_agent_vars_dataframe()
    assert rows["t"].tolist() == list(range(13))
    assert rows["number"].tolist() == model.trajectory()["number"].tolist()
    np.testing.assert_allclose((agents["length"] ** 2).groupby("Step").sum() / 20, rows["area"])
    assert model.agent_types == [Individual] and len(model.agents_by_type[Individual]) == len(model.agents) > 20
    with pytest.raises(RunError, match="until"):
        model.step()


def test_agents_keep_their_identity_through_births_and_deaths():
    model = PopulationModel(ROOT / "cohortia/models/daphnia.toml", 30, until=20, dt=0.25, rng=2)
    born, founders = {}, list(model.agents)
    while model.running:
        model.step()
        for agent in model.agents:
            assert born.setdefault(agent.unique_id, model.t - agent.age) == pytest.approx(model.t - agent.age, abs=1e-9)
    assert 0 < sum(agent.alive for agent in founders) < 30
    assert all(agent.alive == (agent in model.agents) for agent in founders)
    assert sorted(model.arrays()["unique_id"]) == [agent.unique_id for agent in model.agents]
    with pytest.raises(ReferenceError, match="dead"):
        next(agent for agent in founders if not agent.alive).length  # noqa: B018


def test_agent_set_methods():
    model = still()
    model.agents.select(at_most=4).set("stage", "old").set("x", 5)
    assert model.agents.groupby("stage").count() == {"old": 4, "young": 6}
    assert first(model.agents.sort("x")).x == 5 and model.agents.agg("x", sum) == 20
    model.agents.select(lambda agent: agent.stage == "young", at_most=5).do("remove")
    assert model.values == {"n": 0.5, "size": 2, "elders": 0.4}
    model.step()
    assert sorted(model.agents.shuffle().get("x")) == [1, 6, 6, 6, 6]
    model.remove_all_agents()
    model.step()
    assert model.values["n"] == len(model.agents) == 0
    assert model.trajectory().statistics["extinct_at"] == {"p": 1}


def test_a_state_named_like_an_attribute_of_mesa():
    agent = first(still().agents)
    assert agent.pos is None and 1 < agent["pos"] < 2
    agent["pos"], agent.pos = 7, (0, 0)
    assert (agent["pos"], agent.pos) == (7, (0, 0))


def test_python_behaviour_runs_each_step_and_may_write_states():
    class Saver(Individual):
        def __init__(self, model):
            super().__init__(model)
            self.saved, self.peers = 0, len(model.agents)

        def step(self):
            self.saved += self.x / 2
            self.x /= 2

    model = still(agent_class=Saver)
    model.run_model()
    assert model.trajectory()["size"].tolist() == [0, 0.5, 0.75, 0.875]
    assert model.agents.get("saved") == [3 - 0.875] * 10


def test_one_that_is_removed_does_not_act_and_nobody_is_skipped():
    acted, victims = [], []

    class Duellist(Individual):
        def step(self):
            acted.append(self)
            waiting = [agent for agent in self.model.agents if agent not in acted]
            victims.append(self.random.choice(waiting))
            victims[-1].remove()

    model = still(agent_class=Duellist)
    model.step()
    assert len(acted) == len(victims) == 5 and not set(acted) & set(victims)
    assert set(model.agents) == set(acted) and model.values["n"] == 0.5


def test_an_added_individual_follows_the_life_history():
    model = still(1)
    founder, added = first(model.agents), [Individual(model, x=k, age=2) for k in range(200)]
    model.step()
    assert (founder.x, added[7].x, added[7].age, added[7].stage_age, added[7].stage) == (1, 8, 3, 3, "young")
    assert len({agent["pos"] for agent in added}) == 200
    assert model.values["n"] == 201


def test_other_mesa_agents_may_share_the_model():
    class Fisher(mesa.Agent):
        def step(self):
            first(self.model.agents_by_type[Individual]).remove()

    model = still()
    fisher = Fisher(model)
    model.step()
    assert model.values["n"] == 0.9
    assert len({agent.unique_id for agent in model.agents}) == 10
    fisher.remove()
    assert model.agent_types == [Individual]


def test_batch_run():
    settings = {"model": "daphnia", "volume": 200, "until": 2, "dt": 0.5, "mu": [0.0, 0.5], "seed": 1}
    rows = mesa.batch_run(PopulationModel, settings, data_collection_period=1, display_progress=False)
    survivors = {row["mu"]: row["number"] for row in rows if row["t"] == 1}
    assert survivors == {0: 1, 0.5: pytest.approx(math.exp(-0.5), abs=4 * math.sqrt(0.24 / 200))}


def test_a_seed_repeats_and_the_step_is_chosen():
    a, b, c = (PopulationModel("daphnia", 100, until=3, rng=seed) for seed in (1, 1, 2))
    for model in (a, b, c):
        model.run_model()
    assert a.values == b.values != c.values
    assert a.trajectory().error.max() <= 1e-3


def test_two_hundred_models_leave_nothing_behind():
    life, models, memory = cohortia.load("daphnia"), [], []
    for count in range(200):
        model = PopulationModel(life, 20_000 if count % 10 else 20, until=1, dt=1, rng=count)
        model.step()
        if count % 10 == 0:
            assert len(model.agents) > 0
        models.append(weakref.ref(model))
        if count in (49, 199):
            del model
            gc.collect()
            memory.append(psutil.Process().memory_info().rss)
    assert not any(ref() for ref in models)
    assert memory[1] - memory[0] < 135 * 20_000 * 40 / 2  # half of what their columns alone would hold


def test_a_failed_run_stays_stopped():
    text = "[population.p]\ninitial = [{ density = 1 }]\nevents.death = { rate = '0.01 * (1 - age)', dies = true }"
    model = PopulationModel(model_from(text), 5, until=3, every=1, dt=0.5, rng=1)
    with pytest.raises(RunError, match="death.rate") as caught:
        model.run_model()
    assert caught.value.partial.times.tolist() == [0, 1]
    with contextlib.suppress(RunError):  # Mesa 3.5 does not call a step again once it has raised
        model.step()
    assert not model.running and model.trajectory().times.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: still(-1), "volume"),
        (lambda: still(muu=1), "no parameter 'muu'"),
        (lambda: still(agent_class=mesa.Agent), "subclass of Individual"),
        (lambda: still(agent_class={"q": Individual}), "no population 'q'"),
        (lambda: PopulationModel("larval_dde"), "no individuals"),
        (lambda: Individual(still(), xx=1), "Did you mean 'x'"),
        (lambda: still().agents.set("x", math.nan), "finite"),
        (lambda: still().agents.set("stage", "olde"), "Did you mean 'old'"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(ModelError, match=message):
        attempt()

"""A life history as a Mesa model."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import mesa
import numpy as np
from mesa.agent import AgentSet

from ibm.individuals import choose_step
from ibm.individuals.run import Run
from ibm.individuals.simulation import check
from ibm.mesa_agent import Individual
from ibm.mesa_roster import Roster
from lifehistory.errors import ModelError, RunError, suggest
from lifehistory.limits import Limits
from lifehistory.model import Model
from lifehistory.problem import Problem
from lifehistory.trajectory import StepChoice, Trajectory

Source = Model | str | os.PathLike[str]


class PopulationModel(mesa.Model):
    """Individuals in `volume` units of volume. One `step` runs on to the next recorded time, `t`.

    Each agent that has a `step` of its own then takes it, in random order. Last, the row is recorded and
    `datacollector` collects. Further keywords, like `set`, change parameters.
    """

    running: bool

    def __init__(
        self,
        model: Source,
        volume: float = 1000,
        *,
        until: float | None = None,
        every: float | None = None,
        tol: float = 1e-3,
        dt: float | None = None,
        rng: int | np.random.Generator | None = None,
        seed: int | None = None,
        environment_seed: int = 0,
        limits: Limits | Mapping[str, float] | None = None,
        agent_class: type[Individual] | Mapping[str, type[Individual]] = Individual,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        set: Mapping[str, float] | None = None,
        **parameters: float,
    ) -> None:
        self._rosters: dict[str, Roster] = {}
        self._everyone: AgentSet | None = None
        self._numbers = itertools.count(1)
        if rng is not None and seed is not None:
            raise ModelError("Give 'rng' or 'seed', not both.")
        rng = seed if rng is None else rng
        super().__init__(rng=int(rng) if isinstance(rng, np.integer) else rng)
        life = self.load(model).with_parameters({**(set or {}), **parameters})
        self.problem, self.volume = Problem(life, until, every, environment_seed, limits), _positive("volume", volume)
        check(self.problem)
        kinds = _kinds(self.problem, agent_class)
        if dt is None:
            self._choice = choose_step(self.problem, _positive("tol", tol), self.volume)
        else:
            self._choice = StepChoice(_positive("dt", dt), None)
        stream = np.random.SeedSequence(int(self.rng.integers(2**63)))
        self._run = Run(self.problem, self.volume, self._choice.dt, stream, identified=True)
        self._run.advance()
        for p, (name, kind) in enumerate(kinds.items()):
            self._rosters[name] = Roster(self, self._run, p, kind, self._numbers)
        self._kinds, self._failure = list(kinds.values()), ""
        columns = {name: _column(name) for name in self.problem.columns}
        self.datacollector = mesa.DataCollector({"t": "t", **columns, **(model_reporters or {})}, agent_reporters)
        self._record()

    @staticmethod
    def load(model: Source) -> Model:
        return model if isinstance(model, Model) else Model.from_file(model)

    @property
    def t(self) -> float:
        """The time, in the model's own unit. Mesa's `time` counts steps."""
        return self._run.t

    @property
    def dt(self) -> float:
        return self._choice.dt

    @property
    def values(self) -> dict[str, float]:
        """The environment and the outputs, now."""
        return dict(zip(self.problem.columns, self._observe().tolist(), strict=True))

    def arrays(self, population: str | None = None) -> dict[str, np.ndarray]:
        """A copy of everyone's `unique_id` and variables, without making any agent."""
        return self.roster(population).arrays()

    def trajectory(self) -> Trajectory:
        """The rows so far."""
        trajectory = self._run.trajectory()
        trajectory.error, trajectory.warnings = self._choice.error, trajectory.warnings + self._choice.warnings
        return trajectory

    def step(self) -> None:
        if self._failure:
            raise RunError(self._failure, self.trajectory())
        if self._run.finished:
            raise RunError(f"The model has reached until = {self.t:g}. Give a later 'until', or test model.running.")
        self._observe()
        self._failure = "The last step was interrupted, so the model cannot go on."
        try:
            self._run.advance()
            self._failure = ""
        except RunError as error:
            self._failure, error.partial = str(error), self.trajectory()
            raise
        finally:
            self.running, self._everyone = self.running and not self._failure, None
            for roster in self._rosters.values():
                roster.follow()
        acting = [agent for roster in self._rosters.values() for agent in roster.acting()]
        AgentSet([*super().agents, *acting], random=self.random).shuffle_do(_act)
        self._record()

    def _observe(self) -> np.ndarray:
        if sum(roster.commit() for roster in self._rosters.values()):
            self._run.recount()
        return self._run.observe()

    def _record(self) -> None:
        self._run.record_row(self._observe())
        self.running = self.running and not self._run.finished
        self.datacollector.collect(self)

    def roster(self, population: str | None) -> Roster:
        if population is None and len(self._rosters) == 1:
            return next(iter(self._rosters.values()))
        if population not in self._rosters:
            raise ModelError(f"Name a population. {suggest(population or '', self._rosters)}")
        return self._rosters[population]

    @property
    def agents(self) -> AgentSet:
        """Those alive now, and any other Mesa agents that were given this model."""
        if self._everyone is None:
            individuals = [agent for roster in self._rosters.values() for agent in roster.agents()]
            self._everyone = AgentSet([*super().agents, *individuals], random=self.random)
        return self._everyone

    @agents.setter
    def agents(self, agents: Any) -> None:
        raise AttributeError("model.agents cannot be set. Add one with Individual(model), or call agent.remove().")

    @property
    def agents_by_type(self) -> dict[type, AgentSet]:
        groups: dict[type, list[mesa.Agent]] = {kind: [] for kind in self._kinds}
        for agent in self.agents:
            groups.setdefault(type(agent), []).append(agent)
        return {kind: AgentSet(agents, random=self.random) for kind, agents in groups.items()}

    @property
    def agent_types(self) -> list[type]:
        return list(self.agents_by_type)

    def register_agent(self, agent: mesa.Agent) -> None:
        if not isinstance(agent, Individual):
            super().register_agent(agent)
            agent.unique_id = next(self._numbers)
        if self._everyone is not None:
            self._everyone.add(agent)

    def deregister_agent(self, agent: mesa.Agent) -> None:
        if isinstance(agent, Individual):
            self._rosters[agent.population].dismiss(agent)
        else:
            super().deregister_agent(agent)
        if self._everyone is not None:
            self._everyone.discard(agent)

    def remove_all_agents(self) -> None:
        for agent in list(self.agents):
            agent.remove()


def _act(agent: mesa.Agent) -> None:
    """Mesa skips a removed agent only once nothing refers to it, and whoever removed it may."""
    if getattr(agent, "alive", True):
        agent.step()


def _column(name: str) -> Any:
    return lambda model: model.values[name]


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"'{name}' is {value!r}. Give a number greater than 0.")
    return float(value)


def _kinds(problem: Problem, given: Any) -> dict[str, type[Individual]]:
    kinds = {population.name: Individual for population in problem.populations}
    for name, kind in (given if isinstance(given, Mapping) else dict.fromkeys(kinds, given)).items():
        if name not in kinds:
            raise ModelError(f"agent_class: There is no population '{name}'. {suggest(name, kinds)}")
        if not (isinstance(kind, type) and issubclass(kind, Individual)):
            raise ModelError(f"agent_class: Found {kind!r}. Give a subclass of Individual.")
        kinds[name] = kind
    return kinds

"""The link between one population's columns and the agents that stand for them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np

from ibm.individuals.layout import IDENTITY
from lifehistory import expr as ex
from lifehistory.errors import ModelError, suggest
from lifehistory.evaluate import evaluate
from lifehistory.life import State

if TYPE_CHECKING:
    from ibm.individuals.run import Run
    from ibm.mesa_agent import Individual
    from ibm.mesa_model import PopulationModel


class Roster:
    """An agent is made when it is first asked for, and kept while it lives. A removed one's column goes at `commit`."""

    def __init__(
        self, model: PopulationModel, run: Run, p: int, kind: type[Individual], numbers: Iterator[int]
    ) -> None:
        self._model, self._run, self._p, self._kind, self._numbers = model, run, p, kind, numbers
        self._population, layout = run.problem.populations[p], run.program.layouts[p]
        self.name, self._identity = self._population.name, layout.rows[IDENTITY]
        self.rows = {x.name: layout.rows[x] for x in layout.variables}
        self.rows |= {"stage_age": self.rows.get("stage_age", self.rows["age"]), "stage": self.rows.get("stage", -1)}
        self._agents: dict[int, Individual] = {}
        self._removed: list[int] = []
        self._changed = False
        self.follow()

    def follow(self) -> None:
        """After the engine has moved: numbers the newborn, and finds each agent's column again."""
        self._columns = self._run.columns(self._p)
        numbers = self._columns[self._identity]
        new = numbers == 0
        numbers[new] = np.fromiter(self._numbers, float, np.count_nonzero(new))
        places = dict(zip(numbers.tolist(), range(len(numbers)), strict=True)) if self._agents else {}
        for number, agent in list(self._agents.items()):
            agent._column = places.get(number, -1)
            if not agent.alive:
                del self._agents[number]

    def commit(self) -> bool:
        """Hands the removals to the engine, and says whether anything has changed since the last time."""
        if self._removed:
            self._run.keep(self._p, self._living())
            self._removed = []
            self.follow()
        changed, self._changed = self._changed, False
        return changed

    def _living(self) -> np.ndarray:
        living = np.ones(self._columns.shape[1], dtype=bool)
        living[self._removed] = False
        return living

    def agents(self) -> list[Individual]:
        """In the order of their numbers."""
        columns = np.flatnonzero(self._living())
        numbers = self._columns[self._identity, columns].astype(np.int64).tolist()
        new = [
            self._bind(self._kind.__new__(self._kind), number, column)
            for number, column in zip(numbers, columns.tolist(), strict=True)
            if number not in self._agents
        ]
        for agent in new:  # only now, because an `__init__` may ask for the others
            type(agent).__init__(agent, self._model)
        return [self._agents[number] for number in sorted(self._agents)]

    def acting(self) -> list[Individual]:
        """Those with a `step` of their own. Nobody else need be made into an agent."""
        agents = self.agents() if self._kind.step is not mesa.Agent.step else self._agents.values()
        return [agent for agent in agents if type(agent).step is not mesa.Agent.step]

    def _bind(self, agent: Individual, number: int, column: int) -> Individual:
        agent._roster, agent._id, agent._column = self, number, column
        self._agents[number] = agent
        return agent

    def arrays(self) -> dict[str, np.ndarray]:
        columns = self._columns[:, self._living()]
        stages = columns[self.rows["stage"]] if self.rows["stage"] >= 0 else np.zeros(columns.shape[1])
        arrays = {name: columns[row].copy() for name, row in self.rows.items()}
        names = np.array(self._population.stages)[stages.astype(int)]
        return {"unique_id": columns[self._identity].astype(np.int64)} | arrays | {"stage": names}

    def read(self, agent: Individual, name: str) -> Any:
        row = self._row(agent, name)
        if name == "stage":
            return self._population.stages[int(self._columns[row, agent._column]) if row >= 0 else 0]
        return float(self._columns[row, agent._column])

    def write(self, agent: Individual, name: str, value: Any) -> None:
        row, number = self._row(agent, name), self._number(name, value)
        if name == "stage" and row >= 0 and number != self._columns[row, agent._column]:
            self._columns[self.rows["stage_age"], agent._column] = 0
        if row >= 0:
            self._columns[row, agent._column], self._changed = number, True

    def _row(self, agent: Individual, name: str) -> int:
        if name not in self.rows:
            raise KeyError(self._unknown(name))
        if not agent.alive:
            raise ReferenceError(
                f"Individual {agent.unique_id} is dead, so it has no '{name}'. Test agent.alive first."
            )
        return self.rows[name]

    def _unknown(self, name: str) -> str:
        return f"The population {self.name} has no variable '{name}'. {suggest(name, self.rows)}"

    def _number(self, name: str, value: Any) -> float:
        if name not in self.rows:
            raise ModelError(self._unknown(name))
        if name == "stage":
            if value not in self._population.stages:
                raise ModelError(f"There is no stage {value!r}. {suggest(value, self._population.stages)}")
            return self._population.stages.index(value)
        if not (isinstance(value, Real) and math.isfinite(value)) or (name in ("age", "stage_age") and value < 0):
            raise ModelError(f"'{name}' cannot be {value!r}. Give a finite number, and for an age one of at least 0.")
        return float(value)

    def admit(self, agent: Individual, given: Mapping[str, Any]) -> None:
        values = {name: self._number(name, value) for name, value in given.items()}
        if not values.get("stage"):
            age = values.get("age", values.get("stage_age", 0.0))
            values = {"age": age, "stage_age": age} | values
        values |= self._at_birth([state for state in self._population.states if state.name not in values])
        self._run.add(self._p, 1, self._model.rng)
        self._columns, self._changed, number = self._run.columns(self._p), True, next(self._numbers)
        self._columns[self._identity, -1] = number
        for name, value in values.items():
            if self.rows[name] >= 0:
                self._columns[self.rows[name], -1] = value
        self._bind(agent, number, self._columns.shape[1] - 1)

    def _at_birth(self, states: list[State]) -> dict[str, float]:
        births, run, rng = {state.name: state.birth for state in states if state.birth}, self._run, self._model.rng
        known = {node: run.g[slot] for node, slot in run.problem.slots.items()}
        known |= {x: rng.random() if x.kind == "uniform" else rng.standard_normal() for x in ex.draws(births.values())}
        for state in states:
            if state.name not in births:
                raise ModelError(
                    f"'{state.name}' has no birth value. Give one, as in Individual(model, {state.name}=1)."
                )
        return {name: evaluate(birth, known) for name, birth in births.items()}

    def dismiss(self, agent: Individual) -> None:
        self._removed.append(agent._column)
        agent._column, self._changed = -1, True
        del self._agents[agent.unique_id]

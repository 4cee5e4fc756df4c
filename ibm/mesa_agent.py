"""One individual as a Mesa agent."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mesa

if TYPE_CHECKING:
    from ibm.mesa_model import PopulationModel
    from ibm.mesa_roster import Roster


class Individual(mesa.Agent):
    """A view of one individual in the model's arrays. Its variables are attributes, and also `agent["name"]`.

    Override `step` for behaviour of your own. `Individual(model, length=2)` adds an individual: what is not given is
    as for a newborn. Those that the life history itself brings get `__init__(model)`, before anyone sees them.
    """

    _roster: Roster
    _id: int
    _column: int  # -1 once it is dead

    def __init__(self, model: PopulationModel, population: str | None = None, **variables: float | str) -> None:
        # Agent.__init__ is left out: on Mesa 3.3 it keeps every model alive for ever.
        object.__setattr__(self, "model", model)
        object.__setattr__(self, "pos", None)
        if "_roster" not in vars(self):
            model.roster(population).admit(self, variables)
            model.register_agent(self)

    @property
    def unique_id(self) -> int:
        return self._id

    @unique_id.setter
    def unique_id(self, value: int) -> None:
        """The model numbers its individuals, whatever a base class would like."""

    @property
    def population(self) -> str:
        return self._roster.name

    @property
    def alive(self) -> bool:
        return self._column >= 0

    def remove(self) -> None:
        if self.alive:
            self.model.deregister_agent(self)

    def __getitem__(self, name: str) -> Any:
        return self._roster.read(self, name)

    def __setitem__(self, name: str, value: float | str) -> None:
        self._roster.write(self, name, value)

    def __getattr__(self, name: str) -> Any:
        roster = vars(self).get("_roster")
        if roster is None or name not in roster.rows:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return roster.read(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        roster = vars(self).get("_roster")
        if roster is not None and name in roster.rows and name not in vars(self) and not hasattr(type(self), name):
            roster.write(self, name, value)
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={self[name]!r}" for name in self._roster.rows) if self.alive else "dead"
        return f"<{type(self).__name__} {self.unique_id}: {shown}>"

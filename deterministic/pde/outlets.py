"""The ways in which new pieces are made."""

from __future__ import annotations

from dataclasses import dataclass

from deterministic.pde.structure import Structure, leaves_its_place
from lifehistory import expr as ex
from lifehistory.expr import ONE, ZERO, Expr


@dataclass(frozen=True)
class Outlet:
    """Inflow, the offspring of an event, or the subject of an event once it has changed."""

    key: str
    number: int | None  # of the event
    values: dict[Expr, Expr]  # the variables that change, from the parent's
    stage: int | None
    birth: bool

    @property
    def pooled(self) -> bool:
        """Whether all parents have the same offspring, who can then be carried as one piece."""
        return self.birth and not any(leaf.kind in ex.INDIVIDUAL_KINDS for leaf in ex.leaves(self.values.values()))

    @property
    def draws(self) -> list[Expr]:
        return ex.draws(self.values.values())


def outlets_of(structure: Structure) -> list[Outlet]:
    """Inflow comes first, if there is any."""
    population, found = structure.population, []
    # A state that does not matter yet is given a value at which any rate is likely to have one.
    blank = {x: ONE if x.kind == "state" else ZERO for x in structure.variables}
    if population.inflow is not ZERO:
        values = blank | structure.newborn(state.birth for state in population.states)
        found.append(Outlet(f"population.{population.name}.states", None, values, 0, True))
    for number, event in enumerate(population.events):
        if event.offspring is not ZERO:
            found.append(Outlet(f"{event.key}.newborn", number, blank | structure.newborn(event.newborn), 0, True))
        if leaves_its_place(event) and not event.dies:
            needed = set().union(*(structure.gridded[s] for s in (event.stages if event.to is None else [event.to])))
            values = {x: value for x, value in structure.changed(event).items() if x in needed}
            found.append(Outlet(f"{event.key}.set", number, values, event.to, False))
    return found

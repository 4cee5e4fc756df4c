"""What a comparison watches beyond the model's own columns: head counts, the flow through each event, and states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from comparison import methods
from lifehistory.model import Model
from lifehistory.problem import Problem


@dataclass(frozen=True)
class Watch:
    """The columns of a comparison. The model's own come first, then each population's head count, then the rest."""

    labels: tuple[str, ...]
    kinds: tuple[str, ...]  # "column", "number", "flow" or "state"
    outputs: dict[str, str]  # to be added to the model

    @property
    def own(self) -> slice:
        return slice(0, self.kinds.count("column"))

    def of_kind(self, kind: str) -> list[int]:
        return [column for column, other in enumerate(self.kinds) if other == kind]

    def added_to(self, model: Model) -> Model:
        return model.with_outputs(self.outputs)


def choose_watch(model: Model, pose: Callable[[Model], Problem]) -> Watch:
    """As much as can be watched without losing a method that the model itself allows."""
    problem = pose(model)
    able = _able(problem)
    for kinds in (("number", "flow", "state"), ("number", "flow")):
        watch = _watch(problem, kinds)
        if _able(pose(watch.added_to(model))) == able:
            return watch
    return _watch(problem, ("number",))


def _able(problem: Problem) -> list[str]:
    return [method for method, reason in methods.applicability(problem).items() if reason is None]


def _watch(problem: Problem, kinds: tuple[str, ...]) -> Watch:
    populations = problem.model.life.populations
    counts = [f"total(1, {one.name})" for one in populations]
    added = [("number", f"number of {one.name}", count) for one, count in zip(populations, counts, strict=True)]
    for one in populations:
        added += [("flow", f"{one.name}.{event.name}", f"tally({one.name}.{event.name})") for event in one.events]
        # Squared, because a sum that is zero by symmetry has no scale.
        added += [("state", f"summed {x.name}^2 of {one.name}", f"total({x.name}^2, {one.name})") for x in one.states]
    added = [entry for entry in added if entry[0] in kinds]
    # A model without outputs records its head counts, and would stop doing so once it had any.
    outputs = {} if problem.model.life.outputs else dict(zip(problem.columns[-len(counts) :], counts, strict=True))
    prefix = "watched"
    while any(name.startswith(prefix) for name in problem.columns):
        prefix += "_"
    outputs |= {f"{prefix}{k}": formula for k, (_, _, formula) in enumerate(added)}
    labels = (*problem.columns, *(label for _, label, _ in added))
    return Watch(labels, ("column",) * len(problem.columns) + tuple(kind for kind, _, _ in added), outputs)

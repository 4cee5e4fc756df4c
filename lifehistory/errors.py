"""The ways in which Cohortia says no."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lifehistory.trajectory import Trajectory


class ModelError(ValueError):
    """Bad input: a model, a data file or a setting. The message gives the remedy."""


class Unsuitable(ModelError):
    """The model is valid, but this method cannot solve it."""


class RunError(RuntimeError):
    """A run that started and could not finish. `partial` holds what it had recorded."""

    result: Any = None  # set by `run`: every replicate that finished, and the one that did not

    def __init__(self, message: str, partial: Trajectory | None = None) -> None:
        super().__init__(message)
        self.partial = partial


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the nearest valid one, or lists them."""
    valid = sorted(set(choices))
    folded = {choice.casefold(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not valid:
        return "There are none to choose from."
    return f"Choose from: {', '.join(valid[:30])}{', ...' if len(valid) > 30 else ''}."

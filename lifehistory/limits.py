"""Bounds on the size of inputs and runs, set above real use so that a mistake stops early."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from lifehistory.errors import ModelError, suggest

# These three protect the parser's own stack and time, so they cannot be raised.
MODEL_BYTES = 5_000_000
EXPRESSION_CHARACTERS = 1_000_000
EXPRESSION_DEPTH = 200


@dataclass(frozen=True)
class Limits:
    """The most that one run may hold or do."""

    agents: int = 200_000_000
    cohorts: int = 2_000_000
    rows: int = 1_000_000
    steps: int = 20_000_000

    @classmethod
    def of(cls, changes: Limits | Mapping[str, float] | None) -> Limits:
        if isinstance(changes, Limits):
            return changes
        values = asdict(cls())
        for name, value in (changes or {}).items():
            if name not in values:
                raise ModelError(f"There is no limit named '{name}'. {suggest(name, values)}")
            if not isinstance(value, int | float) or not 1 <= value < 2**62:
                raise ModelError(f"The limit on {name} is {value!r}. Give a number of at least 1.")
            values[name] = int(value)
        return cls(**values)

    def exceeded(self, name: str) -> str:
        """The sentence that names a limit and the way to raise it."""
        return f"The limit is {getattr(self, name):,} {name}; raise it with --limit {name}=VALUE."

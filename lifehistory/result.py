"""The outcome of `run`: trajectories, with the model and the settings that gave them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from lifehistory.model import Model
from lifehistory.trajectory import Trajectory


@dataclass(repr=False, eq=False)
class Result:
    model: Model
    settings: dict[str, Any]
    trajectories: list[Trajectory]

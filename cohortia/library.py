"""Finding a model: a file, or one of those bundled."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from lifehistory.errors import ModelError, suggest

if TYPE_CHECKING:
    from lifehistory.model import Model


def bundled() -> dict[str, Path]:
    """The name and the file of each bundled model."""
    return {path.stem: path for path in sorted((Path(__file__).parent / "models").glob("*.toml"))}


def load(model: str | os.PathLike[str] | Model, set: Mapping[str, float] | None = None) -> Model:
    """The model in a file, or the bundled one of that name, with the parameters in `set` changed."""
    from lifehistory.model import Model

    if isinstance(model, str | os.PathLike):
        name = os.fspath(model)
        if os.path.isfile(name) or (os.path.exists(name) and not os.path.isdir(name)):
            model = Model.from_file(name)
        elif name in bundled():
            model = Model.from_file(bundled()[name])
            model.origin = name
        else:
            folder = os.path.dirname(name)
            nearby = [os.path.join(folder, path.name) for path in Path(folder).glob("*.toml")]
            raise ModelError(f"{name}: There is no such file or bundled model. {suggest(name, [*nearby, *bundled()])}")
    elif not isinstance(model, Model):
        raise ModelError(f"Found {type(model).__name__} for the model. Give a path, a bundled name or a Model.")
    return model.with_parameters(set) if set else model

"""Writing a user's files: checked before the work starts, and never left half written."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from lifehistory.errors import ModelError, RunError
from lifehistory.files import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]
FIGURES = (".png", ".pdf", ".svg")


def check_target(path: PathLike | None, suffixes: Sequence[str]) -> None:
    """Refuses a path that cannot be written, before any work is lost on it."""
    if path is None:
        return
    target = Path(path)
    if target.suffix.lower() not in suffixes:
        raise ModelError(f"{path}: The name does not say what to write. End it in {' or '.join(suffixes)}.")
    if target.is_dir():
        raise ModelError(f"{path}: This is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise ModelError(f"{path}: There is no folder {target.parent}. Make it, or choose another.")
    if not os.access(target.parent, os.W_OK):
        raise ModelError(f"{path}: The folder is read-only. Choose another.")


@contextmanager
def writing(path: PathLike, suffixes: Sequence[str]) -> Iterator[Path]:
    """A scratch path to write, which takes the place of `path` once it is whole."""
    check_target(path, suffixes)
    try:
        with atomic(path) as scratch:
            yield scratch
    except OSError as error:
        reason = error.strerror or error
        raise RunError(
            f"{path}: Cannot write it ({reason}); any older file is unchanged. Free space, or write elsewhere."
        ) from None


def save_figure(figure: Figure, path: PathLike) -> None:
    with writing(path, FIGURES) as scratch:
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=200)

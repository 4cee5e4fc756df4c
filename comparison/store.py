"""Finished runs on disk, one file each, so that an interrupted study goes on where it stopped."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import astuple
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from comparison.settings import new_seed
from lifehistory.distribution import Distribution
from lifehistory.errors import ModelError
from lifehistory.files import atomic
from lifehistory.model import Model
from lifehistory.trajectory import Trajectory

FORMAT = 1
_DAMAGE = (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


@cache
def _software() -> list[str]:
    """Cohortia is known by its source, which in a checkout changes while the version stays."""
    root, source = Path(__file__).parent.parent, hashlib.sha256()
    for package in ("lifehistory", "deterministic", "ibm"):
        for path in sorted((root / package).rglob("*.py")):
            source.update(path.read_bytes())
    return [source.hexdigest(), version("numpy"), version("numba")]


def study_name(model: Model, settings: Mapping[str, Any]) -> str:
    """A name for what was asked, so that another study's runs are never taken up. It must outlast upgrades."""
    deciding = {name: value for name, value in settings.items() if name not in ("replicates", "only", "limits")}
    files = {name: hashlib.sha256(content).hexdigest() for name, content in model.files.items()}
    tables = json.dumps(model.spec, default=str)  # not sorted: the order of events matters
    text = json.dumps([tables, files, deciding], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Store:
    """A folder of finished runs. Without a folder, nothing is kept.

    A failure to write never stops a study, whose results are still in memory: it becomes a warning.
    """

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        if folder is not None and not isinstance(folder, str | os.PathLike):
            raise ModelError(f"'store' is {folder!r}. Give the path of a folder.")
        if folder is not None and os.path.exists(folder) and not os.path.isdir(folder):
            raise ModelError(f"{folder}: This is a file, and finished replicates need a folder. Give another name.")
        self.folder = None if folder is None else Path(folder)
        self.warnings: list[str] = []

    def seed(self, study: str) -> int:
        """The seed of a study that was given none: the one that it had last time, or else a new one."""
        seed = new_seed()
        if self.folder is not None:
            path = self.folder / f"{study}.seed"
            with contextlib.suppress(*_DAMAGE):
                return int(json.loads(path.read_text())["seed"])
            self._write(path, lambda scratch: scratch.write_text(json.dumps({"format": FORMAT, "seed": seed})))
        return seed

    def load(self, study: str, number: int) -> Trajectory | None:
        """None if the run is missing or damaged, and so must be done again."""
        if self.folder is None:
            return None
        try:
            with open(self.folder / f"{study}.{number}.npz", "rb") as file, np.load(file) as arrays:
                facts = json.loads(arrays["facts"].tobytes())
                if facts["format"] > FORMAT:
                    return None
                trajectory = _unpacked(facts, arrays)
        except _DAMAGE:
            return None
        if facts.get("software") != _software():
            self._warn(
                "Some runs here were made by another version of Cohortia or its libraries. They are used, but a "
                "rerun may not repeat their numbers. To make them again, remove the folder."
            )
        return trajectory

    def save(self, study: str, number: int, trajectory: Trajectory) -> None:
        if self.folder is not None:
            arrays = _packed(trajectory)
            self._write(self.folder / f"{study}.{number}.npz", lambda scratch: np.savez(scratch, **arrays))

    def _write(self, path: Path, write: Any) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(path) as scratch:
                write(scratch)
        except OSError as error:
            self._warn(
                f"Cannot keep finished replicates here ({error.strerror or error}). The results are whole, but an "
                "interrupted study would repeat some. Free space, or choose another folder."
            )

    def _warn(self, message: str) -> None:
        if (warning := f"{self.folder}: {message}") not in self.warnings:
            self.warnings.append(warning)


def forget(folder: str | os.PathLike[str], model: Model, settings: Mapping[str, Any]) -> None:
    """Removes what a run has stored, once its result is safe elsewhere, and the folder too if that empties it."""
    studies = (study_name(model, settings), study_name(model, {**settings, "seed": None}))
    with contextlib.suppress(OSError):
        for path in [*Path(folder).glob(f"{studies[0]}.*.npz"), Path(folder) / f"{studies[1]}.seed"]:
            path.unlink(missing_ok=True)
        Path(folder).rmdir()


def _packed(trajectory: Trajectory) -> dict[str, Any]:
    facts = {
        "format": FORMAT,
        "software": _software(),
        "columns": trajectory.columns,
        "error": trajectory.error,
        "distributions": list(trajectory.distributions),
        "extra": list(trajectory.extra),
        "statistics": trajectory.statistics,
        "warnings": trajectory.warnings,
    }
    text = json.dumps(facts, default=lambda array: array.tolist())
    arrays = {"facts": np.frombuffer(text.encode(), np.uint8), "times": trajectory.times, "values": trajectory.values}
    for k, distribution in enumerate(trajectory.distributions.values()):
        arrays |= {f"distribution{k}.{part}": array for part, array in enumerate(astuple(distribution))}
    return arrays | {f"extra{k}": series for k, series in enumerate(trajectory.extra.values())}


def _unpacked(facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Trajectory:
    distributions = {
        tuple(key): Distribution(*(arrays[f"distribution{k}.{part}"] for part in range(4)))
        for k, key in enumerate(facts["distributions"])
    }
    return Trajectory(
        arrays["times"],
        tuple(facts["columns"]),
        arrays["values"],
        None if facts["error"] is None else np.array(facts["error"]),
        distributions,
        {name: arrays[f"extra{k}"] for k, name in enumerate(facts["extra"])},
        facts["statistics"],
        facts["warnings"],
    )

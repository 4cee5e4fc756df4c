"""What a result file says about itself: enough to load it, and to run it again."""

from __future__ import annotations

import base64
import json
import platform
import zlib
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from lifehistory.errors import ModelError
from lifehistory.model import Model
from lifehistory.result import Result
from lifehistory.trajectory import Trajectory

FORMAT = 1
MARK = "cohortia_result_format"


def versions() -> dict[str, str]:
    libraries = ("cohortia", "numpy", "scipy", "numba", "llvmlite", "mesa")
    return {"python": platform.python_version()} | {name: version(name) for name in libraries}


def record(result: Result, made_with: Mapping[str, str]) -> dict[str, str]:
    """Each entry is JSON on one line."""
    runs = [
        {"rows": len(one.times), "error": one.error, "statistics": one.statistics, "warnings": one.warnings}
        for one in result.trajectories
    ]
    entries = {
        MARK: FORMAT,
        "versions": made_with,
        "settings": result.settings,
        "model": result.model.to_toml(),
        "files": {name: base64.b64encode(zlib.compress(data)).decode() for name, data in result.model.files.items()},
        "columns": result.trajectories[0].columns,
        "runs": runs,
    }
    return {key: json.dumps(value, default=lambda array: array.tolist()) for key, value in entries.items()}


def read(entries: Mapping[str, Any]) -> dict[str, Any]:
    """The record, with its model rebuilt."""
    if MARK not in entries:
        raise ModelError("This is not a Cohortia result, or its header was removed. Read it with pandas or xarray.")
    if int(entries[MARK]) > FORMAT:
        raise ModelError(f"This result has format {entries[MARK]}, and this Cohortia reads up to {FORMAT}. Upgrade it.")
    facts = {key: json.loads(entries[key]) for key in ("versions", "settings", "model", "files", "columns", "runs")}
    files = {name: zlib.decompress(base64.b64decode(text)) for name, text in facts["files"].items()}
    return facts | {"model": Model.from_toml(facts["model"], files)}


def trajectory(
    run: Mapping[str, Any], times: np.ndarray, series: Mapping[str, np.ndarray], columns: list[str]
) -> Trajectory:
    """One run of the record, with its rows. Series that are not among the columns are the method's own."""
    rows = run["rows"]
    if len(times) < rows:
        raise ValueError("rows are missing")
    return Trajectory(
        times[:rows],
        tuple(columns),
        np.array([series[name][:rows] for name in columns]).reshape(len(columns), rows).T,
        None if run["error"] is None else np.array(run["error"]),
        extra={name: values[:rows] for name, values in series.items() if name not in columns},
        statistics=run["statistics"],
        warnings=run["warnings"],
    )

"""A result as NetCDF: the dataset of `Result.to_xarray`, and a group with each run's own histograms."""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cohortia.storage import record
from lifehistory.distribution import BINS, Distribution
from lifehistory.trajectory import Trajectory

if TYPE_CHECKING:
    from cohortia.results import Result

_GROUP = "histograms.of.runs"  # no user's name has a dot


def write(result: Result, path: Path) -> None:
    dataset = result.to_xarray()
    dataset.attrs |= record.record(result, result.versions)
    held = [
        (run, key, one)
        for run, trajectory in enumerate(result.trajectories)
        for key, one in trajectory.distributions.items()
    ]
    histograms = xr.Dataset(
        {
            name: ("row", np.concatenate([[], *(getattr(one, name) for *_, one in held)]))
            for name in ("times", "start", "width")
        }
        | {
            "mass": (("row", "bin"), np.concatenate([np.empty((0, BINS), np.float32), *(one.mass for *_, one in held)]))
        },
        attrs={"index": json.dumps([(run, *key, len(one.times)) for run, key, one in held])},
    )
    tree = xr.DataTree.from_dict({"/": dataset, _GROUP: histograms.rename(_private(histograms))})
    packed = {
        node.path: {name: {"zlib": True} for name, v in node.data_vars.items() if v.size > 999} for node in tree.subtree
    }
    # Built in memory: HDF5 does not survive a full disk, and a plain write does.
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=packed)
    path.write_bytes(buffer.getbuffer())


def _private(histograms: xr.Dataset) -> dict[Any, str]:
    """A group inherits its parent's names, so its own must differ from any that a user could choose."""
    return {name: f"run.{name}" for name in (*histograms.dims, *histograms.data_vars)}


def read(path: Path) -> tuple[Mapping[str, Any], list[Trajectory]]:
    with xr.open_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as dataset:
        facts, trajectories = record.read(dataset.attrs), []
        arrays = {str(name): np.atleast_2d(data.values) for name, data in dataset.data_vars.items() if "t" in data.dims}
        for index, run in enumerate(facts["runs"]):
            series = {name: values[index] for name, values in arrays.items()}
            trajectories.append(record.trajectory(run, dataset["t"].values, series, facts["columns"]))
    with xr.open_dataset(path, engine="h5netcdf", group=_GROUP) as histograms:
        parts, first = [histograms[f"run.{name}"].values for name in ("times", "start", "width", "mass")], 0
        for run, population, variable, count in json.loads(histograms.attrs["index"]):
            trajectories[run].distributions[population, variable] = Distribution(
                *(p[first : first + count] for p in parts)
            )
            first += count
    return facts, trajectories

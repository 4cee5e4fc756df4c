"""The result of a run, as users meet it."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cohortia.output import PathLike, writing
from cohortia.storage import csv_file, record
from comparison.methods import STOCHASTIC
from lifehistory import result as plain
from lifehistory.distribution import common_edges
from lifehistory.errors import ModelError, suggest

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

FORMATS = (".csv", ".nc")


class Result(plain.Result):
    """`result["name"]` is a column over `result.t`; for individuals, with a row for each replicate."""

    @property
    def method(self) -> str:
        return str(self.settings["method"])

    @property
    def stochastic(self) -> bool:
        return self.method in STOCHASTIC

    @property
    def t(self) -> np.ndarray:
        return max((one.times for one in self.trajectories), key=len)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.trajectories[0].columns

    @property
    def replicates(self) -> list[int]:
        return [one.statistics.get("replicate", index) for index, one in enumerate(self.trajectories)]

    @property
    def error(self) -> dict[str, float] | None:
        """Each column's estimated numerical error, relative to its largest value. None if `dt` was fixed."""
        error = self.trajectories[0].error
        return None if error is None else dict(zip(self.columns, map(float, error), strict=True))

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for one in self.trajectories for warning in one.warnings))

    @property
    def statistics(self) -> list[dict[str, Any]]:
        """What each run did, such as its steps and, for individuals, when each population died out."""
        return [one.statistics for one in self.trajectories]

    @cached_property
    def versions(self) -> dict[str, str]:
        """The software that made this result."""
        return record.versions()

    def __getitem__(self, name: str) -> np.ndarray:
        known = ["t", *self.columns, *self.trajectories[0].extra]
        if name not in known:
            raise KeyError(f"There is no column {name!r}. {suggest(name, known)}")
        if name == "t":
            return self.t
        return self._stacked([one[name] if name in one.columns else one.extra[name] for one in self.trajectories])

    def _stacked(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The runs' arrays as one. A run that stopped early is filled with NaN."""
        stack = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.nan)
        for row, part in zip(stack, parts, strict=True):
            row[: len(part)] = part
        return stack if self.stochastic else stack[0]

    def distribution(
        self, variable: str = "age", population: str | None = None, edges: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, bin edges, and individuals per volume and per unit of the variable, as [(replicate,) time, bin]."""
        kept = self.trajectories[0].distributions
        keys = [key for key in kept if key[1] == variable and population in (None, key[0])]
        if len(keys) != 1:
            choices = ", ".join(f"{name} of {owner}" for owner, name in kept) or "none (a CSV file keeps none)"
            raise ModelError(f"Name one distribution by its variable and population. This result has: {choices}.")
        parts = [one.distributions[keys[0]] for one in self.trajectories if keys[0] in one.distributions]
        bins = common_edges(parts) if edges is None else np.asarray(edges, dtype=float)
        times = max((part.times for part in parts), key=len)
        return times, bins, self._stacked([part.binned(bins) / np.diff(bins) for part in parts])

    def to_pandas(self, durations: bool = False) -> pd.DataFrame:
        """The table that a CSV file holds. `durations` adds the delay method's stage durations."""
        import pandas as pd

        frames = [
            pd.DataFrame(
                {"t": one.times}
                | ({"replicate": number} if self.stochastic else {})
                | dict(zip(one.columns, one.values.T, strict=True))
                | (one.extra if durations else {})
            )
            for number, one in zip(self.replicates, self.trajectories, strict=True)
        ]
        return pd.concat(frames, ignore_index=True)

    def to_xarray(self) -> xr.Dataset:
        """The columns over `t`, and each distribution as `POPULATION.VARIABLE.density`."""
        import xarray as xr

        first, runs = self.trajectories[0], ("replicate",) * self.stochastic
        data: dict[str, Any] = {name: ((*runs, "t"), self[name]) for name in (*first.columns, *first.extra)}
        coordinates: dict[str, Any] = {"t": self.t} | dict.fromkeys(runs, self.replicates)
        for population, variable in first.distributions:
            times, edges, density = self.distribution(variable, population)
            axis = f"{population}.{variable}"
            coordinates[axis] = (axis, (edges[1:] + edges[:-1]) / 2, {"bin_width": edges[1] - edges[0]})
            coordinates["snapshot.t"] = times
            data[f"{axis}.density"] = ((*runs, "snapshot.t", axis), density.astype(np.float32))
        labels = {"title": self.model.name, "method": self.method, "time_unit": self.model.life.time_unit or ""}
        return xr.Dataset(data, coordinates, labels)

    def plot(self, columns: Sequence[str] | str | None = None) -> Figure:
        """Each column through time and each distribution, or only the columns named."""
        from cohortia.plots.overview import overview

        return overview(self, [columns] if isinstance(columns, str) else columns)

    def save(self, path: PathLike, durations: bool = False) -> None:
        """Writes CSV or NetCDF, by the ending of the name. NetCDF also keeps distributions and durations."""
        with writing(path, FORMATS) as scratch:
            if Path(path).suffix.lower() == ".csv":
                csv_file.write(self, scratch, durations)
            else:
                from cohortia.storage import netcdf_file

                netcdf_file.write(self, scratch)

    def rerun(self, **changes: Any) -> Result:
        """Runs the same model, data and settings again, except for the settings given."""
        from cohortia.running import run

        return run(self.model, **self.settings | changes)

    def __repr__(self) -> str:
        runs = f", {len(self.trajectories)} replicates" * self.stochastic
        return (
            f"<Result of {self.model.name!r} by {self.method}{runs}: {len(self.t)} times of {', '.join(self.columns)}>"
        )


def load_result(path: PathLike) -> Result:
    """Reads a result that `save` or `--out` wrote."""
    try:
        if Path(path).suffix.lower() == ".nc":
            from cohortia.storage import netcdf_file

            facts, trajectories = netcdf_file.read(Path(path))
        else:
            facts, trajectories = csv_file.read(Path(path))
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise ModelError(f"{path}: There is no such file. Check the path.") from None
    except (OSError, ValueError, LookupError, TypeError, zlib.error) as error:
        raise ModelError(
            f"{path}: The file is damaged or was edited ({error}). Use a copy as it was written."
        ) from None
    result = Result(facts["model"], facts["settings"], trajectories)
    result.versions = facts["versions"]
    return result

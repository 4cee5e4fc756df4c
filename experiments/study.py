"""What every study has: its settings, seeded individuals, one figure, and claims that are checked."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

import cohortia
from experiments import drawing

T = TypeVar("T")

FALSE_ALARM = 1e-4  # of one statistical check, so that the hundred or so of them together stay near 1%
STEP_BIAS = 3e-3  # the tolerance to which individuals are run
WIDEST = 0.2  # a check that allows a larger relative gap than this shows nothing


@dataclass(frozen=True)
class Claim:
    text: str
    holds: bool
    evidence: str

    def __str__(self) -> str:
        return f"  {'ok' if self.holds else 'FAILED':6} {self.text} ({self.evidence})"


@dataclass(frozen=True)
class Response:
    """One measure of a run against a parameter: in the limit at each `x`, and in replicates at each `sampled`."""

    x: np.ndarray
    limit: np.ndarray
    sampled: np.ndarray
    found: np.ndarray  # [replicate, sample]

    @property
    def expected(self) -> np.ndarray:
        return self.limit[np.searchsorted(self.x, self.sampled)]

    def draw(self, panel: Axes, colour: str, name: str | None = None, x_unit: float = 1, y_unit: float = 1) -> None:
        panel.plot(self.x / x_unit, self.limit / y_unit, color=colour, label=name)
        drawing.dots(panel, self.sampled / x_unit, self.found / y_unit, colour)


class Study:
    def __init__(self, name: str, quick: bool = False, seed: int = 1, workers: int = 1) -> None:
        self.name, self.quick, self.workers = name, quick, workers
        self.claims: list[Claim] = []
        self.figure = Figure(layout="constrained")
        self._seeds = itertools.count(1000 * seed)

    def size(self, quick: T, full: T) -> T:
        return quick if self.quick else full

    def panels(self, *titles: str, columns: int = 3) -> list[Axes]:
        return drawing.panels(self.figure, titles, columns)

    def individuals(self, model: cohortia.Model | str, volume: float, **settings: Any) -> cohortia.Result:
        """Replicates of Mesa agents, unless `method` says otherwise, with the study's next seed."""
        usual: dict[str, Any] = {
            "method": "ibm",
            "replicates": self.size(12, 24),
            "tol": STEP_BIAS,
            "workers": self.workers,
        }
        return cohortia.run(model, volume=volume, seed=next(self._seeds), **usual | settings)

    def limits(
        self, model: cohortia.Model | str, name: str, values: Iterable, **settings: Any
    ) -> list[cohortia.Result]:
        """The deterministic limit at each value of one parameter."""
        return cohortia.sweep(model, {name: list(values)}, workers=self.workers, **settings)

    def response(
        self,
        model: cohortia.Model,
        name: str,
        sampled: ArrayLike,
        further: ArrayLike,
        measure: str | Callable[[cohortia.Result], np.ndarray],
        *,
        volume: float,
        dt: float,
        **settings: Any,
    ) -> Response:
        """Runs both sides at the `sampled` values of a parameter, and the limit at `further` ones.

        A column's name as the `measure` means its last value. `dt` is the individuals' step.
        """
        sampled, further = np.asarray(sampled), np.asarray(further)
        repeated = np.isclose(further[:, None], sampled, atol=0).any(axis=1)  # up to rounding
        x = np.union1d(sampled, further[~repeated])
        limits = self.limits(model, name, x, **settings)
        ensembles = [self.individuals(model, volume, set={name: value}, dt=dt, **settings) for value in sampled]
        if isinstance(measure, str):
            return Response(x, final(limits, measure), sampled, final(ensembles, measure))
        return Response(x, np.array([*map(measure, limits)]), sampled, np.transpose([*map(measure, ensembles)]))

    def claim(self, text: str, holds: Any, evidence: str) -> None:
        self.claims.append(Claim(text, bool(holds), evidence))

    def equal(self, text: str, found: ArrayLike, expected: ArrayLike, within: float) -> None:
        """Claims that the largest gap, relative to the largest expected value, is at most `within`."""
        value = f"{np.asarray(found).item():.8g}; " if np.size(found) == 1 else ""
        distance = gap(found, expected)
        self.claim(text, distance <= within, f"{value}off by {distance:.1e}, allowed {within:g}")

    def differ(self, text: str, found: ArrayLike, expected: ArrayLike, by: float) -> None:
        distance = gap(found, expected)
        self.claim(text, distance > by, f"off by {distance:.1%}")

    def follows(self, text: str, samples: ArrayLike, expected: ArrayLike, bias: float = 2 * STEP_BIAS) -> None:
        """Claims that replicates, one to a row, have the expected mean, up to their noise and a relative `bias`.

        Gap and noise are root mean squares over the row. Student's bound is exact if its entries are perfectly
        correlated, and errs on the safe side otherwise.
        """
        rows, scale = np.asarray(samples, dtype=float), np.max(np.abs(expected))
        distance = rms(rows.mean(axis=0) - expected) / scale
        allowed = stats.t.isf(FALSE_ALARM / 2, len(rows) - 1) * rms(stats.sem(rows)) / scale + bias
        vague = ", which is too wide to tell" * bool(allowed > WIDEST)
        self.claim(text, distance <= allowed <= WIDEST, f"off by {distance:.2%}, allowed {allowed:.2%}{vague}")

    def save(self, folder: Path) -> None:
        stem = self.name.replace(".", "_")
        drawing.save_png(self.figure, folder / f"{stem}.png")
        if not self.quick:
            self.figure.savefig(folder / f"{stem}.pdf", metadata={"CreationDate": None})
        (folder / f"{stem}.txt").write_text("".join(f"{claim}\n" for claim in self.claims), encoding="utf-8")


def gap(found: ArrayLike, expected: ArrayLike) -> float:
    return float(np.max(np.abs(np.subtract(found, expected))) / np.max(np.abs(expected)))


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def final(results: Iterable[cohortia.Result], column: str) -> np.ndarray:
    """The last value of a column in each result, as [(replicate,) result]."""
    return np.transpose([result[column][..., -1] for result in results])


def final_density(result: cohortia.Result, variable: str, edges: np.ndarray) -> np.ndarray:
    """The last distribution over a variable, as [(replicate,) bin]."""
    return result.distribution(variable, edges=list(edges))[2][..., -1, :]


def horizon(until: float, every: float, **more: Any) -> dict[str, Any]:
    """The settings that both sides of a comparison share."""
    return {"until": until, "every": every, **more}


def maximum(search: Any) -> Any:
    """The maximum that a search was asked for."""
    if search.maximum is None:
        raise LookupError("the search found no maximum")
    return search.maximum


def middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def edited(model: cohortia.Model | str, changes: dict[str, Any]) -> cohortia.Model:
    """The model with other entries at dotted keys of its file. None removes an entry."""
    model = cohortia.load(model)
    spec = model.spec
    for key, value in changes.items():
        *path, last = key.split(".")
        table = spec
        for name in path:
            table = table.setdefault(name, {})
        table[last] = value
    return model.with_spec(spec)

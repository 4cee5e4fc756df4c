"""Steady states and periodic solutions, as users meet them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cohortia.analysis.requests import Span, analysing, period_of, read_range
from cohortia.analysis.text import figure, listed, plain, table
from deterministic import periodic
from deterministic.steady import seasonal
from deterministic.steady.chart import SPAN, Range
from deterministic.steady.continuation import scanned
from deterministic.steady.diagram import Branch, Diagram, Maximum, Point
from deterministic.steady.equilibria import Steady, equilibria
from deterministic.steady.system import System
from lifehistory import expr as ex
from lifehistory.errors import ModelError, suggest
from lifehistory.model import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium:
    """A steady state; or, if it has a `period`, a periodic solution whose `values` are means over that."""

    model: Model
    values: dict[str, float]
    stable: bool
    leading_root: complex
    roots: np.ndarray  # the rightmost, one of each complex pair
    absent: tuple[str, ...]
    isolated: bool
    error: float  # relative; 0 if no grid was needed
    warnings: list[str]
    period: float | None
    _source: Any = field(repr=False)

    def __getitem__(self, name: str) -> float:
        if name not in self.values:
            raise ModelError(f"There is no value named '{name}'. {suggest(name, self.values)}")
        return self.values[name]

    @property
    def multiplier(self) -> complex | None:
        """The factor by which the worst disturbance of a periodic solution grows in a period."""
        return None if self.period is None else complex(self._source.multiplier)

    @property
    def cycle(self) -> dict[str, np.ndarray] | None:
        """`t` and the columns through one period."""
        return None if self.period is None else {"t": self._source.times, **self._source.series}

    @property
    def flows(self) -> dict[str, float]:
        """How often each event happens, per volume and time."""
        with analysing(self.model):
            return dict(self._source.flows)

    @property
    def distributions(self) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]:
        """By population and variable."""
        with analysing(self.model):
            return dict(self._source.distributions)

    def distribution(self, variable: str = "age", population: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Bin edges, and individuals per volume and per unit of the variable."""
        kept = self.distributions
        keys = [key for key in kept if key[1] == variable and population in (None, key[0])]
        if len(keys) != 1:
            choices = ", ".join(f"{name} of {owner}" for owner, name in kept) or "none, since nobody is present"
            raise ModelError(f"Name one distribution by its variable and population. This state has: {choices}.")
        return kept[keys[0]]

    def as_model(self) -> Model:
        """The same model, with this state as its start and as its past."""
        with analysing(self.model):
            if self.period is not None:
                return self._source.as_model()
            model, messages = self._source.as_model()
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return model

    def to_dict(self) -> dict[str, Any]:
        names = ("values", "stable", "leading_root", "roots", "absent", "isolated", "error")
        return plain({name: getattr(self, name) for name in names + ("period", "multiplier") * bool(self.period)})

    def __repr__(self) -> str:
        return f"<Equilibrium {listed(self.values)}: {self.verdict}>"

    @property
    def verdict(self) -> str:
        """ "stable", "unstable", or "neutral" if the leading root is on the imaginary axis."""
        margin = 1e-9 / self.period if self.period else self._source.spectrum.margin
        return "stable" if self.stable else "unstable" if self.leading_root.real > margin else "neutral"


@dataclass(frozen=True, repr=False, eq=False)
class Equilibria:
    """`equilibria` are at the model's own parameters. `notes` say why any that one might expect are missing."""

    model: Model
    equilibria: list[Equilibrium]
    notes: list[str]
    warnings: list[str]
    scanned: str | None = None
    branches: list[Branch] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    maximized: str | None = None
    maximum: Maximum | None = None
    span: tuple[float, float] | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        result: dict[str, Any] = {"model": self.model.name, "equilibria": [one.to_dict() for one in self.equilibria]}
        if self.scanned:
            scan = {"points": [vars(one) for one in self.points], "branches": [vars(one) for one in self.branches]}
            result |= {"parameter": self.scanned, **scan}
        if self.maximized:
            top = self.maximum
            result["maximum"] = top and {key: x for key, x in vars(top).items() if key != "curve"}
        return plain(result | {"notes": self.notes, "warnings": self.warnings})

    def to_pandas(self) -> pd.DataFrame:
        """A row for each equilibrium; after a scan, for each point of each branch."""
        import pandas as pd

        def frame(values: dict[str, Any], own: dict[str, Any], stable: Any, root: Any) -> pd.DataFrame:
            last = {"stable": stable, "root_real": np.real(root), "root_imag": np.imag(root)}
            first, last = ({name + "_" * (name in values): x for name, x in part.items()} for part in (own, last))
            return pd.DataFrame(first | values | last, index=range(np.size(stable)))

        frames = [frame(one.values, {}, one.stable, one.leading_root) for one in self.equilibria]
        if self.scanned:
            frames = [
                frame(one.values, {"branch": number, self.scanned: one.at}, one.stable, one.leading_root)
                for number, one in enumerate(self.branches)
            ]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def to_xarray(self) -> xr.Dataset:
        """The table of `to_pandas`, over `index`."""
        return self.to_pandas().to_xarray().assign_attrs(model=self.model.name)

    def plot(self) -> Figure:
        """After a scan, the bifurcation diagram; otherwise the distributions and the roots, or the cycles."""
        from cohortia.plots.steady import diagram_figure, states_figure

        return diagram_figure(self) if self.scanned else states_figure(self)

    def __str__(self) -> str:
        count, period = len(self.equilibria), self.equilibria[0].period if self.equilibria else None
        kind = "periodic solution" if period else "steady state"
        detail = f" of period {period:g} (values are means)" if period else ""
        lines = [f"{self.model.name}: {count or 'no'} {kind}{'s' * (count != 1)}{detail}"]
        for number, one in enumerate(self.equilibria, 1):
            remarks = [f"without {', '.join(one.absent)}"] * bool(one.absent) + ["not isolated"] * (not one.isolated)
            growth = (
                ("multiplier", one.multiplier) if one.multiplier is not None else ("leading root", one.leading_root)
            )
            rows = [[name, figure(value)] for name, value in one.values.items()] + [[growth[0], figure(growth[1], 6)]]
            rows += [["estimated error", f"{one.error:.1g}"]] * (one.error > 0)
            lines += ["", f"{number}. {', '.join([one.verdict, *remarks])}", *table(rows)]
        if self.scanned:
            lines += ["", f"Along {self.scanned}: {len(self.branches)} branch{'es' * (len(self.branches) != 1)}"]
            rows = [[one.kind, figure(one.at, 7), _remark(one), listed(one.values)] for one in self.points]
            lines += table([["point", self.scanned, "", ""], *rows]) if rows else ["  no bifurcations"]
        if (top := self.maximum) is not None:
            lines += [
                "",
                f"The largest {self.maximized} is {figure(top.value)}, at {self.scanned} = {figure(top.at, 7)}.",
            ]
        return "\n".join(lines + [""] * bool(self.notes) + self.notes)

    def __repr__(self) -> str:
        return f"<Equilibria of {self.model.name!r}: {len(self.equilibria)}>"


def _remark(point: Point) -> str:
    if point.invader:
        return f"threshold for {point.invader}"
    return f"period {2 * np.pi / point.frequency:.4g}" if point.frequency else ""


def equilibria_of(model: Model, scan: Span | None = None, maximize: str | None = None) -> Equilibria:
    over = None if scan is None else read_range(model, scan, "--scan")
    if maximize is not None and over is None:
        raise ModelError("--maximize needs a parameter to vary. Add --scan name=low:high.")
    given = {ex.parameter(name): value for name, value in model.parameters.items()}
    with analysing(model):
        period, messages = period_of(model)
        system = System(model)
        states: list[Steady] = []
        if maximize is not None and maximize not in system.skeleton.outputs:
            why = (
                "A tally grows for ever; use its rate."
                if maximize in model.life.outputs
                else "There is no such output."
            )
            raise ModelError(f"--maximize {maximize}: {why} {suggest(maximize, system.skeleton.outputs)}")
        if period is None:
            states, notes = equilibria(system)
            found = [_steady(model, one) for one in states]
        else:
            cycles, notes = periodic.cycles(model, period)
            found = [_periodic(model, one, period) for one in cycles]
        if any(ex.substitute(one.noise, given) is not ex.ZERO for one in model.life.environment):
            notes.append("The environment's noise was left out: these are the states without it.")
        messages += [f"State {number}: {text}" for number, one in enumerate(found, 1) for text in one.warnings]
        if over is None:
            return Equilibria(model, found, notes, [*model.life.notes, *messages])
        diagram = _diagram(model, system, states, over, maximize)
    if not diagram.branches:
        notes.append(f"Nothing was found to follow between {over.low:g} and {over.high:g}.")
    if (top := diagram.maximum) is not None:
        messages += [f"The largest {maximize} is at an end of the range. Widen the scan."] * (not top.inside)
        messages += [f"The state with the largest {maximize} is not stable, so a run will not stay there."] * (
            not top.stable
        )
    messages = [*model.life.notes, *messages, *diagram.warnings]
    return Equilibria(
        model,
        found,
        notes,
        messages,
        over.symbol.name,
        diagram.branches,
        diagram.points,
        maximize,
        top,
        (over.low, over.high),
    )


def _steady(model: Model, steady: Steady) -> Equilibrium:
    spectrum, error = steady.spectrum, steady.errors[-1] if steady.errors else 0.0
    return Equilibrium(
        model, steady.values, spectrum.stable, spectrum.leading, spectrum.everything, steady.absent,
        steady.state.isolated, error, steady.warnings + spectrum.warnings, None, steady,
    )  # fmt: skip


def _periodic(model: Model, cycle: periodic.Cycle, period: float) -> Equilibrium:
    root = complex(np.log(abs(cycle.multiplier)), abs(np.angle(cycle.multiplier))) / period
    return Equilibrium(
        model, cycle.values, cycle.stable, root, np.array([root]), cycle.absent, True, cycle.error, [], period, cycle
    )


def _diagram(model: Model, system: System, states: list[Steady], over: Range, maximize: str | None) -> Diagram:
    def changed(value: float) -> Model:
        return model.with_parameters({over.symbol.name: value})

    usual = period_of(changed(over.value(0.503 * SPAN)))[0]
    if usual is None:
        return scanned(system, over, states, maximize)

    def solve(value: float, guess: periodic.Cycle | None) -> tuple[list[periodic.Cycle], float]:
        period = periodic.period(changed(value)) or usual
        return periodic.cycles(changed(value), period, guess)[0], period

    return seasonal.scan(solve, over, maximize)

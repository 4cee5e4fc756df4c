"""The demography of a rare population, whether its environment is constant or seasonal."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cohortia.analysis.requests import Span, analysing, period_of, read_range
from cohortia.analysis.text import figure, listed, plain, table
from deterministic import periodic
from deterministic.steady.chart import SPAN, Range
from deterministic.steady.courses import Undefined
from deterministic.steady.diagram import Maximum, climb
from deterministic.steady.growth import Growth
from deterministic.steady.system import System
from lifehistory import expr as ex
from lifehistory.errors import ModelError, RunError, Unsuitable, suggest
from lifehistory.model import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

Curve = tuple[np.ndarray, np.ndarray]
_FIGURES = ("R0", "growth_rate", "generation_time", "life_expectancy")


@dataclass(frozen=True, repr=False, eq=False)
class Demography:
    """A figure that does not exist, such as the growth rate of those who never breed, is NaN."""

    model: Model
    population: str
    period: float | None
    R0: float
    growth_rate: float
    generation_time: float
    life_expectancy: float
    sensitivity: dict[str, float]
    environment: dict[str, float]
    error: float
    warnings: list[str]
    maximized: str | None
    maximum: Maximum | None
    _growth: Any = field(repr=False)

    @property
    def elasticity(self) -> dict[str, float]:
        """The change in the growth rate for a relative change in each parameter, over the growth rate's size."""
        size = abs(self.growth_rate) or np.nan
        return {name: self.sensitivity[name] * value / size + 0.0 for name, value in self.model.parameters.items()}

    @property
    def life_table(self) -> dict[str, np.ndarray]:
        """Columns over age. All but survival and the stable density are means over those alive."""
        with analysing(self.model):
            return dict(self._growth.life_table)

    @property
    def variables(self) -> list[str]:
        """Those that have a distribution."""
        with analysing(self.model):
            return list(self._growth.distributions)

    def distribution(self, variable: str = "age") -> Curve:
        """Bin edges and the stable density, which integrates to 1."""
        return self._curve("distributions", variable)

    def reproductive_value(self, variable: str = "age") -> Curve:
        """Values of the variable, and the mean reproductive value there. A newborn counts 1 on average."""
        return self._curve("reproductive_values", variable)

    def _curve(self, kind: str, variable: str) -> Curve:
        with analysing(self.model):
            curves: dict[str, Curve] = getattr(self._growth, kind)
        if variable not in curves:
            raise ModelError(f"There are no {kind.replace('_', ' ')} over '{variable}'. {suggest(variable, curves)}")
        return curves[variable]

    def characteristic(self, rates: ArrayLike) -> np.ndarray:
        """Lotka's sum at each rate. It is R0 at 0, and 1 at the growth rate."""
        if self.period is not None:
            raise Unsuitable("Lotka's sum needs a constant environment. Switch the seasons off with 'set'.")
        with analysing(self.model):
            return np.vectorize(self._growth.characteristic, otypes=[float])(rates)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = ("population", "period", *_FIGURES, "sensitivity", "elasticity", "environment", "error", "warnings")
        result = {"model": self.model.name} | {name: getattr(self, name) for name in names}
        if (top := self.maximum) is not None:
            result["maximum"] = {"parameter": self.maximized, "at": top.at, "value": top.value, "inside": top.inside}
        return plain(result)

    def to_pandas(self) -> pd.DataFrame:
        """The life table."""
        import pandas as pd

        return pd.DataFrame(self.life_table)

    def to_xarray(self) -> xr.Dataset:
        """The life table over `age`, the sensitivities over `parameter`, and the other figures as attributes."""
        data = self.to_pandas().set_index("age").to_xarray()
        data = data.assign_coords(parameter_=list(self.sensitivity))
        data["sensitivity_"] = ("parameter_", list(self.sensitivity.values()))
        data = data.rename({name: name[:-1] for name in ("parameter_", "sensitivity_") if name[:-1] not in data})
        return data.assign_attrs({name: getattr(self, name) for name in _FIGURES}, model=self.model.name)

    def plot(self) -> Figure:
        """The life history, the stable distribution, reproductive values and elasticities."""
        from cohortia.plots.steady import demography_figure

        return demography_figure(self)

    def __str__(self) -> str:
        unit = self.model.life.time_unit
        per, units = (f"per {unit}", f"{unit}s") if unit else ("", "")
        setting = f" at {listed(self.environment)}" if self.environment else ""
        lines = [f"{self.model.name}: '{self.population}' when rare{setting}"]
        if (top := self.maximum) is not None:
            lines.append(f"Growth is fastest at {self.maximized} = {figure(top.at, 6)}. There:")
        rows = [
            ["R0", figure(self.R0), ""],
            ["growth rate", figure(self.growth_rate), per],
            ["generation time", figure(self.generation_time, 6), units],
            ["life expectancy", figure(self.life_expectancy, 6), units],
        ]
        if self.period is not None:
            factor = figure(np.exp(self.growth_rate * self.period))
            rows.insert(2, ["factor", factor, f"over a period of {self.period:g}"])
        lines += table(rows + [["estimated error", f"{self.error:.1g}", "relative"]] * (self.error > 0))
        if np.isfinite(list(self.sensitivity.values())).any():
            columns = (self.model.parameters, self.sensitivity, self.elasticity)
            rows = [[name, *(figure(column[name], 5) for column in columns)] for name in self.sensitivity]
            lines += ["", *table([["parameter", "value", "sensitivity", "elasticity"], *rows])]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Demography of {self.model.name!r}: R0 {self.R0:.6g}, growth rate {self.growth_rate:.6g}>"


def demography_of(model: Model, population: str | None = None, maximize: Span | None = None) -> Demography:
    names = [one.name for one in model.life.populations]
    with model.blamed():
        if not names:
            raise ModelError("There is no population, so there is no life history. Try `cohortia equilibrium`.")
        if population is not None and population not in names:
            raise ModelError(f"There is no population '{population}'. {suggest(population, names)}")
    index, name, maximum = names.index(population or names[0]), None, None
    with analysing(model):
        if maximize is not None:
            over = read_range(model, maximize, "--maximize")
            name, maximum = over.symbol.name, _fastest(model, index, over)
            model = model.with_parameters({name: maximum.at})
        period, warnings = period_of(model)
        growth: Any = Growth.refined(System(model), index) if period is None else periodic.growth(model, period, index)
        sensitivity = growth.sensitivity | ({} if period or warnings else _seasonal_sensitivity(model, index))
        R0, rate, generation, life = (float(getattr(growth, key)) for key in _FIGURES)
    if population is None and len(names) > 1:
        warnings.append(f"These figures are for '{names[0]}'. Choose another population with --population.")
    if maximum is not None and not maximum.inside:
        warnings.append(f"Growth is fastest at an end of the range, {name} = {maximum.at:g}. Widen it.")
    return Demography(
        model, names[index], period, R0, rate, generation, life,
        {key: float(sensitivity.get(key, np.nan)) for key in model.parameters}, dict(growth.environment),
        float(growth.error), [*model.life.notes, *warnings, *growth.warnings], name, maximum, growth,
    )  # fmt: skip


def _seasonal_sensitivity(model: Model, index: int) -> dict[str, float]:
    """For the parameters that are 0 and would bring in seasons, where the whole period counts."""
    found = {}
    for name in (name for name, value in model.parameters.items() if value == 0):
        try:
            period = periodic.period(nudged := model.with_parameters({name: 1e-6}))
            if period is not None:
                found[name] = periodic.growth(nudged, period, index).sensitivity[name]
        except (Unsuitable, RunError):
            found[name] = np.nan
    return found


def _fastest(model: Model, index: int, over: Range) -> Maximum:
    name = over.symbol.name
    middle = model.with_parameters({name: over.value(0.503 * SPAN)})
    seasonal = period_of(middle)[0] is not None
    system = None if seasonal else Growth.refined(System(middle), index).system

    def rate(place: float) -> float:
        try:
            if system is not None:
                return Growth(system, index, {ex.parameter(name): over.value(place)}).growth_rate
            changed = model.with_parameters({name: over.value(place)})
            if (period := periodic.period(changed)) is None:
                return Growth.refined(System(changed), index).growth_rate
            return float(periodic.growth(changed, period, index, sensitivity=False).growth_rate)
        except (Undefined, RunError):
            return np.nan

    exact = system is not None and system.exact
    places = np.linspace(0, SPAN, 61 if exact else 13)
    rates = np.array([rate(place) for place in places])
    if np.isnan(rates).all():
        raise RunError(f"There is no growth rate for any {name} in the range: nobody has offspring, or a rate is bad.")
    k = int(np.nanargmax(rates))
    place, best = climb(rate, places[max(k - 1, 0)], places[min(k + 1, len(places) - 1)], 1e-7 if exact else 1e-3)
    place, best = (place, best) if best > rates[k] else (places[k], rates[k])
    curve = np.array([over.value(x) for x in places]), rates
    return Maximum(over.value(place), float(best), bool(0 < place < SPAN), curve=curve)

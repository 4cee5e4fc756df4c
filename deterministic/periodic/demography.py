"""The demography of a rare population under seasons or pulses. Every number is a property of its Floquet exponent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from deterministic.periodic import forcing
from deterministic.periodic.floquet import LONGEST_LIFE, Invasion, fitted_with_doubt
from deterministic.periodic.portraits import Portrait
from deterministic.periodic.rare import Rarity
from deterministic.periodic.stroboscope import Stroboscope, extrapolated
from lifehistory import expr as ex
from lifehistory.errors import ModelError, RunError, Unsuitable
from lifehistory.expr import Expr
from lifehistory.life import expressions
from lifehistory.model import Model

AIM, ACCEPTED = 3e-8, 1e-5  # relative errors: where refining ends, and above which there is a warning
# In about nanoseconds: for the growth rate, for R0 with the generation time, and for all the sensitivities.
RATE_WORK, SUMMARY_WORK, SENSITIVITY_WORK = 2e9, 2e9, 5e9
MOST_LEVELS = 8


@dataclass
class Growth:
    """`phase` is the time in the period at which the life table starts and the distributions are taken."""

    R0: float
    growth_rate: float
    generation_time: float
    life_expectancy: float
    phase: float
    environment: dict[str, float]
    life_table: dict[str, np.ndarray]
    error: float = 0.0  # of the growth rate
    sensitivity: dict[str, float] = field(default_factory=dict)
    distributions: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    reproductive_values: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Lineage:
    """The descendants of one individual born just after `origin`."""

    def __init__(self, rarity: Rarity, origin: Expr) -> None:
        self.rarity, self.origin, self.model = rarity, origin, rarity.model(origin)
        self.scope = Stroboscope(self.model, rarity.period)
        self._invasions = {0: rarity.invasion(self.scope)}
        self.offspring, self.survival = self._invasions[0].first_generation()
        if (
            len(self.offspring) == LONGEST_LIFE
            and self.offspring[-LONGEST_LIFE // 4 :].sum() >= self.offspring.sum() / 3
            and self._breeds()
        ):
            raise Unsuitable(
                f"Individuals live for more than {LONGEST_LIFE} periods before they breed in earnest. Write pulses "
                "or cycles that are so frequent as their average rates."
            )
        self.count, self.coarsest = self._invasions[0].settled(self.offspring)
        self.unsettled = 0.0  # how much the finest exponent still changed from period to period
        self.costs: list[float] = []  # of one exponent, by level

    def _breeds(self) -> bool:
        return any(event.offspring is not ex.ZERO for event in self.rarity.population.events)

    def invasion(self, level: int) -> Invasion:
        if level not in self._invasions:
            self._invasions[level] = self.rarity.invasion(self.scope, level)
        return self._invasions[level]

    def rate(self, level: int, log_fertility: float = 0.0) -> float:
        return self.invasion(level).exponent(level, self.count, math.exp(log_fertility)).log_factor / self.scope.period

    def refined(self) -> list[float]:
        """The growth rate at each level that is needed and affordable."""
        rates: list[float] = []
        while len(rates) < 2 or (len(rates) < MOST_LEVELS and 4 * self.costs[-1] < RATE_WORK):
            before = self.scope.work
            logs = list(islice(self.invasion(len(rates)).log_births(len(rates)), self.count))
            found, self.unsettled = fitted_with_doubt(logs, self.count)
            rates.append(found.log_factor / self.scope.period)
            self.costs.append(self.scope.work - before)
            if len(rates) > 2 and _error(rates) <= AIM * abs(rates[-1]) + 1e-11 / self.scope.period:
                break
        return rates

    def affordable(self, exponents: int, work: float) -> int:
        """The finest level at which so many can be computed."""
        return max((k for k, cost in enumerate(self.costs) if 1.5 * exponents * cost <= work), default=0)


def growth(model: Model, period: float, population: int, sensitivity: bool = True) -> Growth:
    """R0 is what every clutch must be divided by to stop growth. The generation time is 1 / (dr / d log clutch)."""
    try:
        with np.errstate(all="ignore"):
            return _growth(model, period, population, sensitivity)
    except RunError as error:
        raise Unsuitable(f"The population cannot be followed while it is rare. {error}") from None


def _growth(model: Model, period: float, p: int, sensitivity: bool) -> Growth:
    rarity = Rarity(model, period, p)
    lineages = [Lineage(rarity, origin) for origin in rarity.origins()]
    fastest = max(one.coarsest.log_factor for one in lineages)
    lineage = next(one for one in lineages if one.coarsest.log_factor >= fastest - 1e-9)
    problem = lineage.scope.problem
    portrait = Portrait(rarity, lineage.origin, lineage.survival)
    start = lineage.scope.advance(lineage.invasion(0).resident, 0, rows=0).values
    result = Growth(
        R0=0.0,
        growth_rate=-math.inf,
        generation_time=math.nan,
        life_expectancy=portrait.life_expectancy,
        phase=round(problem.value(lineage.origin) / period, 12) % 1 * period,
        environment={one.name: start[one.name] for one in model.life.environment},
        life_table=portrait.life_table,
    )
    if rarity.forced:
        result.warnings.append(
            f"The seasons drive {', '.join(rarity.forced)}, so each follows its cycle and is not held."
        )
    if fastest == -math.inf:
        result.warnings.append("When rare, the population dies out within a finite time, or has no offspring.")
        return result
    _summarise(result, lineage, model if sensitivity else None)
    result.distributions = portrait.stable_distributions(result.growth_rate, lineage.count)
    result.reproductive_values = portrait.add_reproductive_value(result.growth_rate, lineage.count)
    return result


def _summarise(result: Growth, lineage: Lineage, model: Model | None) -> None:
    rates, period = lineage.refined(), lineage.scope.period
    result.growth_rate, result.error = float(extrapolated(rates)), _error(rates) + lineage.unsettled / period
    scale = max(abs(result.growth_rate), 1 / (period * len(lineage.offspring)))
    step = float(np.clip(0.1 * (result.error / scale) ** (1 / 3), 1e-4, 0.03))

    def summarised(at_level: Callable[[int], float], level: int, what: str) -> float:
        error = abs(extrapolated(rates[: level + 1]) - result.growth_rate) / scale
        warning = f"{what} may be off by about {error:.1g} of their size, since finer steps would take too long."
        if error > 10 * ACCEPTED and warning not in result.warnings:
            result.warnings.append(warning)
        return extrapolated([at_level(k) for k in range(max(level - 1, 0), level + 1)])

    if result.error > ACCEPTED * scale:
        result.warnings.append(f"The growth rate is known only to about {result.error:.1g}.")
    summary = partial(summarised, level=lineage.affordable(8, SUMMARY_WORK), what="R0 and the generation time")
    slope = summary(lambda level: (lineage.rate(level, step) - lineage.rate(level, -step)) / (2 * step))
    result.generation_time = float(1 / slope)
    result.R0 = (
        math.inf
        if result.life_expectancy == math.inf and lineage.offspring[-2:].any()
        else math.exp(-summary(lambda k: _balance(lineage, k, rates[k], slope, result.error)))
    )
    if model is not None:
        used = set(ex.walk(expressions(lineage.model.life), deep=True))
        names = [name for name in model.parameters if ex.parameter(name) in used]
        level = lineage.affordable(2 * len(names), SENSITIVITY_WORK)
        result.sensitivity = dict.fromkeys(model.parameters, 0.0)
        for name in names:
            slopes = _Slopes(lineage, model, name, step, rates)
            result.sensitivity[name] = summarised(slopes.at, level, "The sensitivities")
            if slopes.broken(scale):
                result.sensitivity[name] = math.nan
                result.warnings.append(f"The growth rate has no derivative in '{name}' here.")


def _error(values: list[float]) -> float:
    return abs(extrapolated(values) - extrapolated(values[:-1])) / (3 if len(values) > 2 else 4)


def _balance(lineage: Lineage, level: int, rate: float, slope: float, error: float) -> float:
    """The logarithm of the fertility at which the growth rate is zero, by the secant method."""
    x, longest = 0.0, 8.0
    for _ in range(40):
        move = float(np.clip(-rate / slope, -longest, longest))
        if abs(rate) < error + 1e-9 * abs(slope):
            return x + move
        new = lineage.rate(level, x + move)
        if not (new - rate) / move > 0:
            if abs(move) < 1e-3:  # the noise of merging cohorts
                return x + move
            longest = abs(move) / 2
            continue
        x, rate, slope = x + move, new, (new - rate) / move
        if abs(rate / slope * move) < 1e-10:
            return x - rate / slope
    return math.nan


class _Slopes:
    """The growth rate on either side of a parameter's value. A side where the model fails is left out."""

    def __init__(self, lineage: Lineage, model: Model, name: str, step: float, rates: list[float]) -> None:
        self.lineage, self.rates, self.one_sided = lineage, rates, [math.nan]
        value = model.parameters[name]
        self.step, self.size = step * (abs(value) or 0.1), abs(value) or 1.0
        self.sides: dict[float, Stroboscope] = {}
        for change in (self.step, -self.step):
            try:
                period = forcing.period(model.with_parameters({name: value + change})) or lineage.scope.period
                moved = lineage.model.with_parameters({name: value + change})
                same = math.isclose(period, lineage.scope.period, rel_tol=2 * step)
                self.sides[change] = Stroboscope(moved, period, like=lineage.scope if same else None)
            except ModelError:
                continue

    def at(self, level: int) -> float:
        self.one_sided = []
        for change, scope in self.sides.items():
            try:
                exponent = self.lineage.rarity.invasion(scope, level).exponent(level, self.lineage.count)
            except (ModelError, RunError):
                continue
            self.one_sided.append((exponent.log_factor / scope.period - self.rates[level]) / change)
        return float(np.mean(self.one_sided)) if self.one_sided else math.nan

    def broken(self, scale: float) -> bool:
        """Whether the two sides disagree, as where an age at maturity falls on a pulse."""
        if not self.one_sided or not np.isfinite(self.one_sided).all():
            return True
        return bool(np.ptp(self.one_sided) > 0.5 * np.abs(self.one_sided).max() + 0.3 * scale / self.size)

"""The demography of a rare population in the initial environment."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy.optimize import root

from deterministic.steady.courses import Endless, Undefined
from deterministic.steady.entries import TooMany
from deterministic.steady.equilibria import LEVELS, PRECISE, ROUGH, difference
from deterministic.steady.life_table import distributions, life_table
from deterministic.steady.portrait import Portrait
from deterministic.steady.rarity import BARREN, Rare
from deterministic.steady.sampler import Sampler
from deterministic.steady.skeleton import unlagged
from deterministic.steady.system import RARE, System
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.founders import founders

_STEP = 2e-5  # of a parameter, in its central difference
_WORK = 15_000  # a level that took more than this is the last


def surroundings(system: System, rare: int, changes: Mapping[Expr, float] | None = None) -> np.ndarray:
    """The initial environment, with the other populations as they start and the balances solved."""
    skeleton = system.skeleton
    g = skeleton.initial(changes)
    given = {one: g[skeleton.slots[one]] for one in skeleton.parameters}
    crowds = []
    for one in skeleton.model.life.populations:
        groups = (
            [(group.stage, *group.quadrature(128 if len(group.draws) < 2 else 8)) for group in founders(one, given)]
            if one.index != rare
            else []
        )
        if groups:
            points = np.hstack([np.vstack([values, np.full(len(mass), stage)]) for stage, mass, values in groups])
            crowds.append((one.index, [*one.variables, ex.STAGE], points, np.concatenate([x[1] for x in groups])))
    for p, rows, points, mass in crowds:
        for encounter in skeleton.encounters.values():
            if encounter.population == p:
                system.span(
                    encounter, g, Sampler([encounter.coordinate], skeleton.slots, rows).values(g, points)[0], mass
                )
    weights = [Sampler([total.args[0] for total in system.totals[p]], skeleton.slots, rows) for p, rows, *_ in crowds]
    balances = [k for k, one in enumerate(skeleton.environment) if one.rate is None]
    slots = skeleton.at(skeleton.environment[k].symbol for k in balances)
    scale = np.where(g[slots], np.abs(g[slots]), 1.0)

    def misfit(x: np.ndarray) -> np.ndarray:
        g[slots] = x * scale
        for _ in range(3):  # a total may be in the weight of another
            for (p, _rows, points, mass), sampler in zip(crowds, weights, strict=True):
                g[system.own[p]] = sampler.values(skeleton.recall(g), points) @ mass
        return system.equations.values(skeleton.recall(g))[balances, 0]

    x = g[slots] / scale
    if balances:
        sizes = np.abs(misfit(1.01 * x + 0.01) - misfit(x)) + 1e-300
        x = root(lambda x: misfit(x) / sizes, x, tol=1e-14).x
        if not np.all(np.abs(misfit(x)) < 1e-7 * sizes):
            raise Undefined("a balance has no root near its 'initial' while the population is rare")
    misfit(x)
    return g


class Growth:
    """If nobody has offspring, the growth rate is that at which the survivors dwindle, or NaN if there is none."""

    def __init__(self, system: System, population: int, changes: Mapping[Expr, float] | None = None) -> None:
        self.system, self.population, self.error = system, population, 0.0
        self.g = surroundings(system, population, changes)
        self.warnings: list[str] = []
        self._rare = rare = Rare(system, population, self.g)
        rare.fit()
        self.R0, self.life_expectancy = np.inf, np.inf
        try:
            lives = rare.lives()
            cloud = lives.generation.courses.cloud
            lifetime = float(lives.flow.flux[cloud.course] @ cloud.mass)
            self.R0 = lives.flow.factor * (lives.flow.factor > BARREN) if lives.flow.factor < 1e90 else np.inf
            self.life_expectancy = lifetime if lifetime < 1e15 else np.inf
        except Endless:
            pass
        rate = rare.growth_rate() if self.R0 else rare.decay_rate(exact=True)
        self.growth_rate = np.nan if rate is None else rate

    @classmethod
    def refined(cls, system: System, population: int) -> Growth:
        growth = cls(system, population)
        exact = system.renewals[population].exact and not system.skeleton.encounters
        growth.error = 0.0 if exact else np.nan
        while (
            not (exact or growth.error < PRECISE)
            and system.skeleton.level < LEVELS - 1
            and system.work < _WORK * (4 if np.isnan(growth.error) else 1)
        ):
            try:
                system.finer.adopt(system, growth.g)
                finer = cls(system := system.finer, population)
            except TooMany:
                break
            # A growth rate near zero is judged against the length of a life.
            pace = 1 / (finer.life_expectancy or np.inf)
            numbers = [[one.R0, abs(one.growth_rate) + pace, one.life_expectancy] for one in (growth, finer)]
            growth, finer.error = finer, difference(*numbers)
        growth._check()
        return growth

    def _check(self) -> None:
        system, p = self.system, self.population
        if np.isnan(self.error):
            self.warnings.append("A finer grid would be too large, so the error is unknown. Check with a run.")
        elif self.error > ROUGH:
            self.warnings.append(f"The figures changed by {self.error:.1g} on the finest grid, so they are that rough.")
        if system.inflows.values(self._rare.g)[p, 0] > 1e50 * RARE:
            self.warnings.append("The inflow from outside is left out: these figures are for reproduction alone.")
        if any(leaf.kind == "environment" for leaf in ex.leaves(unlagged(system.skeleton.populations[p].inflow))):
            self.warnings.append(
                "The environment is held, so newborns that come by way of it are not counted. `equilibrium` counts "
                "them, in the leading root of the state without this population."
            )
        if not self.R0:
            rate = "there is no growth rate" if np.isnan(self.growth_rate) else "the growth rate is that of dying out"
            self.warnings.append(f"Nobody has offspring in this environment, so {rate}.")
            return
        if self._shown_rate != self.growth_rate:
            self.warnings.append(
                "Those past breeding outlast the decline in births, so there is no stable distribution. The one given "
                "is that of a steady stream of newborns."
            )
        commoner = Rare(system, p, self._rare.g, RARE**0.5)
        if abs(commoner.log_factor(self.growth_rate) - self._rare.log_factor(self.growth_rate)) > 1e-5:
            self.warnings.append(
                "The rates have no limit as the population gets rarer (as with log(N) or a quota over N). "
                f"These figures are for {RARE:g} individuals per volume."
            )

    def characteristic(self, rate: float) -> float:
        """Lotka's sum, which is 1 at the growth rate."""
        log = self._rare.log_factor(rate)
        return np.inf if log > 200 else 0.0 if log < -690 else float(np.exp(log))

    def _slope(self, function: Callable[[float], float]) -> float:
        """In the discount, by a step that changes Lotka's sum by about as much whatever the units."""
        step = 1e-5 * min(abs(self.growth_rate) + 1 / self.life_expectancy, 1e150) or 1e-9
        for _ in range(3):
            change = function(self.growth_rate + step) - function(self.growth_rate - step)
            if 1e-5 < abs(change) < 3e-4 or not change:
                break
            slope, step = change / (2 * step), step * 5e-5 / abs(change)
        else:
            return slope
        return change / (2 * step)

    @cached_property
    def generation_time(self) -> float:
        if not self.R0 or np.isnan(self.growth_rate):
            return np.nan
        lives = self._rare.lives(self.growth_rate)
        renewal, newborn = self._rare.renewal, lives.flow.newborn

        def log_births(rate: float) -> float:
            generation = renewal.generation(lives.g, rate)
            births = generation.births(self._rare.slopes(lives.g, rate))
            return float(np.log(np.sum(births @ (generation.visits @ newborn))))

        return -self._slope(log_births)

    @cached_property
    def sensitivity(self) -> dict[str, float]:
        parameters = self.system.skeleton.parameters
        if np.isnan(self.growth_rate):
            return dict.fromkeys((one.name for one in parameters), np.nan)
        slope = self._slope(self._rare.log_factor) if self.R0 else -1 / self._pace
        return {one.name: -self._response(one) / slope + 0.0 for one in parameters}

    @property
    def _pace(self) -> float:
        return abs(self.growth_rate) or 1.0

    def _response(self, parameter: Expr) -> float:
        """The derivative of the logarithm of Lotka's sum, or without offspring of the scaled growth rate.

        It is one-sided where the other side has a negative rate.
        """
        system = self.system
        value = self.g[system.skeleton.slots[parameter]]

        def at(step: float) -> float:
            try:
                g = surroundings(system, self.population, {parameter: value + step})
                rare = Rare(system, self.population, g)
                return rare.log_factor(self.growth_rate) if self.R0 else (rare.decay_rate() or 0.0) / self._pace
            except Undefined:
                return np.nan

        here, step = at(0.0), _STEP * (abs(value) or 1.0)
        for _ in range(12):
            above, below = at(step), at(-step)
            change = np.nanmax(np.abs([above - here, below - here, 0.0]))
            if change > 1e-3:
                step *= max(_STEP / change, 1e-3)
            elif value == 0 and 0 < change < 1e-7:
                step *= _STEP / change
            else:
                break
        if np.isnan(above) or np.isnan(below):
            step = -step if np.isnan(above) else step
            return (4 * at(step) - 3 * here - at(2 * step)) / (2 * step)
        return (above - below) / (2 * step)

    @cached_property
    def _horizon(self) -> float:
        spans = [5 * self.life_expectancy, 3 * self.generation_time]
        return max((span for span in spans if 0 < span < np.inf), default=self.system.skeleton.model.life.until or 1.0)

    @cached_property
    def _shown_rate(self) -> float:
        """The growth rate if there is a stable distribution, and otherwise 0."""
        if not self.R0 or self.growth_rate >= 0:
            return self.growth_rate if self.R0 else 0.0
        decay = self._rare.decay_rate(exact=True)
        return self.growth_rate if decay is None or self.growth_rate > 0.999 * decay else 0.0

    @property
    def _valued(self) -> bool:
        return bool(self.R0) and self._shown_rate == self.growth_rate

    @cached_property
    def portrait(self) -> Portrait:
        rate = self._shown_rate
        lives = self._rare.lives(rate)
        return Portrait(self.system, self.population, lives.g, rate=rate, slopes=lives.slopes, horizon=self._horizon)

    @property
    def environment(self) -> dict[str, float]:
        skeleton = self.system.skeleton
        return {one.name: float(self.g[skeleton.slots[one.symbol]]) for one in skeleton.environment}

    @cached_property
    def distributions(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each integrates to 1."""
        found = distributions(self.portrait, self._horizon)
        return {name: (edges, density / self.portrait.number) for name, (edges, density) in found.items()}

    @cached_property
    def reproductive_values(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        if not self._valued:
            return {}
        by_age = {"age": (self.life_table["age"], self.life_table["reproductive_value"])}
        return by_age | {v.name: self.portrait.reproductive_value(v) for v in self.portrait.known if v is not ex.AGE}

    @cached_property
    def life_table(self) -> dict[str, np.ndarray]:
        horizon = min(self._horizon, 300 / abs(self.portrait.rate or 1e-300))
        return life_table(self.portrait, horizon, self._valued)

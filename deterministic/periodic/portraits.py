"""What a rare population looks like: one newborn's life, the stable distribution, and reproductive value."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from deterministic.ebt.merging import Cohorts
from deterministic.periodic import recasting
from deterministic.periodic.rare import ALIVE, Rarity
from deterministic.periodic.stroboscope import State, Stroboscope, extrapolated
from lifehistory import expr as ex
from lifehistory.distribution import BINS, histogram
from lifehistory.expr import Expr

Curves = dict[str, tuple[np.ndarray, np.ndarray]]

TABLE_ROWS = 48
LAST_SURVIVAL = 1e-4  # of those who have lived through the first row, or to breed
VALUE_WORK, LIFE_WORK = 2e9, 3e8
FINEST_LEVEL = 5


def densities(cohorts: Cohorts, variables: Sequence[Expr], staged: bool) -> Curves:
    """For each variable, the edges of bins and the density in them, per unit of that variable."""
    found = {}
    for k, variable in enumerate(variables):
        if staged or variable is not ex.STAGE_AGE:
            mass, (a, b) = np.zeros(BINS), (np.ascontiguousarray(end[k]) for end in (cohorts.a, cohorts.b))
            start, width = histogram(a, b, np.ascontiguousarray(cohorts.mass), mass)
            used = np.flatnonzero(mass)
            if len(used):
                found[variable.name] = (
                    start + width * np.arange(used[0], used[-1] + 2),
                    mass[used[0] : used[-1] + 1] / width,
                )
    return found


class Portrait:
    """`survival` is a first estimate, by period. Fecundity is per survivor and unit of time, up to the next row."""

    def __init__(self, rarity: Rarity, origin: Expr, survival: np.ndarray) -> None:
        self.rarity, self.p, period = rarity, rarity.p, rarity.period
        self._periods = len(survival)
        lived = 1 + int((survival > LAST_SURVIVAL * survival[0]).sum())
        pulsed = all(e.trigger == "pulse" for e in rarity.population.events if e.offspring is not ex.ZERO)
        # Lives that are short beside the period need many rows in it.
        rows = 1 if pulsed else max(1, TABLE_ROWS // lived) * (8 if survival[0] < 1e-30 else 1)
        self.scope = Stroboscope(rarity.model(origin, detailed=True), period, rows)
        self.invasion = rarity.invasion(self.scope)
        self._states: list[State] = []
        expectancies, before = list[float](), self.scope.work
        while len(expectancies) < 2 or (len(expectancies) <= FINEST_LEVEL and self.scope.work - before < LIFE_WORK):
            columns = self._life(len(expectancies))
            expectancies.append(self._expectancy(columns))
        self.life_expectancy = extrapolated(expectancies) if max(expectancies) < math.inf else math.inf
        self.life_table = self._table(columns)

    @cached_property
    def _affordable(self) -> int:
        """How many periods of the breeding population the work allows, at the coarsest level."""
        before = self.scope.work
        count = len(list(islice(self.invasion.stretches(0, 1.0), 4)))
        return int(VALUE_WORK * count / (self.scope.work - before))

    def _life(self, level: int) -> np.ndarray:
        """By row of the founder's life: survival at its start, and the offspring and the time lived during it."""
        invasion, rows = self.rarity.invasion(self.scope, level), []
        self._states = [invasion.start]
        for log_scale, passage in islice(invasion.stretches(level, 0.0, rows=1), self._periods * self.scope.rows):
            during = passage.values[recasting.births(self.p)], passage.values[recasting.integral(ALIVE)]
            rows.append(math.exp(log_scale) * np.array([invasion.density, *during]))
            self._states.append(passage.state)
        return np.array(rows).T

    def _expectancy(self, columns: np.ndarray) -> float:
        """Those who outlive the table go on dying as in its last period."""
        lived, rows = columns[2], self.scope.rows
        if self.invasion.immortal:
            return math.inf
        if self._states[-1].density(self.p) == 0 or len(lived) < 2 * rows:
            return float(lived.sum())
        last, ratio = lived[-rows:].sum(), lived[-rows:].sum() / lived[-2 * rows : -rows].sum()
        return float(lived.sum() + last * ratio / (1 - ratio)) if ratio < 1 - 1e-9 else math.inf

    def _table(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        survival, offspring, _ = columns
        breeding = np.cumsum(offspring) - offspring < (1 - LAST_SURVIVAL) * offspring.sum()
        count = int((breeding | (survival > LAST_SURVIVAL * survival[min(1, len(survival) - 1)])).sum())
        width, self._states = self.scope.period / self.scope.rows, self._states[:count]
        table = {"age": width * np.arange(count), "survival": survival[:count]}
        table["fecundity"] = (offspring / survival / width)[:count]
        for k, variable in enumerate(self.scope.variables(self.p)[2:], 2):
            groups = [state.cohorts[self.p] for state in self._states]
            table[variable.name] = np.array([np.average((one.a[k] + one.b[k]) / 2, weights=one.mass) for one in groups])
        return table

    def stable_distributions(self, rate: float, count: int) -> Curves:
        """A smoothly weighted mean over the later periods, which brood lines that never mix do not upset."""
        count, parts = max(count, min(self._affordable, 48)), []
        shares = np.linspace(0, 1, count - count // 3 + 2)[1:-1]
        log_weights = -1 / (shares * (1 - shares))
        stretches = list(islice(self.invasion.stretches(int(self._affordable > 8 * count), 1.0), count))
        logs = np.array([log_scale - rate * self.scope.period * k for k, (log_scale, _) in enumerate(stretches)])
        logs = logs[count // 3 :] + log_weights
        for weight, (_, passage) in zip(np.exp(logs - logs.max()), stretches[count // 3 :], strict=True):
            parts.append(passage.state.scaled(self.p, weight / self.invasion.density).cohorts[self.p])
        cohorts = Cohorts.join(parts)
        cohorts.mass[:] /= cohorts.mass.sum()
        return densities(cohorts, self.scope.variables(self.p), len(self.rarity.population.stages) > 1)

    def add_reproductive_value(self, rate: float, count: int) -> Curves:
        """The descendants in the long run of a survivor at each age, against those of the newborn."""
        table, level = self.life_table, int(self._affordable > 8 * TABLE_ROWS * count)

        def log_value(row: int) -> float:
            state = self._states[row]
            size = self.invasion.exponent(level, count, start=state).log_size
            return size + rate * self.scope.period * state.row / self.scope.rows

        before, ages = self.scope.work, table["age"]
        newborn = log_value(0)
        samples = int(np.clip(VALUE_WORK / (self.scope.work - before), 4, 2 * TABLE_ROWS))
        rows = np.unique(np.linspace(0, len(ages) - 1, samples).round().astype(int))
        values = np.exp([log_value(row) - newborn if row else 0.0 for row in rows.tolist()])
        table["reproductive_value"] = np.interp(ages, ages[rows], values)
        names = [variable.name for variable in self.scope.variables(self.p) if variable is not ex.STAGE_AGE]
        return {name: (table[name][rows], values) for name in names}

"""The growth of a population that is too rare to feel itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from deterministic.steady import tracing as tr
from deterministic.steady.courses import Endless, Undefined
from deterministic.steady.renewal import Flow, Generation, perron
from deterministic.steady.system import RARE, Face, System
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr

BARREN = 1e-60  # fewer offspring than this are owed to the population's not being quite empty
_DISCOUNT = ex.symbol("discount", "rate")


class Lives(NamedTuple):
    g: np.ndarray
    generation: Generation
    flow: Flow
    slopes: np.ndarray | None  # of the inflow in each total


class Rare:
    """One population in the environment g. Inflow that answers to its own totals counts as reproduction."""

    def __init__(self, system: System, population: int, g: np.ndarray, density: float = RARE) -> None:
        self.system, self.population, self.renewal = system, population, system.renewals[population]
        self.g, self.density, self._own = g.copy(), density, system.own[population]
        self.g[self._own] = self.g[system.births[population]] = density
        self._felt = any(total in system.felt for total in system.totals[population])
        inflow = system.skeleton.populations[population].inflow
        self._slopes = [_slope(inflow, total) for total in system.totals[population]]

    def fit(self, discount: float = 0.0) -> None:
        """Moves the grids to the population as it is when it grows at this rate."""
        births = self.system.skeleton.births
        self.g[self.system.births[self.population]] = np.inf  # so that inflow plays no part
        self.g = self.system.refit(self.g, Face(births) - {births[self.population]}, discount)
        self.g[self.system.births[self.population]] = self.density

    def slopes(self, g: np.ndarray, discount: float) -> np.ndarray | None:
        """Of the inflow in each of the population's totals, or None if it reads none."""
        if all(slope is ex.ZERO for slope in self._slopes):
            return None
        return np.array([evaluate(x, self.system.skeleton.known(x, g) | {_DISCOUNT: discount}) for x in self._slopes])

    def lives(self, discount: float = 0.0) -> Lives:
        """With the totals in the proportions that these lives give, in case a rate reads their ratio."""
        skeleton, before = self.system.skeleton, np.nan
        for _ in range(200):
            g = skeleton.recall(self.g.copy())
            generation, slopes = self.renewal.generation(g, discount), self.slopes(g, discount)
            flow = generation.flow(slopes=slopes)
            cloud = generation.courses.cloud
            totals = self.density * (flow.flux @ generation.sums) / (flow.flux[cloud.course] @ cloud.mass)
            steady = np.allclose(totals, g[self._own], rtol=1e-12, atol=0) or flow.factor == before
            if not self._felt or steady or not np.all(np.abs(totals) < 1e50 * self.density):
                return Lives(g, generation, flow, slopes)
            self.g[self._own], before = totals if np.isnan(before) else (totals + g[self._own]) / 2, flow.factor
        raise Undefined("the rates depend on the make-up of the population, which does not settle")

    def log_factor(self, discount: float = 0.0) -> float:
        """The logarithm of Lotka's sum."""
        try:
            return float(np.log(np.clip(self.lives(discount).flow.factor, 1e-300, 1e100)))
        except Endless:
            return float(np.log(1e100))

    def growth_rate(self) -> float | None:
        """None if nobody has offspring."""
        self.fit()
        if self.log_factor() < np.log(BARREN):
            return None
        rate = _root(self.log_factor, self._pace(), 0.0, 1e-4 if self.system.meshed else 1e-15)
        if self.system.meshed:
            self.fit(rate)
            rate = _root(self.log_factor, 1e-2 * (abs(rate) + self._pace()), rate, 1e-8)
        return rate

    def decay_rate(self, exact: bool = False) -> float | None:
        """The rate at which the last survivors dwindle, as a negative growth rate. None if every life ends.

        Where mortality keeps changing there is no such rate: that of the oldest will do unless `exact`.
        """
        courses = self.lives().generation.courses
        open_ended = courses.endings != tr.DIES
        for course in np.flatnonzero((courses.endings == tr.FADED) & exact & (np.diff(courses.bounds) > 0)):
            before, last = courses.blocks[courses.bounds[course + 1] - 1, tr.HAZARD, [tr.START, tr.END]]
            open_ended[course] = abs(last - before) < 1e-6 * last
        if not open_ended.any():
            return None
        rate = -float(courses.last[open_ended, tr.HAZARD].min())

        def returns(discount: float) -> float:
            jumps = self.renewal.generation(self.g, discount).matrices[0]
            return perron(jumps, jumps[0])[0] - 1

        return (
            brentq(returns, 0.999 * rate, 0, xtol=1e-300, rtol=1e-9) if returns(0.999 * rate) > 0 > returns(0) else rate
        )

    def _pace(self) -> float:
        try:
            lives = self.lives()
        except Endless:
            return 1.0
        cloud = lives.generation.courses.cloud
        lifetime = abs(lives.flow.flux[cloud.course] @ cloud.mass)
        return 1 / lifetime if 0 < lifetime < 1e15 else 1.0


def _root(falling: Callable[[float], float], step: float, start: float, precision: float) -> float:
    value = falling(start)
    step = np.copysign(step / 2, value)
    for _ in range(200):
        if value == 0:
            return start
        if (beyond := falling(start + step)) * value <= 0:
            return brentq(
                lambda x: np.arcsinh(falling(x)), start, start + step, xtol=1e-300 + precision * abs(step), maxiter=300
            )
        start, step, value = start + step, 3 * step, beyond
    raise Undefined("no growth rate balances its births")


def _slope(expr: Expr, total: Expr) -> Expr:
    """The response to a total that has been growing at the discount rate."""
    slope = derivative(expr, total)
    for lag in (leaf for leaf in ex.leaves(expr) if leaf.op == "lag"):
        slope += derivative(expr, lag) * ex.apply("exp", -_DISCOUNT * lag.args[1]) * _slope(lag.args[0], total)
    return slope

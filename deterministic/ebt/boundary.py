"""The textbook train of de Roos: every cohort is a point, and newborns collect in a boundary cohort.

That cohort has a number N0 and, for each variable, the sum B0 of its members' distances from the birth state. Its
rates are expanded to first order about that state. Each step is one cohort cycle, integrated by the classical
Runge-Kutta method. At its end the boundary cohort becomes an ordinary one at the birth state plus B0 / N0, and the
`when` events that have become true happen to whole cohorts. Nothing is merged.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt import stepping
from deterministic.ebt.equations import NEGLIGIBLE, Equations, cell, hazard, total, when_empty
from deterministic.ebt.kernels import Kernels
from deterministic.ebt.merging import Cohorts
from deterministic.ebt.structure import changes
from deterministic.ebt.train import Exhausted, Train
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.errors import RunError
from lifehistory.expr import Expr
from lifehistory.kernel import kernel

RUNGE_KUTTA = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # when each stage is, and its weight
NEGLIGIBLE_SHARE = 1e-12  # of a population: a smaller cohort is dropped
STAGE_WORK, STAGE_WORK_EACH = 60_000, 12


class _Slopes:
    """One population's system of ODEs. Its state has a row of numbers, then one for each variable.

    The last column is the boundary cohort: N0, then B0.
    """

    def __init__(self, equations: Equations) -> None:
        population, variables = equations.population, equations.variables
        self.variables, self.tallies = variables, len(equations.problem.tallies)
        born = next((outlet.states for outlet in equations.outlets[: equations.hazard_outlets]), None)
        born = born or dict.fromkeys(variables, ex.ZERO)
        self.birth = np.array([equations.problem.value(born[v]) for v in variables])
        death = total(hazard(event) for event in equations.hazards if changes(event))

        def flow(weights: list[tuple[Expr, Expr]]) -> Expr:
            rate = ex.substitute(total(a * b for a, b in weights), equations.a)
            return ex.where(cell(at.MASS), cell(at.MASS) * rate, 0)

        sums = {0: flow([(hazard(event), when_empty(event.offspring)) for event in equations.hazards])}
        for event in equations.hazards:
            sums |= {1 + k - at.TALLIES: flow([(hazard(event), weight)]) for k, weight in equations.tallies(event)}
        rates = [-cell(at.MASS) * death, *(equations.velocity[v] for v in variables)]
        self.flows = equations.compile(sums=sums)
        exports = {k: ex.substitute(rate, equations.a) for k, rate in enumerate(rates)}
        self.ordinary = kernel(equations.slots, equations.rows, exports=exports)
        checked = {f"{event.key}.rate": hazard(event) for event in equations.hazards}
        exports = {k: ex.substitute(rate, equations.a) for k, rate in enumerate(checked.values())}
        self.keys, self.hazards = list(checked), kernel(equations.slots, equations.rows, exports=exports)

        # The boundary cohort's system is linear in (N0, B0). Its matrix comes row by row, and then the inflow.
        matrix = [[-death, *(-derivative(death, v) for v in variables)]]
        for v in variables:
            growth = equations.velocity[v]
            matrix.append([growth, *(derivative(growth, w) - (death if w is v else 0) for w in variables)])
        entries = [matrix[i][j] for i, j in product(range(len(matrix)), repeat=2)]
        entries = [ex.substitute(entry, born | {ex.STAGE: ex.ZERO}) for entry in entries]
        self.boundary = equations.compile(values=dict(enumerate([*entries, population.inflow])))

    def points(self, state: np.ndarray) -> np.ndarray:
        """The variables of every cohort, with the boundary cohort at its mean."""
        points = state[1:].copy()
        points[:, -1] = self.birth + (points[:, -1] / state[0, -1] if state[0, -1] > 0 else 0)
        return points

    def __call__(self, g: np.ndarray, block: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the state and of the tallies, once the block and g hold that state."""
        (rows, count), slopes = state.shape, np.empty_like(state)
        flows, linear = np.zeros(1 + self.tallies), np.empty(rows**2 + 1)
        self.flows(g, block, 0, count, flows)
        self.ordinary(g, block, 0, count, slopes.reshape(-1))
        self.boundary.scalars(g, linear)
        slopes[:, -1] = linear[:-1].reshape(rows, rows) @ state[:, -1] if state[0, -1] else 0.0
        slopes[0, -1] += flows[0] + linear[-1]
        return slopes, flows[1:]


class BoundaryTrain(Train):
    def __init__(self, kernels: Kernels, resolution: float, allowed: float) -> None:
        super().__init__(kernels, resolution, allowed)
        self._slopes = [_Slopes(one.equations) for one in self.populations]
        self._scalars = np.r_[self.feedback.plan.ode, self.memory.tallies]

    def merge(self, p: int) -> None:
        """Makes points of founders and of a pulse's newborns, and drops the cohorts that have died out."""
        self.count()
        cohorts = self.get(p)
        cohorts.a[:] = cohorts.b[:] = (cohorts.a + cohorts.b) / 2
        if not self.populations[p].variables:
            return
        self.put(p, cohorts.take(np.flatnonzero(cohorts.mass > NEGLIGIBLE_SHARE * cohorts.mass.sum())))

    def travel(self, times: np.ndarray, since: float, until: float) -> None:
        nudge = min(self.problem.nudge, (until - since) / 2)
        for target in times.tolist():
            if self.work > self.yard.allowed:
                raise Exhausted
            self._cycle(target - self.now, since + nudge, until - nudge)
            self.now, self.yard.steps = target, self.yard.steps + 1
            self.settle()
            for p in range(len(self.populations) if self.yard.steps % 64 == 0 else 0):
                self.merge(p)

    def _cycle(self, step: float, earliest: float, latest: float) -> None:
        start = [self._open(p) for p in range(len(self.populations))] + [self.g[self._scalars]]
        end, slopes = [part.copy() for part in start], [np.zeros_like(part) for part in start]
        for share, weight in RUNGE_KUTTA:
            state = [part + share * step * slope for part, slope in zip(start, slopes, strict=True)]
            self._show(state, min(max(self.now + share * step, earliest), latest))
            if share == 0:
                self.drive(stepping.REMEMBER)
            for p in range(len(self.populations)):
                self._check(p)
            slopes = self._derivative(state)
            for part, slope in zip(end, slopes, strict=True):
                part += weight * step * slope
        if not all(np.isfinite(part).all() for part in end) or any(part[0].min() < 0 for part in end[:-1]):
            raise RunError(
                f"The boundary scheme gives a negative or infinite number at t = {self.now:.6g}. Give a shorter --dt, "
                "or use the scheme 'interval', which copes with fast rates."
            )
        self._show(end, latest if self.now + step > latest else self.now + step)

    def _check(self, p: int) -> None:
        slopes, cohorts, population = self._slopes[p], self.get(p), self.populations[p].population
        rates = np.empty((len(slopes.keys), len(cohorts)))
        slopes.hazards(self.g, self.sidings[p].block, 0, len(cohorts), rates.reshape(-1))
        valid = (rates > -NEGLIGIBLE) & (rates < np.inf)
        for k, i in () if valid.all() else np.argwhere(~valid & (cohorts.mass > 0))[:1]:
            who = {ex.STAGE: cohorts.stage[i], **dict(zip(slopes.variables, cohorts.a[:, i], strict=True))}
            raise self.problem.bad_rate(slopes.keys[k], rates[k, i], self.g[0], who, population)

    def _open(self, p: int) -> np.ndarray:
        """Adds an empty boundary cohort, and returns the population's state."""
        nobody, variables = np.zeros(1), np.zeros((len(self.populations[p].variables), 1))
        cohorts = Cohorts.join([self.get(p), Cohorts(nobody, nobody, nobody, variables, variables)])
        self.put(p, cohorts)
        return np.vstack([cohorts.mass, cohorts.a])

    def _show(self, state: list[np.ndarray], t: float) -> None:
        for p, slopes in enumerate(self._slopes):
            cohorts = self.get(p)
            cohorts.mass[:] = state[p][0]
            cohorts.a[:] = cohorts.b[:] = slopes.points(state[p])
            self.yard.work += STAGE_WORK + STAGE_WORK_EACH * state[p].size
        self.g[0], self.g[self._scalars] = t, state[-1]
        self.rewind()

    def _derivative(self, state: list[np.ndarray]) -> list[np.ndarray]:
        scalars, result = np.zeros(len(self._scalars)), []
        self.rates.scalars(self.g, scalars)
        for slopes, siding, part in zip(self._slopes, self.sidings, state, strict=False):
            cohorts, tallies = slopes(self.g, siding.block, part)
            scalars[self.yard.odes :] += tallies
            result.append(cohorts)
        return [*result, scalars]

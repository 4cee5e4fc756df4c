"""The solutions that repeat with the seasons or the pulses, stable or not."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from deterministic.ebt.merging import Cohorts
from deterministic.periodic import search, stability
from deterministic.periodic.portraits import densities
from deterministic.periodic.rare import seeded
from deterministic.periodic.recasting import integral, recast, tally, total, with_life
from deterministic.periodic.shooting import Orbit, Shooting
from deterministic.periodic.start import started
from deterministic.periodic.stroboscope import State, Stroboscope, extrapolated
from lifehistory import expr as ex
from lifehistory.errors import RunError
from lifehistory.expr import Expr
from lifehistory.founders import founders
from lifehistory.life import expressions
from lifehistory.model import Model

ROWS = 200
AIM, ACCEPTED = 1e-7, 1e-3  # relative errors of the means: where refining ends, and above which there is a note
SEARCH_WORK, REFINING_WORK, MULTIPLIER_WORK = 6e9, 4e9, 3e9  # in about nanoseconds
CHEAP = 1.5e6
MOST_LEVELS = 7
SAME = 0.02


@dataclass
class Cycle:
    """`values` and `flows` are means over the period; `series` covers it, and the distributions are at its start."""

    values: dict[str, float]
    multiplier: complex
    stable: bool
    absent: tuple[str, ...]
    flows: dict[str, float]
    times: np.ndarray
    series: dict[str, np.ndarray]
    distributions: dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]
    error: float  # of the values, relative to the largest in each series
    _model: Model = field(repr=False)
    _state: State = field(repr=False)
    _lagged: dict[Expr, np.ndarray] = field(repr=False)

    def as_model(self) -> Model:
        """The model with its start moved onto this solution."""
        return started(self._model, self._state, self.times, self._lagged)


def cycles(model: Model, period: float, guess: Cycle | None = None) -> tuple[list[Cycle], list[str]]:
    """Those found, with notes on what is missing or doubtful. With a `guess`, only the one nearest to it."""
    with np.errstate(all="ignore"):
        finder = _Finder(model, period)
        orbits = finder.search() if guess is None else finder.follow(guess._state)
        found = [cycle for orbit in orbits if (cycle := finder.describe(orbit))]
    if guess is None and not any(not cycle.absent for cycle in found):
        whole = " with every population present" if model.life.populations else ""
        finder.notes.append(
            f"No solution{whole} that repeats every {period:g} was found. The model may grow without bound, die out, "
            "or repeat only over several periods: 'run' shows which."
        )
    found.sort(key=lambda cycle: (len(cycle.absent), not cycle.stable))
    return found, list(dict.fromkeys(finder.notes))


def _founded(model: Model) -> Model:
    """A population that would stay empty gets founders, since it may yet be able to invade."""
    life, values = model.life, {ex.parameter(name): value for name, value in model.parameters.items()}
    populations = tuple(
        one if founders(one, values) or ex.substitute(one.inflow, values) is not ex.ZERO else seeded(one, life, 1.0)
        for one in life.populations
    )
    return with_life(model, replace(life, populations=populations))


class _Finder:
    def __init__(self, model: Model, period: float) -> None:
        self.model, self.period, self.notes = model, period, list[str]()
        life = model.life
        self.columns = {one.name: one.symbol for one in life.environment}
        outputs = life.outputs or {one.name: total(one.index) for one in life.populations}
        self.columns |= {name: x for name, x in outputs.items() if all(node.op != "tally" for node in ex.walk(x, True))}
        self.flows = {e.key: tally(one.index, k) for one in life.populations for k, e in enumerate(one.events)}
        self.lagged = {node.args[0] for node in ex.walk(expressions(life), deep=True) if node.op == "lag"}
        self._lag_columns = {f"lagged {k}": x for k, x in enumerate(sorted(self.lagged, key=repr))}
        recorded = {name: x for name, x in self.columns.items() if name in outputs} | self.flows | self._lag_columns
        recorded |= {
            f"ages {one.index}": total(one.index, ex.AGE) for one in life.populations if self._structured(one.index)
        }
        counts = {f"number {one.index}": total(one.index) for one in life.populations}
        self._recast = recast(_founded(model), recorded, self.columns | counts)
        self.scope = Stroboscope(self._recast, period)
        self._detailed = Stroboscope(self._recast, period, ROWS, like=self.scope)

    def _structured(self, p: int) -> bool:
        """Whether its individuals differ in any way that counts. If so their ages are followed too."""
        life = self.model.life
        own = [[e.rate, e.when, e.probability, e.offspring] for e in life.populations[p].events]
        others = ex.walk(expressions([life.environment, life.populations, self.columns]), deep=True)
        read = [*expressions(own), *(n for n in others if n.op == "total" and n.value == p)]
        return not set(life.populations[p].variables).isdisjoint(ex.walk(read, deep=True))

    def search(self) -> list[Orbit]:
        scope, populations = self.scope, self.model.life.populations
        optional = [one.index for one in populations if ex.substitute(one.inflow, scope.problem.parameters) is ex.ZERO]
        if any(node.op == "total" for one in populations for node in ex.walk(one.inflow, deep=True)):
            self.notes.append("A solution without a population that has an inflow is not looked for.")
        found: list[Orbit] = []
        for absent in search.faces(optional):
            state, most_work = self._inhabited(), scope.work + SEARCH_WORK
            for p in absent:
                state = state.scaled(p, 0.0)
            firsts = search.barren(scope, state) if len(absent) == len(populations) else [state]
            for start in (one for first in firsts for one in search.starts(scope, search.course(scope, first))):
                orbit = Shooting(scope, most_work).solve(start, 0, 1e-4)
                if orbit and not any(self._same(orbit, other) for other in found):
                    found.append(orbit)
        return found

    def follow(self, state: State) -> list[Orbit]:
        if len(state.past) and self.scope.waiting:
            state = replace(state, past=self.scope.initial.past)
        orbit = Shooting(self.scope, SEARCH_WORK).solve(state, 0, 1e-4)
        return [orbit] if orbit else []

    def _inhabited(self) -> State:
        """The model's start, with founders again wherever nobody is left."""
        state = self.scope.initial
        for p, cohorts in enumerate(self.scope.founders()):
            state = state if state.density(p) > 0 else state.with_cohorts(p, cohorts)
        return state

    def _means(self, orbit: Orbit) -> np.ndarray:
        return np.array([orbit.values[name] for name in [*self.scope.integrals, *self.flows]]) / self.period

    def _same(self, a: Orbit, b: Orbit) -> bool:
        life, problem = self.model.life, self.scope.problem
        zeros = {f"number {one.index}": 0.0 for one in life.populations}  # how near 0 counts as 0
        if not any(a.state.density(one.index) > 0 for one in life.populations):
            for one, now in zip(life.environment, a.state.environment.tolist(), strict=False):
                zeros[one.name] = self.period * (1e-3 * abs(now) + 1e-5 * abs(problem.value(one.initial)))
        return all(
            math.isclose(a.values[integral(name)], b.values[integral(name)], rel_tol=SAME, abs_tol=zero)
            for name, zero in zeros.items()
        )

    def _refined(self, orbit: Orbit, sizes: np.ndarray) -> tuple[list[Orbit], list[float], float]:
        """The orbit at each level that is needed and affordable, the work of a period at each, and the error."""
        scope, orbits, costs, error = self.scope, list[Orbit](), list[float](), math.inf
        shooting, first = Shooting(scope, scope.work + 3 * REFINING_WORK), scope.work
        # Cheap levels are taken even when the means are exact, for the sake of the multiplier.
        while len(orbits) < MOST_LEVELS and (error > AIM or (len(orbits) < 5 and costs[-1] < CHEAP)):
            before = scope.work
            finer = shooting.solve(orbits[-1].state if orbits else orbit.state, len(orbits), AIM / 100)
            if finer is None:
                break
            orbits.append(finer)
            spent, before = scope.work - before, scope.work
            scope.advance(finer.state, finer.level)
            costs.append(scope.work - before)
            if len(orbits) > 1:
                means = [self._means(one)[: len(sizes)] / sizes for one in orbits]
                error = max(
                    float(np.abs(extrapolated(means) - extrapolated(means[:-1])).max(initial=0)) / 3, finer.residual
                )
                if scope.work - first + 3 * spent > REFINING_WORK:
                    break
        return orbits, costs, error

    def _series(self, orbit: Orbit) -> dict[str, np.ndarray]:
        state, values = self._detailed.advance(orbit.state, orbit.level, rows=0)
        rows = [values]
        for _ in range(ROWS):
            state, values = self._detailed.advance(state, orbit.level, rows=1)
            rows.append(values)
        return {name: np.array([row[name] for row in rows]) for name in [*self.columns, *self._lag_columns]}

    def describe(self, orbit: Orbit) -> Cycle | None:
        """None if it was an artefact of the coarsest level."""
        series, populations = self._series(orbit), self.model.life.populations
        sizes = np.array([np.abs(series[name]).max() for name in self.columns])
        orbits, costs, error = self._refined(orbit, np.where(sizes > 0, sizes, np.inf))
        if len(orbits) < 2:
            self.notes.append("A solution that coarse steps gave was not confirmed by finer ones, and is left out.")
            return None
        state, series = orbits[-1].state, self._series(orbits[-1])
        means = extrapolated([self._means(one) for one in orbits]).tolist()
        if error > ACCEPTED:
            self.notes.append(f"The means over a period are known only to about {error:.1g} of their size.")
        absent = [one for one in populations if state.density(one.index) == 0]
        level = max((k for k, cost in enumerate(costs) if 200 * cost < MULTIPLIER_WORK), default=0)
        multiplier = self._multiplier(orbits[: level + 1], [one.index for one in absent])
        return Cycle(
            values={
                name: mean if np.isfinite(series[name]).all() else math.nan
                for name, mean in zip(self.columns, means, strict=False)
            },
            multiplier=multiplier,
            stable=abs(multiplier) < 1 - 1e-7,
            absent=tuple(one.name for one in absent),
            flows=dict(zip(self.flows, means[len(self.scope.integrals) :], strict=True)),
            times=np.linspace(0, self.period, ROWS + 1),
            series={name: series[name] for name in self.columns},
            distributions=self._distributions(state),
            error=error,
            _model=self.model,
            _state=state,
            _lagged={x: series[name] for name, x in self._lag_columns.items()},
        )

    def _distributions(self, state: State) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]:
        found: dict[tuple[str, str], tuple[np.ndarray, np.ndarray]] = {}
        for one, cohorts in zip(self.model.life.populations, state.cohorts, strict=True):
            curves = densities(cohorts, self.scope.variables(one.index), len(one.stages) > 1)
            found |= {(one.name, name): curve for name, curve in curves.items()}
        return found

    def _multiplier(self, orbits: list[Orbit], absent: list[int]) -> complex:
        estimates = [stability.multiplier(self.scope, orbit) for orbit in orbits[-2:]]
        found, doubt = estimates[-1]
        if len(estimates) > 1:
            gap = found - estimates[0][0]
            doubt += abs(abs(found) - abs(found - gap)) / 3
            found += gap / 3 if abs(gap) < 0.1 * abs(found) else 0
        for p in absent:
            factor, error = stability.invasion_factor(self.scope, orbits[-1], p, self._seed(p))
            found, doubt = (complex(factor), error) if factor > abs(found) else (found, doubt)
        if abs(abs(found) - 1) <= doubt + 1e-7:
            self.notes.append(f"A multiplier of modulus {abs(found):.6g} is too near 1 to decide on stability.")
        elif doubt > 0.01 * max(abs(found), 0.1):
            self.notes.append(f"The multiplier of modulus {abs(found):.3g} is known only to about {doubt:.1g}.")
        return found

    def _seed(self, p: int) -> Cohorts:
        """The founders, and what has become of them after one period and after two."""
        parts, state = list[Cohorts](), self._inhabited()
        with contextlib.suppress(RunError):
            while len(parts) < 3 and state.density(p) > 0:
                parts.append(state.scaled(p, 1 / state.density(p)).cohorts[p])
                state = self.scope.advance(state, 0).state
        return Cohorts.join(parts) if parts else state.cohorts[p]

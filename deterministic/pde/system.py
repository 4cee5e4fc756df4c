"""The populations and their environment together: what holds at one instant, and one step from it to the next."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from deterministic.pde import formulas as own
from deterministic.pde import layout as at
from deterministic.pde.density import Density
from deterministic.pde.scheme import Scheme
from deterministic.pde.ties import Ties
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.feedback import Feedback, environment_rates, observe, place, refresh, relax, remember, stiffness
from lifehistory.instants import Place

RESOLUTION = 1.6  # over the fineness: the cells across a variable's range, before grading adds more
STIFF = 0.5  # the environment's fastest rate times the step, above which it is solved implicitly
NEGLIGIBLE = 1e-13  # the share of a noisy population below which a cell is a tail: it only drifts, and is not checked


class System:
    """`g` is kept up to date with the populations. `fineness` is about the share by which anything may change in a
    step or across a cell."""

    def __init__(self, scheme: Scheme, fineness: float) -> None:
        self.scheme, self.problem, problem = scheme, scheme.problem, scheme.problem
        resolution = RESOLUTION / fineness
        self.densities = [Density(*one, resolution) for one in zip(scheme.formulas, scheme.kernels, strict=True)]
        self._ties = [Ties(one) for one in scheme.formulas]
        self.feedback = Feedback(problem, [one.nodes for one in scheme.formulas], resolution=8 * math.ceil(resolution))
        self.plan = self.feedback.plan
        self.g = problem.scalars(extra=len(scheme.slots) - problem.size)
        self.start = self.middle = self.g
        self.now = 0.0
        self._window = (0.0, 0.0)
        self._rates, self._inflows = np.zeros(len(self.plan.ode)), np.zeros(len(self.densities))
        self._fed = any(one.inflow is not ex.ZERO for one in problem.populations)
        self._tallies = np.array([tally.slot for tally in problem.tallies], dtype=np.int64)
        self.set(own.FINENESS, fineness)

    def set(self, scalar: Expr, value: float) -> None:
        self.g[self.scheme.slots[scalar]] = value

    def open(self, earliest: float, latest: float) -> None:
        """Keeps the time that rates see between these, so that they see one side of a jump."""
        self._window = earliest, latest
        self.set(own.EARLIEST, earliest)
        self.set(own.LATEST, latest)
        self._date(self.now)

    def _date(self, t: float) -> None:
        self.g[0] = min(max(t, self._window[0]), self._window[1])

    def show(self) -> None:
        """Brings g up to date with the cells."""
        for p, one in enumerate(self.densities):
            place(self.plan, p, one.cells, 0, one.count)
        self._refresh()

    def _refresh(self) -> None:
        self.feedback.check(refresh(self.plan, self.g, False), self.g)

    def remember(self) -> None:
        if self.problem.lags:
            remember(self.plan, self.g)

    def observe(self) -> np.ndarray:
        values = np.zeros(len(self.problem.columns))
        self.feedback.check(observe(self.plan, self.g, values), self.g)
        return values

    def settle(self, before: Place | None = None) -> None:
        """Fires every `when` that is due; with `before`, only those listed earlier."""
        self.problem.take_turns(self.g, lambda place: self._instant(place[0], own.ONLY, place[1] + 1), before)
        earlier = self.problem.whens_before(before)
        if earlier == self.problem.whens:
            self.cut(0)
            return
        for p, index in earlier * len(earlier):  # an event may make an earlier one due
            self._instant(p, own.ONLY, index + 1)
        self.cut()

    def cut(self, only: int = -1) -> None:
        """A step of no length, which cuts cells at the switches. By default no event fires."""
        self.set(own.ONLY, only)
        self._carry(0.0, 0.0, 1)
        self.set(own.ONLY, 0)
        self._remap()
        self.show()

    def _instant(self, p: int, scalar: Expr, number: int) -> None:
        self.set(own.ONLY, -1)
        self.set(scalar, number)
        self._sweep(p, 0.0, 0.0)
        self.set(scalar, 0)
        self.set(own.ONLY, 0)
        self.densities[p].remap(self.g, self.now)
        self.show()

    def waited(self) -> float | None:
        """How long the cohorts that the last attempt held back have waited for their events, if there are any."""
        count, time = sum((one.holds() for one in self.densities), np.zeros(2)) if self.scheme.ordered else (0, 0)
        return float(time / count) if count else None

    def pulse(self, due: Sequence[tuple[int, int]]) -> None:
        """The events, each a population and an index, happen in order. Their newborns count, but take no part."""
        for p, number in due:
            self.settle(before=(p, number))
            self._instant(p, own.PULSE, number + 1)
        for one in self.densities:
            one.cells[at.BROOD] = np.minimum(one.cells[at.BROOD], at.NATIVE)

    def diffuse(self, duration: float) -> None:
        self.set(own.DURATION, duration)
        for p, diffusion in self.scheme.diffusions.items():
            one = self.densities[p]
            self._neglect(p)
            pieces, noises = diffusion.scatter(one.cells, one.count, self.g)
            for i in np.flatnonzero(~np.isfinite(noises))[:1]:
                cell = one.cells[:, i]
                raise one.bad_rate(diffusion.key, noises[i], self.now, cell[at.STAGE], cell[one.rows.place :: 2])
            one.put(pieces)
        self.settle()

    def _remap(self) -> None:
        for one in self.densities:
            one.remap(self.g, self.now)

    def _neglect(self, p: int) -> None:
        noisy = p in self.scheme.diffusions
        self.set(own.NEGLIGIBLE, NEGLIGIBLE * self.densities[p].masses[0].sum() if noisy else 0.0)

    def _sweep(self, p: int, duration: float, inflow: float) -> None:
        one = self.densities[p]
        if not 0 <= inflow < math.inf:
            raise self.problem.bad_rate(f"{one.name}.inflow", inflow, self.g[0])
        self._neglect(p)
        one.carry(self.g, duration, inflow)
        place(self.plan, p, one.block, 0, one.top)

    def _carry(self, duration: float, ahead: float, generations: int) -> None:
        self.set(own.AHEAD, ahead)
        self.set(own.GENERATIONS, generations)
        if self._fed and duration:
            self.scheme.inflows.scalars(self.g, self._inflows)
        for p, inflow in enumerate(self._inflows.tolist()):
            self._sweep(p, duration, inflow if duration else 0.0)
        self.set(own.AHEAD, 0.0)

    def attempt(self, step: float) -> None:
        """The midpoint rule, with the shared quantities of the middle predicted by half a step with those of the start.

        It leaves g at the end, and the cells as they were: `accept` or `undo` must follow.
        """
        g, size, half = self.g, self.problem.size, step / 2
        self.start = start = g.copy()
        stiff = len(self._rates) > 0 and stiffness(self.plan, g) * step > STIFF
        rates = self._environment_rates()
        self.set(own.PREDICTING, 1)
        self._carry(half, half, 1)
        self.set(own.PREDICTING, 0)
        self._date(self.now + half)
        if stiff:
            self._relax(start, half)
        else:
            self._advance_environment(half * rates)
        self.middle = middle = g.copy()
        g[size : 2 * size] = (middle[:size] - start[:size]) / half
        g[self._tallies] = start[self._tallies]
        rates = self._environment_rates()
        self._carry(step, half, self.scheme.generations)
        self._date(self.now + step)
        if stiff:
            # Two half steps of backward Euler, extrapolated against a whole one: second order and L-stable.
            whole = self._relax(start, step)
            self._advance_environment(2 * self._relax(middle, half) - whole - start[self.plan.ode])
        else:
            self._advance_environment(step * rates)

    def accept(self, now: float) -> None:
        self.now = now
        for ties, one in zip(self._ties, self.densities, strict=True):
            ties.watch(self.g, one.block, one.top)
        self._remap()
        self.remember()

    def undo(self) -> None:
        self.g[:] = self.start
        self.show()

    def _environment_rates(self) -> np.ndarray:
        if len(self._rates):
            environment_rates(self.plan, self.g, self._rates)
        return self._rates

    def _advance_environment(self, change: np.ndarray) -> None:
        if len(change):
            self.g[self.plan.ode] = self.start[self.plan.ode] + change
        self._refresh()

    def _relax(self, base: np.ndarray, weight: float) -> np.ndarray:
        self.feedback.check(relax(self.plan, self.g, base[self.plan.ode], weight, False), self.g)
        values: np.ndarray = self.g[self.plan.ode]
        return values

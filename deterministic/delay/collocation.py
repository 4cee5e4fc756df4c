"""Delay equations solved by Radau collocation: fifth order, L-stable, with steps that end on breakpoints.

The collocation cubics are also the stored past, so a delay shorter than the step needs no special case. SciPy's
Radau has neither balances nor such delays.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from deterministic.delay.equations import Equations, Stalled
from lifehistory.problem import Problem

NODES = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
_POWERS = np.arange(4)
_FIT = np.linalg.inv(np.r_[0.0, NODES][:, None] ** _POWERS)  # values at 0 and the nodes -> coefficients
_PROBES = np.array([0.0, 0.4])  # where the defect is measured
_SCAN = np.linspace(0, 1, 17)
_FILTER = 0.27  # of the step: the usual weight that keeps the estimate bounded on stiff equations
_NEWTON_ITERATIONS = 12
_TINY = 1e-300
_MOST_TINY_STEPS = 400


def _values(points: np.ndarray) -> np.ndarray:
    return points[:, None] ** _POWERS @ _FIT


def _slopes(points: np.ndarray) -> np.ndarray:
    return _POWERS * points[:, None] ** np.maximum(_POWERS - 1, 0) @ _FIT


_NODE_SLOPES = _slopes(NODES)[:, 1:]
_PROBE_VALUES, _PROBE_SLOPES, _SCAN_VALUES = _values(_PROBES), _slopes(_PROBES)[:, 1:], _values(_SCAN)


class Collocation:
    """One pass over the run, with local errors held to `rtol`, or with the step fixed at `dt`."""

    def __init__(self, problem: Problem, rtol: float, dt: float | None, most_evaluations: float) -> None:
        self.problem, self.rtol, self.dt, self.most_evaluations = problem, rtol, dt, most_evaluations
        self.equations = Equations(problem)
        self.z = self.equations.initial.copy()
        self.steps = 0
        self._t = 0.0
        self._window = (0.0, 0.0)  # times at which forcing may be evaluated, between two stops
        self._h = dt or 1e-4 * problem.until
        self._shortest = 1e-13 * problem.until
        self._largest = np.zeros_like(self.z)
        self._jacobian: np.ndarray | None = None
        self._trend = np.zeros_like(self.z)
        self._margins = np.empty((0, 1))
        self._tiny_steps = 0

    def rows(self) -> Iterator[np.ndarray]:
        """The recorded columns at each recorded time."""
        problem = self.problem
        stops = problem.stops
        recorded = set(problem.times.tolist())
        for start, stop in zip(stops.tolist(), [*stops[1:].tolist(), np.inf], strict=True):
            self._window = (start + problem.nudge, max(stop - problem.nudge, start + problem.nudge))
            self._begin_step()
            if start in recorded:
                yield self.equations.observe(start)
            while self._t < stop < np.inf:
                self._step(stop)
                if self._t < stop:
                    self._begin_step()

    def _times(self, fractions: np.ndarray, h: float) -> np.ndarray:
        return np.minimum(np.maximum(self._t + h * fractions, self._window[0]), self._window[1])

    def _scale(self, z: np.ndarray) -> np.ndarray:
        """Errors are relative, since a variable that has dwindled may grow again."""
        return np.maximum(np.abs(z).max(axis=0), np.abs(self.z)) + self.rtol * self._largest + _TINY

    def _begin_step(self) -> None:
        """Takes the right-hand limit of what may jump here, and notes the breakpoint if there is one."""
        equations, past = self.equations, self.equations.past
        left, pieces = self.z.copy(), list(equations.pieces)
        past.open(self._t)
        self._solve_algebraic()
        lagged = slice(equations.first_lagged, None)
        if np.any(np.abs(self.z - left)[lagged] > self.rtol * self._scale(left[None])[lagged]):
            order = 0
        else:
            crossed = [max(pair) for pair in zip(pieces, equations.pieces, strict=True) if pair[0] != pair[1]]
            order = 1 + min((past.orders[index] for index in crossed), default=len(_POWERS))
        count = len(past.breaks)
        past.mark(self._t, order)
        if len(past.breaks) > count:
            self._solve_algebraic()  # a delay of zero now looks into the new piece
        if equations.looks_ahead(self.problem.nudge):
            raise Stalled
        self._margins = equations.margins(1)
        self._largest = np.maximum(self._largest, np.abs(self.z))

    def _solve_algebraic(self) -> None:
        """Damped Newton iteration on the balances and the lagged quantities, with the other variables held."""
        unknowns = np.flatnonzero(~self.equations.differential)
        times = self._times(_PROBES[:1], 0.0)

        def residual(z: np.ndarray) -> np.ndarray:
            self.equations.past.cubics[-1] = [[value, 0.0, 0.0, 0.0] for value in z.tolist()]
            return self.equations.rates(times, z[None], free=True)[0, unknowns]

        now = residual(self.z)
        for _ in range(60):
            scale = self._scale(self.z[None])[unknowns]
            balances = unknowns < self.equations.first_lagged
            if not np.any(now[balances]) and np.all(np.abs(now) <= 1e-3 * self.rtol * scale):
                return
            moves = np.where(scale > 2 * _TINY, 1e-7 * scale, 1e-7)
            shifted = self.z + np.eye(len(self.z))[unknowns] * moves[:, None]
            inverse = _inverse(np.array([residual(z) - now for z in shifted]).T / moves)
            change = -inverse @ now
            scale = np.maximum(scale, np.abs(change))
            size = np.abs(change / scale).max()
            for damping in 0.5 ** np.arange(30):
                z = self.z.copy()
                z[unknowns] += damping * change
                now = residual(z)
                if np.abs(inverse @ now / scale).max() <= max(size, 1e-3 * self.rtol):
                    break
            else:
                raise Stalled
            self.z = z
            if size < 0.1 * self.rtol:
                return
        raise Stalled

    def _step(self, stop: float) -> None:
        """Tries steps until one is accurate, and ends no more than a sliver past any change of side."""
        remaining = stop - self._t
        h = remaining / np.ceil(remaining / self._h * (1 - 1e-9))
        sliver = min(self.rtol, 1e-6)
        while True:
            if self.equations.evaluations > self.most_evaluations or self.steps >= self.problem.limits.steps:
                raise Stalled
            h = min(max(h, self._shortest), remaining)
            forced = h <= self._shortest
            stages = self._collocate(h)
            if stages is None:
                if forced:
                    raise Stalled
                h /= 4
                continue
            crossing = self._crossing()
            if crossing < 1 - sliver and not forced:
                h *= crossing * (1 + sliver / 2)
                continue
            if self.dt:
                break
            error = self._error(h, stages)
            proposal = h * min(5.0, max(0.1, 0.85 * (error + 1e-12) ** -0.25))
            if error <= 1 or forced:
                self._h = max(proposal, self._h) if proposal > 1.5 * h else proposal
                break
            h = self._h = proposal
        self._tiny_steps = self._tiny_steps + 1 if h < 1e-9 * self.problem.until else 0
        if self._tiny_steps > _MOST_TINY_STEPS:
            raise Stalled
        self._trend = (stages[2] - stages[1]) / (h * (1 - NODES[1]))
        self._t, self.z = (stop if h >= remaining else self._t + h), stages[2]
        self.steps += 1

    def _rates(self, h: float, stages: np.ndarray) -> np.ndarray:
        past = self.equations.past
        if self.equations.lags:
            past.widths[-1], past.cubics[-1] = h, (self.z * _FIT[:, :1] + _FIT[:, 1:] @ stages).T.tolist()
        return self.equations.rates(self._times(NODES, h), stages)

    def _collocate(self, h: float) -> np.ndarray | None:
        """The solution at the three nodes, by Newton iteration with a Jacobian that is kept while it serves."""
        differential = self.equations.differential
        slopes = _NODE_SLOPES / h
        inertia = np.einsum("ij,kl->ikjl", slopes, np.diag(differential * 1.0)).reshape(3 * len(self.z), -1)
        for trend in (self._trend, 0 * self._trend):
            stages = self.z + h * NODES[:, None] * trend
            rates = self._rates(h, stages)
            inverse, last = None, np.inf
            for _ in range(_NEWTON_ITERATIONS):
                if not np.isfinite(rates).all():
                    break
                if self._jacobian is None:
                    self._jacobian, inverse = self._differences(h, stages, rates), None
                if inverse is None:
                    inverse = _inverse(inertia - self._jacobian)
                residual = rates - differential * (slopes @ (stages - self.z))
                change = (inverse @ residual.ravel()).reshape(stages.shape)
                stages = stages + change
                rates = self._rates(h, stages)
                size = np.abs(change / (self._scale(stages) + self._rounding(h, stages))).max() / self.rtol
                if size < 0.02 and size <= 0.5 * last and np.isfinite(rates).all():
                    return stages
                if not size < 0.2 * last:
                    self._jacobian = None
                last = size
            self._jacobian = None
        return None

    def _differences(self, h: float, stages: np.ndarray, rates: np.ndarray) -> np.ndarray:
        scale = np.maximum(self._scale(stages), 1e-3 * self._largest)
        moves = np.tile(np.where(scale > 2 * _TINY, 1e-7 * scale, 1e-9), 3)
        shifted = stages + np.diag(moves).reshape(-1, *stages.shape)
        return np.array([(self._rates(h, z) - rates).ravel() for z in shifted]).T / moves

    def _local_jacobian(self) -> np.ndarray:
        assert self._jacobian is not None
        size = len(self.z)
        return self._jacobian[-size:].reshape(size, 3, size).sum(axis=1)

    def _rounding(self, h: float, stages: np.ndarray) -> np.ndarray:
        """The scale below which a variable is only the rounding error of the larger terms that drive it."""
        jacobian = np.abs(self._local_jacobian())
        response = self.equations.differential / h + np.diag(jacobian) + _TINY
        return 1e-13 / self.rtol * (jacobian @ np.abs(stages[2])) / response

    def _crossing(self) -> float:
        """The fraction of the step just solved at which a margin first turns negative, or 1."""
        margins = np.concatenate([self._margins, self.equations.margins(3)], axis=1)
        margins = margins[np.isfinite(margins).all(axis=1)]
        scan = margins @ _SCAN_VALUES.T
        scan[:, 0], scan[:, -1] = 0.0, margins[:, -1]
        first = 1.0
        for row in np.flatnonzero((scan < 0).any(axis=1) & (margins < 0).any(axis=1)):
            index = int(np.argmax(scan[row] < 0))
            low, high = float(_SCAN[index - 1]), float(_SCAN[index])
            a, b, c, d = (_FIT @ margins[row]).tolist()
            for _ in range(45):
                s = (low + high) / 2
                low, high = (low, s) if a + s * (b + s * (c + s * d)) < 0 else (s, high)
            first = min(first, high)
        return first

    def _error(self, h: float, stages: np.ndarray) -> float:
        """The defect of the cubic between the nodes, as an error in the solution relative to what is allowed."""
        differential = self.equations.differential
        changes = stages - self.z
        rates = self.equations.rates(self._times(_PROBES, h), self.z + _PROBE_VALUES[:, 1:] @ changes)
        defects = rates - differential * (_PROBE_SLOPES @ changes) / h
        errors = defects @ _inverse(np.diag(differential / (_FILTER * h)) - self._local_jacobian()).T
        size = float(np.abs(errors / (self._scale(stages) + self._rounding(h, stages))).max()) / self.rtol
        return size if size == size else np.inf


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """NaN if there is none. Rows are scaled first, because each equation has its own units."""
    rows = 1 / (np.abs(matrix).max(axis=1) + _TINY)
    try:
        return np.linalg.inv(matrix * rows[:, None]) * rows
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)

"""The characteristic function of a steady state: the determinant of its equations, linearised for growth as exp(λt)."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from deterministic.steady import tracing as tr
from deterministic.steady.linearisation import Linearisation
from deterministic.steady.rarity import Rare
from deterministic.steady.roots import Spectrum, rightmost
from deterministic.steady.sampler import Sampler
from deterministic.steady.search import State
from deterministic.steady.transfer import respond
from lifehistory import expr as ex

_CELLS = 400_000  # of the matrices held at once


class Characteristic:
    """The unknowns are the feedback, and then each population's entries and resting places.

    A population that is absent and gets no inflow is left out: its own growth rate is among the `apart` roots.
    """

    def __init__(self, state: State, depth: float = 45.0, residents: bool = False) -> None:
        """Lives are followed until survival is exp(-depth). With `residents`, whoever is absent stays so."""
        system, g = state.system, state.g
        self._skeleton = skeleton = system.skeleton
        self._index = {node: k for k, node in enumerate(skeleton.feedback)}
        self._parts: list[tuple[Linearisation, np.ndarray, np.ndarray]] = []  # with its outputs' rows, and inputs
        self._absent: list[Rare] = []
        self.memory, self.floor, self.quickest = 0.0, -np.inf, 0.0
        size = len(self._index)
        for p, births in enumerate(skeleton.births):
            here = g
            if births in state.face:
                rare = Rare(system, p, g)
                if residents or ex.leaves(skeleton.populations[p].inflow).isdisjoint(skeleton.feedback):
                    self._absent.append(rare)
                    continue
                rare.fit()
                here = rare.g
            renewal = system.renewals[p]
            generation = renewal.generation(here, depth=depth, reach=min(renewal.reach, 3.0))
            flux = generation.flow(system.share(g, p)).flux
            part = Linearisation(generation, g[system.births[p]] * flux)
            own = size + np.arange(part.outputs - part.weights)
            rows = np.r_[own[: part.entries], self._at(system.totals[p]), own[part.entries :]]
            self._parts.append((part, rows, self._at(renewal.tracer.feedback)))
            size += len(own)
            self._measure(part, np.abs(flux) + 1e-9 * np.abs(flux).max())  # an empty stage may fill
        self._constant, self._growing = np.eye(size), np.zeros((size, size))
        self._shared(state, state.face if residents else frozenset())
        for part, rows, inputs in self._parts:
            self._undelayed(part, rows, inputs)
        self._conclude()

    def _at(self, nodes: list[ex.Expr]) -> np.ndarray:
        return np.array([self._index[node] for node in nodes], dtype=int)

    def _measure(self, part: Linearisation, flux: np.ndarray) -> None:
        """Notes how long the population remembers, and how far left its transform can be trusted."""
        courses, layout = part.courses, part.tracer.layout
        if not len(courses.blocks):
            return
        cloud, nodes = courses.cloud, len(courses.blocks) * tr.NODES
        mass, columns = (cloud.mass * flux[cloud.course])[:nodes], cloud.columns[:, :nodes]
        weights = np.vstack([np.abs(columns[layout.integrands : layout.levels]), np.ones(nodes)]) * mass
        ages = weights @ columns[tr.ELAPSED] / np.maximum(weights.sum(axis=1), 1e-300)
        births = [one.column[tr.ELAPSED] for one in courses.firings if one.offspring * one.column[tr.SURVIVAL] > 0.01]
        spans, losses = courses.last[:, tr.ELAPSED], -np.log(np.maximum(courses.last[:, tr.SURVIVAL], 1e-300))
        self.memory = max(self.memory, min(2 * ages.max(), spans.max()), mass.sum(), *births)
        room = np.select(
            [courses.endings == tr.RESTS, courses.endings == tr.DIES], [12.0, 40.0], -np.minimum(0.25 * losses, 12)
        )
        self.floor = max(self.floor, np.max(-(losses + room) / spans, where=spans > 0, initial=-np.inf))
        early = mass > 1e-6 * mass.max()
        self.quickest = max(self.quickest, columns[[tr.HAZARD, tr.STIFFNESS]][:, early].max(initial=0.0))

    def _shared(self, state: State, held: frozenset[ex.Expr]) -> None:
        skeleton, count = self._skeleton, len(self._index)
        lagged, inflows = [lag.args[0] for lag in skeleton.lags], [one.inflow for one in skeleton.populations]
        sampler = Sampler([*skeleton.equations, *lagged, *inflows], skeleton.slots, inputs=skeleton.feedback)
        slopes = np.split(sampler.gradients(state.g)[0], np.cumsum([len(skeleton.equations), len(lagged)]))
        for k, one in enumerate(skeleton.environment):
            if one.symbol not in held:
                self._constant[k, :count], self._growing[k, k] = -slopes[0][k], one.rate is not None
        self._lags, self._recalled = self._at(skeleton.lags), slopes[1]
        self._delays = np.array([max(skeleton.value(lag.args[1], state.g), 0.0) for lag in skeleton.lags])
        if self._delays.any():
            self.memory += self._delays.max()
            self.floor = max(self.floor, -40 / self._delays.max())
        for part, rows, _ in self._parts:
            inflow = slopes[2][part.tracer.cycle.index]
            self._constant[rows[: part.entries], :count] -= np.outer(part.generation.cradle, inflow)

    def _undelayed(self, part: Linearisation, rows: np.ndarray, inputs: np.ndarray) -> None:
        self._constant[np.ix_(rows, inputs)] -= part.direct[0].T
        self._growing[np.ix_(rows, inputs)] -= part.direct[1].T
        for rest in part.rests:
            own = rows[rest.outputs]
            motion, read = part.at_rest(rest)
            self._constant[own, own], self._growing[own, own] = 0.0, 1.0
            self._constant[np.ix_(own, np.r_[own, inputs])] -= motion
            self._constant[np.ix_(rows, np.r_[own, inputs])] -= read

    def _conclude(self) -> None:
        """Finds the roots of what is left when everything delayed has faded."""
        delayed = self.memory > 0
        far = np.array([1e30 / self.memory if delayed else 0.0]) + 0j
        matrix, moving = self._matrices(far)[0].real, np.diag(self._growing) == 1
        rest = ~moving
        try:
            eliminated = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, moving)])
            roots = np.linalg.eigvals(matrix[np.ix_(moving, rest)] @ eliminated - matrix[np.ix_(moving, moving)])
        except np.linalg.LinAlgError:
            roots = linalg.eigvals(matrix, -np.diag(moving * 1.0))
        self.prompt = roots[np.isfinite(roots)] + 0j
        fastest = np.max(np.abs(self.prompt), initial=0.0)
        self.quickest = max(self.quickest, fastest)
        if delayed:
            self.memory = max(self.memory, 1 / fastest if fastest * self.memory > 1e-12 else 0.0)
            self.floor = max(
                self.floor,
                min(-30 / self.memory, 2 * np.max(self.prompt.real, initial=-1e300) * bool(len(self.prompt))),
            )

    def _matrices(self, exponents: np.ndarray) -> np.ndarray:
        """All but the terms that grow with λ."""
        matrices = np.tile(self._constant + 0j, (len(exponents), 1, 1))
        fading = np.exp(-np.outer(exponents, self._delays))
        matrices[:, self._lags, : len(self._index)] -= fading[:, :, None] * self._recalled
        for part, rows, inputs in self._parts:
            response = [np.zeros((len(exponents), n, part.outputs), complex) for n in (part.entries, part.inputs)]
            respond(part.pieces, exponents, *response)
            for columns, values in zip((rows[: part.entries], inputs), response, strict=True):
                matrices[:, rows, columns[:, None]] -= values
        return matrices

    def log(self, exponents: np.ndarray) -> np.ndarray:
        logs, batch = np.empty(len(exponents), complex), 1 + _CELLS // (self._constant.size + 1)
        for first in range(0, len(exponents), batch):
            some = np.ascontiguousarray(exponents[first : first + batch], dtype=complex)
            phase, size = np.linalg.slogdet(self._matrices(some) + some[:, None, None] * self._growing)
            logs[first : first + batch] = size + 1j * np.angle(phase)
        return logs

    @property
    def apart(self) -> list[float]:
        rates = [rare.decay_rate() if (rate := rare.growth_rate()) is None else rate for rare in self._absent]
        return [rate for rate in rates if rate is not None]

    def spectrum(self, wanted: int = 1, hints: np.ndarray | None = None) -> Spectrum:
        spectrum = rightmost(self, wanted, hints)
        spectrum.apart = np.array(self.apart)
        if not len(spectrum.roots) and self.memory > 0:
            spectrum.bound = self.floor
            if not np.any(spectrum.apart > self.floor):
                spectrum.warnings.append(
                    f"There is no characteristic root right of {self.floor:.3g}, so disturbances fade at least that"
                    " fast. The leading root given is only a bound."
                )
        return spectrum

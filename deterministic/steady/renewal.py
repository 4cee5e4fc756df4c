"""A population's renewal equation in one environment: what one individual at each entry sends to every other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deterministic.steady import axes
from deterministic.steady import tracing as tr
from deterministic.steady.courses import Cloud, Courses, Firing, Tracer, Undefined
from deterministic.steady.entries import Entrance, Marks, Part
from deterministic.steady.lifecycle import Lifecycle
from deterministic.steady.skeleton import JITTER, Skeleton
from deterministic.steady.tracing import Effort
from lifehistory import expr as ex
from lifehistory.expr import Expr

_REMEMBERED = 4
_JITTER, _ROUGH_JITTER = 5e-4, 0.02  # jumps, over the range of a noisy state: at level 0, and while finding that range


class Flow(NamedTuple):
    """A stable generation: its factor of increase, and the flux into each entry for one birth."""

    factor: float
    newborn: np.ndarray
    flux: np.ndarray


@dataclass
class Generation:
    renewal: Renewal
    g: np.ndarray
    parts: list[Part]
    courses: Courses

    @property
    def sums(self) -> np.ndarray:
        """[entry, weight]: the weights, summed over a course."""
        return self.courses.sums[:, : len(self.renewal.cycle.weights)]

    @cached_property
    def cradle(self) -> np.ndarray:
        """The entries of one newcomer from outside."""
        shares = np.zeros(self.parts[-1].span.stop)
        shares[self.parts[0].span] = self.parts[0].shares
        return shares

    def fired(self, number: int) -> list[Firing]:
        """The `when` events that feed a channel."""
        whens, channel = self.renewal.tracer.whens, self.renewal.cycle.channels[number]
        return [one for one in self.courses.firings if whens[one.event] is channel.event and one.stage == channel.stage]

    def departures(self, number: int, cloud: Cloud | None = None) -> Cloud:
        """Those that take a channel, with their number as the mass."""
        tracer, channel = self.renewal.tracer, self.renewal.cycle.channels[number]
        if channel.flux is ex.ZERO:
            fired = self.fired(number)
            columns = np.reshape([one.column for one in fired], (-1, tracer.layout.rows)).T
            mass = columns[tr.SURVIVAL] * [one.offspring for one in fired]
            return Cloud(columns, mass, np.array([one.course for one in fired], dtype=int), 0 * mass + channel.stage)
        cloud = cloud or self.courses.cloud
        mass = cloud.mass * cloud.columns[tracer.layout.fluxes + number]
        some = mass != 0
        return Cloud(cloud.columns[:, some], mass[some], cloud.course[some], cloud.stage[some])

    def arrival(self, number: int, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        points = self.renewal.tracer.points(cloud.columns, cloud.stage)
        arrival = self.renewal.entrance.arrival(self.g, self.parts, number, points)
        return arrival.index, arrival.weight

    @cached_property
    def matrices(self) -> np.ndarray:
        """Jumps and births, as [to, from]."""
        cycle, size = self.renewal.cycle, len(self.cradle)
        matrices = np.zeros((2, size, size))
        for number, channel in enumerate(cycle.channels):
            part, matrix = self.parts[channel.family], matrices[int(channel.birth)]
            if not part.axes:
                sent = np.minimum(self.courses.sums[:, len(cycle.weights) + number], 1e100)
                matrix[part.span] += part.shares[:, None] * sent
            elif len((cloud := self.departures(number)).mass):
                index, weight = self.arrival(number, cloud)
                cells = (index * size + cloud.course[:, None]).ravel()
                matrix += np.bincount(cells, (weight * cloud.mass[:, None]).ravel(), size**2).reshape(size, size)
        return matrices

    @cached_property
    def newborns(self) -> np.ndarray:
        """The entries at which a life may begin."""
        families = sorted({0, *(one.family for one in self.renewal.cycle.channels if one.birth)})
        return np.concatenate([np.arange(self.parts[k].span.start, self.parts[k].span.stop) for k in families])

    @cached_property
    def visits(self) -> np.ndarray:
        """[entry, newborn]: how often a life passes each entry. Huge if it jumps for ever."""
        jumps, identity = self.matrices[0], np.eye(len(self.cradle))
        if not jumps.any():
            return identity[:, self.newborns]
        try:
            visits = np.linalg.solve(identity - jumps, identity[:, self.newborns])
        except np.linalg.LinAlgError:
            visits = -identity[:, self.newborns]
        return visits if np.median(visits.sum(axis=0)) > 0.99 else np.full(visits.shape, 1e100)

    def births(self, slopes: np.ndarray | None = None) -> np.ndarray:
        """[newborn, entry]. `slopes` give the inflow that a unit of each of the first weights brings about."""
        births = self.matrices[1][self.newborns]
        if slopes is None:
            return births
        return births + np.outer(self.cradle[self.newborns], np.minimum(self.sums[:, : len(slopes)], 1e100) @ slopes)

    def flow(self, inflow: float = 0.0, slopes: np.ndarray | None = None) -> Flow:
        """`inflow` is the share of all births that come from outside."""
        return self._plain_flow if inflow == 0 and slopes is None else self._flow(inflow, slopes)

    @cached_property
    def _plain_flow(self) -> Flow:
        return self._flow(0.0, None)

    def _flow(self, inflow: float, slopes: np.ndarray | None) -> Flow:
        cradle = self.cradle[self.newborns]
        matrix = self.births(slopes) @ self.visits + inflow * cradle[:, None]
        if not np.isfinite(matrix).all():
            raise Undefined("the number of offspring has no finite value")
        factor, newborn = perron(matrix, cradle)
        return Flow(factor, newborn, self.visits @ newborn)


def perron(matrix: np.ndarray, otherwise: np.ndarray) -> tuple[float, np.ndarray]:
    """The leading eigenvalue, and its vector with a sum of 1."""
    if len(matrix) == 1:
        return float(matrix[0, 0]), np.ones(1)
    if not matrix.any():
        return 0.0, otherwise
    if len(matrix) > 12:  # squaring is far quicker than finding every eigenvalue, when the leading one stands out
        power = matrix
        for _ in range(7):
            power = (scaled := power / np.abs(power).max()) @ scaled
        vector = power.sum(axis=1) / power.sum()
        image = matrix @ vector
        if np.abs(image - image.sum() * vector).sum() < 1e-13 * image.sum():
            return float(image.sum()), vector
    values, vectors = np.linalg.eig(matrix)
    best = np.argmax(values.real - np.abs(values.imag))
    total = vectors[:, best].sum()
    return max(float(values[best].real), 0.0), (vectors[:, best] / total).real if total else otherwise


class Renewal:
    """Works out generations. Where entries need a grid, `fit` must first find its range."""

    def __init__(
        self, skeleton: Skeleton, index: int, weights: Sequence[Expr], whole: bool = False, level: int | None = None
    ) -> None:
        self.cycle = cycle = Lifecycle(skeleton, index, weights, whole)
        self.tracer, self.level = Tracer(cycle), skeleton.level if level is None else level
        self.entrance = Entrance(self.tracer, self.level)
        self.gridded = any(one.gridded for one in cycle.families)
        self.exact = not (self.gridded or any(ex.draws(one.exprs) for one in self.entrance.values))
        self.noisy = [one for one in cycle.channels if one.event is None]
        self.marks: Marks = {}
        self.lifetime, self._pace = 1.0, 0.0
        self._memory: dict[tuple[bytes, Effort], Generation] = {}
        # A grid's functions must be sampled finely, though the rates themselves may be plain.
        self.reach = 3 / (1 + self.level / 2) if self.gridded and not self.noisy else 6.0

    def generation(self, g: np.ndarray, discount: float = 0.0, **effort: float) -> Generation:
        chosen = Effort(float(discount), reach=self.reach)._replace(**effort)  # type: ignore[arg-type]
        key = (g[self.tracer.read].tobytes(), chosen)
        found = self._memory.pop(key, None) or self._trace(g, chosen, rough=False)
        if len(self._memory) >= _REMEMBERED:
            del self._memory[next(iter(self._memory))]
        self._memory[key] = found
        return found

    def _trace(self, g: np.ndarray, effort: Effort, rough: bool) -> Generation:
        g, size = g.copy(), _ROUGH_JITTER if rough else _JITTER / 2**self.level
        g[self.cycle.skeleton.slots[JITTER]] = max((self._pace / size) ** 2, 1 / size / self.lifetime)
        parts = self.entrance.parts(g, self.marks, rough)
        stages = np.repeat([one.stage for one in self.cycle.families], [len(one.states) for one in parts])
        states = np.concatenate([one.states for one in parts])
        return Generation(self, g, parts, self.tracer.trace(g, stages, states, effort))

    def fit(self, g: np.ndarray, discount: float = 0.0, inflow: float = 0.0) -> None:
        """Moves the grids to where individuals arrive, following them from generation to generation."""
        before = self.marks
        for _ in range(60 if self.gridded else 0):
            try:
                ranges = self._ranges(self._trace(g, Effort(float(discount), 22.0, 3.0), rough=True), inflow)
            except Undefined:
                # A noisy state was given room in which its rates have no value.
                if not (self.noisy and before):
                    raise
                return self.place(g, before, self.lifetime)
            before = self.marks
            self.place(g, ranges, self.lifetime)
            if ranges.keys() == before.keys() and all(_alike(ranges[key], before[key]) for key in ranges):
                return

    def place(self, g: np.ndarray, marks: Marks, lifetime: float) -> None:
        """Sets the grids, and notes how fast noise crosses them."""
        self.marks, self.lifetime = marks, lifetime
        self._memory.clear()
        paces = [np.nanmedian(self._noise(g, *key, x) / np.gradient(x)) / len(x) for key, x in marks.items()]
        self._pace = max(paces, default=0.0)

    def _noise(self, g: np.ndarray, family: int, k: int, x: np.ndarray) -> np.ndarray:
        """Its size along one variable, with the others in the middle of their ranges."""
        cycle, points = self.cycle, np.ones((len(self.cycle.variables) + 1, len(x)))
        if (noise := cycle.noises.get(cycle.variables[k])) is None:
            return 0 * x
        for j in cycle.families[family].gridded:
            points[j] = np.median(self.marks[family, j])
        points[k], points[-1] = x, cycle.families[family].stage
        return np.abs(self.tracer.sampler([noise]).values(g, points)[0])

    def _ranges(self, generation: Generation, inflow: float) -> Marks:
        flux, cloud = generation.flow(inflow).flux, generation.courses.cloud
        flux = np.abs(flux) + 1e-30 * np.abs(flux).max()  # newborns with no offspring yet must show the way
        if self.marks:
            self.lifetime = float(np.abs(flux[cloud.course] @ cloud.mass)) or 1.0
        found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        for number, channel in enumerate(self.cycle.channels):
            if self.cycle.families[channel.family].gridded and len((cloud := generation.departures(number)).mass):
                points = self.tracer.points(cloud.columns, cloud.stage)
                points, shares = self.entrance.landing(generation.g, number, points)
                mass = np.outer(np.abs(cloud.mass) * flux[cloud.course], shares).ravel()
                places = self.entrance.destinations[number].values(generation.g, points)
                found.setdefault(channel.family, []).append((places, mass))
        ranges = dict(self.marks)
        for family, samples in found.items():
            places, mass = (np.concatenate(part, axis=-1) for part in zip(*samples, strict=True))
            for k in self.cycle.families[family].gridded:
                low, high = axes.extent(places[k], mass)
                if (family, k) in self.marks and any(one.family == family for one in self.noisy):
                    fading = not np.all(self._noise(generation.g, family, k, np.zeros(1)) > 0)
                    low, high = _roomy(places[k], mass, self.marks[family, k], fading)
                ranges[family, k] = axes.marks(places[k], mass, low, high)
        return ranges


def _alike(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether a grid has settled: its marks have hardly moved, and its ends not outward."""
    gaps = np.gradient(old)
    covered = new[0] > old[0] - 0.05 * gaps[0] and new[-1] < old[-1] + 0.05 * gaps[-1]
    return covered and bool(np.all(np.abs(new - old) < 1.5 * gaps))


def _roomy(x: np.ndarray, mass: np.ndarray, marks: np.ndarray, fading: bool) -> tuple[float, float]:
    """Small jumps do not show how far they lead in the end, so an end that many press against is moved out.

    A state whose noise is `fading` toward zero never crosses it.
    """
    low, high, width = marks[0], marks[-1], np.ptp(marks)
    crowded = [mass[beyond].sum() > 1e-6 * mass.sum() for beyond in (x < low, x > high)]
    # Zero is approached before it is crossed, since many rates end there.
    lower = low - width / 4 if low <= (0 if fading else 0.1 * width) else max(low - width / 4, low / 4)
    return lower if crowded[0] else low, high + width / 4 if crowded[1] else high

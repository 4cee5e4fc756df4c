"""A population's make-up in a steady or steadily growing state: its distributions, flows and reproductive values."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from deterministic.steady import axes
from deterministic.steady import tracing as tr
from deterministic.steady.courses import Cloud, Courses
from deterministic.steady.renewal import Renewal, perron
from deterministic.steady.system import System
from lifehistory import expr as ex
from lifehistory.expr import Expr

BINS = 128
_SLICES = 80_000
_TAIL = 1e-4  # of the individuals, left out of a distribution's range


class Slices(NamedTuple):
    """Short stretches of the courses. `cloud` has their middles, and `ends` the variables at both ends."""

    cloud: Cloud
    ends: np.ndarray  # [end, variable, slice]


class Portrait:
    """For `births` newborns in a unit of time. The courses are discounted at the growth rate."""

    def __init__(
        self,
        system: System,
        p: int,
        g: np.ndarray,
        births: float = 1.0,
        inflow: float = 0.0,
        rate: float = 0.0,
        slopes: np.ndarray | None = None,
        horizon: float = 0.0,
    ) -> None:
        skeleton, self.rate, self._slopes = system.skeleton, rate, slopes
        self.population = population = skeleton.populations[p]
        read = ex.leaves(total.args[0] for total in skeleton.reported if total.value == p)
        answered = [] if slopes is None else [total.args[0] for total in system.totals[p]]
        weights = [*answered, *(v for v in population.variables if v in read), *(e.rate for e in population.events)]
        renewal = Renewal(skeleton, p, weights, whole=True, level=0)
        renewal.fit(g, rate, inflow)
        # Each entry leaves its own mark on a distribution, so there should be as many as are quick to follow.
        count = len(renewal.generation(g, rate).cradle)
        if not renewal.exact and count < 80:
            rough, renewal = (
                renewal,
                Renewal(skeleton, p, weights, whole=True, level=3 if count < 20 else 2 if count < 30 else 1),
            )
            renewal.place(g, rough.marks, rough.lifetime)
            renewal.fit(g, rate, inflow)
        # Those who matter little in a growing population must still be followed to the end of the life table.
        depth = 25 + float(np.clip(rate * horizon, 0, 300))
        self.generation = renewal.generation(g, rate, depth=depth, reach=min(renewal.reach, 3.0), rests=False)
        self.cycle, self.tracer, self.courses = renewal.cycle, renewal.tracer, self.generation.courses
        self.flow = self.generation.flow(inflow, slopes)
        self.births, self.flux = births, births * self.flow.flux
        hidden = self.cycle.lost | ({ex.STAGE_AGE} if len(population.stages) == 1 else set())
        self.known = [v for v in self.cycle.variables if v not in hidden]

    @property
    def number(self) -> float:
        return float(self.flux[self.courses.cloud.course] @ self.courses.cloud.mass)

    @property
    def flows(self) -> dict[str, float]:
        """How often each event happens, per volume and time."""
        events = self.population.events
        rates = (self.flux @ self.generation.sums)[len(self.cycle.weights) - len(events) :]
        flows = dict(zip((event.name for event in events), rates.tolist(), strict=True))
        for one in self.courses.firings:
            flows[self.tracer.whens[one.event].name] += float(self.flux[one.course] * one.column[tr.SURVIVAL])
        return flows

    @cached_property
    def valued(self) -> Courses:
        """The courses with a last row of reproductive values, in which a newborn counts 1 on average."""
        generation, courses, cloud = self.generation, self.courses, self.courses.cloud
        births, jumps = generation.births(self._slopes), generation.matrices[0]
        left = perron((births @ generation.visits).T, self.flow.newborn)[1]
        entering = np.linalg.solve(np.eye(len(jumps)) - jumps.T, left @ births / (left @ self.flow.newborn))
        nodes, h = len(courses.blocks) * tr.NODES, courses.notes[:, tr.WIDTH, None]
        cloud = Cloud(cloud.columns[:, :nodes], np.ones(nodes), np.arange(nodes), cloud.stage[:nodes])
        gains, sudden = np.zeros(nodes), np.zeros(len(courses.blocks))
        for number, channel in enumerate(self.cycle.channels):
            leaving = generation.departures(number, cloud)
            index, weight = generation.arrival(number, leaving)
            worth = leaving.mass * np.sum(entering[index] * weight, axis=1)
            if channel.flux is not ex.ZERO:
                gains[leaving.course] += worth
                continue
            for firing, value in zip(generation.fired(number), worth, strict=True):
                sudden[firing.step - 1 : firing.step] += value * (firing.step > courses.bounds[firing.course])
        if self._slopes is not None:
            weights = cloud.columns[self.tracer.layout.integrands :][: len(self._slopes)]
            gains += (entering @ generation.cradle) * (self._slopes @ weights)
        gained = h * ((gains * cloud.columns[tr.SURVIVAL]).reshape(-1, tr.NODES) @ tr.INTEGRAL.T)
        parts = np.split(gained[:, tr.END] + sudden, courses.bounds[1:-1])
        to_come = np.concatenate([np.cumsum(part[::-1])[::-1] for part in parts])[:, None] - gained
        values = np.maximum(to_come, 0) / np.maximum(courses.blocks[:, tr.SURVIVAL], 1e-300)
        return replace(courses, blocks=np.concatenate([courses.blocks, values[:, None]], axis=1))

    def slices(self, courses: Courses) -> Slices:
        steps, h = np.arange(len(courses.blocks)), courses.notes[:, tr.WIDTH, None]
        count = int(np.clip(_SLICES // max(len(steps), 1), 4, 200))
        rows = courses.within(steps, np.linspace(0, 1, 2 * count + 1))
        survival, state = rows[tr.SURVIVAL], rows[self.tracer.state]
        mass = h * (survival[:, :-1:2] + 4 * survival[:, 1::2] + survival[:, 2::2]) / (6 * count)
        owner, stage = np.repeat(courses.owner, count), np.repeat(courses.notes[:, tr.STAGE], count)
        ends = np.array([state[:, :, :-1:2], state[:, :, 2::2]]).reshape(2, len(state), mass.size)
        return Slices(Cloud(rows[:, :, 1::2].reshape(len(rows), mass.size), mass.ravel(), owner, stage), ends)

    def stretches(self, variable: Expr, slices: Slices) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The variable at both ends of each stretch, the individuals in it, and the slice that it comes from."""
        k, cloud = self.cycle.variables.index(variable), slices.cloud
        low, high, mass = *np.sort(slices.ends[:, k], axis=0), cloud.mass * self.flux[cloud.course]
        parts, plain = [], np.ones(len(mass), dtype=bool)
        # Between the small jumps that stand for noise nobody leaves the nodes, whose weights give a density's moments.
        for family in {one.family for one in self.generation.renewal.noisy}:
            part = self.generation.parts[family]
            if (axis := part.axes.get(k)) is not None:
                inside = np.flatnonzero((cloud.course >= part.span.start) & (cloud.course < part.span.stop))
                plain[inside] = False
                first = inside[np.unique(cloud.course[inside], return_index=True)[1]]
                held = np.bincount(cloud.course[inside], mass[inside])[cloud.course[first]]
                element, place = axis.locate(part.states[cloud.course[first] - part.first, k])
                cuts = np.linspace(0, 1, 17)
                basis = [legendre.legvander(2 * x - 1, 2) for x in (place, (cuts[1:] + cuts[:-1]) / 2)]
                shares = (basis[0] * [1, 3, 5]) @ basis[1].T
                shares *= held[:, None] / shares.sum(axis=1, keepdims=True)
                edges = axis.edges[element, None] + np.diff(axis.edges)[element, None] * cuts
                parts.append((edges[:, :-1].ravel(), edges[:, 1:].ravel(), shares.ravel(), np.repeat(first, 16)))
        parts.append((low[plain], high[plain], mass[plain], np.flatnonzero(plain)))
        low, high, mass, source = (np.concatenate(part) for part in zip(*parts, strict=True))
        return low, high, mass, source

    def distribution(self, variable: Expr) -> tuple[np.ndarray, np.ndarray]:
        """Bin edges, and the density in each bin."""
        low, high, mass, _ = self.stretches(variable, self.slices(self.courses))
        edges = span(low, high, mass, _TAIL)
        return edges, np.maximum(binned(low, high, mass[None], edges)[0], 0) / np.diff(edges)

    def reproductive_value(self, variable: Expr) -> tuple[np.ndarray, np.ndarray]:
        """Bin centres, and the mean value of those in each bin."""
        slices = self.slices(self.valued)
        low, high, mass, source = self.stretches(variable, slices)
        edges = span(low, high, mass, _TAIL)
        numbers, values = binned(low, high, np.array([mass, mass * slices.cloud.columns[-1, source]]), edges)
        return (edges[1:] + edges[:-1]) / 2, values / np.where(numbers > 1e-9 * numbers.max(), numbers, np.nan)


def span(low: np.ndarray, high: np.ndarray, mass: np.ndarray, tail: float, bins: int = BINS) -> np.ndarray:
    """Even bins over all but the tails."""
    first = axes.quantiles(low, np.abs(mass), np.array([tail / 100]))[0]
    last = axes.quantiles(high, np.abs(mass), np.array([1 - tail]))[0]
    room = 0.0 if last - first > 1e-6 * abs(last) else 1e-3 * abs(last) or 1e-3
    return np.linspace(first - room, last + room, bins + 1)


def binned(low: np.ndarray, high: np.ndarray, masses: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each row of masses, spread evenly from low to high, in these bins."""
    width = np.maximum(high - low, 1e-9 * np.ptp(edges))
    low = np.minimum(low, np.where(high <= edges[-1], edges[-1] - width, np.inf))
    return np.diff([masses @ np.clip((edge - low) / width, 0, 1) for edge in edges], axis=0).T

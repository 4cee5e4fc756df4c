"""The steady-state equations on one face, in coordinates that make them nearly linear: logarithms where possible."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from deterministic.steady.system import RARE, Face, Reading, System
from lifehistory.expr import Expr

SPAN = 12.0  # the length of a scanned range, in a chart's units
_TINY = 1e-300


@dataclass(frozen=True)
class Range:
    """A parameter that is free to move."""

    symbol: Expr
    low: float
    high: float

    @property
    def decades(self) -> bool:
        return self.high > 50 * self.low > 0

    @property
    def unit(self) -> float:
        return (np.log(self.high / self.low) if self.decades else self.high - self.low) / SPAN

    def place(self, value: float) -> float:
        """From 0 to SPAN."""
        return float((np.log(value / self.low) if self.decades else value - self.low) / self.unit)

    def value(self, place: float) -> float:
        inner = self.low * np.exp(place * self.unit) if self.decades else self.low + place * self.unit
        return self.high if place == SPAN else float(inner)


class Chart:
    """There is an equation for each unknown. `excused` has none, and `pinned` stays where it is."""

    def __init__(
        self,
        system: System,
        face: Face,
        signed: Collection[Expr],
        excused: Expr | None = None,
        pinned: Expr | None = None,
        parameter: Range | None = None,
    ) -> None:
        skeleton = system.skeleton
        self.system, self.face, self.signed, self.parameter = system, face, signed, parameter
        self._living = system.living(face)
        self._rows = [k for k, one in enumerate(skeleton.environment) if one.symbol not in face]
        totals = [total for total in system.felt if total.value in self._living]
        variables = [skeleton.environment[k].symbol for k in self._rows]
        self.members = [*variables, *totals, *(skeleton.births[p] for p in self._living)]
        self.unknowns = [one for one in self.members if one is not pinned]
        self.unknowns += [parameter.symbol] if parameter else []
        self.slots, self.size = skeleton.at(self.unknowns), len(self.unknowns)
        self._kept = np.array([one is not excused for one in self.members], dtype=bool)
        self._totals, self._present = skeleton.at(totals), skeleton.at(system.present)
        self._signed = skeleton.at(one for one in variables if one in signed)
        self._least = 1e-3 * np.where(start := np.abs(skeleton.initial()[self._signed]), start, 1.0)
        self._fields = [skeleton.at(one.totals) for one in skeleton.encounters.values()]
        self.linear, self.scales = np.zeros(len(skeleton.slots), dtype=bool), np.ones(len(skeleton.slots))
        self._slack, self._empty = np.zeros(len(self._rows)), self._totals[:0]
        # These mean the same on any grid.
        gridded = {total for one in skeleton.encounters.values() for total in one.totals}
        self.comparable = np.array([one not in gridded for one in self.unknowns], dtype=bool)

    def centre(self, g: np.ndarray) -> np.ndarray:
        reading = self.system.read(g, self.face)
        if reading is None and not g[self._totals].all():  # a rate may divide by a total
            g = g.copy()
            g[self._totals] += RARE * (g[self._totals] == 0)
            reading = self.system.read(g, self.face)
        if reading is None:
            return g
        g, totals = reading.g, self._totals
        linear, scales = np.zeros(len(g), dtype=bool), np.ones(len(g))
        linear[self._signed], scales[self._signed] = True, np.maximum(np.abs(g[self._signed]), self._least)
        linear[totals] = ~(reading.totals[totals] > 0.999 * reading.sizes[totals])
        for field in self._fields:
            linear[field], reading.sizes[field] = True, reading.sizes[field].max()
        nobody = reading.sizes[totals] == 0
        g[totals] = np.where(nobody | (~linear[totals] & (g[totals] <= 0)), reading.totals[totals], g[totals])
        scales[totals] = np.where(linear[totals] & ~nobody, np.maximum(reading.sizes[totals], np.abs(g[totals])), 1.0)
        self._empty = totals[nobody]
        scales[self._empty] = np.max(g[self.system.births], initial=0.0) or 1.0
        if self.parameter:
            linear[self.slots[-1]], scales[self.slots[-1]] = not self.parameter.decades, self.parameter.unit
        self.linear, self.scales = linear, scales
        # Where gains and losses may both vanish, their difference is measured against the effect of a small move.
        unsplit, present = self.system.unsplit[self._rows], self._present
        if unsplit.any() or linear[present].any():
            slopes = np.abs(self.system.equations.gradients(g)[0, self._rows])
            self._slack = slopes @ (scales * linear)[present] + unsplit * (slopes @ (np.abs(g) * ~linear)[present])
        else:
            self._slack = np.zeros(len(self._rows))
        return g

    def move(self, g: np.ndarray, step: np.ndarray) -> np.ndarray:
        g, at = g.copy(), self.slots
        step = step * self.scales[at]
        g[at] = np.where(self.linear[at], g[at] + step, g[at] * np.exp(step))
        for slot in self._empty:  # rounding must not put anyone in a class that is empty, as the infected may be
            g[slot] *= abs(g[slot]) > 1e-10 * self.scales[slot]
        if self.parameter:  # rounding must not lead out of the range, where a rate may be negative
            for end, place in ((self.parameter.low, 0), (self.parameter.high, SPAN)):
                g[at[-1]] = end if abs(self.parameter.place(g[at[-1]]) - place) < 1e-11 else g[at[-1]]
        return g

    def offset(self, g: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The step from `origin` to g."""
        at = self.slots
        return np.where(self.linear[at], g[at] - origin[at], np.log(g[at] / origin[at])) / self.scales[at]

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        at = self.slots
        apart = np.where(np.isin(at, self._empty) & (a[at] != b[at]), np.inf, np.abs(self.offset(a, b)))
        return float(np.max(np.nan_to_num(apart, nan=np.inf)[self.comparable], initial=0.0))

    def residual(self, g: np.ndarray) -> np.ndarray:
        return self.misfits(g)[self._kept]

    def misfits(self, g: np.ndarray) -> np.ndarray:
        """For each member, about the logarithm of its gains over its losses."""
        reading = self.system.read(g, self.face)
        return np.full(len(self.members), np.nan) if reading is None else self._misfits(reading)

    def _misfits(self, reading: Reading) -> np.ndarray:
        g, at = reading.g, self._totals
        gains, losses = self.system.terms.values(g).reshape(2, -1)[:, self._rows] + self._slack + _TINY
        given = reading.totals[at]
        totals = np.where(self.linear[at], (given - g[at]) / self.scales[at], np.log(given / g[at]))
        factors = reading.factors[self._living]
        return np.concatenate([np.log(gains / losses), totals, np.log(np.where(factors < 1e90, factors, np.inf))])

"""The length of the steps. Every bound is proportional to the fineness, so that refining halves them all."""

from __future__ import annotations

import math

import numpy as np

from deterministic.pde.system import System

# As shares of the run, times the fineness: the first step, the longest, and the shortest for turnover and for bending.
FIRST, LONGEST, SHORTEST_FOR_TURNOVER, SHORTEST_FOR_LONG = 2e-3, 1 / 8, 1e-3, 1e-4
BRIEF_STEPS = 400  # over the fineness: so many may be shorter still
TURNOVER = 2.0
GROWTH, MOST_SHRINKING, TOLERATED = 2.0, 4.0, 1.8
# A jump looks the same however short the step, so steps fall only this far below those just before, times the fineness.
DIP, MEMORY = 0.05, 0.9
# Each step in which a condition changes counts 1, and each other step takes off a little. Beyond SLIDING the system is
# chattering along a threshold, and the changes are no longer located.
SLIDING, CALMING = 4.0, 0.2


class Pacer:
    """`known` has the largest size of each watched quantity in a coarser run, if there was one."""

    def __init__(self, system: System, fineness: float, known: np.ndarray | None) -> None:
        problem = system.problem
        self.system, self.fineness, self.unit = system, fineness, problem.until * fineness
        shared = [*(one.symbol for one in problem.environment), *problem.totals, *problem.lags]
        self._watched = [problem.slots[node] for node in shared] + [tally.slot for tally in problem.tallies]
        self.peaks = [0.0] * len(self._watched)
        self._floors = self.peaks.copy() if known is None else (1e-3 * np.asarray(known)).tolist()
        self._fullest = [[0.0] * (1 + one.masses.shape[1]) for one in system.densities]
        self.step = self._recent = FIRST * self.unit
        self._brief, self._changing = 0, 0.0
        self._fitting, self._changed = math.inf, False

    def shorter(self, step: float) -> float | None:
        """The step to try in place of the one just attempted, or None if that one will do."""
        shortest = max(DIP * self.fineness * self._recent, 1e-12 * self.unit)
        if self._brief > BRIEF_STEPS / self.fineness:
            shortest = max(shortest, SHORTEST_FOR_LONG * self.unit)
        self._fitting = max(step * self.fineness / (math.sqrt(self._bend()) + 1e-100), shortest)
        share = self._regime_change()
        if share < 1:
            return step * share
        if step > TOLERATED * self._fitting:
            self.step = max(self._fitting, step / MOST_SHRINKING)
            return self.step
        return None

    def accept(self, step: float) -> None:
        """Chooses the next step, once this one has been remapped."""
        by_turnover = step * TURNOVER * self.fineness / (self._turnover() + 1e-100)
        fitting = min(self._fitting, max(by_turnover, SHORTEST_FOR_TURNOVER * self.unit))
        if step < self.step / 4:  # cut short by a stop, and says little about a whole one
            fitting = max(fitting, self.step)
        self.step = min(fitting, GROWTH * self.step, LONGEST * self.unit)
        self._recent = max(self.step, MEMORY * self._recent)
        self._brief += self.step < SHORTEST_FOR_LONG * self.unit
        self._changing = min(self._changing + 1, 2 * SLIDING) if self._changed else max(self._changing - CALMING, 0)
        self._changed = False
        g = self.system.g
        self.peaks = [max(peak, abs(g[slot])) for peak, slot in zip(self.peaks, self._watched, strict=True)]

    def _bend(self) -> float:
        """How far the shared quantities end from where their first trends led, as a share of their sizes."""
        start, middle, end = (g.tolist() for g in (self.system.start, self.system.middle, self.system.g))
        most = 0.0
        for slot, peak, floor in zip(self._watched, self.peaks, self._floors, strict=True):
            # What starts from nothing bends by the same share however short the step.
            if start[slot] or peak or floor:
                scale = max(abs(start[slot]), abs(end[slot])) + 0.03 * peak + floor
                most = max(most, abs(start[slot] - 2 * middle[slot] + end[slot]) / scale)
        return most

    def _turnover(self) -> float:
        """The largest share of a population that was born in the step, or of a stage that left it, by hazard."""
        most = 0.0
        for one, fullest in zip(self.system.densities, self._fullest, strict=True):
            masses = one.masses[0].tolist()
            for k, (flow, mass) in enumerate(zip(one.flows(), [sum(masses), *masses], strict=True)):
                fullest[k] = max(fullest[k], mass)
                most = max(most, flow / (mass + flow / 2 + 0.01 * fullest[k])) if flow > 0 else most
        return most

    def _regime_change(self) -> float:
        """The share of the step just after which a condition on shared quantities changes, or 1."""
        system, scheme, first = self.system, self.system.scheme, 1.0
        if not scheme.regimes:
            return first
        levels, margin = np.zeros((3, len(scheme.regimes))), 1e-3 * self.fineness**2
        for g, out in zip((system.start, system.middle, system.g), levels, strict=True):
            scheme.levels.scalars(g, out)
        for switch, (start, middle, end) in zip(scheme.regimes, levels.T.tolist(), strict=True):
            if not math.isfinite(start + middle + end):
                continue
            for level, length in ((end, 1.0), (middle, 0.5)):
                bound = math.floor(start) + (level > start) if switch.periodic else 0
                if (start > bound) != (level > bound):
                    share, self._changed = length * (bound - start) / (level - start), True
                    first = min(first, share * (1 + margin / 2)) if margin < share < 1 - margin else first
                    break
        return first if self._changing < SLIDING else 1.0

"""One population on its grid: the arrays, and the compiled loops that act on them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde import remap
from deterministic.pde.formulas import Formulas, span
from deterministic.pde.founding import found, strata
from deterministic.pde.grid import Grid, ends
from deterministic.pde.rebuilding import PRODUCTS, VARIABLES
from deterministic.pde.sweep import sweep
from lifehistory.errors import RunError
from lifehistory.kernel import Kernel
from lifehistory.trajectory import Recorder

MOST_DENSITY = 1e150
PIECES_PER_CELL = 4  # what a step may hold, for each cell that the limits allow


class Density:
    """`cells` holds the population between steps, and `block` the pieces of the step that is being tried."""

    def __init__(self, formulas: Formulas, kernels: Sequence[Kernel], resolution: float) -> None:
        self.formulas, self.rows, self.resolution = formulas, formulas.rows, resolution
        self.problem, self.name = formulas.problem, f"population.{formulas.population.name}"
        structure, variables = formulas.structure, len(formulas.variables)
        self.grid = Grid(structure, resolution)
        self.cells, self.block = np.zeros((self.rows.end, 0)), np.zeros((self.rows.size, 0))
        self.count = self.top = self.work = self.redrawings = 0
        self.masses = np.zeros((2, len(structure.stages)))
        self._book = np.zeros((2, len(formulas.tallies) + len(structure.stages) + 4))
        self._tallies = np.array([tally.slot for tally in formulas.tallies], dtype=np.int64)
        self._pools = np.zeros((len(formulas.outlets), at.POOL_SIZE))
        self._kernels = tuple(one.address for one in kernels)
        self._turning = any(formulas.sides.turns)
        self._spans = [formulas.slots[span(formulas.population.index, x)] for x in formulas.variables]
        self._noisy = next((j for j, x in enumerate(formulas.variables) if x in structure.noises), -1)
        self._sums = np.zeros((0, VARIABLES + variables * (PRODUCTS + variables)))
        self._walk = np.zeros((variables, remap.WALK_SIZE))
        self._table = np.zeros((64, 2), dtype=np.int64)
        self._list_outlets()
        self.put(found(formulas, resolution))

    def _list_outlets(self) -> None:
        events, width = self.formulas.population.events, 2 + self.rows.end - self.rows.draw
        self._outlets = np.zeros((len(self.formulas.outlets), at.OUTLET_SIZE), dtype=np.int64)
        self._strata = np.zeros((0, width))
        for entry, outlet in zip(self._outlets, self.formulas.outlets, strict=True):
            entry[at.POOLED] = outlet.pooled
            entry[at.BY_HAZARD] = outlet.number is not None and events[outlet.number].trigger == "rate"
            for column, resolution in ((at.FIRST_STRATUM, self.resolution), (at.FIRST_COARSE_STRATUM, 1)):
                entry[column], pieces = len(self._strata), strata(outlet.draws, resolution)
                pieces = pieces.reshape(len(pieces), -1)
                self._strata = np.r_[self._strata, np.pad(pieces, ((0, 0), (0, width - pieces.shape[1])))]
            entry[at.LAST_STRATUM] = len(self._strata)

    def put(self, pieces: np.ndarray) -> None:
        self.count = pieces.shape[1]
        if self.count > self.cells.shape[1]:
            self.cells = self._room(self.rows.end, self.count)
        self.cells[:, : self.count] = pieces

    def _room(self, rows: int, columns: int) -> np.ndarray:
        if columns > PIECES_PER_CELL * self.problem.limits.cohorts:
            raise RunError(f"{self.name} needs too many cells. Loosen --tol. {self.problem.limits.exceeded('cohorts')}")
        # An odd multiple of eight, so that the rows do not compete for the same lines of the cache.
        return np.zeros((rows, (columns + columns // 2) // 16 * 16 + 72))

    def carry(self, g: np.ndarray, duration: float, inflow: float) -> None:
        """Fills the block with what the cells become in that time, and adds to the tallies in g."""
        if self.count >= self.block.shape[1]:
            self.block = self._room(self.rows.size, 2 * self.count)
        while True:
            if inflow:
                mass = inflow * duration
                self._pools[0] = mass, mass * duration / 2, mass * duration**2 / 3, 0, duration
            self.top = sweep(
                self.cells, self.count, self.block, g, duration, self.rows, self._kernels,
                self.formulas.sides.kinds, self._turning, self._outlets, self._strata, self._pools, self._book,
            )  # fmt: skip
            self.work += int(self._book[0, -1])
            if self.top >= 0:
                break
            self._pools[:] = 0
            if self.top != at.FULL:
                raise self._failure(g[0])
            self.block = self._room(self.rows.size, self.block.shape[1] + len(self._strata))
        if len(self._tallies):
            g[self._tallies] += self._book[0, : len(self._tallies)]

    def flows(self) -> list[float]:
        """The births by hazard in the last sweep, and then each stage's losses."""
        flows: list[float] = self._book[0, len(self._tallies) : -3].tolist()
        return flows

    def holds(self) -> np.ndarray:
        """How many cohorts the last sweep held back from an event, and the sum of the time that they had left."""
        return self._book[0, -3:-1]

    def remap(self, g: np.ndarray, now: float) -> None:
        """Makes the block's pieces the cells."""
        grid, redrawn = self.grid, set()
        grid.advance(now)
        while True:
            if len(self._sums) != self.cells.shape[1]:
                self._sums = np.zeros((self.cells.shape[1], self._sums.shape[1]))
                self._table = np.zeros((2 ** math.ceil(math.log2(2 * len(self._sums) + 2)), 2), dtype=np.int64)
            self.count = remap.remap(
                self.block, self.top, self.cells, self.rows, self.formulas.sides.kinds, grid.edges, grid.sizes,
                grid.ages, self._noisy, 1 / self.resolution, self.masses, self._sums, self._table, self._walk,
            )  # fmt: skip
            self.work += self.top
            if not sum(self.masses[0].tolist()) < MOST_DENSITY:
                raise self._explosion("density", now)
            if self.count >= 0:
                return
            if self.count == at.FULL:
                self.cells = self._room(self.rows.end, self.cells.shape[1])
            elif (stage := int(self.block[at.STAGE, at.CULPRIT - self.count])) in redrawn:
                raise self._explosion("state", now)
            else:
                self.redraw(g, stage)
                redrawn.add(stage)

    def redraw(self, g: np.ndarray, stage: int) -> None:
        """Fits a stage's grid to the block's pieces."""
        pieces, grid = self.block[: self.rows.end, : self.top], self.grid
        weights = pieces[self.rows.weight] + pieces[self.rows.weight + 1]
        pieces = pieces[:, (pieces[at.STAGE] == stage) & (weights > at.NOBODY)]
        if not np.all(np.abs(pieces[self.rows.place : self.rows.draw]) < MOST_DENSITY):
            raise self._explosion("state", grid.now)
        if pieces.size and grid.needed[stage].any():
            grid.fit(stage, pieces, self.rows)
            self.redrawings += 1
            # A variable that stays positive is its own yardstick, however small it gets.
            low, high = grid.low.min(axis=0), grid.high.max(axis=0)
            g[self._spans] = np.where(low <= 0, high - low, 0.0)

    def report(self, recorder: Recorder) -> None:
        """The distribution of each variable that every stage needs."""
        cells, population = self.cells[:, : self.count], self.formulas.population
        known = {x: j for j, x in enumerate(self.formulas.variables) if self.grid.needed[:, j].all()}
        if known:
            least, most = ends(cells, self.rows)
            lo, hi = ([side[known[x]] if x in known else None for x in population.variables] for side in (least, most))
            recorder.distribution(population.index, lo, hi, cells[self.rows.weight] + cells[self.rows.weight + 1])

    def bad_rate(self, key: str, value: float, t: float, stage: float, place: np.ndarray) -> RunError:
        needed = self.formulas.structure.gridded[int(stage)]
        state = {x: place[j] for j, x in enumerate(self.formulas.variables) if x in needed}
        return self.problem.bad_rate(key, value, t, {"stage": stage, **state}, self.formulas.population)

    def _failure(self, t: float) -> RunError:
        if self.top == at.ENDLESS:
            keys = " or ".join(event.key for event in self.formulas.population.events if event.trigger == "when")
            return RunError(
                f"{keys or self.name} happens without end at t = {t:.6g}: what it does makes a 'when' true again at "
                "once. Change the condition or the effect."
            )
        piece = self.block[:, at.CULPRIT - self.top]
        key = self.formulas.keys[int(piece[at.FAULT]) - 1]
        return self.bad_rate(key, piece[self.rows.blame], t, piece[at.STAGE], piece[self.rows.blame + 1 :])

    def _explosion(self, what: str, t: float) -> RunError:
        remedy = "Add density dependence" if what == "density" else "Bound its growth"
        return RunError(
            f"{self.name} explodes: its {what} passes the limit of {MOST_DENSITY:g} at t = {t:.6g}. "
            f"{remedy}, or shorten the run with --until."
        )

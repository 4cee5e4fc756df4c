"""Random growth: each piece is displaced in three ways that match a normal step up to its fifth moment.

A `when` on the noisy state is a barrier, which a path may touch and leave within one step. Those who do are taken out
by the Brownian bridge, scaled so that the mean distance to the barrier is conserved exactly: an error in that would act
as a barrier misplaced by the square root of the step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from deterministic.pde import layout as at
from deterministic.pde.formulas import DURATION, NEGLIGIBLE, Formulas, Point, finite, size
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import ZERO, Expr
from lifehistory.kernel import kernel

# A piece much narrower than its step would leave a comb. It becomes three boxes that touch, this far apart.
BOX = math.sqrt((1.5 - math.sqrt(0.9)) / 0.225)
BOX_CHANCE, BOX_VARIANCE = 1 / (2 * BOX**2) - 1 / 24, BOX**2 / 12
NEAR = 4.0  # standard deviations of a step, beyond which a barrier is not felt
FAR = 1e100
COPIES = 7  # the three steps, each with its box added both ways, and those who reach a barrier


class Diffusion:
    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas
        ((self.variable, self.noise),) = formulas.structure.noises.items()
        self.key = f"population.{formulas.population.name}.states.{self.variable.name}.noise"
        self._points, weights = formulas.points(), formulas.weights
        self._barriers = list(self._find_barriers())
        self.absorbing = bool(self._barriers)
        felt = formulas.needs(self.variable) * ex.lt(NEGLIGIBLE, weights[0] + weights[1])
        noises = [ex.where(felt, formulas.value(self.noise, point), 0) for point in self._points]
        self._deviations = [ex.where(finite(s), size(s), 0) * ex.apply("sqrt", DURATION) for s in noises]
        exports = [*self._copies(), noises[0] + noises[1]]
        self._kernel = kernel(formulas.slots, formulas.named, exports=dict(enumerate(exports)))
        self._exports = len(exports)

    def scatter(self, cells: np.ndarray, count: int, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pieces after random growth for g's DURATION, and the noise of each cell."""
        rows, out = self.formulas.rows, np.empty((self._exports, count))
        self._kernel(g, cells, 0, count, out)
        changed = out[:-1].reshape(COPIES, (self._exports - 1) // COPIES, count)
        copy, source = np.nonzero(changed[:, 0] + changed[:, 1] > at.NOBODY)
        pieces, changed = cells[:, source], changed[copy, :, source].T
        pieces[rows.weight : rows.left], pieces[rows.place : rows.draw] = changed[:2], changed[2:]
        pieces[at.MODE] = at.FRESH
        return pieces, out[-1] / 2

    def _find_barriers(self) -> Iterator[tuple[Expr, Expr]]:
        """Each level at which a `when` may turn true, and whether it would for this piece."""
        formulas, sides = self.formulas, self.formulas.sides
        for event in formulas.population.events:
            now = sides.frozen(event.when)
            for switch, side in zip(sides.switches, sides.symbols, strict=True):
                if ex.depends(now, side) and ex.depends(switch.level, self.variable):
                    turns = ex.substitute(ex.substitute(now, {side: 1 - side}) * (1 - now), self._points[0])
                    yield sides.frozen(switch.level), formulas.within(event.stages) * turns

    def _gaps(self) -> list[Expr]:
        """From each node to the nearest barrier, signed."""
        x, nearest = self.variable, [ex.const(FAR)] * 2
        for level, active in self._barriers:
            newton = x - level / derivative(level, x)
            gaps = [ex.substitute(ex.substitute(newton, {x: newton}) - x, point) for point in self._points]
            nearer = active * ex.lt(size(gaps[0] + gaps[1]), size(nearest[0] + nearest[1]))
            nearest = [ex.where(nearer, new, old) for new, old in zip(gaps, nearest, strict=True)]
        return nearest

    def _jump(self, n: int, z: Expr, mean_square: Expr) -> Expr:
        """Itô-Taylor to weak order 2, for one node and a standard step z."""
        slope = derivative(self.noise, self.variable)
        terms = [self.noise * slope, self.noise * derivative(slope, self.variable)]
        tilt, bend = (self.formulas.value(term, self._points[n]) for term in terms)
        tilt, bend = (ex.where(finite(term), term * DURATION, 0) for term in (tilt, bend))
        stretch = 1 + ex.minimum(ex.maximum(bend / 4, -0.5), 0.5)
        return ex.where(self._deviations[n], self._deviations[n] * z * stretch + tilt * (z * z - mean_square) / 2, 0)

    def _copies(self) -> Iterator[Expr]:
        """For each copy, its pair of weights and the pair of each variable."""
        x, weights, points, deviations = self.variable, self.formulas.weights, self._points, self._deviations
        gaps, deviation = self._gaps(), (deviations[0] + deviations[1]) / 2
        toward = ex.where(ex.lt(gaps[0] + gaps[1], 0), -1, 1)
        near = ex.lt(size(gaps[0] + gaps[1]) / 2, NEAR * deviation) if self.absorbing else ZERO
        boxed = ex.lt(size(points[1][x] - points[0][x]), 0.4 * deviation) * (1 - near)
        reach, chance = ex.where(boxed, BOX, math.sqrt(3)), ex.where(boxed, BOX_CHANCE, 1 / 6) * ex.lt(0, deviation)
        jumps = [[self._jump(n, z, 1 - boxed * BOX_VARIANCE) for z in (-reach, ZERO, reach)] for n in range(2)]
        free = [chance, 1 - 2 * chance, chance]
        kept = [
            _survivors(free, toward * gaps[n], [toward * jump for jump in jumps[n]], deviations[n], near)
            for n in range(2)
        ]
        # A box is added along the piece in both directions in turn, which leaves its other variables as they were.
        width = math.sqrt(BOX_VARIANCE) * deviation
        offsets = [ex.where(boxed, (2 * n - 1) * width * (weights[1 - n] / weights[n]) ** 0.5, 0) for n in range(2)]
        for k in range(3):
            moved = [point | {x: point[x] + jumps[n][k]} for n, point in enumerate(points)]
            # The box is as wide as the noise where it lands.
            local = ex.where(boxed, 1 + (k - 1) * (jumps[0][0] - 2 * jumps[0][1] + jumps[0][2]) / (BOX * deviation), 0)
            for sign in (1, -1):
                shares = [ex.where(boxed, free[k] / 2, kept[n][k] * (sign > 0)) for n in range(2)]
                nodes = [p | {x: p[x] + sign * offset * local} for p, offset in zip(moved, offsets, strict=True)]
                yield from self._rows([weight * share for weight, share in zip(weights, shares, strict=True)], nodes)
        lost = [near * weights[n] * ex.maximum(1 - sum(kept[n], ZERO), 0) for n in range(2)]
        beyond = [p | {x: p[x] + gap + toward * 1e-6 * deviation} for p, gap in zip(points, gaps, strict=True)]
        yield from self._rows(lost, beyond)

    def _rows(self, weights: list[Expr], points: list[Point]) -> list[Expr]:
        return [*weights, *(point[x] for x in self.formulas.variables for point in points)]


def _survivors(chances: list[Expr], gap: Expr, jumps: list[Expr], deviation: Expr, near: Expr) -> list[Expr]:
    """The chance of each step without touching a barrier at that distance, in the direction of positive jumps."""
    gap = ex.maximum(gap, 0)
    after = [ex.maximum(gap - jump, 0) for jump in jumps]
    kept = [
        p * (1 - ex.apply("exp", -2 * gap * x / (deviation**2 + 1e-300))) for p, x in zip(chances, after, strict=True)
    ]
    mean = sum((p * x for p, x in zip(kept, after, strict=True)), ZERO)
    scale = ex.where(ex.lt(0, mean), ex.minimum(gap / mean, 1 / sum(kept, ZERO)), 0)
    return [ex.where(near, scale * p, free) for p, free in zip(kept, chances, strict=True)]

"""A guard on sums over others.

Within a step, partners are held where they are at its middle while the individual moves. That is right on average,
unless a whole cohort sits exactly on the edge of a window and travels with it, as in `others(other.x > x)`.
"""

from __future__ import annotations

import numpy as np

from deterministic.pde.formulas import Formulas, equal, size
from lifehistory import expr as ex
from lifehistory.errors import Unsuitable
from lifehistory.kernel import kernel

NUDGE, FELT = 1e-9, 1e-5
COINCIDENCE = 2  # the number of steps in a row that may find a tie by chance


class Ties:
    def __init__(self, formulas: Formulas) -> None:
        structure, population = formulas.structure, formulas.population
        exprs = [expr for stage in structure.stages for expr in structure.exprs(stage)]
        still = {state.symbol for state in population.states if state.rate is ex.ZERO}
        (first, second), jump, whole = formulas.points(), ex.ZERO, ex.ZERO
        for node in ex.walk(exprs):
            for x in formulas.variables:
                if node.op in ("lookup", "pairs") and ex.depends(node, x) and x not in still:
                    nudge = NUDGE * size(first[x]) + 1e-100
                    above, below = (formulas.value(node, first | {x: first[x] + shift}) for shift in (nudge, -nudge))
                    jump += equal(first[x], second[x]) * formulas.needs(x) * size(above - below)
                    whole += size(above) + size(below)
        sums = {0: formulas.weights[0] * jump, 1: formulas.weights[0] * whole}
        self._kernel = None if jump is ex.ZERO else kernel(formulas.slots, formulas.named, sums=sums)
        self._name, self._sums, self._steps = population.name, np.zeros(2), 0

    def watch(self, g: np.ndarray, block: np.ndarray, count: int) -> None:
        """Looks at the pieces from which g's tables were filled."""
        if self._kernel is None:
            return
        self._kernel(g, block, 0, count, self._sums)
        self._steps = self._steps + 1 if self._sums[0] > FELT * self._sums[1] else 0
        if self._steps > COINCIDENCE:
            raise Unsuitable(
                f"a cohort of identical individuals of '{self._name}' travels on the very edge of a window in "
                "others(...), where a grid cannot tell its two sides apart"
            )

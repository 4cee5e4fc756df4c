"""Sums over others as finitely many totals: each is summed exactly for a few viewpoints, and interpolated between."""

from __future__ import annotations

from deterministic.steady.axes import LOBATTO, interpolant
from lifehistory import expr as ex
from lifehistory.errors import Unsuitable
from lifehistory.expr import Expr


class Encounter:
    """One field of `lifehistory.pairs`. Its viewpoints span the values of `coordinate` in `population`."""

    def __init__(self, field: Expr, number: int, elements: int) -> None:
        source, receiver, shape = field.value
        partner = field.args[0]
        self.edges = [ex.symbol("edge", (number, k)) for k in range(elements + 1)]
        pairs = zip(self.edges, self.edges[1:], strict=False)
        views = [low + (high - low) * place for low, high in pairs for place in LOBATTO[:-1]] + self.edges[-1:]
        if shape == "window":
            self.population, self.coordinate, self.weight, self._argument = source, field.args[1], partner, 1
            seen = [ex.lt(self.coordinate, view) for view in views[:-1]] + [ex.ONE]
        else:
            kernel, count, own = shape
            if own is None:
                raise Unsuitable(
                    "An others(...) weighs partners by two or more of the individual's own quantities at once, which "
                    "the steady-state analysis cannot tabulate. Write it through one definition, or use a long run."
                )
            far, near = field.args[1 : 1 + count], field.args[1 + count :]
            names = {ex.symbol("far", k): x for k, x in enumerate(far)}
            names |= {ex.symbol("near", k): x for k, x in enumerate(near)}
            self.population, self.coordinate, self.weight, self._argument = receiver, near[own], ex.ONE, 1 + own
            seen = [ex.substitute(kernel, names | {ex.symbol("near", own): view}) for view in views]
        self.totals = [Expr("total", (partner * one,), source) for one in seen]

    def read(self, node: Expr) -> Expr:
        """What a `lookup` or `pairs` node of this field comes to."""
        return interpolant(self.edges, self.totals, node.args[self._argument])

"""A model with time taken out, for infinitely many individuals, and the place of each shared quantity."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from deterministic.steady.encounters import Encounter
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.founders import founders
from lifehistory.kernel import kernel
from lifehistory.life import expressions, mapped
from lifehistory.model import Model
from lifehistory.pairs import lowered

JITTER = ex.symbol("jitter", "rate")  # of the small jumps that stand for random growth
_FOR_EVER = 1e100


class Skeleton:
    """Shared quantities live in one vector g: parameters, environment, totals, lags, and each population's births.

    `level` sets the resolution of whatever needs a grid.
    """

    def __init__(self, model: Model, level: int = 0) -> None:
        life = model.life
        self.model, self.level = model, level
        self.encounters: dict[Expr, Encounter] = {}
        # A variable with no rate at all is a constant by another name, and stays at its initial value.
        self.held = {one.symbol for one in life.environment if one.rate is ex.ZERO}
        self.environment = tuple(
            replace(one, rate=None, balance=one.initial - one.symbol) if one.symbol in self.held else one
            for one in mapped(life.environment, self.frozen)
        )
        self.populations = tuple(mapped(replace(one, initial=()), self.frozen) for one in life.populations)
        self.parameters = [ex.parameter(name) for name in life.parameters]
        self._given = dict(zip(self.parameters, life.parameters.values(), strict=True))
        with model.blamed():
            self.founders = [founders(one, self._given) for one in life.populations]
        self.equations = [one.rate or one.balance or ex.ZERO for one in self.environment]
        dynamics = [*self.equations, *expressions(self.populations)]
        self.totals, self.lags = _nodes(dynamics, "total"), _nodes(dynamics, "lag")
        self.feedback = [*(one.symbol for one in self.environment), *self.totals, *self.lags]
        self.outputs = {one.name: one.symbol for one in self.environment} | self._outputs()
        self.reported = _nodes([*dynamics, *self.outputs.values()], "total")
        self.births = [ex.symbol("births", one.index) for one in self.populations]
        edges = [edge for one in self.encounters.values() for edge in one.edges]
        shared = [ex.STAGE, JITTER, *self.parameters, *self.feedback, *self.births, *self.reported, *edges]
        self.slots = {node: slot for slot, node in enumerate(dict.fromkeys(shared))}
        self._recall = kernel(self.slots, values={self.slots[lag]: unlagged(lag) for lag in self.lags})

    def frozen(self, expr: Expr) -> Expr:
        expr = ex.rewrite(lowered(expr), _lasting, deep=True)
        return ex.rewrite(ex.substitute(expr, {ex.T: 0, ex.INVERSE_VOLUME: 0}, deep=True), self._plain, deep=True)

    def _plain(self, node: Expr) -> Expr:
        if node.op in ("lookup", "pairs"):
            field = node.args[0]
            if field not in self.encounters:
                self.encounters[field] = Encounter(field, len(self.encounters), 3 * 2**self.level)
            return self.encounters[field].read(node)
        if node.op == "max" and node.args[1] is ex.minimum(node.args[0], 0):
            return node.args[0]  # the guard against rounding in a sum over others
        return node

    def _outputs(self) -> dict[str, Expr]:
        life = self.model.life
        taken = {one.name for one in life.environment}
        outputs = life.outputs or {
            one.name + "_" * (one.name in taken): Expr("total", (ex.ONE,), one.index) for one in life.populations
        }
        kept = {name: self.frozen(x) for name, x in outputs.items() if not _nodes([x], "tally")}
        extra = {lag: unlagged(lag) for lag in _nodes(list(kept.values()), "lag") if lag not in self.lags}
        return {name: ex.substitute(x, extra, deep=True) for name, x in kept.items()}

    def initial(self, changes: Mapping[Expr, float] | None = None) -> np.ndarray:
        """A new g with the initial environment and nobody in it. `changes` are to parameters."""
        g, given = np.zeros(len(self.slots)), {**self._given, **(changes or {})}
        g[self.at(self.parameters)] = list(given.values())
        for encounter in self.encounters.values():
            g[self.at(encounter.edges)] = np.linspace(0, 1, len(encounter.edges))
        for one in self.environment:
            g[self.slots[one.symbol]] = evaluate(one.initial, given)
        return self.recall(g)

    def at(self, nodes: Iterable[Expr]) -> np.ndarray:
        return np.array([self.slots[node] for node in nodes], dtype=int)

    def recall(self, g: np.ndarray) -> np.ndarray:
        """Gives each lag the present value of its argument, in place."""
        if self.lags:
            self._recall.scalars(g, g)
        return g

    def value(self, expr: Expr, g: np.ndarray) -> float:
        return float(evaluate(expr, self.known(expr, g)))

    def known(self, expr: Expr, g: np.ndarray) -> dict[Expr, float]:
        return {leaf: g[self.slots[leaf]] for leaf in ex.leaves(expr) if leaf in self.slots}


def _lasting(node: Expr) -> Expr:
    """A node as it stands long after the start: a date has passed, and a lag no longer reads what came before."""
    if node.op == "lag":
        return Expr("lag", (*node.args[:2], ex.ZERO))
    if node.op not in ("lt", "le") or ex.T not in ex.leaves(node):
        return node
    level = node.args[0] - node.args[1]
    plain = all(
        one.op in ("add", "sub", "mul", "div", "neg") for one in ex.walk(level) if ex.depends(one, ex.T) and one.args
    )
    dated = all(leaf.kind in ("time", "parameter") for leaf in ex.leaves(level))
    linear = plain and dated and ex.T not in ex.leaves(derivative(level, ex.T))
    return ex.substitute(node, {ex.T: _FOR_EVER}) if linear else node


def settles(model: Model) -> bool:
    """Whether nothing depends on time once every date in the rates has passed."""
    life = model.life
    given = {ex.parameter(name): value for name, value in life.parameters.items()}
    parts = [[one.rate, one.balance] for one in life.environment] + [
        [x.inflow, x.states, x.events] for x in life.populations
    ]
    rates = [ex.substitute(ex.rewrite(x, _lasting, deep=True), given, deep=True) for x in expressions(parts)]
    pulsed = any(event.trigger == "pulse" for one in life.populations for event in one.events)
    return not pulsed and ex.T not in ex.walk(rates, deep=True)


def unlagged(expr: Expr) -> Expr:
    """The expression when the past is as the present. The weights of totals are left alone."""
    lags = [leaf for leaf in ex.leaves(expr) if leaf.op == "lag"]
    return ex.substitute(expr, {lag: unlagged(lag.args[0]) for lag in lags})


def _nodes(exprs: list[Expr], op: str) -> list[Expr]:
    return [node for node in ex.walk(exprs, deep=True) if node.op == op]

"""What the populations do to the shared quantities, worked out in the same way for every engine."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifehistory import expr as ex
from lifehistory import fields, history, status
from lifehistory import plan as planned
from lifehistory.errors import RunError
from lifehistory.expr import Expr
from lifehistory.kernel import Kernel, kernel
from lifehistory.life import expressions
from lifehistory.native import as_kernel
from lifehistory.plan import Plan, environment_rates, observe, place, refresh, relax, remember, stiffness
from lifehistory.problem import Problem

__all__ = [
    "Feedback",
    "Nodes",
    "Plan",
    "environment_rates",
    "observe",
    "place",
    "refresh",
    "relax",
    "remember",
    "stiffness",
]

_FEEDBACK = ("total", "lag", "field")
_FINEST = 4096  # a table of partners has room for no more


@dataclass(frozen=True)
class Nodes:
    """How an engine holds one population.

    `mass(e)` is one column's share of `total(e)`. `ends(e)` gives e at both ends of a column that spans an interval;
    without it a column is a point, whose variables are among the `rows`.
    """

    rows: Mapping[Expr, int]
    mass: Callable[[Expr], Expr]
    ends: Callable[[Expr], tuple[Expr, Expr]] | None = None


class Feedback:
    """Compiles the `plan` that `refresh` and its kin follow. Keep it alive while the plan or its g is in use.

    `slots` may add an engine's own scalars to the problem's. `resolution` is the number of bins for an `others` that
    is neither separable nor a window; an engine that refines should raise it too.
    """

    def __init__(
        self, problem: Problem, nodes: Sequence[Nodes], slots: Mapping[Expr, int] | None = None, resolution: int = 256
    ) -> None:
        self.problem, self._nodes, self._resolution = problem, nodes, min(int(resolution), _FINEST)
        self._slots = {**problem.slots, **(slots or {})}
        self._steps: list[tuple[int, int, int, int]] = []
        self._kept: list[Any] = []
        self.records: list[np.ndarray] = []
        odes = [one for one in problem.environment if one.rate is not None]
        variables = odes + [one for one in problem.environment if one.rate is None]
        self._system = np.zeros(planned.VARIABLES + 3 * len(variables))
        self._schedule()
        # Floats hold these addresses exactly, and let the solvers read them through the one kind of pointer.
        steps, blocks = np.array(self._steps, dtype=float).ravel(), np.zeros(4 * len(nodes) + 4)
        equations = dict(enumerate(one.rate or one.balance or ex.ZERO for one in variables))
        header = (steps.ctypes.data, len(self._steps), blocks.ctypes.data, self._values(equations))
        self._system[planned.STEPS : planned.SIZE + 1] = (*header, len(odes), len(variables))
        self._system[planned.VARIABLES :: 3] = [problem.slots[one.symbol] for one in variables]
        self._system[planned.VARIABLES + 1 :: 3] = [abs(problem.value(one.initial)) for one in variables]
        self.plan = Plan(
            steps,
            blocks,
            np.array([problem.slots[one.symbol] for one in odes], dtype=np.int64),
            self._system,
            self._values({index: equations[index] for index in range(len(odes))}),
            self._values(dict(enumerate(problem.outputs))),
            as_kernel(planned.solve).address if variables else 0,
            as_kernel(planned.gauge).address if odes else 0,
        )

    def forget(self) -> None:
        """Clears the lags' history, for another run."""
        for record in self.records:
            record[history.COUNT] = 0

    def check(self, code: int, g: np.ndarray) -> None:
        """Raises the error that a status stands for."""
        if code == status.OK:
            return
        problem = self.problem
        values = {one.name: g[problem.slots[one.symbol]] for one in problem.environment}
        balances = ", ".join(f"environment.{one.name}" for one in problem.environment if one.rate is None)
        broken = next((name for name, value in values.items() if not math.isfinite(value)), "")
        what, remedy = {
            status.NO_BALANCE: (
                f"{balances}: No root of the balance was found",
                "Give a closer 'initial', or check that the root it follows still exists.",
            ),
            status.NO_IMPLICIT_STEP: (
                "environment: Its equations could not be solved over one step",
                "Check that its rates stay finite, or lower --tol or --dt.",
            ),
            status.NEGATIVE_DELAY: ("A delay in lag(...) is negative or has no value", "Keep it at 0 or above."),
            status.NEGATIVE_KEY: (
                "A window in others(...) divides by a quantity of the partner that is negative",
                "Multiply the comparison out, as in low * other.x < x.",
            ),
            status.NOT_FINITE: (
                f"environment.{broken}.rate has made it infinite or NaN",
                "Look for unbounded growth, a division by zero, or the log or root of a negative number.",
            ),
        }[code]
        state = "".join(f", {name} = {value:.6g}" for name, value in values.items())
        origin = f"{problem.model.origin}: " if problem.model.origin else ""
        raise RunError(f"{origin}{what} at t = {g[0]:.6g}{state}. {remedy}")

    def _schedule(self) -> None:
        """Orders the work by what reads what, with all the totals of one depth, tier and population in one pass."""
        depth: dict[Expr, int] = {}
        tier: dict[Expr, int] = {}
        for node in ex.walk([*self.problem.totals, *self.problem.lags, *self.problem.fields], deep=True):
            if node.op in _FEEDBACK:
                read = ex.leaves(node.args)
                inner = [leaf for leaf in read if leaf.op in _FEEDBACK]
                depth[node] = 1 + max((depth[leaf] for leaf in inner), default=0)
                coupled = any(leaf.kind == "environment" or tier.get(leaf) == planned.COUPLED for leaf in read)
                plain = node.op == "total" and not inner
                tier[node] = planned.COUPLED if coupled else planned.PLAIN if plain else planned.FIXED
        self.plain = tuple(node for node in tier if tier[node] == planned.PLAIN)
        passes: dict[tuple[int, int, Any], list[Expr]] = {}
        for node in depth:
            passes.setdefault((depth[node], tier[node], node.value if node.op == "total" else node), []).append(node)
        for (_, level, p), group in sorted(passes.items(), key=lambda item: item[0][:2]):
            if group[0].op == "total":
                sums = {self._slots[node]: self._nodes[p].mass(node.args[0]) for node in group}
                self._add(kernel(self._slots, self._nodes[p].rows, sums=sums), p, None, level)
            elif group[0].op == "lag":
                self._lag(group[0], level)
            else:
                self._field(group[0], level)

    def _add(self, step: Any, population: int | None, out: np.ndarray | None, tier: int) -> None:
        self._kept += [step, out]
        where = len(self._nodes) if population is None else population
        self._steps.append((step.address, where, 0 if out is None else out.ctypes.data, tier))

    def _keep(self, compiled: Kernel) -> int:
        self._kept.append(compiled)
        return compiled.address

    def _values(self, values: Mapping[int, Expr]) -> int:
        return self._keep(kernel(self._slots, values=values))

    def _lag(self, node: Expr, tier: int) -> None:
        x, delay, before = node.args
        before = ex.substitute(before, {ex.T: ex.T - delay})
        read = kernel(self._slots, values={history.NOW: x, history.DELAY: delay, history.BEFORE: before})
        record = history.new_record(self._slots[node], self._system)
        self.records.append(record)
        for step, level in ((history.recall, tier), (history.append, planned.MEMORY)):
            self._add(read, None, record, level)
            self._add(as_kernel(step), None, record, level)

    def _field(self, node: Expr, tier: int) -> None:
        source, receiver, shape = node.value
        nodes, table, settings = self._nodes[source], fields.new_table(), np.zeros(fields.SETTINGS)
        self._kept.append(table)
        settings[[fields.TABLE, fields.STATUS]] = table.ctypes.data, self._system.ctypes.data
        settings[[fields.SLOT, fields.POINTS, fields.RESOLUTION]] = self._slots[node], not nodes.ends, self._resolution
        if shape == "window":
            rows = [*_ends(nodes, node.args[1]), ex.minimum(*_ends(nodes, node.args[2]))]
        else:
            rows = [_middle(nodes, coordinate) for coordinate in node.args[1 : 1 + shape[1]]]
        exports = dict(enumerate([nodes.mass(node.args[0]), *rows]))
        settings[fields.EXPORT] = self._keep(kernel(self._slots, nodes.rows, exports=exports))
        settings[fields.COORDINATES] = len(rows)
        if shape == "window" and source == receiver and not nodes.ends:
            parts = expressions([self.problem.populations, self.problem.outputs, self.problem.environment])
            edges = [one.args[1] for one in ex.walk(parts, deep=True) if one.op == "lookup" and one.args[0] is node]
            settings[fields.OWN_EXPORT] = self._keep(kernel(self._slots, nodes.rows, exports=dict(enumerate(edges))))
            settings[fields.COORDINATES] = len(edges)
        self._add(as_kernel(fields.fill_window if shape == "window" else fields.fill_partners), source, settings, tier)
        if shape != "window" and shape[2] is not None:
            nodes, near, x = self._nodes[receiver], list(node.args[1 + shape[1] :]), ex.symbol("grid", 0)
            own, near[shape[2]] = _middle(nodes, near[shape[2]]), x
            settings[fields.OWN_EXPORT] = self._keep(kernel(self._slots, nodes.rows, exports={0: own}))
            settings[fields.TABULATE] = self._keep(
                kernel(self._slots, {x: 0}, {1: Expr("pairs", (node, *near), shape)})
            )
            self._add(as_kernel(fields.tabulate), receiver, settings, tier)


def _ends(nodes: Nodes, expr: Expr) -> tuple[Expr, Expr]:
    return nodes.ends(expr) if nodes.ends else (expr, expr)


def _middle(nodes: Nodes, expr: Expr) -> Expr:
    low, high = _ends(nodes, expr)
    return low if low is high else (low + high) / 2

"""Whether a model's rates are constant, periodic or neither."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lifehistory import expr as ex
from lifehistory.errors import Unsuitable
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.landmarks import landmarks
from lifehistory.life import Event, expressions
from lifehistory.model import Model

MOST_REPEATS = 64  # of the longest cycle within the common period
_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0}
_ROUNDING = 1e-9


def period(model: Model) -> float | None:
    """The shortest time after which all rates and pulses repeat, or None if they never change.

    It is read from the form of the rates, so a change that comes only once is found however late or brief it is.
    """
    values = {ex.parameter(name): value for name, value in model.parameters.items()}
    rates = [(key, ex.rewrite(ex.substitute(e, values, deep=True), _simplified, deep=True)) for key, e in _rates(model)]
    cycles = [cycle for key, rate in rates for cycle in _cycles(key, rate)]
    pulses = [
        float(evaluate(event.every, values))
        for population in model.life.populations
        for event in population.events
        if event.trigger == "pulse" and ex.substitute(event.probability, values) is not ex.ZERO
    ]
    if not all(0 < every < math.inf for every in pulses):
        raise Unsuitable("A pulse has a period that is not above 0. Check each 'every'.")
    if cycles:
        cycles = _shortest([rate for _, rate in rates], _common(cycles))
    return _common(cycles + pulses) if cycles or pulses else None


def first_pulse(event: Event, origin: Expr = ex.ZERO) -> Expr:
    """The time from just after `origin` to the event's next pulse, had it always been pulsing."""
    offset = event.first - origin
    return offset + event.every * (1 + ex.apply("floor", _ROUNDING - offset / event.every))


def _rates(model: Model) -> Iterator[tuple[str, Expr]]:
    parts: list[tuple[str, object]] = [
        (f"environment.{one.name}", [one.rate, one.balance]) for one in model.life.environment
    ]
    for population in model.life.populations:
        key = f"population.{population.name}"
        parts.append((f"{key}.inflow", population.inflow))
        parts += [(f"{key}.states.{state.name}", state) for state in population.states]
        parts += [(event.key, event) for event in population.events]
    return ((key, expr) for key, part in parts for expr in expressions(part))


def _simplified(node: Expr) -> Expr:
    if node.op == "lag":  # what came before the start is forgotten
        return ex.rebuild(node, (*node.args[:2], ex.ZERO))
    return ex.ZERO if node.op in ("div", "total") and node.args[0] is ex.ZERO else node


def _cycles(key: str, rate: Expr) -> list[float]:
    """The periods within a rate. Each node must be a periodic function plus a constant drift times t."""
    drifts: dict[Expr, float] = {}
    found = []
    for node in ex.walk(rate, deep=True):
        inner = [drifts[arg] for arg in node.args]
        drifts[node] = _drift(node, inner) if any(inner) else float(node is ex.T)
        if node.op in _TURNS and inner[0]:
            found.append(_TURNS[node.op] / abs(inner[0]))
        if math.isnan(drifts[node]):
            break
    if drifts.get(rate, math.nan) != 0:
        raise Unsuitable(
            f"{key} changes with time but does not repeat, so the model has no steady or periodic state. "
            "Use --set to hold it constant, write it with sin, cos or mod, or give its series a 'repeat'."
        )
    return found


def _drift(node: Expr, inner: list[float]) -> float:
    (a, b), (da, db) = (node.args[0], node.args[-1]), (inner[0], inner[-1])
    if node.op in ("add", "sub", "lt", "le"):
        drift = da + db if node.op == "add" else da - db
        if abs(drift) <= 1e-12 * abs(da):
            return 0.0
        return drift if node.op in ("add", "sub") else math.nan
    if node.op == "mul" and "const" in (a.op, b.op):
        return float(da * b.value if b.op == "const" else a.value * db)
    if node.op == "div" and b.op == "const" and b.value:
        return float(da / b.value)
    return {"neg": -da, "floor": da, "sin": 0.0, "cos": 0.0, "tan": 0.0}.get(node.op, math.nan)


def _common(cycles: list[float]) -> float:
    longest = max(cycles)
    ratios = [Fraction(longest / cycle).limit_denominator(MOST_REPEATS) for cycle in cycles]
    repeats = math.lcm(*(ratio.denominator for ratio in ratios))
    exact = all(math.isclose(r * cycle, longest, rel_tol=_ROUNDING) for r, cycle in zip(ratios, cycles, strict=True))
    if not exact or repeats > MOST_REPEATS:
        listed = ", ".join(sorted({f"{cycle:.10g}" for cycle in cycles}, key=float))
        raise Unsuitable(
            f"The model has cycles of {listed}, which do not come back into step within {MOST_REPEATS} of the longest. "
            "Make each a whole fraction of the longest, and write pi for 3.14159."
        )
    return float(f"{longest * repeats:.15g}")


def _shortest(rates: list[Expr], whole: float) -> list[float]:
    """The period may be a fraction of what the form shows, as with sin(t)**2; and there may be none."""

    def timed(node: Expr) -> bool:
        return ex.leaves(node) == {ex.T}

    parts = [node for node in ex.walk(rates, deep=True, stop=timed) if timed(node)]
    edges = np.union1d(np.linspace(0, whole, 1010), landmarks(parts, ex.T, 0.0, whole, {}))
    times = edges[:-1] + 0.382 * np.diff(edges)

    def repeats(shift: float) -> bool:
        pairs = ([evaluate(part, {ex.T: t}) for t in (times, times + shift)] for part in parts)
        return all(np.abs(a - b).max() <= _ROUNDING * np.ptp(a) + 1e-14 * np.abs(a).max() for a, b in pairs)

    if repeats(whole / math.pi) and repeats(whole / math.e):
        return []
    return [whole / next((k for k in range(12, 1, -1) if repeats(whole / k)), 1)]

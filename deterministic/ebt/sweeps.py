"""The kernel that takes cohorts through one step: where their ends go, who survives, and what they give off."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.bumps import averaged
from deterministic.ebt.equations import NEGLIGIBLE, Equations, Point, cell, hazard, own, total, when_empty
from deterministic.ebt.structure import changes
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import Expr
from lifehistory.kernel import Kernel
from lifehistory.life import Event

CUSP_WEIGHT = 15  # of a bend in a hazard, against the same share of a stage dying
SHORT_LIVED = 20  # lifetimes in a step


@dataclass(frozen=True)
class Check:
    """A quantity that must be valid wherever there are individuals."""

    key: str
    value: Expr
    failed: Expr
    point: Point


class Path:
    """One characteristic, followed for `span` from the moment when it has `left` of the step to go.

    It is the midpoint rule. A state that relaxes is damped as in an exponential integrator, so that it is
    stable however fast it does so. `ahead` is the first guess at the end, on which thresholds are sought.
    `listed` is where the tables of partners have this same individual, so that it is never larger than its equals.
    """

    def __init__(self, equations: Equations, start: Point, left: Expr, span: Expr, listed: Point | None = None) -> None:
        self.equations, self.start, self.left, self.span, self.listed = equations, start, left, span, listed
        velocity = equations.velocity
        slopes = {v: self._roughly(_slope(rate, v), start, left) for v, rate in velocity.items()}
        self.decay = {v: _falling(span * slope) for v, slope in slopes.items()}
        damping = {v: _damping(z) for v, z in self.decay.items()}
        first = {v: damping[v] * during(span, self._roughly(rate, start, left)) for v, rate in velocity.items()}
        self.ahead = {v: start[v] + first[v] for v in start}
        self.middle = {v: start[v] + 0.5 * first[v] for v in start}
        second = {v: during(span, self.mean(rate, self.ahead)) for v, rate in velocity.items()}
        self.end = {v: start[v] + damping[v] * (second[v] - 0.5 * self.decay[v] * first[v]) for v in start}
        self.bend = {v: damping[v] * second[v] - first[v] for v in start}

    def mean(self, expr: Expr, end: Point) -> Expr:
        """Its mean on the way to `end`: the value in the middle, unless there is a bump."""
        equations = self.equations
        scalars = [bump.variable for bump in equations.bumps]
        first, last = (equations.scalars_at(scalars, left) for left in (self.left, self.left - self.span))
        means = averaged(equations.bumps, self.middle, self.start | first, end | last)
        if self.listed:
            partners = [node for node in ex.walk(expr) if node.op in ("lookup", "pairs")]
            point = {v: ex.where(cell(at.BLOCKED), self.middle[v], self.listed[v]) for v in self.listed}
            means |= {node: ex.substitute(node, point) for node in partners}
        return self._roughly(expr, self.middle | means, self.left - 0.5 * self.span)

    def _roughly(self, expr: Expr, point: Point, left: Expr) -> Expr:
        """The value with the scalars held, except in thresholds: those must be where the crossings were found."""
        exact = point | self.equations.scalars_at(self.equations.drifting, left)
        cuts = [node for node in ex.walk(expr) if node.op in (*ex.COMPARISONS, "floor") and ex.individual(node)]
        return ex.substitute(expr, point | {node: ex.substitute(node, exact) for node in cuts})


class Sweep:
    """The step of every cohort that meets no threshold. Pieces carry their own times; others take the whole step."""

    def __init__(self, equations: Equations, pieces: bool) -> None:
        self.equations, self.pieces = equations, pieces
        lefts = (cell(at.LEFT_A), cell(at.LEFT_B)) if pieces else (own(at.STEP),) * 2
        spans = (cell(at.SPAN_A), cell(at.SPAN_B)) if pieces else lefts
        # The NEW rows hold the start while the predictor runs, and its result while the corrector does.
        listed = (None, None) if pieces else (equations.new_a, equations.new_b)
        starts = (equations.a, equations.b)
        self.paths = [Path(equations, *args) for args in zip(starts, lefts, spans, listed, strict=True)]
        self.exposed = [span * own(at.MORTAL) if pieces else span for span in spans]
        self.blocked = self.idle = self._blocked()
        if pieces:
            self.blocked = ex.where(cell(at.UNCHECKED), 0, self.blocked)
            self.idle = ex.where(cell(at.UNCHECKED), ex.lt(cell(at.UNCHECKED), 0), self.blocked)
        losses = [total(self._expected(end, event) for event in equations.hazards if changes(event)) for end in (0, 1)]
        self.survival = self._survival(*losses)
        self.exposure = _exposure(_halfway(*losses), self.survival)
        self._least = -NEGLIGIBLE / (equations.problem.until or 1)
        self.checks = [*self._checks(0), *self._checks(1), *self._birth_checks()]

    def kernel(self) -> Kernel:
        equations = self.equations
        stores = {at.BLOCKED: self.blocked, at.NEW_MASS: ex.where(self.idle, 0, cell(at.MASS) * self.survival)}
        for j, v in enumerate(equations.variables):
            for end, path in enumerate(self.paths):
                stores[at.row(j, at.NEW_A + end)] = ex.where(self.blocked, path.ahead[v], path.end[v])
        sums = {at.BLOCKED_COUNT: self.blocked, at.FAULTS: total(dict.fromkeys(one.failed for one in self.checks))}
        for event in equations.hazards:
            sums |= {index: self._flow(event, weight) for index, weight in equations.tallies(event)}
        values: dict[int, Expr] = {}
        for index, outlet in enumerate(equations.outlets[: equations.hazard_outlets]):
            if outlet.event is None:
                values |= {} if self.pieces else self._inflow(equations.first_flow_sum + index)
                continue
            leaving = self._flow(outlet.event, when_empty(outlet.event.offspring) if outlet.born else ex.ONE)
            if outlet.pooled:
                sums[equations.first_flow_sum + index] = leaving
            else:
                row = equations.first_flow_row + index
                stores[row] = ex.where(ex.lt(cell(at.UNCHECKED), 0), cell(row), leaving) if self.pieces else leaving
        return equations.compile(stores, sums, values)

    def _blocked(self) -> Expr:
        equations, (a, b) = self.equations, self.paths
        if equations.region.op == "const":
            return ex.ZERO
        region = equations.exactly(equations.region, a.start, a.left)
        corners = [(b.start, b.left), (a.ahead, ex.ZERO), (b.ahead, ex.ZERO)]
        differences = [ex.apply("ne", equations.exactly(equations.region, *corner), region) for corner in corners]
        if equations.whens:
            differences.append(ex.apply("ne", equations.exactly(equations.truth, a.start, a.left), cell(at.SPENT)))
        return ex.lt(0, total(differences))

    def _survival(self, a: Expr, b: Expr) -> Expr:
        """From the hazard integrated at each end. Their mean adds up exactly over the steps that cross a window.

        But of newborns who live for a small part of a step, it would lose the last, who are all that there is.
        """
        loss, spread = _halfway(a, b), ex.apply("abs", a - b)
        if not self.pieces:
            return ex.apply("exp", -loss)
        brief = ex.lt(SHORT_LIVED, spread) * ex.le(cell(at.LEFT_A), cell(at.SPAN_A))
        return ex.apply("exp", -ex.where(brief, ex.minimum(a, b), loss)) / ex.where(brief, spread, 1)

    def _mean(self, end: int, expr: Expr) -> Expr:
        path, last = self.paths[end], self.paths[end].end
        if self.pieces and self.equations.bumps:
            # A piece that stops at a threshold is told exactly where, so that its parts of a bump add up.
            told = (self.equations.new_a, self.equations.new_b)[end]
            last = {v: ex.where(ex.lt(path.span, path.left), told[v], last[v]) for v in last}
        return path.mean(expr, last)

    def _expected(self, end: int, event: Event, weight: Expr = ex.ONE) -> Expr:
        rate = ex.maximum(hazard(event), 0)
        return during(
            self.exposed[end], self._mean(end, rate if weight is ex.ONE else ex.where(rate, rate * weight, 0))
        )

    def _flow(self, event: Event, weight: Expr) -> Expr:
        expected = _halfway(self._expected(0, event, weight), self._expected(1, event, weight))
        return ex.where(self.idle, 0, cell(at.MASS) * self.exposure * expected)

    def _inflow(self, index: int) -> dict[int, Expr]:
        inflow, step = self._mean(0, self.equations.population.inflow), own(at.STEP)
        return {
            index: during(step, ex.maximum(inflow, 0)),
            at.INFLOW_FAULT: ex.lt(0, step) * _invalid(inflow, self._least),
        }

    def _checks(self, end: int) -> list[Check]:
        equations, path, exposed = self.equations, self.paths[end], ex.lt(0, self.exposed[end])
        checks = []

        def check(key: str, value: Expr, failed: Expr) -> None:
            checks.append(Check(key, value, ex.where(self.idle, 0, failed), path.middle))

        for state in equations.states:
            value = path.end[state.symbol]
            check(f"population.{equations.population.name}.states.{state.name}", value, _invalid(value))
        for event in equations.hazards:
            rate = self._mean(end, hazard(event))
            check(f"{event.key}.rate", rate, exposed * _invalid(rate, self._least))
            if event.offspring.op != "const":
                brood = self._mean(end, when_empty(event.offspring))
                check(f"{event.key}.offspring", brood, exposed * ex.lt(0, rate) * _invalid(brood, -NEGLIGIBLE))
        return checks

    def _birth_checks(self) -> list[Check]:
        equations, a, checks = self.equations, self.paths[0], []
        for event in equations.whens:
            if event.offspring.op != "const":
                brood, due = (
                    equations.exactly(e, a.start, a.left) for e in (event.offspring, equations.condition(event))
                )
                failed = due * (1 - equations.spent(event)) * _invalid(brood, -NEGLIGIBLE)
                checks.append(Check(f"{event.key}.offspring", brood, failed, a.start))
        return checks


def pace(equations: Equations) -> Kernel:
    """Sums in pairs whose ratios say how much a step changes: a stage's members, a growth rate, or a hazard."""
    step, mass = own(at.STEP), cell(at.MASS)
    path = Path(equations, {v: 0.5 * (equations.a[v] + equations.b[v]) for v in equations.variables}, step, step)
    loss = step * ex.substitute(total(hazard(event) for event in equations.hazards if changes(event)), path.middle)
    sums = []
    for stage in range(len(equations.population.stages)):
        present = ex.apply("eq", ex.STAGE, stage)
        sums += [ex.where(present, mass * ex.minimum(loss, 2), 0), present * mass]
    # A jump in growth is located, and no shorter step would make it smaller.
    smooth = ex.apply("eq", *(ex.substitute(equations.region, point) for point in (path.start, path.middle)))
    for v in (state.symbol for state in equations.states):
        bend, move, size = (ex.apply("abs", e) for e in (path.bend[v], path.ahead[v] - path.start[v], path.start[v]))
        # A damped state that has all but arrived needs no short steps to be stable.
        sums += [2 * mass * bend * smooth, mass * (move + (1e-6 if path.decay[v] is ex.ZERO else 0.05) * size)]
    # A sum over others has cusps and steps of its own, which no formula gives away.
    path = Path(equations, equations.b, step, step)
    for rate in map(hazard, equations.hazards):
        if any(leaf.op == "field" for leaf in ex.leaves(rate)):
            first, middle, last = (ex.substitute(rate, point) for point in (path.start, path.middle, path.ahead))
            smooth = ex.apply("eq", *(ex.substitute(equations.region, point) for point in (path.start, path.ahead)))
            bend = ex.apply("abs", first - 2 * middle + last) * smooth
            sums += [CUSP_WEIGHT * mass * bend, mass * (middle + 1 / (equations.problem.until or 1))]
    return equations.compile(sums=dict(enumerate(sums)))


def during(span: Expr, rate: Expr) -> Expr:
    """A rate is not looked at when no time passes: it may well be infinite at age zero."""
    return span * rate if rate.op == "const" else ex.where(span, span * rate, 0)


def _invalid(value: Expr, least: float = -np.inf) -> Expr:
    return 1 - ex.lt(least, value) * ex.lt(value, np.inf)


def _halfway(a: Expr, b: Expr) -> Expr:
    return a if a is b else 0.5 * (a + b)


def _slope(rate: Expr, variable: Expr) -> Expr:
    """Sums over others are held, since their slopes would cost more than they save."""
    held = {node: ex.symbol("held", k) for k, node in enumerate(ex.walk(rate)) if node.op in ("lookup", "pairs")}
    return ex.substitute(derivative(ex.substitute(rate, held), variable), {new: old for old, new in held.items()})


def _falling(z: Expr) -> Expr:
    """An infinite slope, as that of 1 - sqrt(x) at 0, would hold the state where it is."""
    return ex.where(ex.lt(z, 0) * ex.lt(-np.inf, z), ex.maximum(z, -1e30), 0)


def _damping(z: Expr) -> Expr:
    """(exp(z) - 1) / z for z <= 0, with 1 / exp(z) as its cubic: cheap, and the decay that it gives is monotone."""
    above = 1 - z * (1 / 2 - z * (1 / 6))
    return above / (1 - z * above)


def _exposure(loss: Expr, survival: Expr) -> Expr:
    """The mean over the step of the share that is left, and exposed to other events."""
    series = 1 - loss * (1 / 2 - loss * (1 / 6 - loss * (1 / 24 - loss * (1 / 120))))
    return ex.where(ex.lt(loss, 0.005), series, (1 - survival) / loss)

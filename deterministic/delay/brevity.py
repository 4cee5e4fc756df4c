"""How short a step must be to see every narrow peak and trough of the rates in age or in a state."""

from __future__ import annotations

import math

import numpy as np

from deterministic.delay import stepping
from deterministic.delay.structure import in_stage, rates_of, routes
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.landmarks import landmarks
from lifehistory.life import Population
from lifehistory.problem import Problem
from lifehistory.switches import switches

_EXACT = ex.symbol("delay", "exact")


def briefest(problem: Problem, clock_of: np.ndarray, motion: np.ndarray) -> tuple[float, str]:
    """The least time that anyone takes to pass such a feature, and its variable. `motion` is from a coarse run."""
    found = [(math.inf, "")]
    for population in problem.populations:
        rates = [ex.rewrite(rate, _without_straight_thresholds) for rate in rates_of(problem, population)]
        founders = [group.quadrature(4)[1] for group in problem.founders[population.index]]
        for row, variable in enumerate(population.variables):
            clocks = np.setdiff1d(clock_of[population.index, :, row], [-1])
            starts = [problem.value(way.values[row]) for way in routes(population) if ex.is_constant(way.values[row])]
            starts += [x for values in founders for x in values[row]]
            pace = motion[stepping.FASTEST, clocks].max(initial=0)
            if pace > 0 and variable in ex.leaves(rates):
                low = min(starts, default=0) - motion[stepping.LOST, clocks].sum()
                high = max(starts, default=0) + motion[stepping.GAINED, clocks].sum()
                found.append((_narrowest(rates, variable, low, high, problem.parameters) / pace, variable.name))
    return min(found)


def settled_ages(problem: Problem, population: Population) -> np.ndarray:
    """By stage, the age and stage age beyond which no rate jumps or has a narrow peak; infinite if there are none."""
    ages = (ex.AGE, ex.STAGE_AGE)
    oldest = problem.until + max((g.quadrature(4)[1][:2].max() for g in problem.founders[population.index]), default=0)
    settled = np.full((len(population.stages), len(ages)), math.inf)
    for stage, row in enumerate(settled):
        rates = [in_stage(rate, stage) for rate in rates_of(problem, population)]
        read = [ex.leaves(switch.level) - problem.parameters.keys() for switch in switches(rates)]
        if all(leaves in ({ex.AGE}, {ex.STAGE_AGE}) for leaves in read):
            row[:] = [landmarks(rates, age, 0.0, 2 * oldest, problem.parameters).max(initial=0) for age in ages]
    return settled


def _without_straight_thresholds(node: Expr) -> Expr:
    """Averages place these exactly, however close together they are."""
    if node.op not in ("lt", "le") or not ex.individual(node):
        return node
    level = node.args[0] - node.args[1]
    bent = any(ex.individual(derivative(level, leaf)) for leaf in ex.leaves(level))
    return node if bent or any(part.op == "floor" for part in ex.walk(level)) else _EXACT


def _narrowest(rates: list[Expr], variable: Expr, low: float, high: float, parameters: dict[Expr, float]) -> float:
    marks = landmarks(rates, variable, low, high, parameters)
    if not len(marks):
        return math.inf
    from scipy.signal import find_peaks

    edges = np.union1d(np.linspace(low, high, 257), marks)
    x = np.interp(np.arange(0.02, len(edges) - 1, 0.24), np.arange(len(edges)), edges)
    narrowest = math.inf

    def alone(node: Expr) -> bool:
        return ex.leaves(node) - parameters.keys() == {variable}

    for part in filter(alone, ex.walk(rates, stop=alone)):
        y = np.nan_to_num(evaluate(part, {**parameters, variable: x}), posinf=0, neginf=0)
        for curve in (y, -y):
            # A rate that is high only at the very start of life is a peak too.
            peaks = find_peaks(np.r_[curve.min(), curve], prominence=0.01 * np.ptp(y), width=0)[1]
            left, right = (np.interp(peaks[side] - 1, np.arange(len(x)), x) for side in ("left_ips", "right_ips"))
            narrowest = min(narrowest, (right - left).min(initial=math.inf))
    return narrowest

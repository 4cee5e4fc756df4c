"""A problem's kernels, and the records that tell the compiled loops about them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ibm.individuals import records as r
from ibm.individuals.incidents import Incidents
from ibm.individuals.layout import Layout
from ibm.individuals.motion import Motion
from ibm.individuals.paths import Path, corners
from ibm.individuals.rates import BEGIN, LATEST, NOW, SPAN, Rates, Shared, both
from lifehistory import expr as ex
from lifehistory.expr import ONE, Expr
from lifehistory.kernel import Kernel, kernel
from lifehistory.life import Population, expressions, mapped
from lifehistory.problem import Problem
from lifehistory.switches import switches

_FEEDBACK = ("total", "lag", "field")
_MOST_KEPT = 32
_programs: WeakKeyDictionary[Problem, dict[bool, Program]] = WeakKeyDictionary()
_by_form: dict[Hashable, Program] = {}


def program(problem: Problem, identified: bool = False) -> Program:
    """With `identified`, each individual has a row for a number of the caller's, which is 0 at birth."""
    known = _programs.setdefault(problem, {})
    if identified not in known:
        # Problems that differ only in their parameters' values share one program.
        parts = (problem.environment, problem.populations)
        form = (identified, *problem.slots, *expressions(parts), repr(mapped(parts, lambda _: ONE)))
        known[identified] = _by_form.get(form) or Program(problem, identified)
        if len(_by_form) > _MOST_KEPT:
            _by_form.clear()
        _by_form[form] = known[identified]
    return known[identified]


class Program:
    """It holds nothing that a run changes, and no reference to the problem."""

    def __init__(self, problem: Problem, identified: bool) -> None:
        self.shared = Shared(problem)
        self.rates = [Rates(problem, one, self.shared) for one in problem.populations]
        self.layouts = [Layout(rates, identified) for rates in self.rates]
        self.kernels: list[dict[str, Kernel]] = []
        self.pulses: dict[tuple[int, int], Kernel] = {}
        self.keys: list[list[str]] = []
        self.herds = np.zeros(len(self.rates), r.HERD)
        self.size = 2 * problem.size + r.CONTROLS + len(self.rates)
        self._plain, self._read = _sorted_feedback(problem)
        slots: list[int] = []
        for population in problem.populations:
            self._compile(problem, population, slots)
        balances = [one for one in problem.environment if one.balance is not None]
        trends = [*(node for node in self._read if node.op != "field"), *(one.symbol for one in balances)]
        self.slots = np.array([*slots, *(problem.slots[node] for node in trends)], dtype=np.int64)
        solved = [*(node for node in self._read if node not in self._plain), *(one.balance for one in balances)]
        self._boundary = self._compile_boundary(problem)
        self.fields = {
            "size": problem.size,
            "first_trend": len(slots),
            "coupled": bool(self._read),
            "direct": all(node.op == "lag" or node in self._plain for node in self._read),
            "forced": bool(problem.lags) or ex.T in ex.walk([*self._read, *filter(None, solved)], deep=True),
            "in_turn": problem.in_turn,
            "boundary": self._boundary.address,
        }

    def _compile(self, problem: Problem, population: Population, slots: list[int]) -> None:
        p, places = population.index, self.shared.slots
        rates, layout, herd = self.rates[p], self.layouts[p], self.herds[p]
        own = sorted((total for total in self._plain if total.value == p), key=lambda total: total not in self._read)
        read = [ex.substitute(total.args[0], {ex.T: LATEST}) for total in own if total in self._read]
        felt = [node.args[0] for node in self._read if node.op != "lag" and _source(node) == p]
        motion = Motion(rates, layout)
        incidents = Incidents(motion)
        kernels = {
            "glide": kernel(places, layout.rows, *motion.glide(read)),
            "resolve": kernel(places, layout.work, *incidents.resolve(read)),
            "census": kernel(places, layout.rows, sums={k: total.args[0] for k, total in enumerate(own)}),
        }
        if felt:
            kernels["until_event"] = kernel(places, layout.rows, exports={0: motion.until_event(felt)})
        if felt and _has_cohorts(population, felt):
            kernels["until_threshold"] = kernel(places, layout.rows, exports={0: motion.until_threshold(felt)})
        if rates.noises:
            kernels["jostle"] = kernel(places, layout.rows, motion.jostle())
        if rates.readings:
            kernels["greet"] = kernel(places, layout.work, *incidents.resolve(read, greeting=True))
            kernels["sense"] = kernel(places, layout.rows, motion.sense())
        for index, k in rates.numbers.items():
            if rates.events[k].trigger == "pulse":
                self.pulses[p, index] = kernel(places, layout.work, *incidents.pulse(k, len(read)))
        self.kernels.append(kernels)
        self.keys.append(incidents.keys)
        for name, value in (layout.fields | {name: one.address for name, one in kernels.items()}).items():
            herd[name] = value
        herd["first_sum"], herd["first_total"] = len(slots), len(slots) + len(rates.tallies)
        slots += [*(slot for _, _, slot in rates.tallies), *(places[total] for total in own)]
        herd["last_sum"], herd["last_total"] = herd["first_total"] + len(read), len(slots)
        herd["inflow"] = (self.size - 1 - p) * rates.has_inflow

    def _compile_boundary(self, problem: Problem) -> Kernel:
        """The kernel that gives each inflow, and the share of the step after which a shared quantity switches."""
        shared, values = self.shared, {}
        for population in problem.populations:
            inflow = population.inflow
            forecast_alone = both(ex.lt(inflow, 0), ex.le(0, shared.at_first(inflow)))
            values[self.size - 1 - population.index] = ex.where(forecast_alone, 0, inflow)
        found = [
            replace(switch, level=shared.moving(switch.level))
            for switch in switches(_dynamics(problem), shared.feeds_back)
            if not ex.individual(switch.level) and all(leaf.op != "field" for leaf in ex.leaves(switch.level))
        ]
        turn = Path({NOW: ONE}, {NOW: BEGIN}, r.HORIZON * SPAN).crossing(found, 1e-9)[0]
        return kernel(shared.slots, values=values | {problem.size + r.TURN: r.HORIZON * turn})


def _dynamics(problem: Problem) -> list[Expr]:
    return list(expressions([problem.environment, [replace(one, initial=()) for one in problem.populations]]))


def _sorted_feedback(problem: Problem) -> tuple[list[Expr], list[Expr]]:
    """The totals that one pass over a herd gives; and all that must be kept up to date between records."""
    plain = [
        total
        for total in problem.totals
        if not any(leaf.op in _FEEDBACK or leaf.kind == "environment" for leaf in ex.leaves(total.args))
    ]
    roots = [*_dynamics(problem), *(tally.weight for tally in problem.tallies), *problem.lags, *problem.fields]
    roots += [total for total in problem.totals if total not in plain]
    return plain, [node for node in ex.walk(roots, deep=True) if node.op in _FEEDBACK]


def _source(node: Expr) -> int:
    return int(node.value if node.op == "total" else node.value[0])


def _has_cohorts(population: Population, weights: list[Expr]) -> bool:
    """Whether many individuals may meet a threshold at one instant, of an event or in one of the weights."""
    whens = [event for event in population.events if event.trigger == "when"]
    counted = [switch.level for switch in corners(weights, population.variables)]
    read = ex.leaves([*counted, *(event.when for event in whens)])
    if any(leaf.kind not in ("own", "state", "parameter") for leaf in read):
        return True
    if read and any(event.trigger == "pulse" for event in population.events):
        return True
    for group in population.initial:
        stages = {group.stage}
        for _ in population.stages:
            stages |= {event.to for event in population.events if event.to is not None and event.stages & stages}
        read = ex.leaves([*counted, *(event.when for event in whens if event.stages & stages)])
        varied = [*ex.draws(group.values), *(group.spread[:1] if group.spread else ())]
        if any(
            x in read and not ex.depends(v, varied) for x, v in zip(population.variables, group.values, strict=True)
        ):
            return True
    return False

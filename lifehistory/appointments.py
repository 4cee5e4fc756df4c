"""The times at which cohorts of equals meet thresholds on their clocks, as far as the model alone tells them.

A step that finds such an event passes it by a little, and the offspring are then late for every tie that follows. So
where there are ties, these times are stops.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from lifehistory import expr as ex
from lifehistory.clocks import clocks
from lifehistory.evaluate import evaluate
from lifehistory.expr import Expr
from lifehistory.founders import Founders
from lifehistory.instants import Place, whens
from lifehistory.landmarks import landmarks, nearest
from lifehistory.life import Event, Population
from lifehistory.schedule import SAME_TIME

if TYPE_CHECKING:
    from lifehistory.problem import Problem

MOST = 5000
_WAIT = ex.symbol("own", "wait")

# How long until an event, which it is, and whether a clock brings it. If not, it follows at once on another.
Visit = tuple[float, Place, bool]


def appointments(problem: Problem) -> np.ndarray:
    """Up to the last tie. Some may be kept by nobody, since it is not asked who survives."""
    if not problem.whens:
        return np.empty(0)
    populations, gap = problem.model.life.populations, SAME_TIME * problem.until
    due = [(t, place, True) for t, places in problem.pulses.items() for place in places]
    follows: dict[Place, list[Visit]] = {}
    for one in populations:
        for group, founders in zip(one.initial, problem.founders[one.index], strict=True):
            start = dict(zip(one.variables, group.values, strict=True))
            due += _waits(problem, one, start) if founders.spread is None and not group.survey else []
            due += _at_the_start(problem, one, founders)
        for k, event in enumerate(one.events):
            follows[one.index, k] = list(_consequences(problem, one, event))
            times = landmarks([event.when], ex.T, 0.0, problem.until, problem.parameters).tolist()
            due += [(t, (one.index, k), True) for t in times]
    heapq.heapify(due)
    kept, latest, tied = list[float](), dict[tuple[Place, bool], float](), 0.0
    timed = -np.inf  # when a clock last brought an event
    while due and len(kept) < MOST and due[0][0] < problem.until + gap:
        t, place, by_clock = heapq.heappop(due)
        if t < latest.get((place, by_clock), -np.inf) + gap:
            continue
        latest[place, by_clock] = t
        if by_clock:
            threshold = place in problem.whens
            met = t < timed + gap and (threshold or (kept and t < kept[-1] + gap))
            recorded = threshold and abs(nearest(np.array(t), problem.times) - t) < gap
            tied, timed = t if met or recorded else tied, t
            kept += [t] if threshold else []
        for wait, later, on_time in follows[place]:
            heapq.heappush(due, (t + wait, later, on_time))
    return np.array([t for t in kept if t < tied + gap])


def _at_the_start(problem: Problem, population: Population, founders: Founders) -> Iterator[Visit]:
    """The thresholds that some of a group are already past, unless the model alone says that none is."""
    lo, hi = founders.spread or (0.0, 0.0)
    places = np.linspace(lo, hi, 9)
    known = {**problem.parameters, ex.T: 0.0, ex.STAGE: float(founders.stage)}
    known |= {} if founders.draws else dict(zip(population.variables, founders.at(places)[1], strict=True))
    for place in whens([population]):
        event = population.events[place[1]]
        unknown = ex.leaves(event.when) - known.keys()
        if founders.stage in event.stages and (unknown or np.any(evaluate(event.when, known))):
            yield 0.0, place, False


def _consequences(problem: Problem, population: Population, event: Event) -> Iterator[Visit]:
    """What may follow from a threshold or a pulse, in the individual and in its newborns."""
    if event.trigger == "rate":
        return
    if event.offspring is not ex.ZERO:
        born = dict(zip(population.variables, (ex.ZERO, ex.ZERO, *event.newborn), strict=True))
        yield from _waits(problem, population, born)
    if not event.dies:
        yield from _waits(problem, population, event.sets | ({} if event.to is None else {ex.STAGE_AGE: ex.ZERO}))
        places = whens([population])
        yield from ((0.0, place, False) for place in places if event.to in population.events[place[1]].stages)


def _waits(problem: Problem, population: Population, start: Mapping[Expr, Expr]) -> list[Visit]:
    """How long after that start each threshold on a clock is met."""
    paces = {x: pace for x, pace in clocks(population).items() if x in start and ex.is_constant(start[x])}
    course = {x: start[x] + pace * _WAIT for x, pace in paces.items()}
    conditions = {place: ex.substitute(population.events[place[1]].when, course) for place in whens([population])}
    return [
        (wait, place, True)
        for place, condition in conditions.items()
        for wait in landmarks([condition], _WAIT, 0.0, 1.01 * problem.until, problem.parameters).tolist()
    ]

"""Which models the renewal equation cannot carry, and why."""

from __future__ import annotations

from collections.abc import Iterator

from deterministic.delay.structure import first_need, in_stage, rates_of, thresholds, unknown_variables
from lifehistory import expr as ex
from lifehistory.expr import Expr
from lifehistory.life import Population
from lifehistory.problem import Problem
from lifehistory.switches import switches

MOST_LEVELS = 10  # in the conditions of one stage: every pattern of their signs is tabulated
MOST_BREAKS = 24  # in one rate: it is evaluated between each pair


def obstacles(problem: Problem) -> Iterator[str]:
    if problem.fields:
        yield "individuals meet in pairs through others(...), where a renewal equation knows only shared totals"
    for population in problem.populations:
        if reason := first_need(problem, population, unknown_variables(problem, population)):
            yield reason
        yield from _events(population)
        if any(len(switches([rate])) > MOST_BREAKS for rate in rates_of(problem, population)):
            yield f"a rate of '{population.name}' has more than {MOST_BREAKS} thresholds (give it as a table instead)"


def _events(population: Population) -> Iterator[str]:
    for event in population.events:
        stays = not event.dies and (event.to is None or event.to in event.stages)
        if event.trigger == "when" and stays:
            yield f"'{event.name}' fires at a threshold without ending a stage (give it 'in' and 'to', or 'dies')"
        if event.trigger == "rate" and event.sets and event.to is None:
            yield f"'{event.name}' changes an individual's state at random times"
        if event.trigger == "pulse" and event.sets and stays and not ex.boolean(event.probability):
            yield f"'{event.name}' changes the state of some individuals in a stage and not of others"
        if event.trigger != "when":
            continue
        for stage in sorted(event.stages):
            levels = thresholds(population, stage).levels
            if len(levels) > MOST_LEVELS:
                yield f"the conditions that end '{population.stages[stage]}' have more than {MOST_LEVELS} comparisons"
            if not _plain(in_stage(event.when, stage)):
                yield f"the condition of '{event.name}' is not made of thresholds that an individual passes steadily"


def _plain(condition: Expr) -> bool:
    """Whether only logic lies between the condition and its comparisons, whose sides neither jump nor turn."""
    if not ex.individual(condition):
        return True
    if condition.op in ("lt", "le"):
        nodes = ex.walk(condition.args)
        jumps = any(node.op in (*ex.COMPARISONS, "floor") and ex.individual(node) for node in nodes)
        return not jumps and not any(switch.smooth for switch in switches([condition]))
    return condition.op not in ex.COMPARISONS and ex.boolean(condition) and all(map(_plain, condition.args))

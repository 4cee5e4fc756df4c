"""Pulses: events that happen to a share of every cohort at one instant."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.equations import NEGLIGIBLE
from deterministic.ebt.kernels import PopulationKernels
from deterministic.ebt.merging import Cohorts
from deterministic.ebt.structure import changes
from lifehistory import expr as ex
from lifehistory.life import Event

if TYPE_CHECKING:
    from deterministic.ebt.train import Train

PULSE_WORK = 200_000


def pulse(train: Train, due: list[tuple[int, int]]) -> None:
    """The events, each a population and an index, happen in order. Their newborns count, but take no part."""
    for p, index in due:
        one = train.populations[p]
        event, g = one.population.events[index], train.g
        train.settle(before=(p, index))
        train.yard.work += PULSE_WORK
        everyone = train.get(p)
        young = everyone.spent >= at.JUST_BORN
        present, born = everyone.take(np.flatnonzero(~young)), [everyone.take(np.flatnonzero(young))]
        _check(train, one, event, present)
        born += _newborns(train, p, event, present)
        affected, untouched, sums = one.write(present), one.write(present), np.zeros(one.sums)
        one.effects[event.key](g, affected, 0, len(present), sums)
        if changes(event):
            one.survivors[event.key](g, untouched, 0, len(present), sums)
            present = Cohorts.join([_occupied(one.read(block)) for block in (untouched, affected)])
        g[train.memory.tallies] += sums[at.TALLIES : at.TALLIES + len(train.memory.tallies)]
        train.put(p, Cohorts.join([present, *born]))
    for p, _ in due:
        train.get(p).spent[:] %= at.JUST_BORN
    train.thin()


def _occupied(cohorts: Cohorts) -> Cohorts:
    return cohorts.take(np.flatnonzero(cohorts.mass > at.LEAST_MASS))


def _newborns(train: Train, p: int, event: Event, parents: Cohorts) -> list[Cohorts]:
    one, g = train.populations[p], train.g
    outlet, broods = one.newborn_outlet(event), []
    if outlet < 0 or not len(parents):
        return []
    first = 2 * train.problem.size + at.DRAWS
    for chance, *ends in train.sidings[p].cells[outlet]:
        g[first : first + len(ends)] = ends
        block = one.write(parents)
        one.transforms[outlet](g, block, 0, len(parents), np.zeros(one.sums))
        block[at.MASS] *= chance
        block[at.SPENT] = at.JUST_BORN
        if one.equations.outlets[outlet].pooled:
            block[at.MASS, 0], block = block[at.MASS].sum(), block[:, :1]
        broods.append(_occupied(one.read(block)))
    return broods


def _check(train: Train, one: PopulationKernels, event: Event, cohorts: Cohorts) -> None:
    values = np.zeros((2, 2, len(cohorts)))  # by end, then probability and offspring
    one.chances[event.key](train.g, one.write(cohorts), 0, len(cohorts), values.ravel())
    valid = (values >= -NEGLIGIBLE) & (values < [[1 + NEGLIGIBLE], [np.inf]])
    for end, k, i in np.argwhere(~valid)[:1]:
        who = {ex.STAGE: cohorts.stage[i], **dict(zip(one.variables, (cohorts.a, cohorts.b)[end][:, i], strict=True))}
        key = f"{event.key}.{('probability', 'offspring')[k]}"
        raise train.problem.bad_rate(key, values[end, k, i], train.now, who, one.population)

"""Why a step failed, in the model's own terms."""

from __future__ import annotations

import math

import numpy as np

from ibm.counts import layout as at
from ibm.counts.kernels import Kernels
from ibm.counts.program import Program
from ibm.counts.stepping import MOST_INDIVIDUALS
from lifehistory import expr as ex
from lifehistory.errors import RunError
from lifehistory.problem import Problem

_PROBES = 17  # along a cohort, and as many through the step


def explained(status: int, problem: Problem, program: Program, plan: at.Plan, g: np.ndarray) -> RunError:
    own = g[problem.size :]
    p, i, t = int(own[at.FAULTY_POPULATION]), int(own[at.FAULTY_COHORT]), own[at.NOW]
    kernels, column, name = program.kernels[p], plan.blocks[p, :, i], f"population.{problem.populations[p].name}"
    if status == at.EXPLODED:
        return RunError(
            f"{name} has exploded: at t = {t:.6g} it passed the limit of {MOST_INDIVIDUALS:g} "
            "individuals. Shorten the run, or give the model something that limits its growth."
        )
    if status == at.ENDLESS:
        return RunError(
            f"The 'when' events of {name} set each other off without end at t = {t:.6g}. "
            "Leave a gap between the condition for entering a stage and that for leaving it."
        )
    if status == at.BAD_INFLOW:
        return problem.bad_rate(f"{name}.inflow", plan.scratch[0, 0], g[0])
    for variable, first in kernels.state_rows.items():
        for value in column[first : first + at.ROWS_PER_VARIABLE]:
            if not math.isfinite(value):
                return bad_value(problem, kernels, f"{name}.states.{variable.name}", value, g[0], column)
    if status == at.BAD_CLUTCH:
        key, parts = f"{kernels.actions[int(column[at.EVENT])].key}.offspring", column[[at.BASE, at.SCALE, at.MEAN]]
        return bad_value(problem, kernels, key, parts[_invalid(parts)][0], g[0], column)
    # The cohort's own rates are averages. One of its members shows better where the rate goes wrong.
    candidates = np.c_[_members(kernels, column, g), column]
    for k, action in enumerate(kernels.actions):
        rates = candidates[kernels.rates_row + k]
        if action.trigger == "rate" and _invalid(rates)[-1]:
            member = candidates[:, np.argmax(_invalid(rates))]
            value, moment = member[kernels.rates_row + k], t + member[at.START]
            return bad_value(problem, kernels, f"{action.key}.rate", value, moment, member)
    return bad_value(problem, kernels, f"{name}.states", math.inf, g[0], column)


def bad_value(problem: Problem, kernels: Kernels, key: str, value: float, t: float, column: np.ndarray) -> RunError:
    population, rows = kernels.life.population, kernels.state_rows
    state = {ex.STAGE: column[at.STAGE]} | {v: column[rows[v] : rows[v] + 2].mean() for v in population.variables}
    return problem.bad_rate(key, value, t, state, population)


def _invalid(values: np.ndarray) -> np.ndarray:
    return ~((values >= 0) & (values < math.inf))


def _members(kernels: Kernels, column: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Points all over a cohort's step, earliest first, as columns with their rates."""
    progress, place = np.mgrid[0 : 1 : _PROBES * 1j, 0 : 1 : _PROBES * 1j].reshape(2, -1)
    corners = np.array([(1 - progress) * (1 - place), (1 - progress) * place, progress * (1 - place), progress * place])
    block = np.repeat(column[:, None], len(place), axis=1)
    for first in (at.START, *kernels.state_rows.values()):
        block[first : first + 2] = column[first : first + 4] @ corners
    kernels.probe(g, block, 0, len(place), g)
    return block

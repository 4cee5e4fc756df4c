"""The numba side of `Feedback`: running a model's list of kernels, and solving for its implicit variables."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from lifehistory.native import address, call_at, jit, pointer
from lifehistory.status import NO_BALANCE, NO_IMPLICIT_STEP, NOT_FINITE, OK

# A step is a kernel, the population that it reads, where it writes (0 for g), and its tier.
KERNEL, POPULATION, OUT, TIER = range(4)
# Tiers: a total that reads no feedback; anything else that reads no environment variable; the rest; lags' memory.
PLAIN, FIXED, COUPLED, MEMORY = range(4)
# The system of environment variables is one float array, so that its solvers can be called as kernels. After this
# header come, for each variable (ODEs first), its slot, its typical size and the base of its implicit step.
STATUS, STEPS, STEP_COUNT, BLOCKS, RESIDUALS, ODES, SIZE, WEIGHT, RESULT, VARIABLES = range(10)
_MOST_ITERATIONS = 100


class Plan(NamedTuple):
    steps: np.ndarray
    blocks: np.ndarray  # for each population, and a last row for none: address, stride, start, stop
    ode: np.ndarray  # the slots of the environment variables that have a rate
    system: np.ndarray
    rates: int
    outputs: int
    solver: int  # 0 if the model has no environment
    gauge: int


@jit
def _run(steps: Any, count: int, blocks: Any, g: int, first: int, last: int) -> None:
    for k in range(count):
        if first <= steps[4 * k + TIER] <= last:
            p, out = 4 * int(steps[4 * k + POPULATION]), int(steps[4 * k + OUT])
            block, stride, start, stop = int(blocks[p]), int(blocks[p + 1]), int(blocks[p + 2]), int(blocks[p + 3])
            call_at(int(steps[4 * k + KERNEL]), g, block, stride, start, stop, out if out else g)


@jit
def place(plan: Plan, population: int, block: np.ndarray, start: int, stop: int) -> None:
    """Says where a population lives. The caller keeps the block alive."""
    at = 4 * population
    plan.blocks[at], plan.blocks[at + 1] = address(block), block.shape[1]
    plan.blocks[at + 2], plan.blocks[at + 3] = start, stop


@jit
def refresh(plan: Plan, g: np.ndarray, plain_known: bool = False) -> int:
    """Brings totals, sums over others, lags and balances up to date with time, the ODEs and the populations."""
    system = plan.system
    system[STATUS] = OK
    _run(plan.steps, len(plan.steps) // 4, plan.blocks, address(g), FIXED if plain_known else PLAIN, COUPLED)
    for slot in plan.ode:
        if not math.isfinite(g[slot]):
            return NOT_FINITE
    if system[SIZE] > system[ODES]:
        system[WEIGHT] = 0.0
        call_at(plan.solver, address(g), 0, 0, 0, 0, address(system))
    return int(system[STATUS])


@jit
def environment_rates(plan: Plan, g: np.ndarray, out: np.ndarray) -> None:
    call_at(plan.rates, address(g), 0, 0, 0, 0, address(out))


@jit
def remember(plan: Plan, g: np.ndarray) -> None:
    """Adds the present, just refreshed, to the lags' history. Twice at one time marks a jump."""
    _run(plan.steps, len(plan.steps) // 4, plan.blocks, address(g), MEMORY, MEMORY)


@jit
def observe(plan: Plan, g: np.ndarray, out: np.ndarray) -> int:
    """Refreshes, and writes the recorded columns."""
    status = refresh(plan, g, False)
    call_at(plan.outputs, address(g), 0, 0, 0, 0, address(out))
    return status


@jit
def relax(plan: Plan, g: np.ndarray, base: np.ndarray, weight: float, plain_known: bool = False) -> int:
    """Solves E = base + weight * rate(E) with the populations held, from the E in g, and leaves g refreshed."""
    system = plan.system
    for k in range(len(plan.ode)):
        system[VARIABLES + 3 * k + 2] = base[k]
        if weight == 0:
            g[plan.ode[k]] = base[k]
    if weight == 0 or len(plan.ode) == 0:
        return refresh(plan, g, plain_known)
    system[STATUS], system[WEIGHT] = OK, weight
    _run(plan.steps, len(plan.steps) // 4, plan.blocks, address(g), FIXED if plain_known else PLAIN, FIXED)
    call_at(plan.solver, address(g), 0, 0, 0, 0, address(system))
    return int(system[STATUS])


@jit
def stiffness(plan: Plan, g: np.ndarray) -> float:
    """About the fastest rate at which the environment relaxes or turns, at a refreshed g."""
    if len(plan.ode) == 0:
        return 0.0
    plan.system[WEIGHT] = 0.0
    call_at(plan.gauge, address(g), 0, 0, 0, 0, address(plan.system))
    return plan.system[RESULT]


@jit
def _residuals(g: Any, system: Any, out: np.ndarray) -> None:
    """Rates and balances; in an implicit step, each rate is replaced by that step's defect."""
    steps, blocks = pointer(int(system[STEPS])), pointer(int(system[BLOCKS]))
    system[STATUS] = OK
    _run(steps, int(system[STEP_COUNT]), blocks, address(g), COUPLED, COUPLED)
    call_at(int(system[RESIDUALS]), address(g), 0, 0, 0, 0, address(out))
    if system[WEIGHT] != 0:
        for k in range(int(system[ODES])):
            out[k] = g[int(system[VARIABLES + 3 * k])] - system[VARIABLES + 3 * k + 2] - system[WEIGHT] * out[k]


@jit
def _size(g: Any, system: Any, k: int) -> float:
    return max(abs(g[int(system[VARIABLES + 3 * k])]), 1e-6 * system[VARIABLES + 3 * k + 1])


@jit
def _differentiate(g: Any, system: Any, first: int, here: np.ndarray, work: np.ndarray, jacobian: np.ndarray) -> None:
    for j in range(first, len(here)):
        slot = int(system[VARIABLES + 3 * j])
        x, step = g[slot], 1e-7 * _size(g, system, j) or 1e-12
        for _ in range(6):
            g[slot] = x + step
            _residuals(g, system, work)
            felt = False
            for i in range(first, len(here)):
                jacobian[i, j] = (work[i] - here[i]) / step
                felt |= abs(work[i] - here[i]) > 1e-12 * abs(here[i])
            if felt or x != 0:
                break
            step *= 1e4  # a variable at zero gives no clue to its scale
        g[slot] = x


@jit
def _eliminate(matrix: np.ndarray, right: np.ndarray, first: int, work: np.ndarray, out: np.ndarray) -> None:
    """Gaussian elimination on the rows and columns from `first` on. NumPy's solver would raise, not give NaN."""
    n = len(right)
    for i in range(first, n):
        work[i, n] = right[i]
        for j in range(first, n):
            work[i, j] = matrix[i, j]
    for k in range(first, n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(work[i, k]) > abs(work[pivot, k]) else pivot
        for j in range(k, n + 1):
            work[k, j], work[pivot, j] = work[pivot, j], work[k, j]
        for i in range(first, n):
            factor = work[i, k] / work[k, k] if i != k else 0.0
            for j in range(k, n + 1):
                work[i, j] -= factor * work[k, j]
    for i in range(first, n):
        out[i] = work[i, n] / work[i, i]


def solve(g: Any, block: Any, stride: int, start: int, stop: int, system: Any) -> None:
    """Newton's method from the values in g, damped so that it keeps to the root that it was following."""
    n, first = int(system[SIZE]), 0 if system[WEIGHT] != 0 else int(system[ODES])
    vectors, jacobian, work = np.zeros((5, n)), np.empty((n, n)), np.empty((n, n + 1))
    here, step, again, old, sizes = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    _residuals(g, system, here)
    for _ in range(_MOST_ITERATIONS):
        solved = True
        for k in range(first, n):
            solved &= here[k] == 0
        if solved:
            return
        _differentiate(g, system, first, here, again, jacobian)
        _eliminate(jacobian, here, first, work, step)
        length, share = 0.0, 1.0
        for k in range(first, n):
            old[k], sizes[k] = g[int(system[VARIABLES + 3 * k])], _size(g, system, k) or abs(step[k]) or 1.0
            length += abs(step[k]) / sizes[k]
            # Zero is approached before it is crossed: beyond it a saturating rate has a pole, and a false root.
            if step[k] / old[k] > 1 and abs(old[k]) > 1e-15 * max(system[VARIABLES + 3 * k + 1], abs(step[k])):
                share = min(share, 0.99 * old[k] / step[k])
        for _ in range(30):
            for k in range(first, n):
                g[int(system[VARIABLES + 3 * k])] = old[k] - share * step[k]
            _residuals(g, system, here)
            _eliminate(jacobian, here, first, work, again)
            left = 0.0
            for k in range(first, n):
                left += abs(again[k]) / sizes[k]
            if left <= 1e-12 or (length <= 1e-7 and left <= 1e-6):
                return
            if left <= length:
                break
            share /= 2
        else:
            break
    system[STATUS] = NO_IMPLICIT_STEP if system[WEIGHT] != 0 else NO_BALANCE


def gauge(g: Any, block: Any, stride: int, start: int, stop: int, system: Any) -> None:
    n, odes = int(system[SIZE]), int(system[ODES])
    here, work, jacobian = np.empty(n), np.empty(n), np.empty((n, n))
    _residuals(g, system, here)
    _differentiate(g, system, 0, here, work, jacobian)
    _residuals(g, system, here)
    for k in range(n - 1, odes - 1, -1):  # the balances follow the ODEs at once
        for i in range(k):
            for j in range(k):
                jacobian[i, j] -= jacobian[i, k] * jacobian[k, j] / jacobian[k, k] if jacobian[k, k] else 0.0
    system[RESULT] = 0.0
    for i in range(odes):
        row = 0.0
        for j in range(odes):
            row += math.sqrt(abs(jacobian[i, j] * jacobian[j, i]))  # unchanged by the variables' units
        system[RESULT] = max(system[RESULT], row)

"""The past of a lagged quantity. The two steps here are called as kernels, with the record as `out`."""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory.native import jit, pointer
from lifehistory.status import NEGATIVE_DELAY

# A record starts with these, and goes on with (time, value) pairs. A kernel writes the first three.
NOW, DELAY, BEFORE, SLOT, STATUS, COUNT, PAST = range(7)
_CAPACITY = 2**20


def new_record(slot: int, status: np.ndarray) -> np.ndarray:
    record = np.zeros(PAST + 2 * _CAPACITY)  # pages that are never written cost no memory
    record[SLOT], record[STATUS] = slot, status.ctypes.data
    return record


def append(g: Any, block: Any, stride: int, start: int, stop: int, record: Any) -> None:
    t, count = g[0], int(record[COUNT])
    # Going back in time forgets what came later, and a jump needs only its two sides.
    while count > 0 and (record[PAST + 2 * count - 2] > t or (count > 1 and record[PAST + 2 * count - 4] == t)):
        count -= 1
    if count == _CAPACITY:
        count = _thin(record, count)
    record[PAST + 2 * count], record[PAST + 2 * count + 1] = t, record[NOW]
    record[COUNT] = count + 1


@jit
def _thin(record: Any, count: int) -> int:
    """Drops every other point of the older half, and keeps its jumps."""
    kept = 0
    for i in range(count):
        at = PAST + 2 * i
        jump = i % 2 == 1 and i < count // 2 and (record[at] == record[at - 2] or record[at] == record[at + 2])
        if i % 2 == 0 or i >= count // 2 or (jump and kept < i - i // 8):
            record[PAST + 2 * kept], record[PAST + 2 * kept + 1] = record[at], record[at + 1]
            kept += 1
    return kept


def recall(g: Any, block: Any, stride: int, start: int, stop: int, record: Any) -> None:
    t, count, delay = g[0], int(record[COUNT]), record[DELAY]
    if not delay >= -1e-9 * abs(t):
        pointer(int(record[STATUS]))[0] = NEGATIVE_DELAY
    then = t - delay
    if then < 0:
        value = record[BEFORE]
    elif count == 0 or not then < t:
        value = record[NOW]
    elif then >= record[PAST + 2 * count - 2]:
        # The delay is shorter than the step.
        last, past = record[PAST + 2 * count - 2], record[PAST + 2 * count - 1]
        value = past + (record[NOW] - past) * (then - last) / (t - last)
    else:
        value = _interpolate(record, count, then)
    g[int(record[SLOT])] = value


@jit
def _interpolate(record: Any, count: int, then: float) -> float:
    """A cubic through the neighbours, without those beyond a jump or so close that they would magnify noise."""
    low, high = 0, count - 1
    while high - low > 1:
        middle = (low + high) // 2
        if record[PAST + 2 * middle] <= then:
            low = middle
        else:
            high = middle
    if then <= record[PAST + 2 * low]:
        return record[PAST + 2 * low + 1]
    least = 0.1 * (record[PAST + 2 * high] - record[PAST + 2 * low])
    first = low - 1 if low > 0 and record[PAST + 2 * low] - record[PAST + 2 * low - 2] > least else low
    last = high + 1 if high < count - 1 and record[PAST + 2 * high + 2] - record[PAST + 2 * high] > least else high
    value = 0.0
    for i in range(first, last + 1):
        term = record[PAST + 2 * i + 1]
        for j in range(first, last + 1):
            if j != i:
                term *= (then - record[PAST + 2 * j]) / (record[PAST + 2 * i] - record[PAST + 2 * j])
        value += term
    return 0.0 if value < 0 and record[PAST + 2 * low + 1] >= 0 and record[PAST + 2 * high + 1] >= 0 else value

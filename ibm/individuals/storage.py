"""Memory that compiled code can enlarge without returning to Python, and without a second copy of a population."""

from __future__ import annotations

import ctypes
from types import SimpleNamespace
from typing import Any

import numpy as np
from numba import types

from ibm.individuals.bits import SIGNS
from ibm.individuals.records import DESK, STACK, Record
from lifehistory.compiling import inner
from lifehistory.native import pointer

GROWTH = 1.25
LINE = 64

_reallocate: Any = types.ExternalFunction("PyMem_RawRealloc", types.int64(types.int64, types.int64))
_move: Any = types.ExternalFunction("memmove", types.int64(types.int64, types.int64, types.int64))
_free = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyMem_RawFree", ctypes.pythonapi))
_STACKS = [name for name in DESK.names or () if DESK[name] == STACK]


@inner
def reserve(stack: Record, more: int) -> bool:
    """Makes room for more floats, and says whether it could."""
    if stack.count + more > stack.capacity:
        capacity = 2 * stack.count + more + 256
        address = _reallocate(stack.address, 8 * capacity)
        if address == 0:
            return False
        stack.address, stack.capacity = address, capacity
    return True


@inner
def aligned(address: int) -> int:
    return (address + LINE - 1) & -LINE


@inner
def stride_for(columns: int) -> int:
    """Whole cache lines, and an odd number of them, so that rows do not compete for one place in the cache."""
    return (columns | 15) + 9


@inner
def widen(herd: Record, columns: int) -> bool:
    """Makes room for that many individuals in all, and says whether it could."""
    if columns <= herd.capacity:
        return True
    capacity = stride_for(max(columns, int(GROWTH * herd.capacity) + 64))
    memory = _reallocate(herd.memory, 8 * herd.rows * capacity + LINE + 8 * SIGNS)  # `signs` reads past the end
    if memory == 0:
        return False
    old, new = memory + herd.address - herd.memory, aligned(memory)
    for row in range(herd.rows - 1, -1, -1):
        _move(new + 8 * row * capacity, old + 8 * row * herd.capacity, 8 * herd.count)
    herd.memory, herd.address, herd.capacity = memory, new, capacity
    return True


@inner
def copy(source: int, source_stride: int, target: int, target_stride: int, rows: int) -> None:
    """Copies one individual from one address to another."""
    # LLVM cannot count the turns of this loop, so it does not unroll it, which costs more than a few rows do.
    end = source + 8 * rows * source_stride
    while source != end:
        pointer(target)[0] = pointer(source)[0]
        source, target = source + 8 * source_stride, target + 8 * target_stride


def view(address: int, rows: int, stride: int) -> np.ndarray:
    """The floats at an address. The view must not outlive the next step, which may move them."""
    if not address:
        return np.empty((rows, 0))
    interface = {"shape": (rows, stride), "typestr": "=f8", "data": (int(address), False), "version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def release(herds: np.ndarray, desks: np.ndarray) -> None:
    for addresses in [herds["memory"], *(desks[name]["address"] for name in _STACKS)]:
        for address in addresses.ravel().tolist():
            _free(address)

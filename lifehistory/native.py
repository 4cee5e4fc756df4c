"""What numba code needs: calls to kernels by address. It never depends on a model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lifehistory.compiling import callback, jit

__all__ = ["address", "as_kernel", "call", "call_at", "jit", "pointer"]

_REALS = types.CPointer(types.float64)
_KERNEL = (_REALS, _REALS, types.int64, types.int64, types.int64, _REALS)


@cache
def as_kernel(function: Callable[..., None]) -> Any:
    """A function of (g, block, stride, start, stop, out) compiled so that its `address` is called like a kernel's.

    Callers then neither link it nor compile it, so only models that need it pay for it.
    """
    return callback(function, (_KERNEL, types.void))


def _pointer(context: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(_REALS))

    return _REALS(types.int64), generate


def _address(context: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(kind)(context, builder, args[0]).data if isinstance(kind, types.Array) else args[0]
        return builder.ptrtoint(data, ir.IntType(64))

    if isinstance(kind, types.Array) and (kind.dtype != types.float64 or kind.layout != "C"):
        raise TypeError("a kernel takes C-contiguous arrays of float64")
    return types.int64(kind), generate


def _call_at(context: Any, kernel: Any, g: Any, block: Any, stride: Any, start: Any, stop: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Pointers are passed as the 64-bit integers that they are.
        function = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 6)
        builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 7), generate


# In numba code only: the floats at an address; the address of an array or pointer; a kernel called on addresses.
pointer: Any = intrinsic(_pointer)
address: Any = intrinsic(_address)
call_at: Any = intrinsic(_call_at)


@jit
def call(kernel: int, g: np.ndarray, block: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    """Runs a kernel on columns `start` to `stop` of a block. Nothing is checked."""
    call_at(kernel, address(g), address(block), block.shape[1], start, stop, address(out))

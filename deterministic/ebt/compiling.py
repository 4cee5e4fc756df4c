"""Compiles the train's loops one at a time, and links them by name.

numba copies into a function all that it calls, and optimises the whole again. For calls nested as deeply as the
train's, that takes five times as long. The state is in C structures, so that each call passes one pointer.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, models, register_model

from lifehistory.compile_cache import CompileCache

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound=type[ctypes.Structure])

# Pointers: compiled code indexes them, and Python sets them to an address.
Reals = Wholes = Any

# For each annotation, its type in numba and in ctypes.
_TYPES: dict[str, tuple[Any, Any]] = {
    "None": (types.void, None),
    "int": (types.int64, ctypes.c_int64),
    "float": (types.float64, ctypes.c_double),
    "Reals": (types.CPointer(types.float64), ctypes.c_void_p),
    "Wholes": (types.CPointer(types.int64), ctypes.c_void_p),
}


class _Record(types.Record):
    """numba's records may hold pointers, but NumPy's have no type for them."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"V{self.size}")


register_model(_Record)(models.RecordModel)


def structure(cls: S) -> S:
    """Makes the annotations the fields. The plural of the name then annotates a pointer to an array of them."""
    fields = [(name, *_TYPES[kind]) for name, kind in cls.__annotations__.items()]
    cls._fields_ = [(name, c_type) for name, _, c_type in fields]
    members = [(name, {"type": kind, "offset": getattr(cls, name).offset}) for name, kind, _ in fields]
    record = _Record(members, ctypes.sizeof(cls), aligned=True)
    _TYPES[cls.__name__] = record, ctypes.POINTER(cls)
    _TYPES[f"{cls.__name__}s"] = types.CPointer(record), ctypes.POINTER(cls)
    return cls


def _view(context: Any, pointer: Any, shape: Any) -> Any:
    kind = types.Array(pointer.dtype, getattr(shape, "count", 1), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, args[1]) if kind.ndim > 1 else [args[1]]
        size = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        strides = [builder.mul(size, length) for length in lengths[1:]] + [size]
        array = context.make_array(kind)(context, builder)
        context.populate_array(array, data=args[0], shape=lengths, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()

    return kind(pointer, shape), generate


# In routines only: the vector or matrix at a pointer. numba's `carray` would need reference counts.
view: Any = intrinsic(_view)


class _Routine:
    def __init__(self, function: Callable[..., Any]) -> None:
        *arguments, result = (_TYPES[kind] for kind in function.__annotations__.values())
        kinds, name = tuple(kind for kind, _ in arguments), f"{function.__module__}.{function.__name__}"
        self._code = CFunc(function, (kinds, result[0]), locals={}, options={"error_model": "numpy", "_nrt": False})
        self._code._cache = CompileCache(function)
        self._code.compile()
        llvm.add_symbol(name, self._code.address)
        self._numba_type_ = types.ExternalFunction(name, result[0](*kinds))
        self._entry = ctypes.CFUNCTYPE(result[1], *(c_type for _, c_type in arguments))(self._code.address)
        self.py_func = function  # so that the cache sees the callers of a changed routine as changed

    def __call__(self, *arguments: Any) -> Any:
        return self._entry(*arguments)


def routine(function: F) -> F:
    """Compiles the function now, for the types in its annotations. Python and other routines can call it."""
    return cast(F, _Routine(function))

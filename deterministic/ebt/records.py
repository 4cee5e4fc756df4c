"""C structures that both Python and compiled code can read and write, so that a call passes one pointer."""

from __future__ import annotations

import ctypes
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model, typeof_impl

S = TypeVar("S", bound=type[ctypes.Structure])

# Pointers: compiled code indexes them, and Python sets them to an address.
Reals: TypeAlias = Any
Wholes: TypeAlias = Any

# For each annotation, its type in numba and in ctypes.
_TYPES: dict[str, tuple[Any, Any]] = {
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
    members: Any = [(name, {"type": kind, "offset": getattr(cls, name).offset}) for name, kind, _ in fields]
    record = _Record(members, ctypes.sizeof(cls), aligned=True)
    _TYPES[f"{cls.__name__}s"] = types.CPointer(record), ctypes.POINTER(cls)
    typeof_impl.register(cls)(lambda value, context: record)
    # numba looks there for the memory of a record.
    cast(Any, cls).data = property(memoryview)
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


# In compiled code only: the vector or matrix at a pointer. numba's `carray` would need reference counts.
view: Any = intrinsic(_view)

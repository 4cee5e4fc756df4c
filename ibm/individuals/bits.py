"""Instructions that numba does not offer."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

SIGNS = 64


def _reinterpret(source: Any, target: Any) -> Any:
    def typer(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typer)


# A key lives in a row of floats, bit for bit.
as_key, as_float = _reinterpret(types.float64, types.int64), _reinterpret(types.int64, types.float64)


def _signs(context: Any, address: Any) -> Any:
    """The sign bits of the SIGNS floats at an address, the first of them lowest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(64), SIGNS)
        floats = builder.load(builder.inttoptr(args[0], vector.as_pointer()), align=8)
        return builder.bitcast(builder.icmp_signed("<", floats, ir.Constant(vector, None)), ir.IntType(SIGNS))

    return types.int64(types.int64), generate


def _lowest(context: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.int64), generate


signs: Any = intrinsic(_signs)
lowest: Any = intrinsic(_lowest)

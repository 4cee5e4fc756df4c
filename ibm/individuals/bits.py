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


def _below(context: Any, address: Any, bound: Any) -> Any:
    """A bit for each of the SIGNS floats at an address, set if it is less than the bound."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, lanes = ir.VectorType(ir.DoubleType(), SIGNS), ir.VectorType(ir.IntType(32), SIGNS)
        floats = builder.load(builder.inttoptr(args[0], vector.as_pointer()), align=8)
        first = builder.insert_element(ir.Constant(vector, None), args[1], ir.Constant(ir.IntType(32), 0))
        bounds = builder.shuffle_vector(first, first, ir.Constant(lanes, None))
        return builder.bitcast(builder.fcmp_ordered("<", floats, bounds), ir.IntType(SIGNS))

    return types.int64(types.int64, types.float64), generate


def _lowest(context: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.int64), generate


def _ones(context: Any, bits: Any) -> Any:
    """How many bits are set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), generate


def _seldom(context: Any) -> Any:
    """Keeps the function that calls this out of line, so that its callers stay small."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), generate


ones: Any = intrinsic(_ones)
seldom: Any = intrinsic(_seldom)
signs: Any = intrinsic(_signs)
below: Any = intrinsic(_below)
lowest: Any = intrinsic(_lowest)

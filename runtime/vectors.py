"""Vectors of LANES doubles for kernels. LLVM maps them to the widest registers that the processor has.

Indexing an array of the type `Vectors` gives one. They take ``+ - * /``, with one another and with floats.
"""

from typing import Any

from llvmlite import ir

from treekkt.runtime.compiler.instructions import (
    DOUBLE,
    I64,
    VECTOR,
    broadcast,
    call,
    make_struct,
    span_data,
    span_size,
)
from treekkt.runtime.kernel_types import LANES, Floats, Vector, Vectors
from treekkt.runtime.kernels import primitive

SIGN_BIT = -(2**63)


def batches_for(copies: Any) -> Any:
    """How many vectors it takes to give each of `copies`, a number or an array, a lane."""
    return (copies + LANES - 1) // LANES


@primitive
def flat(builder: Any, vectors: Vectors) -> Floats:
    """The same memory, in which lane k of vector v is item ``LANES * v + k``."""
    data = builder.bitcast(span_data(builder, vectors), DOUBLE.as_pointer())
    return make_struct(builder, [data, builder.mul(span_size(builder, vectors), I64(LANES))])


@primitive
def as_vectors(builder: Any, floats: Floats) -> Vectors:
    """The inverse of `flat`."""
    data = builder.bitcast(span_data(builder, floats), VECTOR.as_pointer())
    return make_struct(builder, [data, builder.sdiv(span_size(builder, floats), I64(LANES))])


@primitive
def splat(builder: Any, value: float) -> Vector:
    """`value` in every lane."""
    return broadcast(builder, value)


@primitive
def lane_sum(builder: Any, value: Vector) -> float:
    return call(builder, f"llvm.vector.reduce.fadd.v{LANES}f64", DOUBLE, [DOUBLE(0), value], fastmath=("reassoc",))


@primitive
def sign(builder: Any, value: Vector) -> Vector:
    """-1, 0 or 1 in each lane."""
    unit = call(builder, f"llvm.copysign.v{LANES}f64", VECTOR, [VECTOR([1.0] * LANES), value])
    return builder.select(builder.fcmp_ordered("!=", value, VECTOR(None)), unit, VECTOR(None))


@primitive
def all_finite_above(builder: Any, value: Vector, bound: float) -> bool:
    above = builder.fcmp_ordered(">", value, broadcast(builder, bound))
    finite = builder.fcmp_ordered("<", value, VECTOR([float("inf")] * LANES))
    mask = builder.bitcast(builder.and_(above, finite), ir.IntType(LANES))
    return builder.icmp_signed("==", mask, mask.type(-1))


@primitive
def with_bits(builder: Any, value: Vector, bits: int) -> Vector:
    """Set these bits in every lane: with SIGN_BIT that gives ``-abs(value)``, and with 0 it changes nothing."""
    integers = ir.VectorType(I64, LANES)
    mask = builder.bitcast(broadcast(builder, builder.bitcast(bits, DOUBLE)), integers)
    return builder.bitcast(builder.or_(builder.bitcast(value, integers), mask), VECTOR)


@primitive
def float_bits(builder: Any, value: float) -> int:
    """The bits of a double. Positive doubles order like their bits, NaN last, and a maximum of integers vectorizes."""
    return builder.bitcast(value, I64)


@primitive
def bits_float(builder: Any, bits: int) -> float:
    """The inverse of `float_bits`."""
    return builder.bitcast(bits, DOUBLE)

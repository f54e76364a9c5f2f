"""Vectors of LANES doubles for kernels. LLVM maps them to the widest registers that the processor has.

Indexing an array of the type `Vectors` gives one. They take ``+ - * /``, with one another and with floats.
"""

from typing import Any

from llvmlite import ir

from treekkt.runtime.compiler.instructions import (
    ADDRESS,
    DOUBLE,
    I32,
    I64,
    VECTOR,
    broadcast,
    call,
    check_index,
    item_address,
    make_struct,
    span_data,
    span_size,
)
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Int64s, Vector, Vectors
from treekkt.runtime.kernels import primitive

_INTEGERS = ir.VectorType(I64, LANES)
_STEPS = [1 << bit for bit in range(LANES.bit_length() - 1)]


def batches_for(copies: Any) -> Any:
    """Return how many vectors it takes to give each of `copies`, a number or an array, a lane."""
    return (copies + LANES - 1) // LANES


@primitive
def has_wide_registers(builder: Any) -> bool:
    """Return whether a vector takes one register. It is a constant, so the compiler drops the other case."""
    from treekkt.runtime.compiler.machine import processor  # It imports LLVM, which takes a while.

    return ir.IntType(1)("+avx512f" in processor()[2].split(","))


@primitive
def flat(builder: Any, vectors: Vectors) -> Floats:
    """Return the same memory, in which lane k of vector v is item ``LANES * v + k``."""
    data = builder.bitcast(span_data(builder, vectors), DOUBLE.as_pointer())
    return make_struct(builder, [data, builder.mul(span_size(builder, vectors), I64(LANES))])


@primitive
def as_vectors(builder: Any, floats: Floats) -> Vectors:
    """Return the inverse of `flat`."""
    data = builder.bitcast(span_data(builder, floats), VECTOR.as_pointer())
    return make_struct(builder, [data, builder.sdiv(span_size(builder, floats), I64(LANES))])


@primitive
def splat(builder: Any, value: float) -> Vector:
    """Return `value` in every lane."""
    return broadcast(builder, value)


@primitive
def lane_sum(builder: Any, value: Vector) -> float:
    return call(builder, f"llvm.vector.reduce.fadd.v{LANES}f64", DOUBLE, [DOUBLE(0), value], fastmath=("reassoc",))


@primitive
def lane_sums(builder: Any, vectors: Vectors) -> Vector:
    """Return the vector whose lane k is the `lane_sum` of vector k."""
    sums = [builder.load(item_address(builder, vectors, I64(at)), align=8) for at in range(LANES)]
    for step in _STEPS:
        sums = [builder.fadd(*_exchanged(builder, sums[at], sums[at + 1], step)) for at in range(0, len(sums), 2)]
    return sums[0]


@primitive
def differing(builder: Any, one: Vector, other: Vector) -> int:
    """Return a bit for each lane in which they differ. NaN differs from everything."""
    return builder.zext(builder.bitcast(builder.fcmp_unordered("!=", one, other), ir.IntType(LANES)), I64)


@primitive
def load_tile(builder: Any, source: Floats, starts: Int32s, tile: Vectors) -> None:
    """Load a transposed tile.

    Lane k of the LANES vectors of `tile` becomes ``source[starts[k] : starts[k] + LANES]``.
    """
    rows = [builder.load(_row_address(builder, source, starts, lane), align=8) for lane in range(LANES)]
    for at, vector in enumerate(_transposed(builder, rows)):
        builder.store(vector, item_address(builder, tile, I64(at)), align=8)


@primitive
def store_tile(builder: Any, tile: Vectors, target: Floats, starts: Int32s) -> None:
    """Store a transposed tile: the inverse of `load_tile`."""
    vectors = [builder.load(item_address(builder, tile, I64(at)), align=8) for at in range(LANES)]
    for lane, row in enumerate(_transposed(builder, vectors)):
        builder.store(row, _row_address(builder, target, starts, lane), align=8)


@primitive
def gather(builder: Any, source: Floats, index: Int32s) -> Vector:
    """``source[index[k]]`` in lane k."""
    values = VECTOR(None)
    for lane in range(LANES):
        item = builder.load(item_address(builder, source, _integer(builder, index, lane)))
        values = builder.insert_element(values, item, I32(lane))
    return values


@primitive
def scatter(builder: Any, values: Vector, target: Floats, index: Int32s) -> None:
    """Store each lane at its index: the inverse of `gather`."""
    for lane, position in enumerate([_integer(builder, index, lane) for lane in range(LANES)]):
        builder.store(builder.extract_element(values, I32(lane)), item_address(builder, target, position))


@primitive
def subtract_at(builder: Any, vectors: Vectors, target: Floats, start: int, index: Int32s) -> None:
    """``target[start + index[k]]`` loses lane k of the first of the `vectors`."""
    lanes = builder.bitcast(item_address(builder, vectors, I64(0)), DOUBLE.as_pointer())
    for lane, position in enumerate([_integer(builder, index, lane) for lane in range(LANES)]):
        address = item_address(builder, target, builder.add(start, position))
        builder.store(builder.fsub(builder.load(address), builder.load(builder.gep(lanes, [I64(lane)]))), address)


@primitive
def any_negative(builder: Any, integers: Int32s) -> bool:
    """Return whether any of the first LANES integers is negative."""
    lanes = ir.VectorType(I32, LANES)
    loaded = builder.load(builder.bitcast(item_address(builder, integers, I64(0)), lanes.as_pointer()), align=4)
    mask = builder.bitcast(builder.icmp_signed("<", loaded, lanes(None)), ir.IntType(LANES))
    return builder.icmp_signed("!=", mask, mask.type(0))


@primitive
def prefetch(builder: Any, floats: Floats, index: int) -> None:
    """Ask for the cache line of an item. It may lie outside the array."""
    _prefetch(builder, floats, index)


@primitive
def prefetch_integer(builder: Any, integers: Int64s, index: int) -> None:
    _prefetch(builder, integers, index)


@primitive
def prefetch_lanes(builder: Any, floats: Floats, index: Int32s, shift: int) -> None:
    """Prefetch ``floats[index[k] + shift]`` for each lane k."""
    for lane in range(LANES):
        _prefetch(builder, floats, builder.add(_integer(builder, index, lane), shift))


def _prefetch(builder: Any, floats: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(span_data(builder, floats), [index]), ADDRESS)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, I32(0), I32(3), I32(1)])


def _integer(builder: Any, integers: Any, index: int) -> Any:
    return builder.sext(builder.load(item_address(builder, integers, I64(index))), I64)


def _row_address(builder: Any, floats: Any, starts: Any, lane: int) -> Any:
    start = _integer(builder, starts, lane)
    check_index(builder, "<=", builder.add(start, I64(LANES)), span_size(builder, floats))
    return builder.bitcast(item_address(builder, floats, start), VECTOR.as_pointer())


def _exchanged(builder: Any, one: Any, other: Any, step: int) -> list[Any]:
    """Return both vectors, with every second run of `step` lanes of `one` swapped for the run before it in `other`."""
    low = [lane + (LANES - step if lane & step else 0) for lane in range(LANES)]
    masks = (ir.VectorType(I32, LANES)([lane + shift for lane in low]) for shift in (0, step))
    return [builder.shuffle_vector(one, other, mask) for mask in masks]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for step in _STEPS:
        for at in (at for at in range(LANES) if not at & step):
            rows[at], rows[at + step] = _exchanged(builder, rows[at], rows[at + step], step)
    return rows


@primitive
def sign(builder: Any, value: Vector) -> Vector:
    """Return -1, 0 or 1 in each lane."""
    unit = call(builder, f"llvm.copysign.v{LANES}f64", VECTOR, [VECTOR([1.0] * LANES), value])
    return builder.select(builder.fcmp_ordered("!=", value, VECTOR(None)), unit, VECTOR(None))


@primitive
def all_finite_above(builder: Any, value: Vector, bound: float) -> bool:
    above = builder.fcmp_ordered(">", value, broadcast(builder, bound))
    finite = builder.fcmp_ordered("<", value, VECTOR([float("inf")] * LANES))
    mask = builder.bitcast(builder.and_(above, finite), ir.IntType(LANES))
    return builder.icmp_signed("==", mask, mask.type(-1))


@primitive
def magnitude(builder: Any, value: Vector) -> Vector:
    """Return the absolute value in each lane."""
    return call(builder, f"llvm.fabs.v{LANES}f64", VECTOR, [value])


@primitive
def larger_magnitude(builder: Any, so_far: Vector, value: Vector) -> Vector:
    """Return the larger magnitude in each lane. `so_far` is not negative, and NaN counts as the largest."""
    size = call(builder, f"llvm.fabs.v{LANES}f64", VECTOR, [value])
    bits = [builder.bitcast(one, _INTEGERS) for one in (so_far, size)]
    return builder.bitcast(call(builder, f"llvm.smax.v{LANES}i64", _INTEGERS, bits), VECTOR)


@primitive
def largest_lane_bits(builder: Any, value: Vector) -> int:
    """Return the largest `float_bits` of a lane."""
    return call(builder, f"llvm.vector.reduce.smax.v{LANES}i64", I64, [builder.bitcast(value, _INTEGERS)])


@primitive
def float_bits(builder: Any, value: float) -> int:
    """Return the bits of a double.

    Positive doubles order like their bits, NaN last, and a maximum of integers vectorizes.
    """
    return builder.bitcast(value, I64)


@primitive
def bits_float(builder: Any, bits: int) -> float:
    """Return the inverse of `float_bits`."""
    return builder.bitcast(bits, DOUBLE)


@primitive
def seldom(builder: Any, condition: bool) -> bool:
    """Return the condition, and tell the compiler to make the code quick for when it is false."""
    return call(builder, "llvm.expect.i1", condition.type, [condition, condition.type(0)])  # type: ignore[attr-defined]

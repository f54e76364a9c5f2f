"""Arithmetic on the values that all copies of a row, a column or an entry have.

A `Value` is a double. If the copies agree, it is their number. If not, it is a NaN whose last bits point to a vector in
the `Pool`, with an item per node of a *level*: the stages between two branchings of the tree. An operation takes plain
numbers as it finds them, and makes one pass over the copies otherwise. So presolve is written once, as if for numbers.

A comparison gives a mask, which is 1 for the copies where it holds and 0 for the others. Zero times infinity is zero.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from treekkt.runtime.arrays import Array, offsets
from treekkt.runtime.kernel_types import Floats, Int32s, Record, Records, new_records
from treekkt.runtime.kernels import as_written, inline, routine
from treekkt.runtime.vectors import bits_float, float_bits, seldom

Value: TypeAlias = float

PLUS, MINUS, TIMES, OVER, SMALLER, LARGER, AT_MOST = range(7)
# The first 16 bits of a pointer. No NaN that arithmetic makes has them.
_TAG = 0x7FFC
_ADDRESS = (1 << 48) - 1
# These stand before the items of a vector. `_STATE` is `_USED`, `_MARKED`, or the next free vector of the level.
_LEVEL, _LEAST, _MOST, _STATE = range(-4, 0)
HEADER = 4
ITEMS_PER_SWEEP = 50_000  # At least so many are handed out before the unused vectors are sought.
_USED, _MARKED = -1.0, -2.0
_ALL_BUT_SIGN = (1 << 63) - 1


class Level(Record):
    copies: int
    start: int  # Of its nodes in `first_scenario`.
    free: int  # The first free vector, or 0.
    found: int  # The copy that `copy_with` has last found.


class Usage(Record):
    widest: int  # The copies of the deepest level.
    end: int
    since_sweep: int  # The items that have been handed out.
    has_overflowed: int


class Pool(NamedTuple):
    """The vectors. Three at the start of `items` are scratch space."""

    items: Floats
    levels: Records[Level]
    first_scenario: Int32s  # Of each level's nodes in tree order, and then the number of scenarios.
    usage: Records[Usage]  # (1)


def new_pool(first_scenarios: list[Array], room: int) -> Pool:
    """Return a pool for levels whose nodes start at these scenarios. Memory is only taken as the `room` is used."""
    copies = np.array([len(firsts) - 1 for firsts in first_scenarios])
    levels = new_records(Level, copies.size, copies=copies, start=offsets(copies + 1)[:-1])
    scratch = 3 * (int(copies[-1]) + HEADER)
    usage = new_records(Usage, 1, widest=copies[-1], end=scratch)
    return Pool(np.empty(scratch + room), levels, np.concatenate(first_scenarios, dtype=np.int32), usage)


# Reading a value


@inline
def varies(value: Value) -> bool:
    return seldom(float_bits(value) >> 48 == _TAG)


@inline
def address(value: Value) -> int:
    return float_bits(value) & _ADDRESS


@inline
def least(pool: Pool, value: Value) -> float:
    return pool.items[address(value) + _LEAST] if varies(value) else value


@inline
def most(pool: Pool, value: Value) -> float:
    return pool.items[address(value) + _MOST] if varies(value) else value


@inline
def of_copy(pool: Pool, value: Value, copy: int) -> float:
    """Return the number of one copy, counted in the value's own level. The first copies all lie on one path."""
    return pool.items[address(value) + copy] if varies(value) else value


@inline
def largest_size(pool: Pool, value: Value) -> float:
    return max(-least(pool, value), most(pool, value))


@inline
def least_size(pool: Pool, value: Value) -> float:
    """Return the least magnitude if all copies have one sign, and else 0."""
    return max(max(least(pool, value), -most(pool, value)), 0.0)


@inline
def _level_of(pool: Pool, value: Value) -> int:
    return int(pool.items[address(value) + _LEVEL]) if varies(value) else 0


@routine
def copy_with(pool: Pool, number: int, scenario: int) -> int:
    """Return the copy of a level through which a scenario passes."""
    level = pool.levels[number]
    first = pool.first_scenario[level.start :]
    if not first[level.found] <= scenario < first[level.found + 1]:
        low = 0
        high = level.copies + 0
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if first[middle] <= scenario else (low, middle)
        level.found = low
    return level.found


# Making and freeing vectors


@routine
def new_vector(pool: Pool, number: int) -> int:
    """Return the address of a vector for a level. Without room it is scratch space, and the pool says so."""
    level = pool.levels[number]
    usage = pool.usage[0]
    start = level.free + 0
    if start:
        level.free = int(pool.items[start + _STATE])
    elif usage.end + HEADER + level.copies <= pool.items.size:
        start = usage.end + HEADER
        usage.end = start + level.copies
    else:
        usage.has_overflowed = 1
        start = 2 * (usage.widest + HEADER) + HEADER
    usage.since_sweep += level.copies + HEADER
    pool.items[start + _LEVEL] = number
    pool.items[start + _STATE] = _USED
    return start


@inline
def _free(pool: Pool, start: int) -> None:
    level = pool.levels[int(pool.items[start + _LEVEL])]
    pool.items[start + _STATE] = level.free
    level.free = start


@inline
def _ordered(bits: int) -> int:
    """Return an integer that orders like the double with these bits, or the reverse. Its extremes vectorize."""
    return bits ^ (bits >> 63 & _ALL_BUT_SIGN)


@routine
def finished(pool: Pool, start: int) -> Value:
    """Return the value for a new vector: a number if all its items agree."""
    if pool.usage[0].has_overflowed:
        return 0.0
    items = pool.items[start : start + pool.levels[int(pool.items[start + _LEVEL])].copies]
    low = high = _ordered(float_bits(items[0]))
    for at in range(items.size):
        low = min(low, _ordered(float_bits(items[at])))
        high = max(high, _ordered(float_bits(items[at])))
    pool.items[start + _LEAST] = bits_float(_ordered(low))
    pool.items[start + _MOST] = bits_float(_ordered(high))
    if pool.items[start + _LEAST] == pool.items[start + _MOST]:
        _free(pool, start)
        return items[0]
    return bits_float(_TAG << 48 | start)


@routine
def mark(pool: Pool, value: Value) -> None:
    """Keep a value from the next `sweep`."""
    if varies(value):
        pool.items[address(value) + _STATE] = _MARKED


@routine
def sweep(pool: Pool) -> None:
    """Free the vectors that are not marked."""
    usage = pool.usage[0]
    start = 3 * (usage.widest + HEADER) + HEADER
    while start < usage.end:
        if pool.items[start + _STATE] == _USED:
            _free(pool, start)
        elif pool.items[start + _STATE] == _MARKED:
            pool.items[start + _STATE] = _USED
        start += pool.levels[int(pool.items[start + _LEVEL])].copies + HEADER
    usage.since_sweep = 0


# Passes over the copies


@routine
def _spread(pool: Pool, value: Value, number: int, scratch: int) -> Floats:
    """Return the items of a value at a level, which may be below its own. They may lie in that `scratch` vector."""
    level = pool.levels[number]
    own = _level_of(pool, value)
    if varies(value) and own == number:
        return pool.items[address(value) : address(value) + level.copies]
    start = scratch * (pool.usage[0].widest + HEADER)
    items = pool.items[start : start + level.copies]
    if not varies(value):
        for at in range(items.size):
            items[at] = value
        return items
    above = pool.first_scenario[pool.levels[own].start :]
    ancestor = 0
    for at in range(items.size):
        ancestor += pool.first_scenario[level.start + at] >= above[ancestor + 1]
        items[at] = pool.items[address(value) + ancestor]
    return items


@routine
def at_level(pool: Pool, value: Value, number: int) -> Value:
    """Return a value that is a number, or has an item for each copy of this level."""
    if not varies(value) or _level_of(pool, value) == number:
        return value
    items = _spread(pool, value, number, 0)
    start = new_vector(pool, number)
    for at in range(items.size):
        pool.items[start + at] = items[at]
    return finished(pool, start)


@as_written
@inline
def _of_numbers(operation: int, one: float, other: float) -> float:
    if operation == PLUS:
        return one + other
    if operation == MINUS:
        return one - other
    if operation == TIMES:
        return one * other if (one != 0) & (other != 0) else 0.0
    if operation == OVER:
        return one / other
    if operation == SMALLER:
        return one if one < other else other
    if operation == LARGER:
        return one if one > other else other
    return 1.0 if one <= other else 0.0


@inline
def _each(operation: int, one: Floats, other: Floats, out: Floats) -> None:
    for at in range(one.size):
        out[at] = _of_numbers(operation, one[at], other[at])


@routine
def _of_values(pool: Pool, operation: int, one: Value, other: Value) -> Value:
    """Return the result of an operation. The least and the largest items often tell it without a pass."""
    low = _of_numbers(operation, least(pool, one), most(pool, other))
    if not (varies(one) or varies(other)):
        return low
    if operation >= SMALLER:  # The comparisons come last.
        if most(pool, one) <= least(pool, other) or float_bits(one) == float_bits(other):
            return one if operation == SMALLER else other if operation == LARGER else 1.0
        if most(pool, other) < least(pool, one) or (operation != AT_MOST and most(pool, other) == least(pool, one)):
            return other if operation == SMALLER else one if operation == LARGER else 0.0
    elif other == (0.0 if operation <= MINUS else 1.0):
        return one
    elif (operation == PLUS and one == 0) or (operation == TIMES and one == 1):
        return other
    elif varies(one) != varies(other) and low == _of_numbers(operation, most(pool, one), least(pool, other)):
        return low  # With a number, these operations are monotone. No divisor changes its sign.

    number = max(_level_of(pool, one), _level_of(pool, other))
    left = _spread(pool, one, number, 0)
    right = _spread(pool, other, number, 1)
    start = new_vector(pool, number)
    out = pool.items[start:]
    # Each call has a constant operation, so that its loop vectorizes.
    if operation == PLUS:
        _each(PLUS, left, right, out)
    elif operation == MINUS:
        _each(MINUS, left, right, out)
    elif operation == TIMES:
        _each(TIMES, left, right, out)
    elif operation == OVER:
        _each(OVER, left, right, out)
    elif operation == SMALLER:
        _each(SMALLER, left, right, out)
    elif operation == LARGER:
        _each(LARGER, left, right, out)
    else:
        _each(AT_MOST, left, right, out)
    return finished(pool, start)


@routine
def _folded(pool: Pool, operation: int, value: Value, deep: int, high: int) -> Value:
    if value == 0 or abs(value) == math.inf or (operation != PLUS and _level_of(pool, value) <= high):
        return value
    items = _spread(pool, value, deep, 0)
    below = pool.first_scenario[pool.levels[deep].start :]
    level = pool.levels[high]
    start = new_vector(pool, high)
    at = 0
    for copy in range(level.copies):
        result = items[at]
        at += 1
        while below[at] < pool.first_scenario[level.start + copy + 1]:
            result = _of_numbers(operation, result, items[at])
            at += 1
        pool.items[start + copy] = result
    return finished(pool, start)


# The operations


@inline
def fold(pool: Pool, operation: int, value: Value, deep: int, high: int) -> Value:
    """Return for each copy of the level `high` the PLUS, SMALLER or LARGER of its descendants in the level `deep`."""
    return _folded(pool, operation, value, deep, high) if seldom(deep > high) else value


@inline
def plus(pool: Pool, one: Value, other: Value) -> Value:
    return _of_values(pool, PLUS, one, other) if seldom(math.isnan(one + other)) else one + other


@inline
def minus(pool: Pool, one: Value, other: Value) -> Value:
    return _of_values(pool, MINUS, one, other) if seldom(math.isnan(one - other)) else one - other


@inline
def times(pool: Pool, one: Value, other: Value) -> Value:
    return _of_values(pool, TIMES, one, other) if seldom(math.isnan(one * other)) else one * other


@inline
def over(pool: Pool, one: Value, other: Value) -> Value:
    return _of_values(pool, OVER, one, other) if seldom(math.isnan(one / other)) else one / other


@inline
def smaller(pool: Pool, one: Value, other: Value) -> Value:
    return _of_values(pool, SMALLER, one, other) if seldom(math.isnan(one) | math.isnan(other)) else min(one, other)


@inline
def larger(pool: Pool, one: Value, other: Value) -> Value:
    return _of_values(pool, LARGER, one, other) if seldom(math.isnan(one) | math.isnan(other)) else max(one, other)


@inline
def at_most(pool: Pool, one: Value, other: Value) -> Value:
    """Return the mask of ``one <= other``."""
    return (
        _of_values(pool, AT_MOST, one, other) if seldom(math.isnan(one) | math.isnan(other)) else 1.0 * (one <= other)
    )


@routine
def _size_of_vector(pool: Pool, value: Value) -> Value:
    return value if least(pool, value) >= 0 else _of_values(pool, LARGER, value, _of_values(pool, MINUS, 0.0, value))


@inline
def size(pool: Pool, value: Value) -> Value:
    """Return the magnitude."""
    return _size_of_vector(pool, value) if seldom(math.isnan(value)) else abs(value)


@inline
def is_at_most(pool: Pool, one: Value, other: Value) -> bool:
    """Return whether ``one <= other`` for all copies."""
    return at_most(pool, one, other) == 1


@inline
def is_equal(pool: Pool, one: Value, other: Value) -> bool:
    return one == other or (varies(one) and varies(other) and _are_equal(pool, one, other))


@routine
def _are_equal(pool: Pool, one: Value, other: Value) -> bool:
    return _of_values(pool, AT_MOST, one, other) == 1 and _of_values(pool, AT_MOST, other, one) == 1


@routine
def _mixed(pool: Pool, mask: Value, one: Value, other: Value) -> Value:
    rest = _of_values(pool, TIMES, _of_values(pool, MINUS, 1.0, mask), other)
    return _of_values(pool, PLUS, _of_values(pool, TIMES, mask, one), rest)


@inline
def where(pool: Pool, mask: Value, one: Value, other: Value) -> Value:
    """Return `one` for the copies where the mask is 1, and `other` for the rest."""
    return _mixed(pool, mask, one, other) if varies(mask) else one if mask else other

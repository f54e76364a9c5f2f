"""A problem while it shrinks, and the list of what has been done to it.

An index is a class of like columns or rows, columns first. Its numbers are `Value`s, and a reduction is made only if it
applies to all its copies. An entry has a copy in each node of the deeper of its two ends.
"""

from typing import NamedTuple

from treekkt.ipm.presolve.values import (
    ITEMS_PER_SWEEP,
    PLUS,
    Pool,
    Value,
    at_most,
    fold,
    mark,
    plus,
    size,
    sweep,
    times,
    varies,
)
from treekkt.runtime.kernel_types import Bools, Floats, Int8s, Int32, Int32s, Record, Records
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import float_bits, seldom
from treekkt.solver_base.control import SOLVER

FIXED, BOUNDING, FORCING, SUBSTITUTION, PARALLEL, CONFLICT = range(6)
LOWER, UPPER = 1, 2
# The news of an index. With any it is looked at again. So are its neighbours if its bounds have changed, and the
# columns of a short row whose list has.
TO_VISIT, NEW_LIST, NEW_BOUNDS = 1, 2, 4
_CANCELLED = SOLVER.cancelled


class Lists(NamedTuple):
    """The matrix by rows and by columns, as lists that can change.

    Index i has the neighbours ``other[first[i]:end[i]]`` with their `entry` of A, and room up to ``limit[i]``.

    Until a list is tidied, it may name neighbours that have gone, and name one twice. That of an index that has gone
    stays as it was then, which is how postsolve needs it.
    """

    first: Int32s
    end: Int32s
    limit: Int32s
    other: Int32s
    entry: Floats
    place: Int32s  # (n) Where an index was last seen in a list.
    repeated: Int32s  # (n) How many more entries than items a copy had at the last tidying, through deeper neighbours.


class Reduction(Record):
    """What postsolve must undo. `index` has gone, or has met a conflict.

    - BOUNDING, PARALLEL: `index` is `entry` times `other`, which stays. If it is a row, `lower` and `upper` are each
      copy's share in the bounds that `other` got from it. If it is a column, they are the bounds that `other` had.
    - FORCING: `sides` is the row's bound that is met.
    - SUBSTITUTION: the row `other` was equal to `lower`, had `entry` on the column, and the list from `first` to `end`.
    - CONFLICT: as for BOUNDING with the bound in `sides`, or without an `other` as for FORCING.
    """

    operation: Int32
    index: Int32
    other: Int32
    sides: Int32
    first: Int32
    end: Int32
    entry: float
    lower: float
    upper: float


class Tally(Record):
    reductions: int
    removed: int  # Copies, of all the problem's `indices`.
    indices: int
    used: int  # Of the lists' arrays.
    constant: float  # What the objective has gained.
    largest_moved: float  # A column with a larger cost is not spread over a row: rounding would swamp the least costs.


class Shrinking(NamedTuple):
    """A problem during presolve. The vectors have an item per index (n), but for those marked as per column."""

    lists: Lists
    pool: Pool
    cost: Floats  # Per column.
    is_linear: Bools  # Per column.
    is_pressed: Bools  # Whether a row that has gone has set its bounds, so that postsolve needs its reduced cost.
    lower: Floats
    upper: Floats
    terms: Floats  # The magnitudes that have been added to a row's bounds, or to a column's cost.
    scale: Floats  # A row's largest entry. For a column, the largest factor or divisor by which it stands for another.
    node: Int32s
    stage: Int32s
    level: Int32s
    has_gone: Bools
    news: Int8s
    reductions: Records[Reduction]  # (n + 1)
    tally: Records[Tally]  # (1)


@routine
def _without_rounding(pool: Pool, total: Value, terms: Value) -> Value:
    return times(pool, total, at_most(pool, times(pool, _CANCELLED, terms), size(pool, total)))


@inline
def sum_or_zero(pool: Pool, one: Value, other: Value, terms: Value) -> Value:
    """Return the sum, or zero if it is only what rounding has left."""
    total = plus(pool, one, other)
    if varies(total) or varies(terms):
        return _without_rounding(pool, total, terms)
    return 0.0 if abs(total) < _CANCELLED * terms else total


@inline
def summed(state: Shrinking, value: Value, other: int, index: int) -> Value:
    """Return for each copy of `index` the sum of a value over its entries with the copies of `other`."""
    if seldom(state.pool.levels.size > 1):
        return fold(state.pool, PLUS, value, state.level[other], state.level[index])
    return value


@routine
def tidy(state: Shrinking, index: int) -> int:
    """Leave each present neighbour once in the list, with its `place` noted. Return the `degree`."""
    lists = state.lists
    pool = state.pool
    first = lists.first[index] + 0
    has_zeros = True
    while has_zeros:
        end = first
        has_zeros = False
        for at in range(first, lists.end[index]):
            other = lists.other[at]
            entry = lists.entry[at]
            if state.has_gone[other] or entry == 0:
                continue
            there = lists.place[other]
            if first <= there < end and lists.other[there] == other:
                lists.entry[there] = sum_or_zero(pool, lists.entry[there], entry, size(pool, entry))
                has_zeros |= lists.entry[there] == 0
            else:
                lists.other[end] = other
                lists.entry[end] = entry
                lists.place[other] = end
                end += 1
        lists.end[index] = end
    if seldom(pool.levels.size > 1):
        repeated = 0
        for at in range(first, lists.end[index]):
            repeated += (pool.levels[state.level[lists.other[at]]].copies - 1) // pool.levels[state.level[index]].copies
        lists.repeated[index] = repeated
    return degree(lists, index)


@inline
def length(lists: Lists, index: int) -> int:
    return lists.end[index] - lists.first[index]


@inline
def degree(lists: Lists, index: int) -> int:
    """Return the number of entries that one copy of an index has."""
    return length(lists, index) + lists.repeated[index]


@routine
def move_list(lists: Lists, tally: Tally, index: int, room: int) -> None:
    """Move an index's list to the free end of the arrays, where it takes `room` items."""
    count = length(lists, index)
    start = tally.used
    for at in range(count):
        source = lists.first[index] + at
        lists.other[start + at] = lists.other[source]
        lists.entry[start + at] = lists.entry[source]
    for at in range(count, room):
        lists.entry[start + at] = 0.0
    lists.first[index] = start
    lists.end[index] = start + count
    lists.limit[index] = start + room
    tally.used += room


@routine
def tell_neighbours(lists: Lists, news: Int8s, index: int, what: int) -> None:
    for at in range(lists.first[index], lists.end[index]):
        news[lists.other[at]] |= what


@inline
def remove(state: Shrinking, index: int) -> None:
    state.has_gone[index] = True
    state.tally[0].removed += state.pool.levels[state.level[index]].copies
    tell_neighbours(state.lists, state.news, index, NEW_LIST)


@inline
def record(state: Shrinking, operation: int, index: int, other: int, sides: int, entry: Value) -> Reduction:
    new = state.reductions[state.tally[0].reductions]
    new.operation = operation
    new.index = index
    new.other = other
    new.sides = sides
    new.entry = entry
    state.tally[0].reductions += 1
    return new


@routine
def shift_row(state: Shrinking, row: int, column: int, term: Value, terms: Value) -> None:
    """Add to both its bounds a `term` for each copy of a column, which is a sum of `terms` of this magnitude."""
    pool = state.pool
    term = summed(state, term, column, row)
    terms = state.terms[row] = plus(pool, state.terms[row], summed(state, terms, column, row))
    is_equality = float_bits(state.lower[row]) == float_bits(state.upper[row])
    state.lower[row] = sum_or_zero(pool, state.lower[row], term, terms)
    state.upper[row] = state.lower[row] if is_equality else sum_or_zero(pool, state.upper[row], term, terms)


@routine
def _mark_all(pool: Pool, values: Floats) -> None:
    for at in range(values.size):
        mark(pool, values[at])


@routine
def free_unused(state: Shrinking, more: Floats) -> None:
    """Free the vectors that neither the state nor `more` values point to."""
    pool = state.pool
    _mark_all(pool, state.lists.entry[: state.tally[0].used])
    _mark_all(pool, state.cost)
    _mark_all(pool, state.lower)
    _mark_all(pool, state.upper)
    _mark_all(pool, state.terms)
    _mark_all(pool, more)
    for number in range(state.tally[0].reductions):
        mark(pool, state.reductions[number].entry)
        mark(pool, state.reductions[number].lower)
        mark(pool, state.reductions[number].upper)
    sweep(pool)


@inline
def is_time_to_free(state: Shrinking) -> bool:
    """Return whether the new vectors have taken longer to make than it takes to find the unused ones."""
    return state.pool.usage[0].since_sweep > ITEMS_PER_SWEEP + 2 * state.tally[0].used

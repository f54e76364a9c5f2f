"""A problem while it shrinks, and the list of what has been done to it. An index is a column or a row, as in K."""

from typing import NamedTuple

from treekkt.runtime.kernel_types import Bools, Floats, Int8s, Int32, Int32s, Record, Records
from treekkt.runtime.kernels import inline, routine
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


class Reduction(Record):
    """What postsolve must undo. `index` has gone, or has met a conflict.

    - BOUNDING, PARALLEL: `index` is `entry` times `other`, which stays. If it is a row, `sides` has the bounds that
      `other` got from it. If it is a column, `other` had the bounds `lower` and `upper` before.
    - FORCING: `sides` is the row's bound that is met.
    - SUBSTITUTION: the row `other` was equal to `lower`, had `entry` on the column, and the list from `first` to `end`.
    - CONFLICT: as for BOUNDING, or without an `other` as for FORCING.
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
    removed: int
    used: int  # Of the lists' arrays.
    constant: float  # What the objective has gained.
    largest_moved: float  # A column with a larger cost is not spread over a row: rounding would swamp the least costs.


class Shrinking(NamedTuple):
    """A problem during presolve. The vectors have an item per index (n), but for those marked as per column."""

    lists: Lists
    cost: Floats  # Per column.
    is_linear: Bools  # Per column.
    lower: Floats
    upper: Floats
    terms: Floats  # The magnitudes that have been added to a row's bounds, or to a column's cost.
    scale: Floats  # A row's largest entry. For a column, the largest factor or divisor by which it stands for another.
    node: Int32s
    stage: Int32s
    must_stay: Bools
    has_gone: Bools
    news: Int8s
    reductions: Records[Reduction]  # (n + 1)
    tally: Records[Tally]  # (1)


@inline
def sum_or_zero(one: float, other: float, terms: float) -> float:
    """Return the sum, or zero if it is only what rounding has left."""
    return 0.0 if abs(one + other) < _CANCELLED * terms else one + other


@routine
def tidy(lists: Lists, has_gone: Bools, index: int) -> int:
    """Leave each present neighbour once in the list, with its `place` noted. Return their number."""
    first = lists.first[index] + 0
    has_zeros = True
    while has_zeros:
        end = first
        has_zeros = False
        for at in range(first, lists.end[index]):
            other = lists.other[at]
            entry = lists.entry[at]
            if has_gone[other] or entry == 0:
                continue
            there = lists.place[other]
            if first <= there < end and lists.other[there] == other:
                lists.entry[there] = sum_or_zero(lists.entry[there], entry, abs(entry))
                has_zeros |= lists.entry[there] == 0
            else:
                lists.other[end] = other
                lists.entry[end] = entry
                lists.place[other] = end
                end += 1
        lists.end[index] = end
    return lists.end[index] - first


@inline
def length(lists: Lists, index: int) -> int:
    return lists.end[index] - lists.first[index]


@routine
def move_list(lists: Lists, tally: Tally, index: int, room: int) -> None:
    """Move an index's list to the free end of the arrays, where it takes `room` items."""
    count = length(lists, index)
    start = tally.used
    for at in range(count):
        source = lists.first[index] + at
        lists.other[start + at] = lists.other[source]
        lists.entry[start + at] = lists.entry[source]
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
    state.tally[0].removed += 1
    tell_neighbours(state.lists, state.news, index, NEW_LIST)


@inline
def record(state: Shrinking, operation: int, index: int, other: int, sides: int, entry: float) -> Reduction:
    new = state.reductions[state.tally[0].reductions]
    new.operation = operation
    new.index = index
    new.other = other
    new.sides = sides
    new.entry = entry
    state.tally[0].reductions += 1
    return new


@inline
def shift_row(state: Shrinking, row: int, term: float, terms: float) -> None:
    """Add to both its bounds a `term`, which is a sum of `terms` of this magnitude."""
    terms = state.terms[row] = state.terms[row] + terms
    state.lower[row] = sum_or_zero(state.lower[row], term, terms)
    state.upper[row] = sum_or_zero(state.upper[row], term, terms)

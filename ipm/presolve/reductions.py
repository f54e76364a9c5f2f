"""The reductions, in rounds over the indices that have news.

- A column goes if it is fixed, if its cost and its rows all push it to one bound, or by substitution.
- A row goes if it bounds one column, or if the bounds of its columns imply it, or leave them no choice.
- Of parallel rows, one takes the bounds of all. Of parallel columns with costs in that ratio, one stands for their sum.
"""

import math

from treekkt.ipm.presolve.state import (
    BOUNDING,
    CONFLICT,
    FIXED,
    FORCING,
    LOWER,
    NEW_BOUNDS,
    NEW_LIST,
    PARALLEL,
    TO_VISIT,
    UPPER,
    Shrinking,
    degree,
    free_unused,
    is_time_to_free,
    length,
    record,
    remove,
    shift_row,
    summed,
    tell_neighbours,
    tidy,
)
from treekkt.ipm.presolve.substitution import seek_substitution
from treekkt.ipm.presolve.values import (
    LARGER,
    PLUS,
    SMALLER,
    Pool,
    Value,
    at_most,
    fold,
    is_at_most,
    is_equal,
    larger,
    largest_size,
    least,
    least_size,
    minus,
    most,
    of_copy,
    over,
    plus,
    size,
    smaller,
    times,
    where,
)
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Int64s
from treekkt.runtime.kernels import inline, kernel, routine, short_loops
from treekkt.runtime.vectors import float_bits, prefetch_integer
from treekkt.solver_base.control import SOLVER

_ROUNDING = SOLVER.cancelled
_MOST_ROUNDS = SOLVER.presolve_rounds
_LONG_ROW = SOLVER.long_row
_ROUND_SHARE = SOLVER.round_share
_MERGE_SHARE = SOLVER.merge_share
_LAST_BITS = SOLVER.rounding / 2
# A sum of infinite terms counts as this, so that its rounding error stays finite.
_HUGE = 1e300
HASH_BLOCK = 32


@routine
def _share_in_bound(state: Shrinking, row: int, other: int, is_giver: Value) -> Value:
    """Return each copy's share in the bound that the copies in a mask give to `other`, which may be their ancestor."""
    return over(state.pool, is_giver, larger(state.pool, summed(state, is_giver, row, other), 1.0))


@routine
def _intersect(state: Shrinking, operation: int, row: int, other: int, entry: Value) -> bool:
    """Give `other` the bounds of the `row`, which is `entry` times it. Return False if they conflict."""
    pool, lower, upper = state.pool, state.lower, state.upper
    if least_size(pool, entry) == 0:
        return True
    deep, high = state.level[row], state.level[other]
    own_low = over(pool, lower[row] if least(pool, entry) > 0 else upper[row], entry)
    own_high = over(pool, upper[row] if least(pool, entry) > 0 else lower[row], entry)
    new_low = larger(pool, fold(pool, LARGER, own_low, deep, high), lower[other])
    new_high = smaller(pool, fold(pool, SMALLER, own_high, deep, high), upper[other])
    gives_low = where(pool, at_most(pool, new_low, lower[other]), 0.0, at_most(pool, new_low, own_low))
    gives_high = where(pool, at_most(pool, upper[other], new_high), 0.0, at_most(pool, own_high, new_high))
    sides = LOWER * (gives_low != 0) + UPPER * (gives_high != 0)

    terms = fold(pool, LARGER, over(pool, state.terms[row], size(pool, entry)), deep, high)
    terms = plus(pool, terms, smaller(pool, size(pool, new_low), size(pool, new_high)))
    rounding = times(pool, _ROUNDING, smaller(pool, terms, _HUGE))
    if not is_at_most(pool, new_low, plus(pool, new_high, rounding)):
        record(state, CONFLICT, row, other, sides, entry)
        return False
    if sides:
        step = record(state, operation, row, other, sides, entry)
        step.lower = _share_in_bound(state, row, other, gives_low)
        step.upper = _share_in_bound(state, row, other, gives_high)
        # Bounds that only rounding keeps apart become one, the old one if possible.
        is_fixed = at_most(pool, minus(pool, new_high, new_low), rounding)
        both = where(pool, at_most(pool, new_low, lower[other]), new_low, new_high)
        lower[other] = where(pool, is_fixed, both, new_low)
        upper[other] = where(pool, is_fixed, both, new_high)
        state.news[other] |= NEW_BOUNDS
        state.is_pressed[other] = True
    remove(state, row)
    return True


@inline
def _extreme_activity(state: Shrinking, row: int, sign: float) -> tuple[Value, Value]:
    """Return a row's greatest activity, or for the `sign` -1 its least, and the rounding error in that."""
    lists, pool = state.lists, state.pool
    total = 0.0
    terms = state.terms[row]
    at = lists.first[row] + 0
    while at < lists.end[row] and abs(total) != math.inf:
        column = lists.other[at]
        one = times(pool, lists.entry[at], state.lower[column])
        two = times(pool, lists.entry[at], state.upper[column])
        term = larger(pool, one, two) if sign > 0 else smaller(pool, one, two)
        total = plus(pool, total, summed(state, term, column, row))
        terms = plus(pool, terms, summed(state, size(pool, term), column, row))
        at += 1
    return total, times(pool, _ROUNDING, smaller(pool, terms, _HUGE))


@routine
def _visit_row(state: Shrinking, row: int) -> bool:
    """Make the reductions that a row's least and greatest activity allow. Return False after a conflict."""
    lists, pool, lower, upper = state.lists, state.pool, state.lower, state.upper
    first = lists.first[row]
    end = lists.end[row]
    state.scale[row] = 0.0
    has_clear_signs = True
    for at in range(first, end):
        state.scale[row] = max(state.scale[row], largest_size(pool, lists.entry[at]))
        has_clear_signs &= least_size(pool, lists.entry[at]) > 0
    low, below = _extreme_activity(state, row, -1.0)
    high, above = _extreme_activity(state, row, 1.0)
    is_too_high = not is_at_most(pool, minus(pool, low, below), upper[row])
    if is_too_high or not is_at_most(pool, lower[row], plus(pool, high, above)):
        record(state, CONFLICT, row, -1, UPPER if is_too_high else LOWER, 0.0)
        return False
    if degree(lists, row) == 1 and has_clear_signs:
        return _intersect(state, BOUNDING, row, lists.other[first], lists.entry[first])
    low = plus(pool, low, below)
    high = minus(pool, high, above)
    is_at_upper = is_at_most(pool, upper[row], low)
    if is_at_most(pool, lower[row], low) and is_at_most(pool, high, upper[row]):
        remove(state, row)
    elif has_clear_signs and (is_at_upper or is_at_most(pool, high, lower[row])):
        record(state, FORCING, row, -1, UPPER if is_at_upper else LOWER, 0.0)
        for at in range(first, end):
            column = lists.other[at]
            is_at_lower = (least(pool, lists.entry[at]) > 0) == is_at_upper
            lower[column] = upper[column] = lower[column] if is_at_lower else upper[column]
            state.news[column] |= NEW_BOUNDS
            state.is_pressed[column] = True
        remove(state, row)
    return True


@routine
def _visit_column(state: Shrinking, column: int) -> None:
    lists, pool, lower, upper = state.lists, state.pool, state.lower, state.upper
    cost = state.cost[column]
    # How many classes of rows can stop its fall, and its rise, and the last entry of each kind.
    stop_fall = stop_rise = last_below = last_above = 0
    for at in range(lists.first[column], lists.end[column]):
        has_lower = most(pool, lower[lists.other[at]]) > -math.inf
        has_upper = least(pool, upper[lists.other[at]]) < math.inf
        is_positive = most(pool, lists.entry[at]) > 0
        is_negative = least(pool, lists.entry[at]) < 0
        if (has_lower & is_positive) | (has_upper & is_negative):
            stop_fall += 1
            last_below = at
        if (has_upper & is_positive) | (has_lower & is_negative):
            stop_rise += 1
            last_above = at
    is_linear = state.is_linear[column]
    may_fall = is_linear and least(pool, cost) >= 0
    may_rise = is_linear and most(pool, cost) <= 0
    if may_fall and stop_fall == 0 and least(pool, lower[column]) > -math.inf:
        upper[column] = lower[column]
    elif may_rise and stop_rise == 0 and most(pool, upper[column]) < math.inf:
        lower[column] = upper[column]

    if is_equal(pool, lower[column], upper[column]):
        opposite = minus(pool, 0.0, lower[column])
        for at in range(lists.first[column], lists.end[column] if opposite != 0 else 0):
            term = times(pool, lists.entry[at], opposite)
            shift_row(state, lists.other[at], column, term, size(pool, term))
        state.tally[0].constant += fold(pool, PLUS, times(pool, cost, lower[column]), state.level[column], 0)
        record(state, FIXED, column, -1, 0, 0.0)
        remove(state, column)
    elif may_fall and stop_fall == 1:
        seek_substitution(state, column, last_below, LOWER)
    elif is_linear:
        seek_substitution(state, column, last_above if may_rise and stop_rise == 1 else -1, UPPER)


@routine
def _is_multiple(pool: Pool, one: Value, ratio: Value, other: Value) -> bool:
    difference = size(pool, minus(pool, one, times(pool, ratio, other)))
    return is_at_most(pool, difference, times(pool, _LAST_BITS, size(pool, one)))


@routine
def _ratio(state: Shrinking, index: int, other: int) -> Value:
    """Return the ratio of two parallel indices, costs included, or 0 if they are not parallel."""
    lists, pool = state.lists, state.pool
    tidy(state, index)  # This notes the places.
    ratio = 0.0
    if length(lists, other) != length(lists, index) or state.node[other] != state.node[index]:
        return 0.0
    for at in range(lists.first[other], lists.end[other]):
        neighbour = lists.other[at]
        there = lists.place[neighbour]
        if not lists.first[index] <= there < lists.end[index] or lists.other[there] != neighbour:
            return 0.0
        if ratio == 0:
            ratio = over(pool, lists.entry[there], lists.entry[at])
            ratio = fold(pool, LARGER, ratio, state.level[neighbour], state.level[index])
        if not _is_multiple(pool, lists.entry[there], ratio, lists.entry[at]):
            return 0.0
    if index < state.cost.size and not _is_multiple(pool, state.cost[index], ratio, state.cost[other]):
        return 0.0
    return ratio if least_size(pool, ratio) > 0 else 0.0


@inline
def _hash_of_direction(state: Shrinking, index: int) -> int:
    """Return a hash of the entries of an index's first copy that is the same for all their multiples.

    The last bits of a ratio are rounded away.
    """
    lists, pool = state.lists, state.pool
    leading = state.lists.first[index] + 0
    for at in range(lists.first[index], lists.end[index]):
        leading = at if lists.other[at] < lists.other[leading] else leading
    scale = 1 / of_copy(pool, lists.entry[leading], 0)
    at = lists.first[index] + 0
    cost = abs(of_copy(pool, state.cost[index], 0) * scale) if index < state.cost.size else 0.0
    code = mix(state.node[index] + 0, (float_bits(cost) + 0x8000) >> 16)
    while at < lists.end[index]:
        code += mix(lists.other[at], (float_bits(of_copy(pool, lists.entry[at], 0) * scale) + 0x8000) >> 16)
        at += 1
    return code


@inline
def _merge_with_earlier(state: Shrinking, table: Int64s, index: int, code: int) -> bool:
    """Merge an index with the last one that had its hash, if they are parallel. Return False after a conflict."""
    pool, lower, upper = state.pool, state.lower, state.upper
    slot = code & (table.size - 1)
    tag = code >> 32 << 32
    while table[slot] != 0 and table[slot] >> 32 << 32 != tag:
        slot = (slot + 1) & (table.size - 1)
    other = (table[slot] & 0xFFFFFFFF) - 1
    ratio = _ratio(state, index, other) if other >= 0 else 0.0
    if ratio == 0:
        table[slot] = tag | (index + 1)
    elif index >= state.cost.size:
        return _intersect(state, PARALLEL, index, other, ratio)
    else:
        step = record(state, PARALLEL, index, other, 0, ratio)
        one = times(pool, ratio, lower[index])
        two = times(pool, ratio, upper[index])
        step.lower = lower[other]
        step.upper = upper[other]
        lower[other] = plus(pool, lower[other], smaller(pool, one, two))
        upper[other] = plus(pool, upper[other], larger(pool, one, two))
        state.news[other] |= TO_VISIT
        remove(state, index)
    return True


@routine
def _merge_parallel(state: Shrinking, room: Int64s) -> bool:
    """Merge parallel rows and columns, and return False after a conflict.

    The `room` is for a block of hashes, and for a table with the last index of each hash, below the hash's upper half.
    """
    codes = room[:HASH_BLOCK]
    table = room[HASH_BLOCK:]
    width = state.cost.size
    first = 0
    while first < state.lower.size:
        # The table is too large for the cache, so the places of a block are fetched before they are needed.
        end = min(first + HASH_BLOCK, width if first < width else state.lower.size)
        for index in range(first, end):
            is_left = not state.has_gone[index] and (index >= width or state.is_linear[index])
            if is_left and state.news[index] & NEW_LIST:
                tidy(state, index)
            codes[index - first] = _hash_of_direction(state, index) if is_left and length(state.lists, index) else 0
            prefetch_integer(table, codes[index - first] & (table.size - 1))
        for index in range(first, end):
            if is_time_to_free(state):
                free_unused(state, state.lower[:0])
            if codes[index - first] and not _merge_with_earlier(state, table, index, codes[index - first]):
                return False
        first = end
    return True


@short_loops
@kernel
def shrink(state: Shrinking, table: Int64s) -> bool:
    """Make all reductions, and return False if the last one is a conflict.

    `table` has `HASH_BLOCK` items, and a power of 2 more that is well above the indices.
    """
    width = state.cost.size
    count = state.lower.size
    tally = state.tally[0]
    merges = 0
    merged_at = 0
    for _ in range(_MOST_ROUNDS):
        before = tally.removed
        for turn in range(count):
            index = turn + width if turn + width < count else turn + width - count  # Rows come first.
            news = state.news[index]
            if news == 0 or state.has_gone[index]:
                continue
            if is_time_to_free(state):
                free_unused(state, state.lower[:0])
            is_short = news & NEW_LIST != 0 and tidy(state, index) <= _LONG_ROW
            if news & NEW_BOUNDS or (is_short and index >= width):
                tell_neighbours(state.lists, state.news, index, TO_VISIT)
            state.news[index] = 0
            if index >= width and not _visit_row(state, index):
                return False
            if index < width:
                _visit_column(state, index)
        if tally.removed - before > _ROUND_SHARE * tally.indices:
            continue
        # Little is left to do. Looking for parallel indices is worth it once, and again after much else has gone.
        if merges == 0 or tally.removed - merged_at > _MERGE_SHARE * tally.indices:
            for slot in range(table.size if merges else 0):
                table[slot] = 0
            if not _merge_parallel(state, table):
                return False
            merges += 1
            merged_at = tally.removed
        if tally.removed == before:
            break
    return True

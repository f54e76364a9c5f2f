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
    length,
    record,
    remove,
    shift_row,
    tell_neighbours,
    tidy,
)
from treekkt.ipm.presolve.substitution import seek_substitution
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Int64s
from treekkt.runtime.kernels import inline, kernel, routine, short_loops
from treekkt.runtime.vectors import float_bits
from treekkt.solver_base.control import SOLVER

_ROUNDING = SOLVER.cancelled
_MOST_ROUNDS = SOLVER.presolve_rounds
_LONG_ROW = SOLVER.long_row
_ROUND_SHARE = SOLVER.round_share
_MERGE_SHARE = SOLVER.merge_share
_LAST_BITS = SOLVER.rounding / 2


@routine
def _intersect(state: Shrinking, operation: int, row: int, other: int, entry: float) -> bool:
    """Give `other` the bounds of the `row`, which is `entry` times it. Return False if they conflict."""
    lower, upper = state.lower, state.upper
    least = min(lower[row] / entry, upper[row] / entry)
    most = max(lower[row] / entry, upper[row] / entry)
    sides = LOWER * (least > lower[other]) + UPPER * (most < upper[other])
    least = max(least, lower[other])
    most = min(most, upper[other])
    rounding = _ROUNDING * (min(abs(least), abs(most)) + state.terms[row] / abs(entry))
    if least > most + rounding:
        record(state, CONFLICT, row, other, sides, entry)
        return False
    if most - least <= rounding < math.inf:
        least = most = least if sides & LOWER == 0 else most
    if sides:
        record(state, operation, row, other, sides, entry)
        lower[other] = least
        upper[other] = most
        state.news[other] |= NEW_BOUNDS
    remove(state, row)
    return True


@routine
def _visit_row(state: Shrinking, row: int) -> bool:
    """Make the reductions that a row's least and greatest activity allow. Return False after a conflict."""
    lists, lower, upper = state.lists, state.lower, state.upper
    first = lists.first[row]
    end = lists.end[row]
    # The least and the greatest activity, and the magnitudes summed in them.
    least = 0.0
    most = 0.0
    least_terms = state.terms[row]
    most_terms = state.terms[row]
    largest = 0.0
    at = first + 0
    while at < end:
        one = lists.entry[at] * lower[lists.other[at]]
        two = lists.entry[at] * upper[lists.other[at]]
        least += min(one, two)
        least_terms += abs(min(one, two))
        most += max(one, two)
        most_terms += abs(max(one, two))
        largest = max(largest, abs(lists.entry[at]))
        at += 1
    state.scale[row] = largest
    below = _ROUNDING * min(least_terms, 1e300)
    above = _ROUNDING * min(most_terms, 1e300)
    if least - below > upper[row] or most + above < lower[row]:
        record(state, CONFLICT, row, -1, UPPER if least - below > upper[row] else LOWER, 0.0)
        return False
    if state.must_stay[row]:
        return True
    if end - first == 1:
        return _intersect(state, BOUNDING, row, lists.other[first], lists.entry[first])
    needs_lower = least + below < lower[row]
    needs_upper = most - above > upper[row]
    if not needs_lower and not needs_upper:
        remove(state, row)
    elif least + below >= upper[row] or most - above <= lower[row]:
        is_at_upper = least + below >= upper[row]
        record(state, FORCING, row, -1, UPPER if is_at_upper else LOWER, 0.0)
        for at in range(first, end):
            column = lists.other[at]
            lower[column] = upper[column] = lower[column] if (lists.entry[at] > 0) == is_at_upper else upper[column]
            state.news[column] |= NEW_BOUNDS
        remove(state, row)
    return True


@routine
def _visit_column(state: Shrinking, column: int) -> None:
    lists = state.lists
    lower = state.lower
    upper = state.upper
    cost = state.cost[column]
    # How many rows can stop its fall, and its rise, and the last entry of each kind.
    stop_fall = stop_rise = last_below = last_above = 0
    for at in range(lists.first[column], lists.end[column]):
        has_lower = lower[lists.other[at]] > -math.inf
        has_upper = upper[lists.other[at]] < math.inf
        if has_lower if lists.entry[at] > 0 else has_upper:
            stop_fall += 1
            last_below = at
        if has_upper if lists.entry[at] > 0 else has_lower:
            stop_rise += 1
            last_above = at
    is_linear = state.is_linear[column]
    if is_linear and stop_fall == 0 and cost >= 0 and lower[column] > -math.inf:
        upper[column] = lower[column]
    elif is_linear and stop_rise == 0 and cost <= 0 and upper[column] < math.inf:
        lower[column] = upper[column]

    if lower[column] == upper[column]:
        for at in range(lists.first[column], lists.end[column] if lower[column] != 0 else 0):
            term = -lists.entry[at] * lower[column]
            shift_row(state, lists.other[at], term, abs(term))
        state.tally[0].constant += cost * lower[column]
        record(state, FIXED, column, -1, 0, 0.0)
        remove(state, column)
    elif is_linear and cost >= 0 and stop_fall == 1:
        seek_substitution(state, column, last_below, LOWER)
    elif is_linear:
        seek_substitution(state, column, last_above if cost <= 0 and stop_rise == 1 else -1, UPPER)


@inline
def _is_multiple(one: float, ratio: float, other: float) -> bool:
    return abs(one - ratio * other) <= _LAST_BITS * abs(one)


@routine
def _ratio(state: Shrinking, index: int, other: int) -> float:
    """Return the ratio of two parallel indices, costs included, or 0 if they are not parallel.

    The list of `index` was the last tidied.
    """
    lists = state.lists
    ratio = 0.0
    if length(lists, other) != length(lists, index) or state.node[other] != state.node[index]:
        return 0.0
    for at in range(lists.first[other], lists.end[other]):
        there = lists.place[lists.other[at]]
        if not lists.first[index] <= there < lists.end[index] or lists.other[there] != lists.other[at]:
            return 0.0
        ratio = lists.entry[there] / lists.entry[at] if ratio == 0 else ratio
        if not _is_multiple(lists.entry[there], ratio, lists.entry[at]):
            return 0.0
    return ratio if index >= state.cost.size or _is_multiple(state.cost[index], ratio, state.cost[other]) else 0.0


@inline
def _hash_of_direction(state: Shrinking, index: int) -> int:
    """Return a hash of an index's entries that is the same for all their multiples.

    The last bits of a ratio are rounded away.
    """
    lists = state.lists
    leading = state.lists.first[index] + 0
    for at in range(lists.first[index], lists.end[index]):
        leading = at if lists.other[at] < lists.other[leading] else leading
    scale = 1 / lists.entry[leading]
    at = lists.first[index] + 0
    cost = abs(state.cost[index] * scale) if index < state.cost.size else 0.0
    code = mix(state.node[index] + 0, (float_bits(cost) + 0x8000) >> 16)
    while at < lists.end[index]:
        code += mix(lists.other[at], (float_bits(lists.entry[at] * scale) + 0x8000) >> 16)
        at += 1
    return code


@routine
def _merge_parallel(state: Shrinking, table: Int64s) -> bool:
    """Merge parallel rows and columns, and return False after a conflict.

    `table` has the last index with each hash, below the hash's upper half.
    """
    lower = state.lower
    upper = state.upper
    width = state.cost.size
    for index in range(lower.size):
        if state.has_gone[index] or (index < width and not state.is_linear[index]):
            continue
        if tidy(state.lists, state.has_gone, index) == 0:
            continue
        code = _hash_of_direction(state, index)
        slot = code & (table.size - 1)
        tag = code >> 32 << 32
        while table[slot] != 0 and table[slot] >> 32 << 32 != tag:
            slot = (slot + 1) & (table.size - 1)
        other = (table[slot] & 0xFFFFFFFF) - 1
        ratio = _ratio(state, index, other) if other >= 0 and not state.must_stay[index] else 0.0
        if ratio == 0:
            table[slot] = tag | (index + 1)
        elif index < width:
            step = record(state, PARALLEL, index, other, 0, ratio)
            one = ratio * lower[index]
            two = ratio * upper[index]
            step.lower = lower[other]
            step.upper = upper[other]
            lower[other] += min(one, two)
            upper[other] += max(one, two)
            state.news[other] |= TO_VISIT
            remove(state, index)
        elif not _intersect(state, PARALLEL, index, other, ratio):
            return False
    return True


@short_loops
@kernel
def shrink(state: Shrinking, table: Int64s) -> bool:
    """Make all reductions, and return False if the last one is a conflict.

    `table` has a power of 2 items, well above the indices.
    """
    width = state.cost.size
    size = state.lower.size
    tally = state.tally[0]
    merges = 0
    merged_at = 0
    for _ in range(_MOST_ROUNDS):
        before = tally.removed
        for turn in range(size):
            index = turn + width if turn + width < size else turn + width - size  # Rows come first.
            news = state.news[index]
            if news == 0 or state.has_gone[index]:
                continue
            is_short = news & NEW_LIST != 0 and tidy(state.lists, state.has_gone, index) <= _LONG_ROW
            if news & NEW_BOUNDS or (is_short and index >= width):
                tell_neighbours(state.lists, state.news, index, TO_VISIT)
            state.news[index] = 0
            if index >= width and not _visit_row(state, index):
                return False
            if index < width and not state.must_stay[index]:
                _visit_column(state, index)
        if tally.removed - before > _ROUND_SHARE * size:
            continue
        # Little is left to do. Looking for parallel indices is worth it once, and again after much else has gone.
        if merges == 0 or tally.removed - merged_at > _MERGE_SHARE * size:
            for slot in range(table.size if merges else 0):
                table[slot] = 0
            if not _merge_parallel(state, table):
                return False
            merges += 1
            merged_at = tally.removed
        if tally.removed == before:
            break
    return True

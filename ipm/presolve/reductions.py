"""The reductions that add no entries. They work on the KKT matrix, so an index is a column or a row.

- A column goes if it is fixed, or if its cost and its rows all push it to one bound.
- A column that stands in one equality alone is that row's slack. The row becomes a range, and takes over the cost.
- A row goes if it bounds one column, or if the bounds of its columns imply it, or leave them no choice.
- Of parallel rows, one takes the bounds of all.
"""

import math
from typing import NamedTuple

from treekkt.graph.adjacency import Graph
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Bools, Floats, Int8s, Int32, Int32s, Int64s, Record, Records
from treekkt.runtime.kernels import inline, kernel, routine
from treekkt.runtime.vectors import float_bits
from treekkt.solving.control import SOLVER

PRESENT = 2**31 - 1
BOUNDING, FORCING, SLACK, PARALLEL, CONFLICT = range(5)
LOWER, UPPER = 1, 2
_ROUNDING, _LEAST_PIVOT, _MOST_ROUNDS = SOLVER.cancelled, SOLVER.least_pivot, SOLVER.presolve_rounds
_ROUND_SHARE, _MERGE_SHARE, _LAST_BITS = SOLVER.round_share, SOLVER.merge_share, SOLVER.rounding / 2
_TO_VISIT, _TIGHTENED = 1, 2


class Reduction(Record):
    """What must be undone for the multipliers, or for a slack.

    `other` is a column or, for parallel rows, the one that stays. `sides` has its bounds that came from the `row`; for
    a forcing row or a conflict, the row's own. `entry` is the row's on that column, or the ratio of the two rows.
    """

    operation: Int32
    row: Int32
    other: Int32
    sides: Int32
    entry: float
    value: float  # For a slack, the row's bound; for parallel rows, `moved_cost` of the one that stays.


class Tally(Record):
    reductions: int
    removed: int
    constant: float  # What the objective has gained.


class Shrinking(NamedTuple):
    """The vectors have an item per index (n), but for `cost`."""

    pattern: Graph
    entries: Floats
    largest_entry: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    terms: Floats  # The magnitudes that have been added to a row's bounds, or to a column's cost.
    moved_cost: Floats  # The multiple of a row that has been taken from the costs.
    largest_moved: float  # A slack with a larger cost stays: rounding would swamp the least costs.
    node: Int32s
    must_stay: Bools
    removed_at: Int32s  # How many reductions there were when it went; else PRESENT.
    news: Int8s
    reductions: Records[Reduction]  # (n + 1)
    tally: Records[Tally]  # (1)


@inline
def _is_across(state: Shrinking, index: int, at: int) -> bool:
    """Whether the entry joins a row and a column that are both present."""
    other, width = state.pattern.indices[at], state.cost.size
    return (other < width) != (index < width) and state.removed_at[other] == PRESENT and state.entries[at] != 0


@routine
def _tell_neighbours(state: Shrinking, index: int) -> None:
    for at in range(state.pattern.indptr[index], state.pattern.indptr[index + 1]):
        state.news[state.pattern.indices[at]] |= _TO_VISIT


@inline
def _remove(state: Shrinking, index: int) -> None:
    state.removed_at[index] = state.tally[0].reductions
    state.tally[0].removed += 1
    _tell_neighbours(state, index)


@routine
def _record(state: Shrinking, operation: int, row: int, other: int, sides: int, entry: float, value: float) -> None:
    new = state.reductions[state.tally[0].reductions]
    new.operation, new.row, new.other, new.sides, new.entry, new.value = operation, row, other, sides, entry, value
    state.tally[0].reductions += 1


@inline
def _sum(one: float, other: float, terms: float) -> float:
    """The sum, or zero if it is only what rounding has left."""
    return 0.0 if abs(one + other) < _ROUNDING * terms else one + other


@routine
def _intersect(state: Shrinking, operation: int, row: int, other: int, entry: float) -> bool:
    """Give `other` the bounds of the `row`, which is `entry` times it. Returns False if they conflict."""
    lower, upper = state.lower, state.upper
    least, most = min(lower[row] / entry, upper[row] / entry), max(lower[row] / entry, upper[row] / entry)
    sides = LOWER * (least > lower[other]) + UPPER * (most < upper[other])
    least, most = max(least, lower[other]), min(most, upper[other])
    rounding = _ROUNDING * (min(abs(least), abs(most)) + state.terms[row] / abs(entry))
    if least > most + rounding:
        _record(state, CONFLICT, row, other, sides, entry, 0.0)
        return False
    if most - least <= rounding < math.inf:
        least = most = least if sides & LOWER == 0 else most
    if sides:
        _record(state, operation, row, other, sides, entry, state.moved_cost[other])
        lower[other], upper[other] = least, most
        state.news[other] |= _TIGHTENED
    _remove(state, row)
    return True


@routine
def _visit_row(state: Shrinking, row: int) -> bool:
    """Returns False after a conflict."""
    (indptr, indices), entries, lower, upper = state.pattern, state.entries, state.lower, state.upper
    # The least and the greatest activity, and the magnitudes summed in them.
    least, most, least_terms, most_terms, count, last = 0.0, 0.0, state.terms[row], state.terms[row], 0, 0
    for at in range(indptr[row], indptr[row + 1]):
        if _is_across(state, row, at):
            one, other = entries[at] * lower[indices[at]], entries[at] * upper[indices[at]]
            least, least_terms = least + min(one, other), least_terms + abs(min(one, other))
            most, most_terms, count, last = most + max(one, other), most_terms + abs(max(one, other)), count + 1, at
    below, above = _ROUNDING * min(least_terms, 1e300), _ROUNDING * min(most_terms, 1e300)
    if least - below > upper[row] or most + above < lower[row]:
        _record(state, CONFLICT, row, -1, UPPER if least - below > upper[row] else LOWER, 0.0, 0.0)
        return False
    if state.must_stay[row]:
        return True
    if count == 1:
        return _intersect(state, BOUNDING, row, indices[last], entries[last])
    needs_lower, needs_upper = least + below < lower[row], most - above > upper[row]
    if not needs_lower and not needs_upper:
        _remove(state, row)
    elif least + below >= upper[row] or most - above <= lower[row]:
        is_at_upper = least + below >= upper[row]
        _record(state, FORCING, row, -1, UPPER if is_at_upper else LOWER, 0.0, 0.0)
        for at in range(indptr[row], indptr[row + 1]):
            if _is_across(state, row, at):
                column = indices[at]
                lower[column] = upper[column] = lower[column] if (entries[at] > 0) == is_at_upper else upper[column]
                state.news[column] |= _TIGHTENED
        _remove(state, row)
    return True


@routine
def _visit_column(state: Shrinking, column: int) -> None:
    (indptr, indices), entries, lower, upper = state.pattern, state.entries, state.lower, state.upper
    cost, count, last = state.cost[column], 0, 0
    may_fall = may_rise = is_linear = True
    for at in range(indptr[column], indptr[column + 1]):
        is_linear &= indices[at] >= state.cost.size or entries[at] == 0
        if _is_across(state, column, at):
            no_lower, no_upper = lower[indices[at]] == -math.inf, upper[indices[at]] == math.inf
            may_fall &= no_lower if entries[at] > 0 else no_upper
            may_rise &= no_upper if entries[at] > 0 else no_lower
            count, last = count + 1, at
    if is_linear and may_fall and cost >= 0 and lower[column] > -math.inf:
        upper[column] = lower[column]
    elif is_linear and may_rise and cost <= 0 and upper[column] < math.inf:
        lower[column] = upper[column]

    if lower[column] == upper[column]:
        for at in range(indptr[column], indptr[column + 1] if lower[column] != 0 else 0):
            if _is_across(state, column, at):
                row, term = indices[at], -entries[at] * lower[column]
                terms = state.terms[row] = state.terms[row] + abs(term)
                lower[row], upper[row] = _sum(lower[row], term, terms), _sum(upper[row], term, terms)
        _remove(state, column)
    elif count == 1 and is_linear and lower[indices[last]] == upper[indices[last]]:
        _make_slack(state, column, indices[last], entries[last])


@routine
def _make_slack(state: Shrinking, column: int, row: int, entry: float) -> None:
    (indptr, indices), entries, cost, lower, upper = state.pattern, state.entries, state.cost, state.lower, state.upper
    if abs(entry) < _LEAST_PIVOT * state.largest_entry[row] or abs(cost[column]) > state.largest_moved:
        return
    bound, multiple = lower[row], cost[column] / entry
    for at in range(indptr[row], indptr[row + 1] if multiple != 0 else 0):
        if _is_across(state, row, at):
            term, other = -multiple * entries[at], indices[at]
            state.terms[other] += abs(term)
            cost[other] = _sum(cost[other], term, state.terms[other])
    state.tally[0].constant += multiple * bound
    state.moved_cost[row] += multiple
    one, other_end = -entry * lower[column], -entry * upper[column]
    lower[row], upper[row] = _sum(bound, min(one, other_end), abs(bound)), _sum(bound, max(one, other_end), abs(bound))
    _record(state, SLACK, row, column, 0, entry, bound)
    cost[column] = 0.0
    _remove(state, column)


@inline
def _next_across(state: Shrinking, row: int, at: int) -> int:
    """The row's first entry from `at` on that is present; its diagonal, if there is none."""
    while state.pattern.indices[at] != row and not _is_across(state, row, at):
        at += 1
    return at


@routine
def _ratio(state: Shrinking, row: int, other: int) -> float:
    """Of the one row to the other; 0 unless they are parallel."""
    (indptr, indices), entries = state.pattern, state.entries
    at, there = _next_across(state, row, indptr[row]), _next_across(state, other, indptr[other])
    ratio = entries[at] / entries[there]
    while indices[at] == indices[there] and abs(entries[at] - ratio * entries[there]) <= _LAST_BITS * abs(entries[at]):
        at, there = _next_across(state, row, at + 1), _next_across(state, other, there + 1)
    return ratio if indices[at] == row and indices[there] == other else 0.0


@routine
def _merge_parallel_rows(state: Shrinking, table: Int64s) -> bool:
    """`table` has the last row with each hash, below the hash's upper half. Returns False after a conflict."""
    (indptr, indices), entries = state.pattern, state.entries
    for row in range(state.cost.size, state.lower.size):
        at = _next_across(state, row, indptr[row]) if state.removed_at[row] == PRESENT else indptr[row + 1] - 1
        if indices[at] == row:
            continue
        scale, code = 1 / entries[at], state.node[row] + 0
        while indices[at] != row:  # The last bits of a ratio are rounded away.
            code += mix(indices[at], (float_bits(entries[at] * scale) + 0x8000) >> 16)
            at = _next_across(state, row, at + 1)
        slot, tag = code & (table.size - 1), code >> 32 << 32
        while table[slot] != 0 and table[slot] >> 32 << 32 != tag:
            slot = (slot + 1) & (table.size - 1)
        other, ratio = (table[slot] & 0xFFFFFFFF) - 1, 0.0
        if other >= 0 and state.node[other] == state.node[row] and not state.must_stay[row]:
            ratio = _ratio(state, row, other)
        if ratio == 0:
            table[slot] = tag | (row + 1)
        elif not _intersect(state, PARALLEL, row, other, ratio):
            return False
    return True


@kernel
def shrink(state: Shrinking, table: Int64s) -> bool:
    """Returns False if the last reduction is a conflict. `table` has a power of 2 items, well above the rows."""
    width, tally, merges, merged_at = state.cost.size, state.tally[0], 0, 0
    for _ in range(_MOST_ROUNDS):
        before = tally.removed
        for turn in range(state.lower.size):
            index = turn + width if turn + width < state.lower.size else turn + width - state.lower.size  # Rows first.
            news = state.news[index]
            if news == 0 or state.removed_at[index] != PRESENT:
                continue
            if news & _TIGHTENED:
                _tell_neighbours(state, index)
            state.news[index] = 0
            if index >= width and not _visit_row(state, index):
                return False
            if index < width and not state.must_stay[index]:
                _visit_column(state, index)
        if tally.removed - before > _ROUND_SHARE * state.lower.size:
            continue
        # Little is left to do. Looking for parallel rows is worth it once, and again after much else has gone.
        if merges == 0 or tally.removed - merged_at > _MERGE_SHARE * state.lower.size:
            for slot in range(table.size if merges else 0):
                table[slot] = 0
            if not _merge_parallel_rows(state, table):
                return False
            merges, merged_at = merges + 1, tally.removed
        if tally.removed == before:
            break
    return True

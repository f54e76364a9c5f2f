"""Removing a column by a row that is an equality at some optimum.

The column is eliminated from its other rows and from the objective, and the row takes over its bounds. That pays for

- a slack, which has no other rows;
- a tie: a row on two columns, which then only bounds the other;
- an implied free column, whose bounds follow from its rows, so that the row goes too.

Each decision depends on what lies around the column, so like nodes stay alike.
"""

import math

from treekkt.ipm.presolve.state import (
    LOWER,
    NEW_BOUNDS,
    NEW_LIST,
    SUBSTITUTION,
    UPPER,
    Lists,
    Shrinking,
    Tally,
    length,
    move_list,
    record,
    remove,
    shift_row,
    sum_or_zero,
    tidy,
)
from treekkt.runtime.kernels import inline, routine
from treekkt.solver_base.control import SOLVER

_LONG_ROW, _MOST_FILL = SOLVER.long_row, SOLVER.substitution_fill
_LEAST_PIVOT, _LARGEST_FACTOR = SOLVER.least_pivot, SOLVER.largest_factor


@routine
def _implied_sides(state: Shrinking, column: int) -> int:
    """Return the bounds that are absent, or that follow from a short row and the bounds of its other columns."""
    lists, lower, upper = state.lists, state.lower, state.upper
    implied = LOWER * (lower[column] == -math.inf) + UPPER * (upper[column] == math.inf)
    for at in range(lists.first[column], lists.end[column]):
        row = lists.other[at]
        entry = lists.entry[at]
        if length(lists, row) > _LONG_ROW:
            continue
        # The range of the column's own term. An end that is not needed starts as infinite, to end the loop early.
        low_side, high_side = (LOWER, UPPER) if entry > 0 else (UPPER, LOWER)
        least = -math.inf if implied & low_side else lower[row]
        most = math.inf if implied & high_side else upper[row]
        there = lists.first[row] + 0
        while there < lists.end[row] and (least > -math.inf or most < math.inf):
            other = lists.other[there]
            if other != column and not state.has_gone[other] and lists.entry[there] != 0:
                one = lists.entry[there] * lower[other]
                two = lists.entry[there] * upper[other]
                least -= max(one, two)
                most -= min(one, two)
            there += 1
        one = entry * lower[column]
        two = entry * upper[column]
        implied |= low_side * (least >= min(one, two)) + high_side * (most <= max(one, two))
    return implied


@inline
def _factor(entry: float, pivot: float) -> float:
    return max(abs(entry / pivot), abs(pivot / entry))


@routine
def _may_replace(state: Shrinking, column: int, row: int, pivot: float, is_free: bool) -> bool:
    """Return whether the row's other columns may stand for this one.

    None may be of a later stage, or the tree would be lost.

    Of two tied columns of one stage the shorter goes, so that no entry moves often.
    """
    lists, stage = state.lists, state.stage
    for at in range(lists.first[row], lists.end[row]):
        other = lists.other[at]
        if other == column:
            continue
        if stage[other] > stage[column] or state.scale[column] * _factor(lists.entry[at], pivot) > _LARGEST_FACTOR:
            return False
        is_shorter = 2 * length(lists, other) + (other < column) <= 2 * length(lists, column)
        if not is_free and is_shorter and stage[other] == stage[column] and state.is_linear[other]:
            return False
    return True


@routine
def _make_room(lists: Lists, tally: Tally, index: int, skipped: int, more: int) -> bool:
    """Make room for `more` entries at each neighbour of `index`, and return whether there is any.

    The arrays' size bounds the time that substitutions take.
    """
    for at in range(lists.first[index], lists.end[index]):
        other = lists.other[at]
        if other != skipped and lists.end[other] + more > lists.limit[other]:
            room = 2 * length(lists, other) + more
            if tally.used + room > lists.other.size:
                return False
            move_list(lists, tally, other, room)
    return True


@inline
def _append(lists: Lists, index: int, other: int, entry: float) -> None:
    lists.other[lists.end[index]] = other
    lists.entry[lists.end[index]] = entry
    lists.end[index] += 1


@routine
def _substitute(state: Shrinking, column: int, row: int, pivot: float, bound: float, implied: int) -> None:
    """Eliminate a column by the equation ``row = bound``. The column's `implied` sides are dropped."""
    lists = state.lists
    tally = state.tally[0]
    cost = state.cost
    count = tidy(lists, state.has_gone, row)
    rows = length(lists, column)
    if not (_make_room(lists, tally, column, row, count - 1) and _make_room(lists, tally, row, column, rows - 1)):
        return
    if tally.used + count > lists.other.size:
        return
    step = record(state, SUBSTITUTION, column, row, 0, pivot)
    step.first = lists.first[row]
    step.end = lists.end[row]
    step.lower = bound

    # 1. The other rows and the costs lose the multiple of the row that takes the column out of them.
    for at in range(step.first, step.end):
        other = lists.other[at]
        ratio = -lists.entry[at] / pivot
        if other == column:
            continue
        state.terms[other] += abs(ratio) * (abs(cost[column]) + state.terms[column])
        cost[other] = sum_or_zero(cost[other], ratio * cost[column], state.terms[other])
        state.news[other] |= NEW_LIST
        for there in range(lists.first[column], lists.end[column]):
            if lists.other[there] != row:
                _append(lists, lists.other[there], other, ratio * lists.entry[there])
                _append(lists, other, lists.other[there], ratio * lists.entry[there])
                state.scale[other] = max(state.scale[other], state.scale[column] * _factor(ratio, 1.0))
    for there in range(lists.first[column], lists.end[column]):
        if lists.other[there] != row:
            multiple = lists.entry[there] / pivot
            shift_row(state, lists.other[there], -multiple * bound, abs(multiple) * (abs(bound) + state.terms[row]))
    tally.constant += cost[column] / pivot * bound
    remove(state, column)

    # 2. The rest of the row keeps the column within its bounds.
    one = -pivot * (-math.inf if implied & LOWER else state.lower[column])
    two = -pivot * (math.inf if implied & UPPER else state.upper[column])
    state.lower[row] = sum_or_zero(bound, min(one, two), abs(bound))
    state.upper[row] = sum_or_zero(bound, max(one, two), abs(bound))
    if implied == LOWER + UPPER and not state.must_stay[row]:
        remove(state, row)
    else:  # Postsolve needs the list as it is now.
        move_list(lists, tally, row, count)
        state.news[row] |= NEW_BOUNDS


@routine
def seek_substitution(state: Shrinking, column: int, blocking: int, side: int) -> None:
    """Substitute a column by the shortest row that will do, if there is one.

    The column is linear, and its list is tidy.

    Its cost pushes it towards this `side`. If the entry at `blocking` is the only one whose row can stop it, and its
    own bound is implied, then that row is tight at some optimum.
    """
    lists, lower, upper = state.lists, state.lower, state.upper
    rows = length(lists, column)
    implied = -1
    best = -1
    shortest = lists.other.size
    may_spread = abs(state.cost[column]) <= state.tally[0].largest_moved
    for at in range(lists.first[column], lists.end[column]):
        row = lists.other[at]
        pivot = lists.entry[at]
        count = length(lists, lists.other[at])
        is_equality = lower[row] == upper[row]
        if not (is_equality or at == blocking) or count >= shortest or not (may_spread or count == 2):
            continue
        is_slack = rows == 1 and abs(pivot) >= _LEAST_PIVOT * state.scale[row]
        is_sparse = count <= _LONG_ROW and (count - 1) * (rows - 1) - (count + rows - 1) <= _MOST_FILL
        if not (is_slack or (is_sparse and state.node[row] >= 0 and not state.must_stay[row])):
            continue
        if implied < 0:
            implied = _implied_sides(state, column)
        is_free = implied == LOWER + UPPER
        if not (is_equality or implied & side) or not (is_slack or is_free or count == 2):
            continue
        if is_slack or (tidy(lists, state.has_gone, row) and _may_replace(state, column, row, pivot, is_free)):
            best = at
            shortest = count
    if best >= 0:
        row = lists.other[best]
        pivot = lists.entry[best]
        bound = lower[row] if (pivot > 0) == (side == LOWER) else upper[row]
        _substitute(state, column, row, pivot, bound, implied)

"""Removing a column by a row that is an equality at some optimum.

The column is eliminated from its other rows and from the objective, and the row takes over its bounds. That pays for

- a slack, which has no other rows;
- a tie: a row on two columns, which then only bounds the other;
- an implied free column, whose bounds follow from its rows, so that the row goes too.

The row must be of the column's own level, so that each copy of the column has a row to itself.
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
    degree,
    length,
    move_list,
    record,
    remove,
    shift_row,
    sum_or_zero,
    summed,
    tidy,
)
from treekkt.ipm.presolve.values import (
    LARGER,
    PLUS,
    Pool,
    Value,
    at_most,
    fold,
    is_equal,
    larger,
    largest_size,
    least,
    least_size,
    minus,
    most,
    over,
    plus,
    size,
    smaller,
    times,
)
from treekkt.runtime.kernels import inline, routine
from treekkt.solver_base.control import SOLVER

_LONG_ROW, _MOST_FILL = SOLVER.long_row, SOLVER.substitution_fill
_LEAST_PIVOT, _LARGEST_FACTOR = SOLVER.least_pivot, SOLVER.largest_factor


@routine
def _is_implied(state: Shrinking, column: int, at: int, sign: float) -> bool:
    """Return whether the row of the entry `at` implies the upper bound of its term or, for the `sign` -1, the lower."""
    lists, pool, lower, upper = state.lists, state.pool, state.lower, state.upper
    row = lists.other[at]
    # What the other columns leave of the row's bound.
    rest = upper[row] if sign > 0 else lower[row]
    there = lists.first[row] + 0
    while there < lists.end[row] and abs(rest) != math.inf:
        other = lists.other[there]
        if other != column and not state.has_gone[other]:
            one = times(pool, lists.entry[there], lower[other])
            two = times(pool, lists.entry[there], upper[other])
            term = smaller(pool, one, two) if sign > 0 else larger(pool, one, two)
            rest = minus(pool, rest, summed(state, term, other, row))
        there += 1
    is_upper = (least(pool, lists.entry[at]) > 0) == (sign > 0)
    own = times(pool, lists.entry[at], upper[column] if is_upper else lower[column])
    holds = at_most(pool, rest, own) if sign > 0 else at_most(pool, own, rest)
    return fold(pool, LARGER, holds, state.level[row], state.level[column]) == 1


@routine
def _implied_sides(state: Shrinking, column: int) -> int:
    """Return the bounds that are absent, or that follow from a short row and the bounds of its other columns."""
    lists = state.lists
    implied = LOWER * (state.lower[column] == -math.inf) + UPPER * (state.upper[column] == math.inf)
    for at in range(lists.first[column], lists.end[column]):
        row = lists.other[at]
        # A row above the column holds several of its copies, whose bounds must not imply one another.
        if degree(lists, row) > _LONG_ROW or state.level[row] < state.level[column]:
            continue
        sign = 1.0 if least(state.pool, lists.entry[at]) > 0 else -1.0 if most(state.pool, lists.entry[at]) < 0 else 0.0
        for side in range(LOWER, UPPER + 1):
            if sign != 0 and not implied & side and _is_implied(state, column, at, sign if side == UPPER else -sign):
                implied |= side
    return implied


@inline
def _factor(pool: Pool, entry: Value, pivot: Value) -> float:
    return max(largest_size(pool, entry) / least_size(pool, pivot), largest_size(pool, pivot) / least_size(pool, entry))


@routine
def _may_replace(state: Shrinking, column: int, row: int, pivot: Value, is_free: bool) -> bool:
    """Return whether the row's other columns may stand for this one.

    None may be of a later stage, or the tree would be lost.

    Of two tied columns of one stage the shorter goes, so that no entry moves often.
    """
    lists, stage = state.lists, state.stage
    for at in range(lists.first[row], lists.end[row]):
        other = lists.other[at]
        if other == column:
            continue
        factor = state.scale[column] * _factor(state.pool, lists.entry[at], pivot)
        if stage[other] > stage[column] or factor > _LARGEST_FACTOR:
            return False
        is_shorter = 2 * degree(lists, other) + (other < column) <= 2 * degree(lists, column)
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
def _append(lists: Lists, index: int, other: int, entry: Value) -> None:
    lists.other[lists.end[index]] = other
    lists.entry[lists.end[index]] = entry
    lists.end[index] += 1


@routine
def _substitute(state: Shrinking, column: int, row: int, pivot: Value, bound: Value, implied: int) -> None:
    """Eliminate a column by the equation ``row = bound``. The column's `implied` sides are dropped."""
    lists, pool, cost, terms, level = state.lists, state.pool, state.cost, state.terms, state.level
    tally = state.tally[0]
    tidy(state, row)
    count = length(lists, row)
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
        if other == column:
            continue
        ratio = over(pool, lists.entry[at], minus(pool, 0.0, pivot))
        moved = times(pool, size(pool, ratio), plus(pool, size(pool, cost[column]), terms[column]))
        terms[other] = plus(pool, terms[other], summed(state, moved, column, other))
        change = summed(state, times(pool, ratio, cost[column]), column, other)
        cost[other] = sum_or_zero(pool, cost[other], change, terms[other])
        state.news[other] |= NEW_LIST
        for there in range(lists.first[column], lists.end[column]):
            changed = lists.other[there]
            if changed != row:
                entry = times(pool, ratio, lists.entry[there])
                entry = fold(pool, PLUS, entry, level[column], max(level[changed], level[other]))
                _append(lists, changed, other, entry)
                _append(lists, other, changed, entry)
                state.scale[other] = max(state.scale[other], state.scale[column] * _factor(pool, ratio, 1.0))
    value = over(pool, bound, pivot)
    value_terms = over(pool, plus(pool, size(pool, bound), terms[row]), size(pool, pivot))
    for there in range(lists.first[column], lists.end[column]):
        if lists.other[there] != row:
            term = times(pool, minus(pool, 0.0, lists.entry[there]), value)
            shift_row(state, lists.other[there], column, term, times(pool, size(pool, lists.entry[there]), value_terms))
    tally.constant += fold(pool, PLUS, times(pool, cost[column], value), level[column], 0)
    remove(state, column)

    # 2. The rest of the row keeps the column within its bounds.
    one = times(pool, minus(pool, 0.0, pivot), -math.inf if implied & LOWER else state.lower[column])
    two = times(pool, minus(pool, 0.0, pivot), math.inf if implied & UPPER else state.upper[column])
    state.lower[row] = sum_or_zero(pool, bound, smaller(pool, one, two), size(pool, bound))
    state.upper[row] = sum_or_zero(pool, bound, larger(pool, one, two), size(pool, bound))
    if implied == LOWER + UPPER:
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
    lists, pool, lower, upper = state.lists, state.pool, state.lower, state.upper
    rows = degree(lists, column)
    implied = -1
    best = -1
    best_bound = 0.0
    shortest = 1 << 62
    may_spread = largest_size(pool, state.cost[column]) <= state.tally[0].largest_moved
    for at in range(lists.first[column], lists.end[column]):
        row = lists.other[at]
        pivot = lists.entry[at]
        count = degree(lists, row)
        if count >= shortest or not (may_spread or count == 2) or state.level[row] != state.level[column]:
            continue
        is_slack = rows == 1 and least_size(pool, pivot) >= _LEAST_PIVOT * state.scale[row]
        is_sparse = count <= _LONG_ROW and (count - 1) * (rows - 1) - (count + rows - 1) <= _MOST_FILL
        if not (is_slack or (is_sparse and state.node[row] >= 0)) or least_size(pool, pivot) == 0:
            continue
        is_equality = is_equal(pool, lower[row], upper[row])
        bound = lower[row] if (least(pool, pivot) > 0) == (side == LOWER) else upper[row]
        if not (is_equality or at == blocking) or largest_size(pool, bound) == math.inf:
            continue
        if implied < 0:
            implied = _implied_sides(state, column)
        is_free = implied == LOWER + UPPER
        if not (is_equality or implied & side) or not (is_slack or is_free or count == 2):
            continue
        if is_slack or (tidy(state, row) and _may_replace(state, column, row, pivot, is_free)):
            best = at
            best_bound = bound
            shortest = count
    if best >= 0:
        _substitute(state, column, lists.other[best], lists.entry[best], best_bound, implied)

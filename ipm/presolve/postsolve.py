"""Undoing the reductions, from the last to the first, for the values and the multipliers."""

import math

from treekkt.ipm.presolve.state import (
    CONFLICT,
    FIXED,
    FORCING,
    LOWER,
    PARALLEL,
    SUBSTITUTION,
    Reduction,
    Shrinking,
    free_unused,
    is_time_to_free,
    summed,
)
from treekkt.ipm.presolve.values import (
    LARGER,
    Value,
    at_most,
    fold,
    larger,
    minus,
    over,
    plus,
    size,
    smaller,
    times,
    where,
)
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import kernel, routine, short_loops
from treekkt.solver_base.control import SOLVER

_ROUNDING = SOLVER.rounding / 2


@routine
def _product(state: Shrinking, index: int, first: int, end: int, values: Floats, of_sizes: bool) -> Value:
    """Return the product of a list of an index with some values, or the sum of the magnitudes of its terms."""
    lists, pool = state.lists, state.pool
    total = 0.0
    while first < end:
        term = times(pool, lists.entry[first], values[lists.other[first]])
        total = plus(pool, total, summed(state, size(pool, term) if of_sizes else term, lists.other[first], index))
        first += 1
    return total


@routine
def _reduced_cost(state: Shrinking, gradient: Floats, force: Floats, column: int) -> Value:
    product = _product(state, column, state.lists.first[column], state.lists.end[column], force, False)
    return minus(state.pool, gradient[column], product)


@routine
def _snapped(state: Shrinking, column: int, total: Value, terms: Value, entry: Value) -> Value:
    """Return ``total / entry``, or a bound within rounding of it. The difference would count in the gap."""
    pool, lower, upper = state.pool, state.lower[column], state.upper[column]
    value = over(pool, total, entry)
    rounding = times(pool, terms, over(pool, _ROUNDING, size(pool, entry)))
    if upper != math.inf:
        value = where(pool, at_most(pool, value, minus(pool, upper, rounding)), value, upper)
    if lower != -math.inf:
        value = where(pool, at_most(pool, plus(pool, lower, rounding), value), value, lower)
    return value


@short_loops
@kernel
def restore_values(state: Shrinking, x: Floats) -> None:
    """Fill in the values of the columns that have gone. `x` comes with those of the others, and with zeros."""
    pool = state.pool
    for number in range(state.tally[0].reductions - 1, -1, -1):
        if is_time_to_free(state):
            free_unused(state, x)
        step = state.reductions[number]
        column, other = step.index, step.other
        if step.operation == FIXED:
            x[column] = state.lower[column]
        elif step.operation == SUBSTITUTION:
            rest = minus(pool, step.lower, _product(state, other, step.first, step.end, x, False))
            x[column] = _snapped(state, column, rest, _product(state, other, step.first, step.end, x, True), step.entry)
        elif step.operation == PARALLEL and column < x.size:  # The one that stayed takes as much as it can.
            both = x[other]
            wanted = minus(pool, both, times(pool, step.entry, _snapped(state, column, 0.0, 0.0, 1.0)))
            x[other] = smaller(pool, larger(pool, wanted, step.lower), step.upper)
            x[column] = _snapped(state, column, minus(pool, both, x[other]), size(pool, both), step.entry)


@routine
def _undo_bounding(state: Shrinking, step: Reduction, force: Floats) -> None:
    """Let a row take over where the other index presses on a bound that came from it."""
    pool = state.pool
    pressure = force[step.other]
    share = where(pool, at_most(pool, pressure, 0.0), step.upper, step.lower)
    force[step.index] = over(pool, times(pool, share, pressure), step.entry)
    is_left = at_most(pool, summed(state, share, step.index, step.other), 0.0)
    force[step.other] = times(pool, pressure, is_left)


@routine
def _undo_forcing(state: Shrinking, step: Reduction, force: Floats) -> None:
    """Give a row the least multiplier that turns all reduced costs towards their bounds."""
    lists, pool = state.lists, state.pool
    row = step.index
    sign = 1.0 if step.sides & LOWER else -1.0
    needed = 0.0
    for at in range(lists.first[row], lists.end[row]):
        own = over(pool, force[lists.other[at]], times(pool, sign, lists.entry[at]))
        needed = larger(pool, needed, fold(pool, LARGER, own, state.level[lists.other[at]], state.level[row]))
    force[row] = times(pool, sign, needed)
    for at in range(lists.first[row], lists.end[row]):
        column = lists.other[at]
        force[column] = minus(pool, force[column], summed(state, times(pool, lists.entry[at], force[row]), row, column))


@short_loops
@kernel
def restore_multipliers(state: Shrinking, values: Floats) -> None:
    """Undo the reductions for the multipliers.

    `values` has the gradient, which goes with the costs in `state`, and then a force for each index. Those come with
    the y of the rows that are left, and end with all of y.

    After a conflict, which must be among single classes, the gradient is zero and y becomes a proof of infeasibility.
    """
    pool = state.pool
    width = state.cost.size
    gradient = values[:width]
    force = values[width:]
    count = state.tally[0].reductions
    last = state.reductions[max(count - 1, 0)]
    if last.operation == CONFLICT:
        sign = 1.0 if last.sides & LOWER else -1.0
        count -= 1
        force[last.index] = sign if last.other < 0 else sign / last.entry
        if last.other >= width:
            force[last.other] = -sign
    for column in range(width):
        if is_time_to_free(state):
            free_unused(state, values)
        if not state.has_gone[column] and state.is_pressed[column]:
            force[column] = _reduced_cost(state, gradient, force, column)

    for number in range(count - 1, -1, -1):
        if is_time_to_free(state):
            free_unused(state, values)
        step = state.reductions[number]
        index, other = step.index, step.other
        if step.operation == SUBSTITUTION:  # So far the row's multiplier stood for the column's bounds.
            force[index] = times(pool, minus(pool, 0.0, step.entry), force[other])
            force[other] = 0.0
            left = minus(pool, _reduced_cost(state, gradient, force, index), force[index])
            force[other] = over(pool, left, step.entry)
        elif index < width and state.is_pressed[index]:
            force[index] = _reduced_cost(state, gradient, force, index)
        elif step.operation == FORCING:
            _undo_forcing(state, step, force)
        elif index >= width:
            _undo_bounding(state, step, force)


@short_loops
@kernel
def project(state: Shrinking, pair: Floats) -> None:
    """Make the reductions on x and y, for a warm start."""
    pool = state.pool
    for number in range(state.tally[0].reductions):
        if is_time_to_free(state):
            free_unused(state, pair)
        step = state.reductions[number]
        if step.operation == SUBSTITUTION:
            pair[step.other] = minus(pool, pair[step.other], over(pool, state.cost[step.index], step.entry))
        elif step.operation == PARALLEL:
            pair[step.other] = plus(pool, pair[step.other], times(pool, step.entry, pair[step.index]))

"""Undoing the reductions, from the last to the first, for the values and the multipliers."""

from treekkt.ipm.presolve.state import (
    CONFLICT,
    FIXED,
    FORCING,
    LOWER,
    PARALLEL,
    SUBSTITUTION,
    UPPER,
    Lists,
    Reduction,
    Shrinking,
)
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import inline, kernel, routine, short_loops
from treekkt.solver_base.control import SOLVER

_ROUNDING = SOLVER.rounding / 2


@routine
def _product(lists: Lists, first: int, end: int, vector: Floats) -> tuple[float, float]:
    """Return the product of a list and a vector (n), and the sum of the magnitudes of its terms."""
    total = terms = 0.0
    while first < end:
        term = lists.entry[first] * vector[lists.other[first]]
        total += term
        terms += abs(term)
        first += 1
    return total, terms


@inline
def _reduced_cost(lists: Lists, gradient: Floats, force: Floats, column: int) -> float:
    return gradient[column] - _product(lists, lists.first[column], lists.end[column], force)[0]


@inline
def _snapped(state: Shrinking, column: int, value: float, rounding: float) -> float:
    """Return what rounding leaves beside a bound would count in the gap, and the column may have a large cost."""
    lower = state.lower[column]
    upper = state.upper[column]
    return lower if value < lower + rounding else upper if value > upper - rounding else value


@short_loops
@kernel
def restore_values(state: Shrinking, x: Floats) -> None:
    """Fill in the values of the columns that have gone. `x` comes with those of the others, and with zeros."""
    for number in range(state.tally[0].reductions - 1, -1, -1):
        step = state.reductions[number]
        column, other = step.index, step.other
        if step.operation == FIXED:
            x[column] = state.lower[column]
        elif step.operation == SUBSTITUTION:
            rest, terms = _product(state.lists, step.first, step.end, x)
            x[column] = _snapped(state, column, (step.lower - rest) / step.entry, _ROUNDING * terms / abs(step.entry))
        elif step.operation == PARALLEL and column < x.size:  # The one that stayed takes as much as it can.
            both = x[other]
            x[other] = min(max(both - step.entry * _snapped(state, column, 0.0, 0.0), step.lower), step.upper)
            x[column] = _snapped(state, column, (both - x[other]) / step.entry, _ROUNDING * abs(both / step.entry))


@inline
def _multiplier(lists: Lists, step: Reduction, force: Floats) -> float:
    """Return the multiplier of a row that has forced its columns, or given its bounds to another index."""
    if step.operation != FORCING:  # Where the other presses on a bound that came from the row, the row takes over.
        return force[step.other] / step.entry if step.sides & (LOWER if force[step.other] > 0 else UPPER) else 0.0
    # The least one that turns all reduced costs towards their bounds.
    sign = 1.0 if step.sides & LOWER else -1.0
    size = 0.0
    for at in range(lists.first[step.index], lists.end[step.index]):
        size = max(size, sign * force[lists.other[at]] / lists.entry[at])
    return sign * size


@short_loops
@kernel
def restore_multipliers(state: Shrinking, gradient: Floats, force: Floats) -> None:
    """Undo the reductions for the multipliers.

    `force` (n) comes with the y of the rows that are left, and ends with the reduced costs and all of y.

    `gradient` goes with the costs in `state`. After a conflict it is zero, and y becomes a proof of infeasibility.
    """
    lists = state.lists
    count = state.tally[0].reductions
    last = state.reductions[max(count - 1, 0)]
    if last.operation == CONFLICT:
        sign = 1.0 if last.sides & LOWER else -1.0
        count -= 1
        force[last.index] = sign if last.other < 0 else sign / last.entry
        if last.other >= gradient.size:
            force[last.other] = -sign
    for column in range(gradient.size):
        if not state.has_gone[column]:
            force[column] = _reduced_cost(lists, gradient, force, column)

    for number in range(count - 1, -1, -1):
        step = state.reductions[number]
        index, other = step.index, step.other
        if step.operation == SUBSTITUTION:  # So far the row's multiplier stood for the column's bounds.
            force[index] = -step.entry * force[other]
            force[other] = 0.0
            force[other] = (_reduced_cost(lists, gradient, force, index) - force[index]) / step.entry
        elif index < gradient.size:
            force[index] = _reduced_cost(lists, gradient, force, index)
        else:
            force[index] = multiplier = _multiplier(lists, step, force)
            if step.operation == FORCING:
                for at in range(lists.first[index], lists.end[index]):
                    force[lists.other[at]] -= lists.entry[at] * multiplier
            elif multiplier != 0:
                force[other] = 0.0

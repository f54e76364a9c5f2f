"""The multifrontal method (Duff and Reid, 1983): assemble each front, factor it in part, and pass the rest on.

A column for which a front has no stable pivot is delayed: it joins the parent's front.
"""

from typing import NamedTuple

from treekkt.factor.pivoting.dense_front import DenseFront, PivotedFactor, PivotRule, factor_dense_front
from treekkt.factor.pivoting.fronts import Fronts
from treekkt.runtime.kernel_types import Floats, Int32s, Record, Records
from treekkt.runtime.kernels import inline, kernel, short_loops

# What `factor_fronts` returns: done, or which arrays are too short.
DONE, FACTOR_FULL, STACK_FULL, FRONT_FULL = range(4)


class Contribution(Record):
    """What a `front` has left for its parent: a packed lower triangle on its `delayed` indices and its boundary."""

    front: int
    delayed: int
    rows: int  # Where the delayed indices start in the stack,
    values: int  # and where the triangle does.


class FrontStack(NamedTuple):
    """The contributions that wait for their parents. The item past the top marks the free room."""

    contributions: Records[Contribution]
    rows: Int32s  # (n)
    values: Floats


class FrontRoom(NamedTuple):
    """The work arrays for a front of at most ``rows.size`` indices."""

    rows: Int32s
    values: Floats
    pending: Floats
    integers: Int32s  # Two per row.
    product: Floats


@inline
def _assemble(fronts: Fronts, number: int, entries: Floats, front: DenseFront, delayed: int) -> None:
    """Set the front to its entries of the matrix. Its first `delayed` positions are left for the children's."""
    size, values = front.size, front.values
    for at in range(size * size):
        values[at] = 0.0
    at = fronts.row_start[number]
    position = delayed
    while position < size:
        front.rows[position] = fronts.rows[at]
        position += 1
        at += 1
    own = values[delayed * (size + 1) :]
    at = fronts.entry_start[number]
    while at < fronts.entry_start[number + 1]:
        own[fronts.entry_row[at] + fronts.entry_column[at] * size] = entries[fronts.entry_source[at]]
        at += 1


@inline
def _extend_add(
    fronts: Fronts, stack: FrontStack, child: Contribution, front: DenseFront, first: int, delayed: int, place: Int32s
) -> None:
    """Add a child's contribution. Its delayed indices take the positions from `first` on, of the front's `delayed`."""
    count = 0
    while count < child.delayed:
        place[count] = first + count
        front.rows[first + count] = stack.rows[child.rows + count]
        count += 1
    at = fronts.row_start[child.front] + fronts.width[child.front]
    while at < fronts.row_start[child.front + 1]:
        place[count] = delayed + fronts.in_parent[at]
        count += 1
        at += 1
    at = child.values
    for column in range(count):
        target = front.values[place[column] * front.size :]
        row = column
        while row < count:
            target[place[row]] += stack.values[at]
            row += 1
            at += 1


@inline
def _push(front: DenseFront, number: int, done: int, stack: FrontStack, top: int) -> None:
    """Leave what is left of a front after `done` pivots on the stack, in the place of its children's contributions."""
    own, free = stack.contributions[top], stack.contributions[top + 1]
    own.front = number
    own.delayed = front.summed - done
    for at in range(own.delayed):
        stack.rows[own.rows + at] = front.rows[done + at]
    end = own.values
    for column in range(done, front.size):
        source = front.values[column * (front.size + 1) :]
        target = stack.values[end:]
        for row in range(front.size - column):
            target[row] = source[row]
        end += front.size - column
    free.rows = own.rows + own.delayed
    free.values = end


@kernel
def factor_fronts(
    fronts: Fronts, entries: Floats, rule: PivotRule, stack: FrontStack, room: FrontRoom, factor: PivotedFactor
) -> int:
    """Factor the matrix with these `entries`, and return DONE or the array that is too short."""
    top = step = 0
    for number in range(fronts.width.size):
        # 1. The front has its children's delayed indices, its own, and its boundary.
        bottom = top - fronts.children[number]
        delayed = stack.contributions[top].rows - stack.contributions[bottom].rows
        size = delayed + fronts.row_start[number + 1] - fronts.row_start[number]
        summed = delayed + fronts.width[number]
        if size > room.rows.size:
            return FRONT_FULL
        if factor.start[step] + summed * size >= factor.rows.size:
            return FACTOR_FULL
        front = DenseFront(size, summed, room.rows, room.values, room.pending)

        # 2. Sum its entries of the matrix and the children's contributions.
        _assemble(fronts, number, entries, front, delayed)
        for at in range(bottom, top):
            child = stack.contributions[at]
            first = child.rows - stack.contributions[bottom].rows
            _extend_add(fronts, stack, child, front, first, delayed, room.integers)

        # 3. Take the stable pivots, and pass the Schur complement on.
        done = factor_dense_front(front, rule, factor, step, room.integers, room.product)
        step += done
        if stack.contributions[bottom].values + (size - done) * (size - done + 1) // 2 > stack.values.size:
            return STACK_FULL
        _push(front, number, done, stack, bottom)
        top = bottom + 1
    return DONE


@short_loops
@kernel
def substitute(factor: PivotedFactor, scale: Floats, right: Floats, x: Floats, y: Floats) -> None:
    """Set ``x = S (L D L')^-1 S right`` for the diagonal `scale` S. The work array `y` (n + 2) has zeros as ends."""
    pivot, inverse, coupling, _, start, rows, values = factor
    for index in range(x.size):
        x[index] = right[index] * scale[index]
    for step in range(pivot.size):
        known = y[step + 1] = x[pivot[step]]
        for at in range(start[step], start[step + 1]):
            x[rows[at]] -= values[at] * known
    for step in range(pivot.size - 1, -1, -1):
        total = coupling[step] * y[step] + inverse[step] * y[step + 1] + coupling[step + 1] * y[step + 2]
        for at in range(start[step + 1] - 1, start[step] - 1, -1):
            total -= values[at] * x[rows[at]]
        x[pivot[step]] = total
    for index in range(x.size):
        x[index] *= scale[index]

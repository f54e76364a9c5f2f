"""Multifrontal LDL' with threshold pivoting (Duff and Reid, 1983): pivots of order 1 and 2, and delayed ones."""

from typing import NamedTuple

from treekkt.graph.etree import Permuted
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s, Record, Records
from treekkt.runtime.kernels import inline, kernel, routine

# What `factor_fronts` returns: done, or which arrays are too short.
DONE, FACTOR_FULL, STACK_FULL = 0, 1, 2


class PivotRule(NamedTuple):
    """The defaults suit an equilibrated matrix."""

    threshold: float = 0.05  # No entry of L exceeds the inverse of this.
    zero: float = 4e-12  # A column with no larger entry is what rounding has left of a zero one.


class Fronts(NamedTuple):
    """Front k has the columns from ``first[k]`` up to ``first[k + 1]``, and takes over from `children[k]` others."""

    matrix: Permuted
    values: Floats  # For each entry of the graph; those on the diagonal are not read.
    diagonal: Floats  # (n) In the index order of the matrix.
    first: Int64s
    children: Int64s
    rule: PivotRule


class Pivoted(NamedTuple):
    """Step k eliminates the index ``pivot[k]``. Its column of L has the `rows`, as indices, from ``start[k]`` on.

    D has the `diagonal`, and in `coupling` the entry between step k and the next.
    """

    pivot: Int32s  # (n)
    diagonal: Floats  # (n)
    coupling: Floats  # (n)
    start: Int64s  # (n + 1)
    rows: Int32s
    values: Floats


class StackedFront(Record):
    """What a front has left: a full square at `values`, on the `size` indices at `rows`, the `delayed` ones first."""

    rows: int
    values: int
    size: int
    delayed: int


class Stack(NamedTuple):
    blocks: Records[StackedFront]  # One more than there are fronts; the one past the top marks the free room.
    rows: Int32s
    values: Floats
    local: Int32s  # (n) Each index's place in the current front, or -1.


class _Front(NamedTuple):
    """A full symmetric matrix: entry (i, j) is ``values[i + j * rows.size]``. The first `summed` can be pivots."""

    rows: Int32s
    values: Floats
    summed: int


@inline
def _enter(stack: Stack, rows: Int32s, size: int, index: int) -> int:
    if stack.local[index] >= 0:
        return size
    stack.local[index] = size
    rows[size] = index
    return size + 1


@routine
def _list_rows(fronts: Fronts, number: int, stack: Stack, top: int) -> tuple[int, int]:
    """Put the front's indices above the stack. Return how many are fully summed, and how many there are."""
    indptr, indices, order, position = fronts.matrix
    rows = stack.rows[stack.blocks[top].rows :]
    size = 0
    for child in range(top - fronts.children[number], top):
        block = stack.blocks[child]
        for at in range(block.rows, block.rows + block.delayed):
            size = _enter(stack, rows, size, stack.rows[at])
    for column in range(fronts.first[number], fronts.first[number + 1]):
        size = _enter(stack, rows, size, order[column])
    summed = size
    for at in range(stack.blocks[top - fronts.children[number]].rows, stack.blocks[top].rows):
        size = _enter(stack, rows, size, stack.rows[at])
    for column in range(fronts.first[number], fronts.first[number + 1]):
        for at in range(indptr[order[column]], indptr[order[column] + 1]):
            if position[indices[at]] > column:
                size = _enter(stack, rows, size, indices[at])
    return summed, size


@routine
def _assemble(fronts: Fronts, number: int, stack: Stack, top: int, front: _Front) -> None:
    indptr, indices, order, position = fronts.matrix
    values = front.values
    size = front.rows.size
    local = stack.local
    for at in range(values.size):
        values[at] = 0.0
    for column in range(fronts.first[number], fronts.first[number + 1]):
        index = order[column]
        values[local[index] * (size + 1)] = fronts.diagonal[index]
        for at in range(indptr[index], indptr[index + 1]):
            if position[indices[at]] > column:
                values[local[indices[at]] + local[index] * size] = fronts.values[at]
                values[local[index] + local[indices[at]] * size] = fronts.values[at]
    for child in range(top - fronts.children[number], top):
        block = stack.blocks[child]
        rows = stack.rows[block.rows : block.rows + block.size]
        for j in range(block.size):
            source = stack.values[block.values + j * block.size :]
            target = values[local[rows[j]] * size :]
            for i in range(block.size):
                target[local[rows[i]]] += source[i]
    for at in range(size):
        local[front.rows[at]] = -1


@routine
def _largest(front: _Front, column: int, start: int, skipped: int) -> float:
    """The largest magnitude in the rows from `start` on, but for the diagonal and the row `skipped`."""
    values = front.values[column * front.rows.size :]
    largest = 0.0
    for row in range(start, front.rows.size):
        if row != column and row != skipped:
            largest = max(largest, abs(values[row]))
    return largest


@inline
def _partner(front: _Front, column: int, start: int) -> int:
    """Return the fully summed row with the largest entry in a column, or -1."""
    values = front.values[column * front.rows.size :]
    largest = 0.0
    where = -1
    for row in range(start, front.summed):
        if abs(values[row]) > largest and row != column:
            largest = abs(values[row])
            where = row
    return where


@routine
def _choose(front: _Front, done: int, rule: PivotRule) -> tuple[int, int]:
    """Return a stable pivot: one column and -1, or two columns.

    Both are -1 if there is none. A zero column is cleared.
    """
    values = front.values
    size = front.rows.size
    threshold = rule.threshold
    zero = rule.zero
    for j in range(done, front.summed):
        a = values[j * (size + 1)]
        beside = _largest(front, j, done, -1)
        if max(abs(a), beside) <= zero:
            values[j * (size + 1)] = 0.0
            return j, -1
        if abs(a) >= threshold * beside and abs(a) > zero:
            return j, -1
        t = _partner(front, j, done)
        if t >= 0:
            b = abs(values[t + j * size])
            c = values[t * (size + 1)]
            determinant = abs(a * c - b * b)
            beside_j = _largest(front, j, done, t)
            beside_t = _largest(front, t, done, j)
            growth = max(abs(c) * beside_j + b * beside_t, b * beside_j + abs(a) * beside_t)
            if b > zero and 2 * determinant >= b * b and threshold * growth <= determinant:
                return min(j, t), max(j, t)
    return -1, -1


@routine
def _swap(front: _Front, one: int, other: int) -> None:
    rows = front.rows
    values = front.values
    size = front.rows.size
    if one != other:
        rows[one], rows[other] = rows[other], rows[one]
        for at in range(size):
            values[at + one * size], values[at + other * size] = values[at + other * size], values[at + one * size]
        for at in range(size):
            values[one + at * size], values[other + at * size] = values[other + at * size], values[one + at * size]


@routine
def _eliminate(front: _Front, done: int, width: int, factor: Pivoted, step: int) -> None:
    """With the pivot block P in the next `width` columns and C below it: ``L = C P^-1``, and subtract ``L C'``."""
    size = front.rows.size
    below = done + width
    first, second = front.values[done * size :], front.values[(below - 1) * size :]
    a = first[done]
    b = first[below - 1]
    c = second[below - 1]
    # The inverse of P is [[p, q], [q, r]].
    p = 1 / a if a != 0 else 0.0
    q = 0.0
    r = 0.0
    if width == 2:
        determinant = a * c - b * b
        p = c / determinant
        q = -b / determinant
        r = a / determinant
    for own in range(width):
        factor.pivot[step + own] = front.rows[done + own]
        factor.diagonal[step + own] = c if own else a
        end = factor.start[step + own]
        factor.coupling[step + own] = b if own + 1 < width else 0.0
        for row in range(below, size):
            entry = q * first[row] + r * second[row] if own else p * first[row] + q * second[row]
            if entry != 0:
                factor.rows[end] = front.rows[row]
                factor.values[end] = entry
                end += 1
        factor.start[step + own + 1] = end
    for column in range(below, size):
        one = p * first[column] + q * second[column]
        other = q * first[column] + r * second[column]
        if one != 0 or other != 0:
            target = front.values[column * size + below :]
            left = first[below:]
            right = second[below:]
            for row in range(size - below):
                target[row] -= one * left[row] + other * right[row]


@routine
def _push(front: _Front, done: int, stack: Stack, top: int) -> None:
    """The block moves down over those of the children, so copying forwards is safe."""
    block = stack.blocks[top]
    following = stack.blocks[top + 1]
    size = front.rows.size - done
    block.size = size
    block.delayed = front.summed - done
    for j in range(size):
        stack.rows[block.rows + j] = front.rows[done + j]
        for i in range(size):
            stack.values[block.values + i + j * size] = front.values[done + i + (done + j) * front.rows.size]
    following.rows = block.rows + size
    following.values = block.values + size * size


@kernel
def factor_fronts(fronts: Fronts, stack: Stack, factor: Pivoted) -> int:
    """`stack.local` comes in as -1, and the first block as zeros."""
    top = step = 0
    for number in range(fronts.children.size):
        free = stack.blocks[top]
        if free.rows + factor.pivot.size > stack.rows.size:
            return STACK_FULL
        summed, size = _list_rows(fronts, number, stack, top)
        if free.values + size * size > stack.values.size:
            return STACK_FULL
        if factor.start[step] + summed * size > factor.rows.size:
            return FACTOR_FULL
        rows = stack.rows[free.rows :][:size]
        values = stack.values[free.values :][: size * size]
        front = _Front(rows, values, summed)
        done = 0
        _assemble(fronts, number, stack, top, front)
        while done < summed:
            one, other = _choose(front, done, fronts.rule)
            if one < 0 and size > summed:
                break
            if one < 0:  # Only entries near the limit of zero are left, and there is no parent to take them.
                one = done
                values[done * (size + 1)] = 0.0
            width = 1 if other < 0 else 2
            _swap(front, done, one)
            _swap(front, done + width - 1, max(other, done))
            _eliminate(front, done, width, factor, step)
            done += width
            step += width
        top -= fronts.children[number]
        _push(front, done, stack, top)
        top += 1
    return DONE


@kernel
def substitute(factor: Pivoted, x: Floats) -> None:
    """Solve in place. No pivot is zero."""
    pivot, diagonal, coupling, start, rows, values = factor
    for step in range(pivot.size):
        known = x[pivot[step]]
        for at in range(start[step], start[step + 1]):
            x[rows[at]] -= values[at] * known
    for step in range(pivot.size):
        if coupling[step] != 0:
            a = diagonal[step]
            b = coupling[step]
            c = diagonal[step + 1]
            one = x[pivot[step]]
            other = x[pivot[step + 1]]
            determinant = a * c - b * b
            x[pivot[step]] = (c * one - b * other) / determinant
            x[pivot[step + 1]] = (a * other - b * one) / determinant
        elif step == 0 or coupling[step - 1] == 0:
            x[pivot[step]] /= diagonal[step]
    for step in range(pivot.size - 1, -1, -1):
        total = 0.0
        for at in range(start[step], start[step + 1]):
            total += values[at] * x[rows[at]]
        x[pivot[step]] -= total

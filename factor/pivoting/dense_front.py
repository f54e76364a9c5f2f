"""The partial LDL' of one dense front, with threshold pivoting (Duff and Reid, 1983).

As in LAPACK's dlasyf, the updates by a block of pivots are left pending, and only a candidate's column is brought up to
date. The block then updates the rest of the front by one dense product.
"""

import math
from typing import NamedTuple

from treekkt.factor.supernodal.dense_product import Destination, Multiplicand, subtract_product
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import bits_float, float_bits

# This many pivots are left pending. With fewer than the second number, or fewer rows, plain loops are quicker.
PENDING = 32
_FEWEST_FOR_PRODUCT, _FEWEST_ROWS_FOR_PRODUCT = 3, 16
# A pivot of order 1 with no larger entry of L is taken without a look at its partner.
_HARMLESS_GROWTH = 1e3


class PivotRule(NamedTuple):
    """When a pivot is taken, and when it counts as zero. Both suit an equilibrated matrix."""

    threshold: float  # No entry of L exceeds the inverse of this.
    zero: float = 0.0  # A column with no larger entry is what rounding has left of a zero one.
    negligible: float = 0.0  # So is a column with no larger entry, if it has no stable pivot.


class PivotedFactor(NamedTuple):
    """L and D. Step k eliminates the index ``pivot[k]``, and its column of L has the entries from ``start[k]`` on."""

    pivot: Int32s  # (n)
    inverse: Floats  # (n) The diagonal of the inverse of D. A zero pivot has a zero here.
    coupling: Floats  # (n + 1) The entry of that inverse between step k and the step before.
    diagonal: Floats  # (n) Numbers with the signs of D's eigenvalues, and with their product.
    start: Int64s  # (n + 1)
    rows: Int32s  # Indices of the matrix. Zeros are not stored.
    values: Floats


class DenseFront(NamedTuple):
    """The lower triangle of a front: entry (i, j) is ``values[i + j * size]``. Its first `summed` may be pivots."""

    size: int
    summed: int
    rows: Int32s  # The index of the matrix in each position.
    values: Floats
    pending: Floats  # The columns of ``L D`` whose updates are pending, then the candidates; `size` items each.


class _Choice(NamedTuple):
    """A pivot of order `width`, which is 0 for none. With order 2, the other column is the `partner`."""

    width: int
    partner: int


@routine
def _current_column(front: DenseFront, column: int, updated: int, done: int, out: Floats) -> float:
    """Put a column into `out`, from row `done` on, with the updates by the pivots from `updated` up to `done`.

    Return its diagonal entry, and leave a zero in the place of that.
    """
    size, values = front.size, front.values
    for row in range(done, column):
        out[row] = values[column + row * size]
    for row in range(column, size):
        out[row] = values[row + column * size]
    for earlier in range(updated, done):
        weight = front.pending[column + (earlier - updated) * size]
        if weight != 0:
            for row in range(done, size):
                out[row] -= weight * values[row + earlier * size]
    diagonal = out[column]
    out[column] = 0.0
    return diagonal


@routine
def _largest(values: Floats) -> float:
    largest = 0  # As bits, so that the loop vectorizes.
    for at in range(values.size):
        largest = max(largest, float_bits(abs(values[at])))
    return bits_float(largest)


@inline
def _choose(front: DenseFront, column: int, updated: int, done: int, rule: PivotRule) -> _Choice:
    """Return the more stable pivot that a column offers, alone or with a partner, if that passes the threshold.

    The pivot's columns are left after the pending ones.
    """
    size = front.size
    first = front.pending[(done - updated) * size :]
    second = first[size:]

    # 1. The column alone.
    a = _current_column(front, column, updated, done, first)
    beside = _largest(first[done:size])
    if max(abs(a), beside) <= rule.zero:
        return _Choice(1, column)
    growth = beside / abs(a) if abs(a) > rule.zero else math.inf
    choice = _Choice(1, column)

    # 2. The block [[a, b], [b, c]] with the largest fully summed entry of the column as b.
    if growth * rule.threshold > 1 or growth > _HARMLESS_GROWTH:
        b = 0.0
        partner = column
        for row in range(done, front.summed):
            if abs(first[row]) > abs(b):
                b = first[row]
                partner = row
        if abs(b) > rule.zero:
            c = _current_column(front, partner, updated, done, second)
            first[partner] = second[column] = 0.0
            beside = _largest(first[done:size])
            beside_partner = _largest(second[done:size])
            determinant = abs(a * c - b * b)
            largest = max(abs(c) * beside + abs(b) * beside_partner, abs(b) * beside + abs(a) * beside_partner)
            if 2 * determinant >= b * b and largest < growth * determinant:
                growth = largest / determinant
                choice = _Choice(2, partner)
            first[partner] = second[column] = b
            second[partner] = c
    first[column] = a
    if growth * rule.threshold <= 1:
        return choice

    # 3. Dependent rows leave columns of rounding errors. Thousands of those would be delayed all the way to the root.
    if max(abs(a), _largest(first[done:size])) <= rule.negligible:
        first[column] = 0.0
        return _Choice(1, column)
    return _Choice(0, column)


@routine
def _bring_forward(front: DenseFront, column: int, place: int, updated: int, columns: int) -> None:
    """Exchange a pivot's position with the earlier `place`. Its values are among the first `columns` of `pending`."""
    size, values = front.size, front.values
    if column == place:
        return
    front.rows[place], front.rows[column] = front.rows[column], front.rows[place]
    # The pivot's own column in the front is no longer needed, so the other one only moves.
    values[column * (size + 1)] = values[place * (size + 1)]
    for row in range(place + 1, column):
        values[column + row * size] = values[row + place * size]
    for row in range(column + 1, size):
        values[row + column * size] = values[row + place * size]
    for earlier in range(updated, place):
        values[column + earlier * size] = values[place + earlier * size]
    for at in range(columns):
        pending = front.pending[at * size :]
        pending[place], pending[column] = pending[column], pending[place]


@inline
def _eliminate(front: DenseFront, updated: int, done: int, width: int, factor: PivotedFactor, step: int) -> None:
    """Store the pivot block P at `done`, and its columns ``L = C P^-1``, where C lies below P."""
    size = front.size
    below = done + width
    first = front.pending[(done - updated) * size :]
    second = first[(width - 1) * size :]
    a, b, c = first[done], first[below - 1], second[below - 1]

    # The inverse of P is [[p, q], [q, r]].
    p = 1 / a if a != 0 else 0.0
    q = r = factor.coupling[step] = 0.0
    factor.diagonal[step] = a
    if width == 2:
        determinant = a * c - b * b
        p, q, r = c / determinant, -b / determinant, a / determinant
        factor.diagonal[step] = abs(b) if determinant < 0 else a
        factor.diagonal[step + 1] = determinant / factor.diagonal[step]
        factor.inverse[step + 1] = r
        factor.coupling[step + 1] = q
    factor.inverse[step] = p

    for own in range(width):
        factor.pivot[step + own] = front.rows[done + own]
        column = front.values[(done + own) * size :]
        end = factor.start[step + own]
        row = below
        while row < size:
            entry = column[row] = p * first[row] + q * second[row]
            factor.rows[end] = front.rows[row]
            factor.values[end] = entry
            end += entry != 0
            row += 1
        factor.start[step + own + 1] = end
        p, q = q, r


@routine
def _update_rest(front: DenseFront, updated: int, done: int, integers: Int32s, room: Floats) -> None:
    """Subtract the pending updates ``L (L D)'`` from the front, from row and column `done` on."""
    size, values = front.size, front.values
    rest = size - done
    if done - updated >= _FEWEST_FOR_PRODUCT and rest >= _FEWEST_ROWS_FOR_PRODUCT:
        rows, starts = integers[:rest], integers[rest : 2 * rest]
        for at in range(rest):
            rows[at] = done + at
            starts[at] = (done + at) * size
        room[0] = 1.0  # The right factor has D in it already.
        factors = Multiplicand(values[done + updated * size :], front.pending[done:], size, room, 0, done - updated)
        subtract_product(factors, Destination(values, rows, starts), room[1:])
        return
    for earlier in range(updated, done):
        for column in range(done, size):
            weight = front.pending[column + (earlier - updated) * size]
            if weight != 0:
                for row in range(column, size):
                    values[row + column * size] -= weight * values[row + earlier * size]


@routine
def factor_dense_front(
    front: DenseFront, rule: PivotRule, factor: PivotedFactor, step: int, integers: Int32s, room: Floats
) -> int:
    """Take pivots until none is stable, and return their number. They move to the front's first positions.

    The candidates are tried in their order, round and round, so that a sound order is kept as it is.
    """
    updated = done = failures = column = 0
    while done < front.summed:
        # 1. Try the next candidate. Without a parent to delay it to, what is left counts as zero.
        if column < done or column >= front.summed:
            column = done
        is_stuck = failures == front.summed - done
        if is_stuck and front.summed < front.size:
            break
        width, partner = _choose(front, column, updated, done, PivotRule(1.0, math.inf, 0.0) if is_stuck else rule)
        if width == 0:
            failures += 1
            column += 1
            continue

        # 2. Move the pivot forward, and eliminate it.
        columns = done - updated + width
        _bring_forward(front, column, done, updated, columns)
        if width == 2:
            _bring_forward(front, column if partner == done else partner, done + 1, updated, columns)
        _eliminate(front, updated, done, width, factor, step + done)
        done += width
        failures = 0
        column += 1

        # 3. Apply a full block of updates.
        if done - updated >= PENDING:
            _update_rest(front, updated, done, integers, room)
            updated = done
    _update_rest(front, updated, done, integers, room)
    return done

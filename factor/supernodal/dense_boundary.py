"""The Schur complement of many siblings with long columns, as one product of dense matrices.

Siblings add to one slot, so the lanes are just more columns of that product, and BLAS does it in registers.
"""

from treekkt.factor.supernodal.batch import batch_count, batch_slots, columns_of
from treekkt.factor.supernodal.layout import BatchTask, Layout, Numbers
from treekkt.runtime.blas import Dense, gemm_transposed
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Vector, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import as_vectors, flat

# This many vectors are collected for one product. An odd number keeps the rows out of one another's place in the cache.
_DEPTH = 17
# The triangle is cut into strips of this many columns.
_STRIP = 40
ROOM_PER_ROW = 2 * LANES * _DEPTH + _STRIP


@routine
def _subtract_product(room: Floats, size: int, depth: int, triangle: Floats) -> None:
    """``triangle -= L D L'`` for the first `depth` vectors of each of the `size` rows in `room`."""
    stride, start = LANES * _DEPTH, 0
    lower, scaled, strip = room, room[size * stride :], room[2 * size * stride :]
    for first in range(0, size, _STRIP):
        height, width = size - first, min(_STRIP, size - first)
        left, right = Dense(lower[first * stride :], stride), Dense(scaled[first * stride :], stride)
        gemm_transposed((height, width, LANES * depth), left, right, 0.0, Dense(strip, height))
        for column in range(width):
            source, target = strip[column * (height + 1) :], triangle[start:]
            for row in range(height - column):
                target[row] += source[row]
            start += height - column


@inline
def _collect(entries: Vectors, rows: Int32s, task: BatchTask, pivot: Vector, lower: Vectors, scaled: Vectors) -> None:
    """Put a column's part in the boundary into L and L D. Its last `entries` are those."""
    at = entries.size - 1
    for row in range(task.boundary - 1, -1, -1):
        if rows[at] == task.own + row:
            lower[_DEPTH * row], scaled[_DEPTH * row] = entries[at], entries[at] * pivot
            at -= 1
        else:
            lower[_DEPTH * row] = scaled[_DEPTH * row] = 0.0


@routine
def collect_batch(layout: Layout, numbers: Numbers, task: BatchTask, batch: int, room: Floats, depth: int) -> int:
    """Subtract what the dense columns of a factored batch contribute to its slots, or keep it for later.

    `room` has ROOM_PER_ROW for each row of the boundary. It holds `depth` vectors so far; the new number is returned.
    """
    batches, size = layout.batches, task.boundary
    start, rows, origin, entries = columns_of(batches.factor_start, batches.factor_rows, task)
    columns = batches.dense_columns[batches.dense_start[task.template] : batches.dense_start[task.template + 1]]
    factor, slots = numbers.batch_factor[task.factor_at + batch * entries :], batch_slots(batches, task, batch)
    lower, scaled, chosen = as_vectors(room), as_vectors(room)[size * _DEPTH :], room[2 * size * _DEPTH * LANES :]
    for slot in range(slots[0], slots[slots.size - 1] + 1):
        triangle = numbers.slot_triangle[layout.slots.triangle_start[slot] :]
        for number in range(columns.size):
            diagonal, end = start[columns[number]] - origin, start[columns[number] + 1] - origin
            for lane in range(LANES):  # Lanes of other slots count with the pivot zero.
                chosen[lane] = flat(factor[diagonal:])[lane] if lane < slots.size and slots[lane] == slot else 0.0
            _collect(
                factor[diagonal:end], rows[diagonal:end], task, as_vectors(chosen)[0], lower[depth:], scaled[depth:]
            )
            depth += 1
            if depth == _DEPTH:
                _subtract_product(room, size, depth, triangle)
                depth = 0
        is_last = slot < slots[slots.size - 1] or batch + 1 == batch_count(task)
        if depth > 0 and (is_last or batch_slots(batches, task, batch + 1)[0] != slot):
            _subtract_product(room, size, depth, triangle)
            depth = 0
    return depth

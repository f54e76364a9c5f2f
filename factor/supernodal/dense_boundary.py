"""The Schur complement of many siblings with long columns, as one product of dense matrices.

Siblings add to one slot, so the lanes are just more columns of that product.
"""

from treekkt.factor.supernodal.batch import batch_count, batch_slots, columns_of
from treekkt.factor.supernodal.dense_product import SPARE, Destination, Multiplicand, subtract_product
from treekkt.factor.supernodal.layout import BatchTask, Layout, Numbers, Workspace
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import flat, store_tile

# This many columns are collected for one product.
_DEPTH = 16 * LANES
# A boundary takes so much room for each of its rows, and for PADDING more.
ROOM_PER_ROW = 2 * _DEPTH + SPARE
PADDING = 3 * LANES


@inline
def _stride(size: int) -> int:
    """Return the distance of two columns: an odd number of vectors, so that they do not share places in the cache."""
    return LANES * ((size + LANES - 1) // LANES | 1)


@routine
def _subtract_collected(room: Floats, size: int, depth: int, triangle: Floats, integers: Int32s) -> None:
    """``triangle -= L D L'``. `room` has D, and then the columns of L."""
    rows = integers[:size]
    starts = integers[size : 2 * size]
    stride = _stride(size)
    for at in range(size):
        rows[at] = at
        starts[at] = at * size - at * (at + 1) // 2
    source = Multiplicand(room[_DEPTH:], room[_DEPTH:], stride, room, 1, depth)
    subtract_product(source, Destination(triangle, rows, starts), room[_DEPTH * (stride + 1) :])


@inline
def _collect(entries: Vectors, rows: Int32s, task: BatchTask, columns: Floats, space: Workspace) -> None:
    """Copy each lane's part in the boundary, which is the last of the `entries`, into one of the `columns`."""
    at = entries.size - 1
    stride = _stride(task.boundary)
    starts = space.integers
    for lane in range(LANES):
        starts[lane] = lane * stride
    for row in range(stride - 1, -1, -1):
        if rows[at] == task.own + row:
            space.tile[row % LANES] = entries[at]
            at -= 1
        else:
            space.tile[row % LANES] = 0.0
        if row % LANES == 0:
            store_tile(space.tile, columns[row:], starts)


@routine
def collect_batch(layout: Layout, numbers: Numbers, task: BatchTask, batch: int, space: Workspace, depth: int) -> int:
    """Subtract what the dense columns of a factored batch contribute to its slots, or keep it for later.

    So far `depth` columns are kept, and the new number is returned.
    """
    batches = layout.batches
    size = task.boundary
    room = space.floats[LANES * (task.own + task.boundary) :]
    start, rows, origin, entries = columns_of(batches.factor_start, batches.factor_rows, task)
    columns = batches.dense_columns[batches.dense_start[task.template] : batches.dense_start[task.template + 1]]
    factor = numbers.batch_factor[task.factor_at + batch * entries :]
    slots = batch_slots(batches, task, batch)
    for slot in range(slots[0], slots[slots.size - 1] + 1):
        triangle = numbers.slot_triangle[layout.slots.triangle_start[slot] :]
        is_last = slot < slots[slots.size - 1] or batch + 1 == batch_count(task)
        is_last = is_last or batch_slots(batches, task, batch + 1)[0] != slot
        for number in range(columns.size):
            diagonal, end = start[columns[number]] - origin, start[columns[number] + 1] - origin
            for lane in range(LANES):  # Lanes of other slots count with the pivot zero.
                room[depth + lane] = flat(factor[diagonal:])[lane] if lane < slots.size and slots[lane] == slot else 0.0
            _collect(factor[diagonal:end], rows[diagonal:end], task, room[_DEPTH + depth * _stride(size) :], space)
            depth += LANES
            if depth == _DEPTH or (is_last and number == columns.size - 1):
                _subtract_collected(room, size, depth, triangle, space.integers)
                depth = 0
    return depth

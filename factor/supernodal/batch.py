"""What all kernels on batches share: finding a batch's data, and handing its results over to the top."""

from typing import NamedTuple

from treekkt.factor.supernodal.layout import Batches, BatchTask
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Int64s, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import as_vectors, flat, gather, lane_sum, lane_sums, prefetch

# L is asked for this many entries ahead.
_AHEAD = 48


class Columns(NamedTuple):
    """The pattern of one template. Column j lies from ``start[j] - origin`` up to ``start[j + 1] - origin``."""

    start: Int32s
    rows: Int32s
    origin: int
    size: int  # The entries in the own columns.


@inline
def columns_of(start: Int32s, rows: Int32s, task: BatchTask) -> Columns:
    origin = start[task.base]
    return Columns(start[task.base :], rows[origin:], origin, start[task.base + task.own] - origin)


@inline
def batch_count(task: BatchTask) -> int:
    return (task.copies + LANES - 1) // LANES


@inline
def batch_slots(batches: Batches, task: BatchTask, batch: int) -> Int32s:
    """Return the slot of each lane that holds a subtree of its own."""
    first = LANES * batch
    return batches.slot[task.first + first : task.first + min(first + LANES, task.copies)]


@inline
def first_vector(task: BatchTask, batch: int) -> int:
    """Return where a batch starts in the arrays that have a vector per column."""
    return task.index_at + batch * (task.own + task.boundary)


@inline
def look_ahead(vectors: Vectors, at: int, direction: int) -> None:
    prefetch(flat(vectors), LANES * (at + direction * _AHEAD))


@inline
def clear(vectors: Vectors) -> None:
    for at in range(vectors.size):
        vectors[at] = 0.0


@inline
def clear_slots(batches: Batches, task: BatchTask, start: Int64s, values: Floats) -> None:
    for at in range(start[batches.slot[task.first]], start[batches.slot[task.first + task.copies - 1] + 1]):
        values[at] = 0.0


@routine
def hand_over(vectors: Vectors, slots: Int32s, start: Int64s, values: Floats) -> None:
    """Add lane k of `vectors` to `values` from ``start[slots[k]]`` on, and clear them."""
    if slots.size == LANES and slots[0] == slots[LANES - 1]:
        target = values[start[slots[0]] :]
        for block in range(vectors.size // LANES):
            as_vectors(target)[block] += lane_sums(vectors[LANES * block :])
        for at in range(vectors.size - vectors.size % LANES, vectors.size):
            target[at] += lane_sum(vectors[at])
    else:
        lanes = flat(vectors)
        for lane in range(slots.size):
            target = values[start[slots[lane]] :]
            for at in range(vectors.size):
                target[at] += lanes[LANES * at + lane]
    clear(vectors)


@inline
def gather_lanes(vectors: Vectors, source: Floats, index: Int32s) -> None:
    for at in range(vectors.size):
        vectors[at] = gather(source, index[LANES * at :])

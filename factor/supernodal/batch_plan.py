"""Laying out the batched subtrees: one pattern per kind, and values with the copy as the fastest axis."""

import numpy as np
import scipy.sparse as sp

from treekkt.factor.entries import EntryMap, Source
from treekkt.factor.supernodal.layout import Batches, BatchTask, BatchUpdate, Slots
from treekkt.factor.supernodal.twins import Twins
from treekkt.ordering.etree import Elimination, Permuted
from treekkt.ordering.pattern import factor_rows
from treekkt.runtime.arrays import Array, Sparse, offsets, ranges
from treekkt.runtime.kernel_types import LANES, Int32s, Records, new_records
from treekkt.runtime.kernels import kernel
from treekkt.runtime.vectors import batches_for

# Up to this many consecutive columns of a supernode update a later column in one pass.
_WIDEST_UPDATE = 4
_TASKS = 48
_SMALLEST_TASK = 4000


def plan_batches(
    source: Source, matrix: Permuted, elimination: Elimination, twins: Twins
) -> tuple[Batches, Slots] | None:
    """The slots' rows are columns of the whole permuted matrix. None if subtrees with equal hashes differ."""
    # The first subtree of each kind is the model for its pattern.
    model = twins.kind_start[:-1]
    own, border = twins.size[model].astype(np.int64), np.diff(twins.boundary_start)[model]
    base = offsets(own + border)
    lower, parent, counts = _model_patterns(matrix, elimination, twins, base)
    rows, factor_start = factor_rows(lower, np.arange(base[-1] + 1), parent, counts)
    update_start, updates = _update_lists(rows, factor_start, parent, base)
    kind_base = np.repeat(base[:-1], own + border).astype(np.int32)

    # Each task takes a run of every array of vectors.
    matrix_size, factor_size = (start[base[:-1] + own] - start[base[:-1]] for start in (lower.indptr, factor_start))
    kind, first, copies = _split_into_tasks(twins.kind_start, factor_size + border**2 // 2)
    index_at, matrix_at, factor_at = (
        offsets(size[kind] * batches_for(copies)) for size in (own + border, matrix_size, factor_size)
    )
    shapes = {"base": base[kind], "own": own[kind], "boundary": border[kind], "first": first, "copies": copies}
    runs = {"index_at": index_at[:-1], "matrix_at": matrix_at[:-1], "factor_at": factor_at[:-1]}
    tasks = new_records(BatchTask, kind.size, **shapes, **runs)

    opens_slot = twins.new_boundary.copy()
    opens_slot[first] = True
    found = np.empty(LANES * matrix_at[-1], np.int32)
    batches = Batches(
        tasks=tasks[np.argsort(-np.diff(factor_at), kind="stable")],  # The largest first.
        matrix_start=lower.indptr.astype(np.int32),
        matrix_rows=(lower.indices - kind_base[lower.indices]).astype(np.int32),
        factor_start=factor_start.astype(np.int32),
        factor_rows=rows - kind_base[rows],
        update_start=update_start,
        updates=updates,
        original=np.empty(LANES * index_at[-1], np.int32),
        slot=(np.cumsum(opens_slot) - 1).astype(np.int32),
        entries=EntryMap(found, found[:0]),
    )
    tallest = int((own + border).max(initial=0))
    if not _map_copies(matrix, twins, batches, np.full(matrix.order.size, -1, np.int32), np.empty(tallest, np.int32)):
        return None

    width = np.diff(twins.boundary_start)[opens_slot]
    slot_rows = twins.boundary[ranges(twins.boundary_start[:-1][opens_slot], width)]
    slots = Slots(offsets(width), slot_rows, offsets(width * (width + 1) // 2))
    return batches._replace(entries=source.locate(found)), slots


def batched_factor_size(batches: Batches) -> int:
    """The number of doubles that L and D take."""
    base, start = batches.tasks["base"], batches.factor_start
    return int(LANES * batches_for(batches.tasks["copies"]) @ (start[base + batches.tasks["own"]] - start[base]))


def _model_patterns(
    matrix: Permuted, elimination: Elimination, twins: Twins, base: Array
) -> tuple[Sparse, Array, Array]:
    """The lower triangle, elimination tree and column counts of the first subtree of every kind, side by side."""
    indptr, indices, order, position = matrix
    model, total, size = twins.kind_start[:-1], int(base[-1]), position.size
    own, border = twins.size[model], np.diff(twins.boundary_start)[model]
    stacked, kind = ranges(base[:-1], own), np.repeat(np.arange(model.size), own)
    # Keys (kind, column of the matrix) rise along the stacked columns, so a search turns one into the other.
    keys = np.repeat(np.arange(model.size) * size, own + border)
    columns = ranges(twins.root[model] - own + 1, own)
    keys[stacked] += columns
    keys[ranges(base[:-1] + own, border)] += twins.boundary[ranges(twins.boundary_start[model], border)]
    vertex = order[columns]
    degree = indptr[vertex + 1] - indptr[vertex]
    at = np.repeat(np.arange(columns.size), degree)
    rows = position[indices[ranges(indptr[vertex], degree)]]
    at, rows = at[rows > columns[at]], rows[rows > columns[at]]
    place = np.r_[stacked, np.searchsorted(keys, kind[at] * size + rows)], np.r_[stacked, stacked[at]]
    lower = sp.csc_array((np.ones(place[0].size, bool), place), (total, total))
    parent, counts = np.full(total, -1), np.zeros(total, np.int64)
    parent[stacked], counts[stacked] = stacked + elimination.parent[columns] - columns, elimination.counts[columns]
    parent[base[:-1] + own - 1] = -1
    return lower, parent, counts


def _update_lists(rows: Array, start: Array, parent: Array, base: Array) -> tuple[Array, Records[BatchUpdate]]:
    """Where each column's updates start, and the updates."""
    length, column = np.diff(start), np.arange(parent.size)
    continues = np.zeros(parent.size, bool)
    continues[1:] = (parent[:-1] == column[1:]) & (length[:-1] == length[1:] + 1)
    # A supernode is cut into groups of columns. Each entry below a group's first diagonal gives one update.
    in_supernode = column - np.maximum.accumulate(np.where(continues, 0, column))
    leaders = np.flatnonzero(in_supernode % _WIDEST_UPDATE == 0)
    leader = np.repeat(leaders, length[leaders] - 1)
    width = np.repeat(np.diff(leaders, append=parent.size), length[leaders] - 1)
    at = ranges(start[leaders] + 1, length[leaders] - 1)
    origin = np.repeat(start[base[:-1]], np.diff(base))[leader]
    width = np.minimum(width, rows[at] - leader)  # A column within the group is updated by those before it alone.
    updates = new_records(
        BatchUpdate, at.size, at=at - origin, diagonal=start[leader] - origin, length=length[leader], width=width
    )
    update_start = offsets(np.bincount(rows[at], minlength=parent.size))
    return update_start.astype(np.int32), updates[np.argsort(rows[at], kind="stable")]


def _split_into_tasks(kind_start: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Kind, first subtree and number of subtrees of each task. No thread count enters, lest results vary."""
    copies = np.diff(kind_start)
    target = max(_SMALLEST_TASK, int(weight @ batches_for(copies)) // _TASKS)
    step = LANES * np.maximum(1, target // weight)
    tasks = (copies + step - 1) // step
    kind = np.repeat(np.arange(copies.size), tasks)
    first = kind_start[kind] + step[kind] * ranges(0, tasks)
    return kind, first, np.minimum(step[kind], kind_start[kind + 1] - first)


@kernel
def _map_copies(matrix: Permuted, twins: Twins, batches: Batches, where: Int32s, vertex: Int32s) -> bool:
    """Fill `batches.original`, and put each entry's position in the full pattern into `batches.entries.place`.

    `where` (n) and `vertex` (one per column of the largest kind) are work arrays; `where` comes in as -1.
    Returns whether each subtree has all entries of its kind and, by the count of its neighbours, no others.
    """
    indptr, indices, order, _ = matrix
    start, found = batches.matrix_start, batches.entries.place
    for number in range(batches.tasks.size):
        task = batches.tasks[number]
        base, own, height = task.base, task.own, task.own + task.boundary
        entries = start[base + own] - start[base]
        # An entry between two own columns is a neighbour of both.
        neighbours = 0
        for column in range(own):
            for at in range(start[base + column] + 1, start[base + column + 1]):
                neighbours += 2 if batches.matrix_rows[at] < own else 1
        for copy in range((task.copies + LANES - 1) // LANES * LANES):
            subtree, batch, lane = task.first + min(copy, task.copies - 1), copy // LANES, copy % LANES
            for column in range(height):
                if column < own:
                    vertex[column] = order[twins.root[subtree] - own + 1 + column]
                else:
                    vertex[column] = order[twins.boundary[twins.boundary_start[subtree] + column - own]]
                batches.original[(task.index_at + batch * height + column) * LANES + lane] = vertex[column]
            origin, counted = task.matrix_at + batch * entries - start[base], 0
            for column in range(own):
                # where[v] = the position of entry (v, this column). The diagonal may not be stored.
                first, end = indptr[vertex[column]], indptr[vertex[column] + 1]
                where[vertex[column]] = -1
                for at in range(first, end):
                    where[indices[at]] = at
                counted += end - first - (where[vertex[column]] >= 0)
                for at in range(start[base + column], start[base + column + 1]):
                    place = found[(origin + at) * LANES + lane] = where[vertex[batches.matrix_rows[at]]]
                    if at > start[base + column] and not first <= place < end:
                        return False
            if counted != neighbours:
                return False
    return True

"""Laying out the batched subtrees: one pattern per template, and values with the copy as the fastest axis."""

import numpy as np
import scipy.sparse as sp

from treekkt.factor.entries import Source
from treekkt.factor.supernodal.batch_places import Models, locate_copies
from treekkt.factor.supernodal.layout import Batches, BatchTask, BatchUpdate, Slots
from treekkt.factor.supernodal.twins import Twins
from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, Permuted
from treekkt.graph.factor_pattern import Blocks, factor_rows
from treekkt.planning.cost import MANY_SIBLINGS
from treekkt.runtime.arrays import Array, Sparse, major_indices, offsets, plain, ranges
from treekkt.runtime.kernel_types import LANES, Bools, Int32s, Int64s, Records, new_records
from treekkt.runtime.kernels import inline, kernel
from treekkt.runtime.vectors import batches_for

# Up to four columns update a later one in one pass. They are looked for among so many that follow one another.
_WIDEST_UPDATE, _SEARCHED_UPDATES = 4, 12
_TASKS = 48
# Zeros and all, a dense product is quicker on a column that has this share of a boundary of at least that size.
_DENSE_SHARE, _LARGE_BOUNDARY = 0.55, 16
_SMALLEST_TASK = 4000


def lay_out_batches(
    source: Source, matrix: Permuted, elimination: Elimination, twins: Twins
) -> tuple[Batches, Slots] | None:
    """Return the batches and their slots, or None if subtrees with equal hashes differ."""
    # The first subtree of each template is the model for its pattern.
    model = twins.template_start[:-1]
    own = twins.size[model].astype(np.int64)
    border = np.diff(twins.boundary_start)[model]
    base = offsets(own + border)
    lower, parent, counts = _model_patterns(matrix, elimination, twins, base)
    by_row = lower.tocsr()
    every = np.arange(base[-1], dtype=np.int32)
    factor_start = offsets(counts + 1)
    graph = Graph(plain(by_row.indptr, np.int32), plain(by_row.indices, np.int32))
    rows = factor_rows(graph, every, Blocks(every, parent.astype(np.int32), factor_start))
    template_base = np.repeat(base[:-1], own + border).astype(np.int32)
    is_dense = _dense_columns(twins, rows, factor_start, base)
    update_start, updates = _update_lists(rows, factor_start, base, is_dense)

    # Each task takes a run of every array of vectors.
    below, factor_size = (start[base[:-1] + own] - start[base[:-1]] for start in (lower.indptr, factor_start))
    below -= own
    template, first, copies = _split_into_tasks(twins.template_start, factor_size + border**2 // 2)
    batch_at, index_at, diagonal_at, matrix_at, factor_at = (
        offsets(size[template] * batches_for(copies))
        for size in (np.ones_like(own), own + border, own, below, factor_size)
    )
    shapes = {"template": template, "base": base[template], "own": own[template], "boundary": border[template]}
    members = {"first": first, "copies": copies, "batch_in_template": (first - model[template]) // LANES}
    runs = {
        "batch_at": batch_at[:-1],
        "index_at": index_at[:-1],
        "diagonal_at": diagonal_at[:-1],
        "matrix_at": matrix_at[:-1],
        "factor_at": factor_at[:-1],
    }
    tasks = new_records(BatchTask, template.size, **shapes, **members, **runs)

    is_diagonal = lower.indices == major_indices(lower)
    start = (lower.indptr - offsets(np.diff(lower.indptr) > 0)).astype(np.int32)
    models = Models(base, start, (lower.indices - template_base[lower.indices])[~is_diagonal].astype(np.int32))
    if (places := locate_copies(source, matrix, twins, models)) is None:
        return None

    opens_slot = twins.new_boundary.copy()
    opens_slot[first] = True
    dense = np.flatnonzero(is_dense)
    batches = Batches(
        tasks=tasks[np.argsort(-np.diff(factor_at), kind="stable")],  # The largest first.
        matrix_start=models.start,
        matrix_rows=models.rows,
        factor_start=factor_start.astype(np.int32),
        factor_rows=rows - template_base[rows],
        update_start=update_start,
        updates=updates,
        slot=(np.cumsum(opens_slot) - 1).astype(np.int32),
        dense_start=np.searchsorted(dense, base),
        dense_columns=(dense - template_base[dense]).astype(np.int32),
        **places._asdict(),
    )
    width = np.diff(twins.boundary_start)[opens_slot]
    slot_rows = matrix.order[twins.boundary[ranges(twins.boundary_start[:-1][opens_slot], width)]]
    return batches, Slots(offsets(width), slot_rows, offsets(width * (width + 1) // 2))


def batched_size(batches: Batches, start: Array) -> int:
    """Return the number of doubles that the entries of all batches take, for the columns that have this `start`."""
    base, own = batches.tasks["base"], batches.tasks["own"]
    return int(LANES * batches_for(batches.tasks["copies"]) @ (start[base + own] - start[base]))


def _model_patterns(
    matrix: Permuted, elimination: Elimination, twins: Twins, base: Array
) -> tuple[Sparse, Array, Array]:
    """Return the lower triangle, elimination tree and column counts of the first subtree of every template, side by
    side.
    """
    indptr, indices, order, position = matrix
    model = twins.template_start[:-1]
    total = int(base[-1])
    size = position.size
    own = twins.size[model]
    border = np.diff(twins.boundary_start)[model]
    stacked = ranges(base[:-1], own)
    template = np.repeat(np.arange(model.size), own)
    # Keys (template, column of the matrix) rise along the stacked columns, so a search turns one into the other.
    keys = np.repeat(np.arange(model.size) * size, own + border)
    columns = ranges(twins.root[model] - own + 1, own)
    keys[stacked] += columns
    keys[ranges(base[:-1] + own, border)] += twins.boundary[ranges(twins.boundary_start[model], border)]
    vertex = order[columns]
    degree = indptr[vertex + 1] - indptr[vertex]
    at = np.repeat(np.arange(columns.size), degree)
    rows = position[indices[ranges(indptr[vertex], degree)]]
    at, rows = at[rows > columns[at]], rows[rows > columns[at]]
    place = np.r_[stacked, np.searchsorted(keys, template[at] * size + rows)], np.r_[stacked, stacked[at]]
    lower = sp.csc_array((np.ones(place[0].size, bool), place), (total, total))
    parent = np.full(total, -1)
    counts = np.zeros(total, np.int64)
    parent[stacked] = stacked + elimination.parent[columns] - columns
    counts[stacked] = elimination.counts[columns]
    parent[base[:-1] + own - 1] = -1
    return lower, parent, counts


def _dense_columns(twins: Twins, rows: Array, start: Array, base: Array) -> Array:
    """Return which columns have most of a large boundary that many siblings share."""
    model = twins.template_start[:-1]
    copies = np.diff(twins.template_start)
    own = twins.size[model]
    border = np.diff(twins.boundary_start)[model]
    height = np.diff(base)
    families = np.maximum(np.diff(offsets(twins.new_boundary)[twins.template_start]), 1)
    needed = np.where((copies >= MANY_SIBLINGS * families) & (border >= _LARGE_BOUNDARY), _DENSE_SHARE * border, np.inf)
    first_of_boundary = np.repeat(base[:-1] + own, height)
    in_boundary = np.diff(offsets(rows >= first_of_boundary[rows])[start])
    return np.asarray((in_boundary >= np.repeat(needed, height)) & (np.arange(start.size - 1) < first_of_boundary))


def _update_lists(rows: Array, start: Array, base: Array, is_dense: Array) -> tuple[Array, Records[BatchUpdate]]:
    """Return where each column's updates start, and the updates."""
    origin = np.repeat(start[base[:-1]], np.diff(base))
    pattern = Graph(plain(start, np.int32), rows)
    _count_updates(pattern, is_dense, counts := np.zeros(origin.size, np.int32))
    update_start = plain(offsets(counts), np.int32)
    updates = new_records(BatchUpdate, update_start[-1])
    _list_updates(pattern, origin, is_dense, update_start.copy(), updates)
    _group_updates(rows, origin, update_start, updates)
    return update_start, updates


@inline
def _is_listed(start: Int32s, is_dense: Bools, column: int, row: int) -> bool:
    """Return whether an update is listed. One product applies the dense columns to the boundary instead."""
    return not is_dense[column] or start[row + 1] - start[row] > 1


@kernel
def _count_updates(pattern: Graph, is_dense: Bools, counts: Int32s) -> None:
    start, rows = pattern
    for column in range(counts.size):
        for at in range(start[column] + 1, start[column + 1]):
            if _is_listed(start, is_dense, column, rows[at]):
                counts[rows[at]] += 1


@kernel
def _list_updates(
    pattern: Graph, origin: Int64s, is_dense: Bools, next_free: Int32s, updates: Records[BatchUpdate]
) -> None:
    start, rows = pattern
    for column in range(origin.size):
        for at in range(start[column] + 1, start[column + 1]):
            if _is_listed(start, is_dense, column, rows[at]):
                update = updates[next_free[rows[at]]]
                update.at = at - origin[column]
                update.diagonal = start[column] - origin[column]
                update.length = start[column + 1] - at
                next_free[rows[at]] += 1


@kernel
def _group_updates(rows: Int32s, origin: Int64s, update_start: Int32s, updates: Records[BatchUpdate]) -> None:
    """Bring those of a column together that have the same rows, as supernodes and the siblings of dense blocks do."""
    for column in range(origin.size):
        own_rows = rows[origin[column] :]
        first = update_start[column]
        end = update_start[column + 1]
        while first < end:
            leader = updates[first]
            width = 1
            for candidate in range(first + 1, min(first + _SEARCHED_UPDATES, end)):
                other = updates[candidate]
                if width < _WIDEST_UPDATE and other.length == leader.length and _same_rows(own_rows, leader, other):
                    place = updates[first + width]
                    place.at, other.at = other.at, place.at
                    place.diagonal, other.diagonal = other.diagonal, place.diagonal
                    place.length, other.length = other.length, place.length
                    width += 1
            leader.width = width
            first += width


@inline
def _same_rows(rows: Int32s, one: BatchUpdate, other: BatchUpdate) -> bool:
    differences = 0
    for k in range(one.length):
        differences |= rows[one.at + k] ^ rows[other.at + k]
    return differences == 0


def _split_into_tasks(template_start: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Return the template, the first subtree and the number of subtrees of each task.

    No thread count enters, lest results vary.
    """
    copies = np.diff(template_start)
    target = max(_SMALLEST_TASK, int(weight @ batches_for(copies)) // _TASKS)
    step = LANES * np.maximum(1, target // weight)
    tasks = (copies + step - 1) // step
    template = np.repeat(np.arange(copies.size), tasks)
    first = template_start[template] + step[template] * ranges(0, tasks)
    return template, first, np.minimum(step[template], template_start[template + 1] - first)

"""Where each batched subtree has its indices in the user's vectors, and its entries in the user's matrix."""

from typing import NamedTuple

import numpy as np

from treekkt.factor.entries import Source
from treekkt.factor.supernodal.tiles import Table, Tiling, lay_out_tiling
from treekkt.factor.supernodal.twins import Twins
from treekkt.graph.etree import Permuted
from treekkt.runtime.arrays import Array, offsets, ranges
from treekkt.runtime.kernel_types import LANES, Int32s, Int64s
from treekkt.runtime.kernels import inline, kernel
from treekkt.runtime.vectors import batches_for


class Models(NamedTuple):
    """The strictly lower triangles of the templates. Number k has the columns from ``base[k]`` on, and local rows."""

    base: Int64s
    start: Int32s
    rows: Int32s


class Places(NamedTuple):
    """The fields of `Batches` that say where the copies lie in the user's arrays."""

    original: Int32s
    indices: Tiling
    values: Tiling
    model_place: Int32s


class _Tables(NamedTuple):
    indices: Table  # The own columns, and then the boundary.
    values: Table  # The diagonal, the entries below it, and their mirror images if `mirror` is not empty.
    place: Int32s  # As in `Source`, but empty for None.
    mirror: Int32s


def locate_copies(source: Source, matrix: Permuted, twins: Twins, models: Models) -> Places | None:
    """Return where each copy has its indices and its entries, or None if subtrees with equal hashes differ."""
    own = twins.size[twins.template_start[:-1]].astype(np.int64)
    height = np.diff(models.base)
    below = np.diff(models.start[models.base]).astype(np.int64)
    batches = batches_for(np.diff(twins.template_start))

    def table(stride: Array) -> Table:
        start = offsets(stride * batches)
        return Table(np.empty(LANES * start[-1], np.int32), start[:-1], stride, batches)

    indices = table(height)
    values = table(own + (1 if source.mirror is None else 2) * below)
    where = np.full(matrix.order.size, -1, np.int32)
    vertex = np.empty(height.max(initial=0), np.int32)
    if not _map_copies(matrix, twins, models, _Tables(indices, values, *source.tables), where, vertex):
        return None
    model_place = values.positions[LANES * ranges(values.start + own, below)]
    by_entry = _with_repeats_marked(lay_out_tiling(values, values.stride), own, below)
    return Places(indices.positions, lay_out_tiling(indices, own), by_entry, model_place)


def _with_repeats_marked(tiling: Tiling, own: Array, below: Array) -> Tiling:
    """Return the tiling with each mirror image as the item of its entry.

    Of the two, the one that is loaded later is compared.
    """
    templates = [
        np.repeat(np.arange(own.size), width * np.diff(of.first)) for width, of in zip((LANES, 1), tiling, strict=True)
    ]
    template = np.concatenate(templates)
    items = np.concatenate([pieces.items for pieces in tiling])
    items = np.where(items < (own + below)[template], items, items - below[template])
    entry = offsets(own + below)[template] + items
    turn = np.arange(items.size)
    first_turn = np.full(items.size, items.size)
    np.minimum.at(first_turn, entry, turn)
    marked = np.split((2 * items + (turn > first_turn[entry])).astype(np.int32), [templates[0].size])
    return Tiling(*(pieces._replace(items=items) for pieces, items in zip(tiling, marked, strict=True)))


@inline
def _lane_of(table: Table, template: int, copy: int) -> Int32s:
    """Return the positions of one copy, with its item i at ``LANES * i``."""
    return table.positions[LANES * (table.start[template] + copy // LANES * table.stride[template]) + copy % LANES :]


@inline
def _in_values(tables: _Tables, entry: int) -> int:
    return entry if tables.place.size == 0 or entry < 0 else tables.place[entry]


@kernel
def _map_copies(matrix: Permuted, twins: Twins, models: Models, tables: _Tables, where: Int32s, vertex: Int32s) -> bool:
    """Fill the tables. `where` (n), which comes in as -1, and `vertex` (the tallest template) are work arrays.

    Returns whether each subtree has all entries of its template and, by the count of its neighbours, no others.
    """
    indptr, indices, order, _ = matrix
    for template in range(models.base.size - 1):
        model = twins.template_start[template]
        copies = twins.template_start[template + 1] - twins.template_start[template]
        own = twins.size[model]
        height = tables.indices.stride[template]
        start = models.start[models.base[template] :]
        # An entry between two own columns is a neighbour of both.
        neighbours = 0
        below = start[own] - start[0]
        for at in range(start[0], start[own]):
            neighbours += 2 if models.rows[at] < own else 1
        for copy in range(LANES * tables.indices.batches[template]):
            subtree = model + min(copy, copies - 1)
            original = _lane_of(tables.indices, template, copy)
            first_column = twins.root[subtree] - own + 1
            boundary = twins.boundary[twins.boundary_start[subtree] :]
            for column in range(height):
                vertex[column] = order[first_column + column if column < own else boundary[column - own]]
                original[LANES * column] = vertex[column]
            found = _lane_of(tables.values, template, copy)
            counted = 0
            for column in range(own):
                # where[v] = the position of entry (v, this column). The diagonal may not be stored.
                first, end = indptr[vertex[column]], indptr[vertex[column] + 1]
                where[vertex[column]] = -1
                for at in range(first, end):
                    where[indices[at]] = at
                counted += end - first - (where[vertex[column]] >= 0)
                found[LANES * column] = _in_values(tables, where[vertex[column]])
                for at in range(start[column], start[column + 1]):
                    entry = where[vertex[models.rows[at]]]
                    item = own + at - start[0]
                    if not first <= entry < end:
                        return False
                    found[LANES * item] = _in_values(tables, entry)
                    if tables.mirror.size:
                        found[LANES * (item + below)] = tables.mirror[entry]
            if counted != neighbours:
                return False
    return True

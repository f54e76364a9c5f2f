"""The fronts of a pattern: all that the multifrontal method can know before a pivot is delayed."""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import graph_from_edges
from treekkt.graph.etree import Elimination, eliminate
from treekkt.graph.factor_pattern import Blocks, factor_rows
from treekkt.ordering.min_degree import minimum_degree
from treekkt.runtime.arrays import Array, group, invert, offsets
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import inline, kernel, short_loops


class Fronts(NamedTuple):
    """The assembly tree, children first. A front's rows are its `width` own indices, and then its boundary."""

    width: Int64s
    children: Int64s  # The number of each front's children, which are the latest fronts that wait for a parent.
    row_start: Int64s
    rows: Int32s  # Indices of the matrix, in the order of elimination.
    in_parent: Int32s  # For each of `rows` that is in the boundary: its position among the parent's rows.
    entry_start: Int64s  # The entries of the matrix that each front takes in.
    entry_source: Int64s  # The position of an entry's value in the given triangle.
    entry_row: Int32s  # Positions among the front's rows. The row is not less than the column.
    entry_column: Int32s


def lay_out_fronts(size: int, rows: Array, columns: Array, order: Array | None) -> Fronts:
    """Return the fronts of the matrix with these entries, in which each pair of indices occurs at most once.

    Without an `order`, that of minimum degree is taken.
    """
    graph = graph_from_edges(size, rows, columns)
    elimination = eliminate(graph, minimum_degree(graph) if order is None else order)
    order, parent, counts = elimination

    # 1. Group the columns into fronts, and list each front's rows.
    first = np.empty(size + 1, np.int64)
    first = first[: _amalgamate(elimination, first)]
    width = np.diff(first)
    last = first[1:] - 1
    front_of_column = np.repeat(np.arange(width.size, dtype=np.int32), width)
    above = np.where(parent[last] < 0, np.int32(-1), front_of_column[parent[last]])
    position = invert(order)
    blocks = Blocks(front_of_column[position], above, offsets(width + counts[last]))
    front_rows = factor_rows(graph, order, blocks)

    # 2. An entry goes to the front of whichever of its two indices comes first.
    is_lower = position[rows] >= position[columns]
    later = np.where(is_lower, rows, columns).astype(np.int32)
    earlier = np.where(is_lower, columns, rows).astype(np.int32)
    source, entry_start = group(blocks.of_vertex[earlier], width.size)
    fronts = Fronts(
        width=width,
        children=np.bincount(above[above >= 0], minlength=width.size),
        row_start=blocks.start,
        rows=front_rows,
        in_parent=np.empty_like(front_rows),
        entry_start=entry_start.astype(np.int64),
        entry_source=source.astype(np.int64),
        entry_row=later[source],
        entry_column=earlier[source],
    )
    _localize(fronts, np.empty(size, np.int32), np.empty(width.size, np.int32))
    return fronts


@inline
def _time_of_front(width: int, boundary: int) -> float:
    """Return the nanoseconds for a front: to set it up, clear it, scan and eliminate its columns, and pass it on."""
    size = float(width + boundary)
    products = width * (boundary * size + width * width / 3) / 2
    return 60 + 0.15 * size * size + 2 * width * size + 0.1 * products + 0.6 * boundary * boundary


@short_loops
@kernel
def _amalgamate(elimination: Elimination, first: Int64s) -> int:
    """Fill in the first column of each front and the end of the last, and return the number of those items.

    A front takes in its latest child for as long as one front is quicker than two. That also offers more pivots.
    """
    _, parent, counts = elimination
    count = 0
    for column in range(parent.size):
        start = column
        while count > 0 and 0 <= parent[start - 1] <= column:
            width = column + 1 - start
            child_width = start - first[count - 1]
            apart = _time_of_front(width, counts[column]) + _time_of_front(child_width, counts[start - 1])
            if _time_of_front(width + child_width, counts[column]) > apart:
                break
            count -= 1
            start = first[count]
        first[count] = start
        count += 1
    first[count] = parent.size
    return count + 1


@short_loops
@kernel
def _localize(fronts: Fronts, local: Int32s, waiting: Int32s) -> None:
    """Turn the entries' indices into positions within their fronts, and fill `in_parent`. The rest are work arrays."""
    start, rows = fronts.row_start, fronts.rows
    height = 0
    for front in range(fronts.width.size):
        for at in range(start[front], start[front + 1]):
            local[rows[at]] = at - start[front]
        for at in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            fronts.entry_row[at] = local[fronts.entry_row[at]]
            fronts.entry_column[at] = local[fronts.entry_column[at]]
        for _ in range(fronts.children[front]):
            height -= 1
            child = waiting[height]
            for at in range(start[child] + fronts.width[child], start[child + 1]):
                fronts.in_parent[at] = local[rows[at]]
        waiting[height] = front
        height += 1

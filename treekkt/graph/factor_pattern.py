"""The pattern of L."""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import kernel
from treekkt.runtime.memory import require_memory


class Blocks(NamedTuple):
    """Runs of columns of L that form paths of the elimination tree. Children come before their parents."""

    of_vertex: Int32s  # For a vertex in no block, the first block above it; -1 if there is none.
    parent: Int32s
    start: Int64s  # Of its rows, which begin with its own columns.


def factor_rows(graph: Graph, order: Array, blocks: Blocks, spare: int = 0) -> Array:
    """Return the rows of each block, as vertices in the `order` of the columns. A vertex lists its earlier neighbours.

    The array has room for `spare` more.
    """
    require_memory("the pattern of L", 4 * (int(blocks.start[-1]) + spare))
    rows = np.empty(blocks.start[-1] + spare, np.int32)
    _append_rows(graph, order, blocks, blocks.start.copy(), np.full(blocks.parent.size, -1, np.int32), rows)
    return rows


@kernel
def _append_rows(graph: Graph, order: Int32s, blocks: Blocks, cursor: Int64s, last_row: Int32s, rows: Int32s) -> None:
    """Fill in the rows of each block.

    Row i of L lies in the blocks on the paths from the entries of row i of the matrix up to i.
    """
    indptr, indices = graph
    for row in range(order.size):
        vertex = order[row]
        own = blocks.of_vertex[vertex]
        rows[cursor[own]] = vertex
        last_row[own] = row
        cursor[own] += 1
        for at in range(indptr[vertex], indptr[vertex + 1]):
            block = blocks.of_vertex[indices[at]]
            while 0 <= block < own and last_row[block] != row:
                rows[cursor[block]] = vertex
                last_row[block] = row
                cursor[block] += 1
                block = blocks.parent[block]

"""Finding the subtrees of the elimination tree that have one shape, and so could run in a batch."""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, Permuted, permuted
from treekkt.planning.control import CONTROL
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import kernel

_LARGEST_SUBTREE = CONTROL.largest_subtree


class Shapes(NamedTuple):
    """The shape of the subtree below each column. Its shape is its inner pattern with its column counts."""

    size: Int32s
    leader: Int32s  # The first subtree with the same shape; -1 if it is too large to matter.
    copies: Int32s  # Of a leader: how many subtrees have its shape.
    families: Int32s  # Of a leader: below how many parents, roughly.


def find_shapes(graph: Graph, elimination: Elimination, limit: int) -> Shapes:
    """Return the shape of each subtree. Only the subtrees whose roots lie before the column `limit` are compared."""
    count = graph.size
    shapes = Shapes(np.ones(count, np.int32), np.full(count, -1, np.int32), *np.zeros((2, count), np.int32))
    if limit:
        table = np.zeros(1 << (count + count // 4).bit_length(), np.int32)
        matrix = permuted(graph, elimination.permutation)
        _count_shapes(matrix, elimination, limit, shapes, np.zeros(count, np.int64), table)
    return shapes


@kernel
def _count_shapes(
    matrix: Permuted, elimination: Elimination, limit: int, shapes: Shapes, hashes: Int64s, table: Int32s
) -> None:
    """Fill `shapes`. `hashes` (n) and `table`, whose size is a power of 2 above n, come in as zeros."""
    indptr, indices, order, position = matrix
    _, parent, counts = elimination
    size, leader, copies, families = shapes
    for column in range(limit):
        if parent[column] >= 0:
            size[parent[column]] += size[column]
        if size[column] > _LARGEST_SUBTREE:
            continue
        # Hash the children's shapes with this column's row, by distance from the diagonal, and with its counts.
        pattern = later = 0
        for at in range(indptr[order[column]], indptr[order[column] + 1]):
            distance = column - position[indices[at]]
            pattern += mix(distance, distance) if distance > 0 else 0
            later += distance < 0
        own = hashes[column] = mix(hashes[column] + pattern, (later << 32) + counts[column])
        if parent[column] >= 0:
            hashes[parent[column]] = mix(hashes[parent[column]], own)
        # Find the latest subtree of this shape by linear probing. The table holds columns plus 1.
        slot = own & (table.size - 1)
        while table[slot] != 0 and hashes[table[slot] - 1] != own:
            slot = (slot + 1) & (table.size - 1)
        if table[slot] == 0:
            table[slot] = column + 1
        latest = table[slot] - 1
        leader[column] = column if latest == column else leader[latest]
        table[slot] = column + 1
        copies[leader[column]] += 1
        families[leader[column]] += latest == column or parent[latest] != parent[column]

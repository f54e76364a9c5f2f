"""The connected pieces of a part of a graph."""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, plain
from treekkt.runtime.kernel_types import Int32s
from treekkt.runtime.kernels import inline, kernel


class Pieces(NamedTuple):
    """The connected pieces of a subgraph.

    For each of the vertices given: its `piece`, and the size that this had `grown` to once the vertex was added.
    """

    piece: Array
    grown: Array

    @property
    def sizes(self) -> Array:
        return np.bincount(self.piece)


def pieces_of(graph: Graph, vertices: Array) -> Pieces:
    """Return the connected pieces of the subgraph on `vertices`, which are added one by one.

    Pieces are numbered by their first vertices.
    """
    piece, grown = np.empty((2, vertices.size), np.int32)
    _unite(graph, plain(vertices, np.int32), np.zeros(graph.size, np.int32), piece, grown)
    return Pieces(piece, grown)


@inline
def _root(above: Int32s, vertex: int) -> int:
    while above[vertex] > 0:
        parent = above[vertex] - 1
        if above[parent] > 0:  # Path halving.
            above[vertex] = above[parent]
        vertex = above[vertex] - 1
    return vertex


@kernel
def _unite(graph: Graph, vertices: Int32s, above: Int32s, piece: Int32s, grown: Int32s) -> None:
    """Find the pieces by union-find.

    `above` (n) is 0 for a vertex not yet added, minus the size for a root, and else 1 + the parent.
    """
    indptr, indices = graph
    for number in range(vertices.size):
        vertex = own = vertices[number]
        above[vertex] = -1
        for at in range(indptr[vertex], indptr[vertex + 1]):
            if above[indices[at]] != 0:
                other = _root(above, indices[at])
                if other != own:
                    if above[other] < above[own]:
                        own, other = other, own
                    above[own] += above[other]
                    above[other] = own + 1
        grown[number] = -above[own]
    for number in range(vertices.size):
        piece[number] = _root(above, vertices[number])
    # From here on a root's entry, once it is not negative, is the number of its piece.
    count = 0
    for number in range(vertices.size):
        if above[piece[number]] < 0:
            above[piece[number]] = count
            count += 1
        piece[number] = above[piece[number]]

"""The connected pieces of a part of a graph."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, plain
from treekkt.runtime.kernel_types import Int32s
from treekkt.runtime.kernels import inline, kernel, short_loops


class Pieces(NamedTuple):
    """The `piece` of each of some vertices, numbered by first vertices, and the `sizes` of those pieces."""

    piece: Array
    sizes: Array


class GrowingPieces:
    """The pieces of a subgraph to which vertices are added, by union-find."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        # It is 0 for a vertex not yet added, minus the size for a root, and else 1 + the parent.
        self._above = np.zeros(graph.size, np.int32)

    def copy(self) -> GrowingPieces:
        other = GrowingPieces(self._graph)
        other._above[:] = self._above
        return other

    def add(self, vertices: Array) -> Array:
        """Add vertices one by one, and return the size to which each has made its piece grow."""
        _unite(self._graph, plain(vertices, np.int32), self._above, grown := np.empty(vertices.size, np.int32))
        return grown

    def has(self, vertices: Array) -> Array:
        return np.asarray(self._above[vertices] != 0)

    def pieces_of(self, vertices: Array) -> Pieces:
        """Return the pieces of vertices that have been added."""
        piece, sizes, roots = np.empty((3, vertices.size), np.int32)
        count = _number_pieces(plain(vertices, np.int32), self._above, piece, sizes, roots)
        return Pieces(piece, sizes[:count].astype(np.int64))


def pieces_of(graph: Graph, vertices: Array) -> Pieces:
    """Return the connected pieces of the subgraph on `vertices`."""
    (growing := GrowingPieces(graph)).add(vertices)
    return growing.pieces_of(vertices)


@inline
def _root(above: Int32s, vertex: int) -> int:
    while above[vertex] > 0:
        parent = above[vertex] - 1
        if above[parent] > 0:  # Path halving.
            above[vertex] = above[parent]
        vertex = above[vertex] - 1
    return vertex


@short_loops
@kernel
def _unite(graph: Graph, vertices: Int32s, above: Int32s, grown: Int32s) -> None:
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


@short_loops
@kernel
def _number_pieces(vertices: Int32s, above: Int32s, piece: Int32s, sizes: Int32s, roots: Int32s) -> int:
    """Fill in the pieces with their sizes and roots, and return their number."""
    for number in range(vertices.size):
        piece[number] = _root(above, vertices[number])
    # Meanwhile a root's entry, once it is not negative, is the number of its piece.
    count = 0
    for number in range(vertices.size):
        root = piece[number]
        if above[root] < 0:
            roots[count] = root
            sizes[count] = -above[root]
            above[root] = count
            count += 1
        piece[number] = above[root]
    for number in range(count):
        above[roots[number]] = -sizes[number]
    return count

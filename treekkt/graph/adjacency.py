"""The adjacency graph of a symmetric matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.runtime.arrays import INDEX_LIMIT, Array, Sparse, major_indices, plain, ranges
from treekkt.runtime.errors import InputError, TooLargeError
from treekkt.runtime.kernel_types import Bools, Int32s
from treekkt.runtime.kernels import kernel
from treekkt.runtime.symmetry import as_symmetric


class Graph(NamedTuple):
    """A graph as adjacency lists.

    The neighbours of v are ``indices[indptr[v]:indptr[v + 1]]``. A vertex may list itself.
    """

    indptr: Int32s
    indices: Int32s

    @property
    def size(self) -> int:
        return self.indptr.size - 1

    def subgraph(self, vertices: Array, scratch: Array | None = None) -> Graph:
        """Return the graph on `vertices`, renumbered in that order, without loops. `scratch` holds -1 per vertex."""
        local = np.full(self.size, -1, np.int32) if scratch is None else scratch
        indptr = np.zeros(vertices.size + 1, np.int32)
        indices = np.empty(int((self.indptr[vertices + 1] - self.indptr[vertices]).sum()), np.int32)
        local[vertices] = np.arange(vertices.size)
        _induce(self, vertices.astype(np.int32), local, Graph(indptr, indices))
        local[vertices] = -1
        return Graph(indptr, indices[: indptr[-1]])

    def degrees(self) -> Array:
        """Return the neighbours of each vertex, itself not counted."""
        return np.diff(self.subgraph(np.arange(self.size)).indptr)

    def depth_first(self) -> Array:
        """Return the vertices in an order that keeps neighbours close, whatever order they came in."""
        order = np.empty(self.size, np.int32)
        _depth_first(self, np.zeros(self.size, bool), np.empty_like(order), order)
        return order

    def edges_at(self, vertices: Array) -> tuple[Array, Array]:
        """Return both ends of the edges of `vertices`, which come first and in the order given."""
        degree = self.indptr[vertices + 1] - self.indptr[vertices]
        return np.repeat(vertices, degree), self.indices[ranges(self.indptr[vertices], degree)]

    def largest_around(self, values: Array) -> Array:
        """Return for each vertex the largest of the `values` of its neighbours, or -1 if it has none."""
        largest = np.empty(self.size, np.int32)
        _largest_around(self, plain(values, np.int32), largest)
        return largest

    def as_matrix(self) -> Sparse:
        return sp.csc_array((np.ones(self.indices.size), self.indices, self.indptr), (self.size, self.size))


def as_square(matrix: object) -> Sparse:
    """Return a matrix, or that of a KKT, in canonical CSC form. It may share memory with the argument."""
    if isinstance(matrix, Problem):
        raise InputError("a matrix is needed, not a Problem; build_kkt makes one")
    result = as_symmetric(matrix.matrix if isinstance(matrix, KKT) else matrix, "the matrix")
    if result.shape[0] != result.shape[1] or result.shape[0] == 0:
        raise InputError(f"the matrix must be square and not empty; its shape is {result.shape}")
    return result


def graph_of(matrix: Sparse) -> Graph:
    """Return the graph of a canonical CSC matrix or pattern, full or one triangle. Stored zeros count as entries."""
    if has_symmetric_pattern(matrix):
        return Graph(matrix.indptr, matrix.indices)
    if is_triangular(matrix):
        return mirrored(matrix)[0]
    return graph_from_edges(matrix.shape[0], matrix.indices, major_indices(matrix))


def is_triangular(matrix: Sparse) -> bool:
    return _is_triangular(Graph(plain(matrix.indptr, np.int32), plain(matrix.indices, np.int32)))


def mirrored(triangle: Sparse) -> tuple[Graph, Array]:
    """Return the graph of a canonical triangle, and for each of its entries the position of its value in the
    triangle.
    """
    half = Graph(triangle.indptr, triangle.indices)
    if 2 * half.indices.size > INDEX_LIMIT:
        raise TooLargeError(f"the triangle has {half.indices.size:,} entries: too many to mirror with 32-bit indices")
    both = Graph(np.zeros(half.size + 1, np.int32), np.empty(2 * half.indices.size, np.int32))
    place = np.empty_like(both.indices)
    _mirror(half, both, place)
    return Graph(both.indptr, both.indices[: both.indptr[-1]]), place[: both.indptr[-1]]


def graph_from_edges(size: int, one: Array, other: Array) -> Graph:
    half = sp.csc_array((np.ones(one.size, bool), (one, other)), (size, size))
    both = half + half.T
    both.sort_indices()
    return Graph(both.indptr.astype(np.int32), both.indices.astype(np.int32))


def has_symmetric_pattern(matrix: Sparse, mirror: Array | None = None) -> bool:
    """Return whether the pattern is symmetric. If so, `mirror` gets the position of each entry's mirror image."""
    wanted = np.empty(0, np.int32) if mirror is None else mirror
    return _is_symmetric(matrix.indptr, matrix.indices, matrix.indptr[:-1].copy(), wanted)


@kernel
def _is_symmetric(indptr: Int32s, indices: Int32s, cursor: Int32s, mirror: Int32s) -> bool:
    """Return whether the pattern is symmetric.

    Rows are sorted, so the mirrors of the entries below the diagonal must fill each column from its top.
    `cursor` (n) comes in as the start of each column.
    """
    for column in range(indptr.size - 1):
        for at in range(cursor[column], indptr[column + 1]):
            row = indices[at]
            image = cursor[indices[at]]
            if row < column or image == indptr[row + 1] or indices[image] != column:
                return False
            cursor[row] += 1
            if mirror.size:
                mirror[at] = image
                mirror[image] = at
    return True


@kernel
def _is_triangular(pattern: Graph) -> bool:
    above = False
    below = False
    for column in range(pattern.indptr.size - 1):
        for at in range(pattern.indptr[column], pattern.indptr[column + 1]):
            above |= pattern.indices[at] < column
            below |= pattern.indices[at] > column
        if above and below:
            return False
    return True


@kernel
def _mirror(half: Graph, both: Graph, place: Int32s) -> None:
    """Fill `both`, whose `indptr` comes in as zeros. Taking the columns in turn keeps the rows sorted."""
    size = half.indptr.size - 1
    cursor = both.indptr[1:]
    for column in range(size):
        for at in range(half.indptr[column], half.indptr[column + 1]):
            cursor[column] += 1
            cursor[half.indices[at]] += half.indices[at] != column
    start = 0
    for column in range(size):
        start, cursor[column] = start + cursor[column], start
    for column in range(size):
        for at in range(half.indptr[column], half.indptr[column + 1]):
            row = half.indices[at]
            both.indices[cursor[column]] = row
            place[cursor[column]] = at
            cursor[column] += 1
            if row != column:
                both.indices[cursor[row]] = column
                place[cursor[row]] = at
                cursor[row] += 1


@kernel
def _induce(graph: Graph, vertices: Int32s, local: Int32s, subgraph: Graph) -> None:
    """Fill `subgraph`. `local` (n) holds each vertex's place in `vertices`, or -1."""
    count = 0
    for number in range(vertices.size):
        vertex = vertices[number]
        for at in range(graph.indptr[vertex], graph.indptr[vertex + 1]):
            neighbour = local[graph.indices[at]]
            if neighbour >= 0 and neighbour != number:
                subgraph.indices[count] = neighbour
                count += 1
        subgraph.indptr[number + 1] = count


@kernel
def _depth_first(graph: Graph, seen: Bools, stack: Int32s, order: Int32s) -> None:
    """List the vertices depth first. All arrays have size n, and `seen` comes in as False."""
    count = 0
    for start in range(order.size):
        height = 0 if seen[start] else 1
        stack[0] = start
        seen[start] = True
        while height:
            height -= 1
            vertex = order[count] = stack[height]
            count += 1
            for at in range(graph.indptr[vertex], graph.indptr[vertex + 1]):
                if not seen[graph.indices[at]]:
                    stack[height] = graph.indices[at]
                    seen[graph.indices[at]] = True
                    height += 1


@kernel
def _largest_around(graph: Graph, values: Int32s, largest: Int32s) -> None:
    indptr, indices = graph
    for vertex in range(largest.size):
        found = -1
        at = indptr[vertex]
        while at < indptr[vertex + 1]:  # A for loop would be vectorized, which is slower on such short columns.
            found = max(found, values[indices[at]])
            at += 1
        largest[vertex] = found

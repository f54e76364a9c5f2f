"""The elimination tree and the column counts of L, without forming L.

References: Liu, "The role of elimination trees in sparse factorization" (1990); Gilbert, Ng and Peyton, "An efficient
algorithm to compute row and column counts for sparse Cholesky factorization" (1994).
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, invert, plain
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import kernel


class Permuted(NamedTuple):
    """A graph under an ordering: column k is the vertex ``order[k]``, and vertex v is the column ``position[v]``."""

    indptr: Int32s
    indices: Int32s
    order: Int32s
    position: Int32s


def permuted(graph: Graph, permutation: Array) -> Permuted:
    order = plain(permutation, np.int32)
    return Permuted(graph.indptr, graph.indices, order, invert(order))


class Elimination(NamedTuple):
    """An ordering in postorder, which changes no fill: every subtree is a range of columns that ends in its root.

    Children keep the order they had. `counts` holds the strictly lower entries of each column of L.
    """

    permutation: Int32s
    parent: Int32s
    counts: Int32s

    @property
    def nnz(self) -> int:
        return int(self.counts.sum(dtype=np.int64))


class _RowSubtrees(NamedTuple):
    """The work arrays of the column counts, each of size n and all -1 at the start."""

    first: Int32s  # Of a column: its first descendant.
    last_seen: Int32s  # Of a row: the last column that had an entry in it.
    last_leaf: Int32s  # Of a row: the last leaf of its subtree.
    joined: Int32s  # Of a finished column: an ancestor, for finding where two paths meet.


class _RowCounts(NamedTuple):
    """The arrays for counting the rows of L. Both are empty if the rows are not to be counted."""

    depth: Int32s  # (n) Of each column in the elimination tree.
    entries: Int32s  # (n) Of each row of L; zeros at the start.


def parents(matrix: Permuted) -> Array:
    """Return the parent of each column in the elimination tree; -1 for a root."""
    parent = np.full(matrix.order.size, -1, np.int32)
    _parents(matrix, parent, parent.copy())
    return parent


def postordered(graph: Graph, permutation: Array) -> tuple[Array, Array]:
    """Return the permutation in postorder, and the parents of its columns."""
    matrix = permuted(graph, permutation)
    new_order = np.empty_like(matrix.order)
    new_parent = np.ones_like(matrix.order)
    _postorder(matrix.order, parents(matrix), new_parent, matrix.position, new_order)
    return new_order, new_parent


def eliminate(graph: Graph, permutation: Array) -> Elimination:
    order, parent = postordered(graph, permutation)
    return Elimination(order, parent, _count(graph, order, parent, _RowCounts(*np.empty((2, 0), np.int32))))


def continues_supernode(elimination: Elimination) -> Array:
    """Return whether each column is the only child of the next, and has the same rows after that one."""
    _, parent, counts = elimination
    only_child = np.bincount(parent + 1, minlength=parent.size + 1)[2:] == 1
    return np.r_[only_child & (counts[:-1] == counts[1:] + 1), False]


def row_counts(graph: Graph, elimination: Elimination) -> Array:
    """Return the strictly lower entries of each row of L."""
    rows = _RowCounts(*np.zeros((2, graph.size), np.int32))
    _count(graph, elimination.permutation, elimination.parent, rows)
    return rows.entries


def _count(graph: Graph, order: Array, parent: Array, rows: _RowCounts) -> Array:
    counts = np.zeros(graph.size, np.int32)
    work = _RowSubtrees(*np.full((4, graph.size), -1, np.int32))
    _column_counts(permuted(graph, order), parent, counts, work, rows)
    return counts


@kernel
def sum_over_subtrees(order: Int32s, parent: Int32s, values: Int64s) -> None:
    """Replace each of `values` (n) by the sum over its subtree. `order` lists children before their parents."""
    for at in range(order.size):
        vertex = order[at]
        if parent[vertex] >= 0:
            values[parent[vertex]] += values[vertex]


@kernel
def spread_downwards(order: Int32s, parent: Int32s, values: Int64s) -> None:
    """Give each of `values` (n) that is -1 the value of its parent. `order` lists children before their parents."""
    for at in range(order.size - 1, -1, -1):
        if values[order[at]] < 0:
            values[order[at]] = values[parent[order[at]]]


def subtree_sums(parent: Array, values: Array | int = 1) -> Array:
    """Return the sum of the integer `values` over each subtree, for a tree in postorder.

    By default that is its size.
    """
    sums = np.full(parent.size, values, np.int64)
    sum_over_subtrees(np.arange(parent.size, dtype=np.int32), parent, sums)
    return sums


def heights(parent: Array) -> Array:
    """Return the columns on the longest path of each subtree, for a tree in postorder."""
    return raised_over_children(parent, np.ones(parent.size, np.int32), 1)


def raised_over_children(parent: Array, values: Array, step: int) -> Array:
    """Return the least values from the given ones up in which each column is at least `step` above its children."""
    _raise_parents(parent, values := values.astype(np.int32), step)
    return values


@kernel
def _raise_parents(parent: Int32s, values: Int32s, step: int) -> None:
    for column in range(parent.size):
        if parent[column] >= 0:
            values[parent[column]] = max(values[parent[column]], values[column] + step)


@kernel
def _parents(matrix: Permuted, parent: Int32s, top: Int32s) -> None:
    """Fill in the elimination tree. An entry (i, j) with j < i makes i the parent of the root of j's tree so far.

    `parent` and `top` (n each) come in as -1. `top` short-cuts from a column towards that root.
    """
    indptr, indices, order, position = matrix
    for column in range(order.size):
        for at in range(indptr[order[column]], indptr[order[column] + 1]):
            below = position[indices[at]]
            while 0 <= below < column:
                following = top[below]
                top[below] = column
                if following < 0:
                    parent[below] = column
                below = following


@kernel
def _postorder(order: Int32s, parent: Int32s, work: Int32s, new_column: Int32s, new_order: Int32s) -> None:
    """Fill in a postorder of the tree.

    All arrays have size n. `work` comes in as ones and leaves as the new parent array.
    """
    count = order.size
    # work[j] = the size of j's subtree.
    for column in range(count):
        if parent[column] >= 0:
            work[parent[column]] += work[column]
    # Lay subtrees out from the back, parents first. Once j is placed, work[j] = the end of the room for its children.
    free = count
    for column in range(count - 1, -1, -1):
        if parent[column] < 0:
            end = free
            free -= work[column]
        else:
            end = work[parent[column]]
            work[parent[column]] -= work[column]
        new_column[column] = work[column] = end - 1
    for column in range(count):
        new_order[new_column[column]] = order[column]
        work[new_column[column]] = new_column[parent[column]] if parent[column] >= 0 else -1


@kernel
def _column_counts(matrix: Permuted, parent: Int32s, counts: Int32s, work: _RowSubtrees, rows: _RowCounts) -> None:
    """Fill in the column counts.

    Row i of L is a subtree of the elimination tree. Each of its leaves adds 1, each meeting point of two successive
    leaves takes 1 away, and so does i; the sum over a column's descendants is then its count. The row gains the path
    from each leaf up to that meeting point.

    `matrix` is in postorder. `parent` and `counts` have size n, and `counts` comes in as zeros.
    """
    indptr, indices, order, position = matrix
    first, last_seen, last_leaf, joined = work
    for column in range(rows.depth.size - 1, -1, -1):
        if parent[column] >= 0:
            rows.depth[column] = rows.depth[parent[column]] + 1
    for column in range(order.size):
        if first[column] < 0:
            first[column] = column
        for at in range(indptr[order[column]], indptr[order[column] + 1]):
            row = position[indices[at]]
            if row <= column:
                continue
            if last_seen[row] < first[column]:  # No descendant has this row, so the column is a leaf.
                counts[column] += 1
                meeting = leaf = last_leaf[row]
                if leaf < 0:
                    meeting = row
                else:
                    while joined[meeting] >= 0:
                        meeting = joined[meeting]
                    while leaf != meeting:  # Path compression.
                        following = joined[leaf]
                        joined[leaf] = meeting
                        leaf = following
                counts[meeting] -= 1
                if rows.depth.size > 0:
                    rows.entries[row] += rows.depth[column] - rows.depth[meeting]
                last_leaf[row] = column
            last_seen[row] = column
        above = joined[column] = parent[column]
        if above >= 0:
            counts[above] += counts[column]
            if first[above] < 0:
                first[above] = first[column]

"""Scaling by a matching of largest product (Duff and Koster, 2001; made symmetric by Duff and Pralet, 2005).

Equilibration is content once every row has a large entry, even if all of them lie in one column. This scaling leaves no
entry above 1 and a 1 for each row in a column of its own, whatever units the matrix came in.
"""

import math
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, Sparse, major_indices, plain
from treekkt.runtime.kernel_types import Floats, Int32s
from treekkt.runtime.kernels import inline, kernel, routine

# Scales stay within this power of 2, so that their products do not overflow.
_LARGEST_EXPONENT = 400
# In place of a position in the heap.
_UNSEEN, _SETTLED, _HOPELESS = -1, -2, -3


class _Assignment(NamedTuple):
    """``row_price[i] + column_price[j]`` is at most the cost of entry (i, j), and equals it where they are matched."""

    row_price: Floats  # (n)
    column_price: Floats  # (n)
    column_of: Int32s  # (n) Of each row, or -1.
    row_of: Int32s  # (n)


class _PathSearch(NamedTuple):
    distance: Floats  # (n) Of each row.
    via: Int32s  # (n) The column from which it was reached.
    position: Int32s  # (n)
    heap: Int32s  # (n) The rows that are reached but not settled, nearest first.
    seen: Int32s  # (n)


def matching_scale(matrix: Sparse) -> Array:
    """Powers of 2 for both sides of a full symmetric CSC matrix that stores no zeros."""
    size = matrix.shape[0]
    cost = -np.log2(np.abs(matrix.data))
    column_price = np.full(size, np.inf)
    np.minimum.at(column_price, major_indices(matrix), cost)
    row_price = np.full(size, np.inf)
    np.minimum.at(row_price, matrix.indices, cost - column_price[major_indices(matrix)])
    unmatched = np.full((2, size), -1, np.int32)
    assignment = _Assignment(np.nan_to_num(row_price, posinf=0), np.nan_to_num(column_price, posinf=0), *unmatched)
    search = _PathSearch(np.empty(size), *np.full((4, size), _UNSEEN, np.int32))
    _match(Graph(plain(matrix.indptr, np.int32), plain(matrix.indices, np.int32)), cost, assignment, search)
    exponent = np.round((assignment.row_price + assignment.column_price) / 2)
    return np.exp2(exponent.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))


@inline
def _put(search: _PathSearch, at: int, row: int) -> None:
    search.heap[at] = row
    search.position[row] = at


@routine
def _rise(search: _PathSearch, at: int, row: int) -> None:
    while at > 0 and search.distance[search.heap[(at - 1) // 2]] > search.distance[row]:
        _put(search, at, search.heap[(at - 1) // 2])
        at = (at - 1) // 2
    _put(search, at, row)


@routine
def _take_nearest(search: _PathSearch, count: int) -> int:
    """Return the hole at the top sinks to the bottom, where the last of the `count` rows fills it."""
    heap = search.heap
    nearest = search.heap[0]
    at = 0
    while 2 * at + 1 < count - 1:
        child = 2 * at + 1
        child += child + 1 < count - 1 and search.distance[heap[child + 1]] < search.distance[heap[child]]
        _put(search, at, heap[child])
        at = child
    _rise(search, at, heap[count - 1])
    search.position[nearest] = _SETTLED
    return nearest


@routine
def _shortest_path(
    graph: Graph, cost: Floats, assignment: _Assignment, search: _PathSearch, column: int
) -> tuple[int, int]:
    """Dijkstra's search along alternating paths. Return the nearest free row or -1, and how many rows it has seen."""
    waiting = seen = 0
    free = -1
    shortest = math.inf
    so_far = 0.0
    while True:
        for at in range(graph.indptr[column], graph.indptr[column + 1]):
            row = graph.indices[at]
            length = so_far + cost[at] - assignment.row_price[row] - assignment.column_price[column]
            place = search.position[row]
            if length < shortest and (place == _UNSEEN or (place >= 0 and length < search.distance[row])):
                if place == _UNSEEN:
                    search.seen[seen] = row
                    place = waiting
                    seen += 1
                    waiting += 1
                search.distance[row] = length
                search.via[row] = column
                _rise(search, place, row)
                if assignment.column_of[row] < 0:
                    free = row
                    shortest = length
        if waiting == 0 or search.distance[search.heap[0]] >= shortest:
            return free, seen
        row = _take_nearest(search, waiting)
        waiting -= 1
        so_far = search.distance[row]
        column = assignment.column_of[row]


@kernel
def _match(graph: Graph, cost: Floats, assignment: _Assignment, search: _PathSearch) -> None:
    """The Hungarian method: one augmenting path per column, with prices that keep all reduced costs at least 0."""
    row_price, column_price, column_of, row_of = assignment
    for start in range(row_price.size):
        free, seen = _shortest_path(graph, cost, assignment, search, start)
        for at in range(seen):
            row = search.seen[at]
            if free >= 0 and search.position[row] == _SETTLED:
                row_price[row] -= search.distance[free] - search.distance[row]
                column_price[column_of[row]] += search.distance[free] - search.distance[row]
            # No later path can leave the rows from which this one found no way out.
            search.position[row] = _UNSEEN if free >= 0 else _HOPELESS
        if free >= 0:
            column_price[start] += search.distance[free]
        while free >= 0:
            column = search.via[free]
            column_of[free], row_of[column], free = column, free, row_of[column]

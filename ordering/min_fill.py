"""Exact minimum fill: always eliminate the vertex that adds the fewest edges.

The counts are kept up to date edge by edge, as in Wing and Huang, "SCAP: a sparse matrix circuit analysis program"
(1975). That takes the filled graph itself, so the work is capped, and the approximate score orders what is left.
"""

import math

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.buckets import Buckets, first_of, new_buckets, put, take_out
from treekkt.graph.changing import ChangingGraph, add_edge, changing, has_edge, has_room, neighbours, remove_vertex
from treekkt.ordering.min_degree import minimum_degree
from treekkt.runtime.arrays import Array
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import inline, kernel, routine

# Counts up to the first have keys of their own, and then the keys grow with the root. Ties go to the larger degree.
_EXACT_COUNTS = 256
_DEGREES = 16
_KEYS = 1 << 15


def exact_minimum_fill(graph: Graph, expected_entries: int, work: float) -> Array:
    """Return the order of exact minimum fill.

    `work` counts the tests for an edge. There is room for an L of somewhat more than the `expected_entries`.
    """
    size = graph.size
    graph = graph.subgraph(np.arange(graph.size))
    filled = changing(graph, int(min(expected_entries, work / 4)))
    order = np.empty(size, np.int32)
    done = _eliminate_all(filled, new_buckets(size, _KEYS), np.zeros(size, np.int64), int(work), order)
    if done == size:
        return order
    priority = np.full(size, done, np.int32)
    priority[order[:done]] = np.arange(done)
    return minimum_degree(graph, priority, 1.0)


@inline
def _requeue(graph: ChangingGraph, queue: Buckets, missing: Int64s, vertex: int) -> None:
    count = missing[vertex] if missing[vertex] <= _EXACT_COUNTS else math.sqrt(_EXACT_COUNTS * missing[vertex])
    put(queue, vertex, int(_DEGREES * count) + max(_DEGREES - 1 - graph.vertices[vertex].degree, 0))


@routine
def _drop_pair(graph: ChangingGraph, queue: Buckets, missing: Int64s, one: int, other: int) -> tuple[int, int]:
    """Tell the common neighbours of two vertices that this edge is no longer missing.

    Return their number, and the work.
    """
    if graph.vertices[other].degree < graph.vertices[one].degree:
        one, other = other, one
    around = neighbours(graph, one)
    common = 0
    for at in range(around.size):
        if has_edge(graph, around[at], other):
            common += 1
            missing[around[at]] -= 1
            if queue.key[around[at]] >= 0:
                _requeue(graph, queue, missing, around[at])
    return common, around.size


@kernel
def _eliminate_all(graph: ChangingGraph, queue: Buckets, missing: Int64s, work: int, order: Int32s) -> int:
    """Eliminate while the work lasts, and return how much of `order` is filled.

    `missing` counts the pairs of a vertex's neighbours that have no edge.
    """
    for vertex in range(order.size):
        around = neighbours(graph, vertex)
        missing[vertex] += around.size * (around.size - 1) // 2
        for at in range(around.size):
            if vertex < around[at]:
                work -= _drop_pair(graph, queue, missing, vertex, around[at])[1]
        if work < 0:
            return 0
    for vertex in range(order.size - 1, -1, -1):
        _requeue(graph, queue, missing, vertex)

    for done in range(order.size):
        pivot = order[done] = first_of(queue)
        if work < 0 or not has_room(graph, pivot, missing[pivot]):
            return done
        # 1. Make its neighbours a clique. They leave the queue meanwhile, as their counts change many times.
        around = neighbours(graph, pivot)
        take_out(queue, pivot)
        for at in range(around.size):
            take_out(queue, around[at])
        for at in range(around.size):
            for earlier in range(at if missing[pivot] > 0 else 0):
                one = around[at]
                other = around[earlier]
                work -= 1
                if not has_edge(graph, one, other):
                    common, spent = _drop_pair(graph, queue, missing, one, other)
                    missing[one] += graph.vertices[one].degree - common
                    missing[other] += graph.vertices[other].degree - common
                    add_edge(graph, one, other)
                    work -= spent
        # 2. Each of them loses the pairs of the pivot with its neighbours outside the clique.
        for at in range(around.size):
            missing[around[at]] -= graph.vertices[around[at]].degree - around.size
            _requeue(graph, queue, missing, around[at])
        remove_vertex(graph, pivot)
    return order.size

"""A graph that gains edges and loses vertices, with a test for an edge in constant time."""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Int32, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import inline, kernel, routine

GONE = -1
_POOL_END, _EDGES_ENTERED = range(2)


class ListedVertex(Record):
    """A vertex of a changing graph.

    Its list has `length` items of the pool from `start` on, and `room` for more. Some items may have gone.
    """

    start: Int32
    length: Int32
    room: Int32
    degree: Int32  # Or GONE.


class ChangingGraph(NamedTuple):
    vertices: Records[ListedVertex]
    pool: Int32s
    table: Int64s  # The edges, by linear probing. Those of a vertex that has gone stay in it.
    counters: Int64s


def changing(graph: Graph, more_edges: int) -> ChangingGraph:
    """Return a graph whose edges can change. `graph` has no loops. There is room to add about `more_edges`."""
    degree = np.diff(graph.indptr)
    entries = graph.indices.size
    vertices = new_records(ListedVertex, graph.size, start=graph.indptr[:-1], length=degree, room=degree, degree=degree)
    pool = np.empty(min(6 * entries + 8 * more_edges + 16 * graph.size, 2**31 - 1), np.int32)
    pool[:entries] = graph.indices
    table = np.zeros(1 << (3 * (entries // 2 + more_edges) // 2 + 16).bit_length(), np.int64)
    _enter_edges(made := ChangingGraph(vertices, pool, table, np.array([entries, entries // 2])))
    return made


@inline
def _slot(graph: ChangingGraph, one: int, other: int) -> tuple[int, int]:
    """Return where the edge is or would go, and its key."""
    key = (min(one, other) << 32) + max(one, other)
    mask = graph.table.size - 1
    slot = mix(key, 0) & mask
    while graph.table[slot] != 0 and graph.table[slot] != key:
        slot = (slot + 1) & mask
    return slot, key


@kernel
def _enter_edges(graph: ChangingGraph) -> None:
    for one in range(graph.vertices.size):
        for at in range(graph.vertices[one].start, graph.vertices[one].start + graph.vertices[one].length):
            if one < graph.pool[at]:
                slot, key = _slot(graph, one, graph.pool[at])
                graph.table[slot] = key


@inline
def has_edge(graph: ChangingGraph, one: int, other: int) -> bool:
    return bool(graph.table[_slot(graph, one, other)[0]] != 0)


@routine
def neighbours(graph: ChangingGraph, number: int) -> Int32s:
    """Return the neighbours of a vertex. They are valid until an edge is added to it."""
    vertex = graph.vertices[number]
    pool = graph.pool
    if vertex.length > vertex.degree:
        end = vertex.start + 0
        for at in range(vertex.start, vertex.start + vertex.length):
            pool[end] = pool[at]
            end += graph.vertices[pool[at]].degree != GONE
        vertex.length = end - vertex.start
    return pool[vertex.start : vertex.start + vertex.length]


@inline
def listed(graph: ChangingGraph, number: int) -> Int32s:
    """Return the neighbours, among at most as many vertices that have gone.

    Unlike `neighbours`, it seldom passes over all.
    """
    vertex = graph.vertices[number]
    if vertex.length > 2 * vertex.degree:
        neighbours(graph, number)
    return graph.pool[vertex.start : vertex.start + vertex.length]


@routine
def has_room(graph: ChangingGraph, number: int, edges: int) -> bool:
    """Return whether so many edges can surely be added among the neighbours of a vertex."""
    around = neighbours(graph, number)
    needed = 8 * edges
    for at in range(around.size):
        needed += 4 * graph.vertices[around[at]].degree + 16
    fits_table = 4 * (graph.counters[_EDGES_ENTERED] + edges) < 3 * graph.table.size
    return bool(fits_table and graph.counters[_POOL_END] + needed < graph.pool.size)


@routine
def _append(graph: ChangingGraph, number: int, new: int) -> None:
    vertex = graph.vertices[number]
    if vertex.length == vertex.room:
        around = neighbours(graph, number)
        if 4 * vertex.length >= 3 * vertex.room:
            vertex.start = graph.counters[_POOL_END]
            vertex.room = 2 * vertex.length + 4
            graph.counters[_POOL_END] += vertex.room
            for at in range(around.size):
                graph.pool[vertex.start + at] = around[at]
    graph.pool[vertex.start + vertex.length] = new
    vertex.length += 1
    vertex.degree += 1


@routine
def add_edge(graph: ChangingGraph, one: int, other: int) -> bool:
    """Add an edge, and return whether it is new."""
    slot, key = _slot(graph, one, other)
    if graph.table[slot] != 0:
        return False
    graph.table[slot] = key
    graph.counters[_EDGES_ENTERED] += 1
    _append(graph, one, other)
    _append(graph, other, one)
    return True


@routine
def remove_vertex(graph: ChangingGraph, number: int) -> Int32s:
    """Remove a vertex, and return the neighbours that it had."""
    around = neighbours(graph, number)
    graph.vertices[number].degree = GONE
    for at in range(around.size):
        graph.vertices[around[at]].degree -= 1
    return around

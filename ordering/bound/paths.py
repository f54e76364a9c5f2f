"""Paths between the ends of an edge that share no other vertex: a flow with unit capacities on the vertices.

Vertex w is split into the node 2 w, where paths enter it, and 2 w + 1, where they leave. An augmenting path is
sought from both ends at once. Side 0 follows the arcs from the source, and side 1 goes against them from the sink.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.changing import GONE, ChangingGraph, has_edge, listed, neighbours
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import inline, routine

WORK, _FLOW, _SEARCH, TRACED = range(4)
LOOKUP = 2  # Testing for an edge takes as long as visiting so many.
# After so many edges a vertex goes to the back of the queue, or one with very many would hold up all short paths.
_TURN = 32


class Flow(NamedTuple):
    link: Int32s  # (2 n) Item 2 w + side: the vertex before w on its path, as that side sees it; or -1.
    linked_in: Int64s  # (n) The flow for which its links hold.
    seen_in: Int64s  # (2 n) Twice the search that has last seen a node, plus the side.
    came_from: Int32s  # (2 n)
    visited: Int32s  # (2 n) How many of a queued node's edges have had their turn.
    queue: Int32s  # A ring for each side, in the even and in the odd items. Its size is a power of 2.
    counters: Int64s
    trace: Int32s  # See `Proof`. It is empty unless a test asks for it.


def new_flow(size: int, trace_room: int = 0) -> Flow:
    link, came_from, visited = np.empty((3, 2 * size), np.int32)
    stamps = np.zeros(size, np.int64), np.zeros(2 * size, np.int64)
    rest = np.empty(2 << (size + 1).bit_length(), np.int32), np.zeros(4, np.int64), np.empty(trace_room, np.int32)
    return Flow(link, *stamps, came_from, visited, *rest)


@inline
def _link(flow: Flow, vertex: int, side: int) -> int:
    return flow.link[2 * vertex + side] if flow.linked_in[vertex] == flow.counters[_FLOW] else -1


@inline
def _set_link(flow: Flow, vertex: int, side: int, other: int) -> None:
    if flow.linked_in[vertex] != flow.counters[_FLOW]:
        flow.linked_in[vertex] = flow.counters[_FLOW]
        flow.link[2 * vertex + 1 - side] = -1
    flow.link[2 * vertex + side] = other


@routine
def _use_arc(flow: Flow, tail: int, head: int) -> None:
    """Let an arc between two vertices carry a path, or take one back."""
    one = tail >> 1
    other = head >> 1
    if one != other and tail & 1:
        _set_link(flow, one, 1, other)
        _set_link(flow, other, 0, one)
    elif one != other:
        if _link(flow, one, 0) == other:
            _set_link(flow, one, 0, -1)
        if _link(flow, other, 1) == one:
            _set_link(flow, other, 1, -1)


@routine
def _augment(flow: Flow, tail: int, head: int) -> None:
    """Add the path on whose arc from `tail` to `head` the two sides have met."""
    _use_arc(flow, tail, head)
    while flow.came_from[tail] >= 0:
        _use_arc(flow, flow.came_from[tail], tail)
        tail = flow.came_from[tail] + 0
    while flow.came_from[head] >= 0:
        _use_arc(flow, head, flow.came_from[head])
        head = flow.came_from[head] + 0


@inline
def _enqueue(flow: Flow, node: int, visited: int, end: int) -> int:
    flow.queue[end & (flow.queue.size - 1)] = node
    flow.visited[node] = visited
    return end + 2


@inline
def _enter(flow: Flow, side: int, node: int, vertex: int, end: int) -> int:
    """Go from `node` into a vertex, and on to the one way out. Return the new end of the queue, or -1 on a meeting."""
    stamp = 2 * flow.counters[_SEARCH] + side
    following = 2 * vertex + side
    for step in range(2):
        if flow.seen_in[following] == stamp:
            return end
        if flow.seen_in[following] == stamp ^ 1:
            _augment(flow, following if side else node, node if side else following)
            return -1
        flow.seen_in[following] = stamp
        flow.came_from[following] = node
        if step == 0:  # A vertex that lies on a path leads back along it.
            before = _link(flow, vertex, side)
            node = following
            following = 2 * (vertex if before < 0 else before) + 1 - side
    return _enqueue(flow, following, 0, end)


@routine
def _find_path(graph: ChangingGraph, flow: Flow, source: int, sink: int, give_up: int) -> bool:
    flow.counters[_SEARCH] += 1
    stamp = 2 * flow.counters[_SEARCH]
    for node in (2 * source, 2 * source + 1, 2 * sink, 2 * sink + 1):
        flow.seen_in[node] = stamp + (node >> 1 == sink)
        flow.came_from[node] = -1
    first = 0
    end = _enqueue(flow, 2 * source + 1, 0, 0)
    other_first = 1
    other_end = _enqueue(flow, 2 * sink, 0, 1)
    while first < end and other_first < other_end and flow.counters[WORK] < give_up:
        # The side with the shorter queue goes on. If there is no path, it is likely to run dry first.
        if end - first > other_end - other_first:
            first, end, other_first, other_end = other_first, other_end, first, end
        node = flow.queue[first & (flow.queue.size - 1)] + 0
        side = first & 1
        first += 2
        vertex = node >> 1
        is_end = flow.came_from[node] < 0
        visited = flow.visited[node] + 0
        around = listed(graph, vertex)
        last = min(visited + _TURN, around.size)
        flow.counters[WORK] += last - visited + 2
        for at in range(visited, last):
            other = around[at] + 0
            is_the_edge = is_end and other == source + sink - vertex
            if not is_the_edge and graph.vertices[other].degree != GONE:
                end = _enter(flow, side, node, other, end)
                if end < 0:
                    return True
        if visited == 0 and not is_end and _link(flow, vertex, side) >= 0:
            end = _enter(flow, side, node, vertex, end)
            if end < 0:
                return True
        if last < around.size:
            end = _enqueue(flow, node, last, end)
    return False


@routine
def find_paths(graph: ChangingGraph, flow: Flow, source: int, sink: int, wanted: int, work: int) -> int:
    """Seek up to `wanted` paths, the edge included, within about `work` steps. Return how many there seem to be."""
    flow.counters[_FLOW] += 1
    around = neighbours(graph, source)
    found = 1
    flow.counters[WORK] += LOOKUP * around.size
    for at in range(around.size):
        if around[at] != sink and has_edge(graph, around[at], sink):
            _set_link(flow, around[at], 0, source)
            _set_link(flow, around[at], 1, sink)
            found += 1
    give_up = flow.counters[WORK] + work
    while found < wanted and _find_path(graph, flow, source, sink, give_up):
        found += 1
    return found


@inline
def note(flow: Flow, item: int) -> None:
    if flow.counters[TRACED] < flow.trace.size:
        flow.trace[flow.counters[TRACED]] = item
        flow.counters[TRACED] += 1


@routine
def walk_paths(graph: ChangingGraph, flow: Flow, source: int, sink: int) -> int:
    """Count the paths of the last flow. Only this count enters the bound, so a fault in the search cannot raise it."""
    flow.counters[_SEARCH] += 1
    stamp = 2 * flow.counters[_SEARCH]
    around = neighbours(graph, source)
    count = 1
    flow.seen_in[2 * source] = flow.seen_in[2 * sink] = stamp
    for at in range(around.size):
        vertex = around[at] + 0
        traced = flow.counters[TRACED]
        if vertex == sink or _link(flow, vertex, 0) != source:
            continue
        while vertex >= 0 and flow.seen_in[2 * vertex] != stamp:
            following = _link(flow, vertex, 1)
            flow.seen_in[2 * vertex] = stamp
            note(flow, vertex)
            vertex = following if following >= 0 and has_edge(graph, vertex, following) else -1
        note(flow, -1)
        count += vertex == sink
        flow.counters[TRACED] = flow.counters[TRACED] if vertex == sink else traced
    return count

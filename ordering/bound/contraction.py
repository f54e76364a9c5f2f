"""Contracting a graph edge by edge, and adding up the disjoint paths between the ends of each.

The choice of the edges only sets the strength of the bound, never its truth. A good edge has many paths, and its ends
have few common neighbours: their edges merge, which leaves fewer paths for later.
"""

import math
from typing import NamedTuple

from treekkt.graph.buckets import Buckets, first_of, put, take_out
from treekkt.graph.changing import GONE, ChangingGraph, add_edge, has_edge, has_room, neighbours, remove_vertex
from treekkt.ordering.bound.paths import LOOKUP, WORK, Flow, find_paths, note, walk_paths
from treekkt.runtime.kernel_types import Int64s
from treekkt.runtime.kernels import kernel, routine

KEYS = 1 << 13
_NEVER = 1e30
# This share of each vertex's work is kept from the searches, so that all can at least be contracted.
_RESERVE = 0.25


class Scoring(NamedTuple):
    """The edge with the least score goes first. The first fields weight its terms, and were fitted on KKT matrices."""

    degree: float = 48.0  # The root of the degree of the vertex, which is the end that is scored.
    other_degree: float = 18.0  # The logarithm of that of the other end.
    unused: float = 12.0  # Neighbours of the vertex that start no path.
    common: float = 3.5  # Neighbours of both ends.
    common_share: float = 78.0  # Their share of the vertex's neighbours.
    common_small: float = 4.5  # The same neighbours, each counted less the more edges it has to spare.
    missing: float = 5.0  # The root of the edges that are missing among the vertex's neighbours.
    tolerance: float = 4.0  # A score that is so near the least one will do.
    touched: int = 4  # A vertex is looked at so much sooner when one of its neighbours goes.
    candidates: int = 48  # So many edges of a vertex are scored.
    search_share: float = 4.0  # One search may take so many times the work that is left for each vertex.


class _Edge(NamedTuple):
    """The best edge of a vertex. Its `score` holds if it has the most `paths` that the degrees allow."""

    other: int
    paths: int
    score: float
    is_exact: bool


class Contraction(NamedTuple):
    graph: ChangingGraph
    copies: Int64s  # (n) How many vertices of the whole graph each one stands for.
    flow: Flow
    queue: Buckets
    mark: Int64s  # (n)


@routine
def _common(state: Contraction, vertex: int, other: int, stamp: int) -> tuple[int, float, float]:
    """Return the common neighbours: here, in the whole graph, and by their weight.

    Those of `vertex` bear the `stamp`.
    """
    graph = state.graph
    own = max(state.copies[vertex], state.copies[other])
    is_scanned = graph.vertices[other].length < 2 * LOOKUP * graph.vertices[vertex].degree
    around = neighbours(graph, other if is_scanned else vertex)
    count = 0
    copies = 0
    weight = 0.0
    for at in range(around.size):
        third = around[at]
        if state.mark[third] == stamp if is_scanned else has_edge(graph, third, other):
            count += 1
            copies += max(state.copies[third], own)
            weight += min(1.0, (graph.vertices[vertex].degree + 2) / graph.vertices[third].degree)
    state.flow.counters[WORK] += 4 + (around.size // 2 if is_scanned else LOOKUP * around.size)
    return count, copies / own, weight


@routine
def _best_edge(state: Contraction, vertex: int, scoring: Scoring) -> _Edge:
    graph = state.graph
    around = neighbours(state.graph, vertex)
    stamp = state.flow.counters[WORK] + 1
    degree = around.size
    count = min(around.size, scoring.candidates)
    for at in range(degree):
        state.mark[around[at]] = stamp
    state.flow.counters[WORK] += degree
    best = 0
    least = _NEVER
    unlinked = 0
    most_unlinked = -1
    loneliest = 0
    for at in range(degree - count, degree):
        other = around[at] + 0
        other_degree = graph.vertices[around[at]].degree
        common, all_common, small = _common(state, vertex, other, stamp)
        score = scoring.other_degree * math.log2(other_degree) + scoring.unused * max(degree - other_degree, 0)
        score += scoring.common * all_common + scoring.common_share * common / degree + scoring.common_small * small
        if score < least:
            best = other
            least = score
        unlinked += degree - 1 - common
        if degree - 1 - common > most_unlinked and other_degree >= degree:
            most_unlinked = degree - 1 - common
            loneliest = other
    missing = unlinked * degree / count / 2
    # If the other neighbours are a clique, and there is a path for each, the step loses nothing.
    is_exact = count == degree and missing == most_unlinked and state.copies[vertex] >= state.copies[loneliest]
    best = loneliest if is_exact and degree > 2 and missing > 0 else best
    least += scoring.degree * math.sqrt(degree) + scoring.missing * math.sqrt(missing)
    return _Edge(best, min(degree, graph.vertices[best].degree), least, is_exact)


@kernel
def contract_all(state: Contraction, scoring: Scoring, work: int) -> int:
    """Contract edge after edge, and return the bound.

    Once the work or the room is spent, the edges that are left count once each.
    """
    graph, copies, flow, queue, _ = state
    total = 0
    left = copies.size
    for vertex in range(copies.size - 1, -1, -1):
        put(queue, vertex, 0)
    while left > 0 and flow.counters[WORK] < work:
        # 1. Choose an edge. A vertex whose score has risen waits again, unless the work is running short.
        vertex = first_of(queue)
        key = queue.key[vertex]
        take_out(queue, vertex)
        if graph.vertices[vertex].degree == 0:
            left -= 1
            continue
        share = (work - flow.counters[WORK]) / left - _RESERVE * work / copies.size
        is_hurried = share * copies.size < _RESERVE * work
        limit = _NEVER if is_hurried or key == KEYS - 1 else key + scoring.tolerance
        other, most_paths, score, is_exact = _best_edge(state, vertex, scoring)
        if is_exact or score <= limit:
            paths = find_paths(graph, flow, vertex, other, most_paths, int(scoring.search_share * share))
            score = 0.0 if is_exact and paths >= most_paths else score + scoring.unused * (most_paths - paths)
        if score > limit:
            put(queue, vertex, max(int(min(score, KEYS)), key + 1))
            continue

        # 2. Count its paths, once for each copy.
        goes = vertex if graph.vertices[vertex].degree <= graph.vertices[other].degree else other
        stays = vertex + other - goes
        if not has_room(graph, goes, graph.vertices[goes].degree):
            break
        note(flow, vertex)
        note(flow, other)
        total += walk_paths(graph, flow, vertex, other) * max(copies[vertex], copies[other])
        note(flow, -2 - stays)

        # 3. Contract it.
        copies[stays] = min(copies[vertex], copies[other])
        left -= 1
        take_out(queue, goes)
        around = remove_vertex(graph, goes)
        flow.counters[WORK] += 4 * LOOKUP * around.size
        for at in range(around.size):
            if around[at] != stays:
                add_edge(graph, stays, around[at])
                put(queue, around[at], queue.key[around[at]] - scoring.touched)
        # Scoring a vertex takes as long as its degree, so one with many edges is not scored after each change.
        is_light = graph.vertices[stays].degree <= scoring.candidates
        put(queue, stays, 0 if is_light else queue.key[stays] - scoring.touched)

    for vertex in range(copies.size):
        if graph.vertices[vertex].degree != GONE:
            around = neighbours(graph, vertex)
            for at in range(around.size):
                total += max(copies[vertex], copies[around[at]]) if vertex < around[at] else 0
    return total

"""Starting orders for a small graph that stands for many copies."""

from collections.abc import Iterator

import numpy as np

from treekkt.ordering.etree import postordered, sum_over_subtrees
from treekkt.ordering.graph import Graph
from treekkt.ordering.metis import nested_dissection
from treekkt.ordering.min_degree import BY_DEGREE, minimum_degree
from treekkt.runtime.arrays import Array, invert


def greedy_orders(graph: Graph, priority: Array | None) -> Iterator[Array]:
    """Minimum fill under two scores."""
    for fill_exponent in (0.5, 1.0):
        yield minimum_degree(graph, priority, fill_exponent)


def careful_orders(graph: Graph, priority: Array, interior: int, seed: int = 0) -> Iterator[Array]:
    """Costlier orders, for a graph that is a small part of the matrix. The first `interior` vertices are dissected."""
    yield minimum_degree(graph, priority, BY_DEGREE)
    yield from multisections(graph, priority, graph.subgraph(np.arange(interior)), np.arange(interior), seed)


def multisections(graph: Graph, priority: Array, dissected: Graph, label: Array, seed: int = 0) -> Iterator[Array]:
    """Orders from a dissection of the graph `dissected`, where vertex v of `graph` is ``label[v]``, or else comes last.

    Multisection (Ashcraft and Liu, 1998) keeps only the upper separators and orders the rest, and then the separators,
    by minimum fill. Unlike the dissection, that sees the boundary.
    """
    order, parent = postordered(dissected, nested_dissection(dissected, seed=seed))
    sizes = np.ones(dissected.size, np.int64)
    sum_over_subtrees(np.arange(dissected.size, dtype=np.int32), parent, sizes)
    position = np.r_[invert(order)[label], np.full(graph.size - label.size, dissected.size - 1)]
    for domains in (4, 32, 128):
        in_separator = sizes[position] > dissected.size / domains
        yield minimum_degree(graph, 2 * priority + in_separator, 0.7)
    yield np.lexsort((position, priority)).astype(np.int32)

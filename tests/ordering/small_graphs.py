"""Graphs for the tests of the bound and of minimal fill, and their least fill by brute force."""

from functools import cache

import networkx as nx
import numpy as np
import scipy.sparse as sp

from support import dense_pattern_of_l


def matrix_of(graph):
    size = len(graph)
    return sp.csc_array(nx.to_scipy_sparse_array(graph, sorted(graph), weight=None) + size * sp.eye_array(size))


def random_graph(rng, size):
    return nx.gnp_random_graph(int(size), rng.uniform(1.5, 6) / size, seed=int(rng.integers(10**6)))


def with_copies(rng, sizes, branching):
    """A tree of like pieces, each joined alike to the pieces above it. A piece of stage s has `sizes[s]` vertices."""
    stage_of = np.repeat(np.arange(len(sizes)), sizes)
    joined, graph, paths = np.tril(rng.random((stage_of.size,) * 2) < rng.uniform(0.3, 0.7), -1), nx.Graph(), [[]]
    for size, children in zip(sizes, [1, *branching], strict=True):
        paths = [list(path) for path in paths for _ in range(children)]
        for path in paths:
            for _ in range(size):
                graph.add_node(vertex := len(graph))
                graph.add_edges_from((vertex, other) for at, other in enumerate(path) if joined[len(path), at])
                path.append(vertex)
    return graph


def least_entries(graph):
    """A column of L depends only on the set of the vertices before it, so dynamic programming over sets is exact."""
    around = [sum(1 << other for other in graph[vertex]) for vertex in range(len(graph))]

    def column(vertex, before):
        reached, waiting = 1 << vertex, 1 << vertex
        while waiting:
            new = around[(waiting & -waiting).bit_length() - 1] & ~reached
            reached, waiting = reached | new, waiting & (waiting - 1) | new & before
        return (reached & ~before).bit_count() - 1

    @cache
    def least(done):
        rests = [(vertex, done ^ 1 << vertex) for vertex in range(len(around)) if done >> vertex & 1]
        return min((least(rest) + column(vertex, rest) for vertex, rest in rests), default=0)

    return least((1 << len(around)) - 1)


def filled_graph(matrix, permutation):
    filled = nx.empty_graph(len(permutation))
    filled.add_edges_from(np.asarray(permutation)[np.argwhere(dense_pattern_of_l(matrix, permutation))].tolist())
    return filled

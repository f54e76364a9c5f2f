"""Starting orders: minimum fill, and dissections of what is hard in a graph."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, eliminate, postordered, subtree_sums
from treekkt.ordering.metis import nested_dissection, why_no_metis
from treekkt.ordering.min_degree import BY_DEGREE, minimum_degree
from treekkt.runtime.arrays import Array, invert

# Eliminating columns of two entries never loses anything. Longer ones save time, but may be the best separator.
SHORT_COLUMNS = (3, 5)
SAFE_COLUMNS = (2,)
# METIS has 10 by default, which finds no smaller separators here.
_REFINEMENT_PASSES = 3


class Remainder(NamedTuple):
    """The vertices that are `short`, in their order, and the `graph` that they leave on the `rest`."""

    short: Array
    rest: Array
    graph: Graph


def greedy_orders(graph: Graph, priority: Array | None) -> Iterator[Array]:
    """Yield the orders of minimum fill under two scores."""
    for fill_exponent in (0.5, 1.0):
        yield minimum_degree(graph, priority, fill_exponent)


def careful_orders(graph: Graph, priority: Array, interior: int, seed: int = 0) -> Iterator[Array]:
    """Yield costlier orders, for a graph that is a small part of the matrix.

    The first `interior` vertices are dissected.
    """
    yield (by_degree := minimum_degree(graph, priority, BY_DEGREE))
    short, rest, reduced = without_short_columns(graph, eliminate(graph, by_degree), interior)
    inner = np.flatnonzero(rest < interior)
    if inner.size:
        for order in multisections(reduced, priority[rest], reduced.subgraph(inner), inner, seed):
            yield np.concatenate([short, rest[order]])


def without_short_columns(
    graph: Graph, elimination: Elimination, interior: int | None = None, short: tuple[int, ...] = SHORT_COLUMNS
) -> Remainder:
    """Eliminate the subtrees whose columns are short, and lie among the first `interior`.

    In a KKT matrix most are such, and without them METIS is several times faster. Of the `short` limits on their
    entries, the one that leaves the fewest edges is taken. The interior comes first in the rest.
    """
    interior = graph.size if interior is None else interior
    reductions = (_reduction(graph, elimination, interior, longest) for longest in short)
    return min(reductions, key=lambda reduction: reduction.graph.indices.size)


def _reduction(graph: Graph, elimination: Elimination, interior: int, longest: int) -> Remainder:
    order, parent, counts = elimination
    is_short = subtree_sums(parent, (counts > longest) | (order >= interior)) == 0
    rest = np.concatenate([order[~is_short & (order < interior)], order[order >= interior]])
    # Number the rest, and after it the subtrees. In postorder a subtree ends in its top.
    is_top = is_short & ((parent < 0) | ~is_short[parent])
    tops = np.cumsum(is_top, dtype=np.int32)
    number = np.empty(graph.size, np.int32)
    number[order] = rest.size + tops - is_top
    number[rest] = np.arange(rest.size)
    one, other = (number[ends] for ends in graph.edges_at(rest))
    touches = sp.csr_array((np.ones(one.size, bool), (one, other)), (rest.size, rest.size + int(tops[-1])))
    subtrees = touches[:, rest.size :]
    joined = touches[:, : rest.size] + subtrees @ subtrees.T
    reduced = Graph(joined.indptr.astype(np.int32), joined.indices.astype(np.int32))
    return Remainder(order[is_short], rest, reduced.subgraph(np.arange(rest.size)))


def multisections(graph: Graph, priority: Array, dissected: Graph, label: Array, seed: int = 0) -> Iterator[Array]:
    """Yield orders from a dissection of `dissected`, in which vertex v of `graph` is ``label[v]``, or else comes last.

    First the dissection itself. Multisection (Ashcraft and Liu, 1998) keeps only the upper separators and orders the
    rest, and then the separators, by minimum fill. Unlike the dissection, that sees the boundary.
    Without METIS there are none.
    """
    if why_no_metis():
        return
    order, parent = postordered(dissected, nested_dissection(dissected, seed=seed, niter=_REFINEMENT_PASSES))
    sizes = subtree_sums(parent)
    position = np.r_[invert(order)[label], np.full(graph.size - label.size, dissected.size - 1)]
    yield np.lexsort((position, priority)).astype(np.int32)
    for domains in (128, 32, 4):
        in_separator = sizes[position] > dissected.size / domains
        yield minimum_degree(graph, 2 * priority + in_separator, 0.7)

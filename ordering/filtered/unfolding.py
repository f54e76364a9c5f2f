"""Dissecting a part of the tree that a quotient stands for.

The quotient is one scenario. A dissection of it cannot see that a separator serves many siblings at once, and annealing
cannot move a whole separator. So the last stages are unfolded again, with their true branching.
"""

from collections.abc import Iterator

import numpy as np

from treekkt.graph.adjacency import Graph, graph_from_edges
from treekkt.graph.etree import eliminate
from treekkt.ordering.filtered.candidates import SHORT_COLUMNS, greedy_orders, multisections, without_short_columns
from treekkt.ordering.filtered.quotient import Quotient
from treekkt.ordering.min_degree import minimum_degree
from treekkt.ordering.minimal import minimal
from treekkt.ordering.repetition import Repetition
from treekkt.runtime.arrays import Array, invert, offsets, ranges

_MOST_PARTS = 8
# A subtree is unfolded to at most so many indices per class, so that it is as quick to order as the quotient.
_SUBTREE_PER_CLASS = 3


def unfolded_orders(
    classes: Quotient, levels: Array, largest: float, short: tuple[int, ...] = SHORT_COLUMNS, seed: int = 0
) -> Iterator[Array]:
    """Yield orders of the classes, from at most `largest` indices. The deepest classes have the lowest `levels`."""
    depth = np.unique(-levels, return_inverse=True)[1]
    nodes = np.array([np.median(classes.copies[depth == one]) for one in range(depth.max() + 1)])
    branching = np.maximum(np.round(nodes[1:] / nodes[:-1]), 1)
    for top in range(branching.size):
        copies = np.cumprod(np.r_[np.ones(top + 1), branching[top:]])[depth]
        if copies.sum() <= largest:
            break
    else:
        return
    graph, first = _unfolded(classes.graph, copies.astype(np.int64))
    kept, rest, reduced = without_short_columns(graph, eliminate(graph, minimum_degree(graph, None, 1.0)), short=short)
    for order in multisections(reduced, np.zeros_like(rest), reduced, np.arange(rest.size), seed) if rest.size else ():
        position = invert(minimal(graph, eliminate(graph, np.r_[kept, rest[order]])).permutation)
        # The first scenario gives the order. The stages above the part have not branched in it, so they come last.
        yield np.lexsort((position[first], np.maximum(top - depth, 0))).astype(np.int32)


def scenario_orders(classes: Quotient, repetition: Repetition) -> Iterator[Array]:
    """Yield greedy orders of the classes, the deepest level first.

    A class may stand for several like parts of one node. Some of those are unfolded, or their neighbours would look
    as if they had few entries.
    """
    parts = np.clip(classes.copies // repetition.nodes, 1, _MOST_PARTS)
    graph, first = _unfolded(classes.graph, parts)
    for order in greedy_orders(graph, -np.repeat(repetition.level, parts)):
        yield _by_first_copy(order, first)


def subtree_order(classes: Quotient) -> Array:
    """Return the order of the classes under minimum degree on one whole subtree, with those above it last.

    Inside the subtree no level has priority. That suits a scenario that is one long chain with a few like parts in it.
    """
    copies = classes.copies
    most = _SUBTREE_PER_CLASS * copies.size
    subtrees = next(count for count in np.unique(copies) if np.maximum(copies // count, 1).sum() <= most)
    parts = np.maximum(copies // subtrees, 1)
    graph, first = _unfolded(classes.graph, parts)
    return _by_first_copy(minimum_degree(graph, -np.repeat(np.minimum(copies, subtrees), parts)), first)


def _by_first_copy(order: Array, first: Array) -> Array:
    return np.argsort(invert(order)[first], kind="stable").astype(np.int32)


def _unfolded(graph: Graph, copies: Array) -> tuple[Graph, Array]:
    """Return the graph with all copies of each class, and the first copy of each."""
    first = offsets(copies)
    deep, high = graph.edges_at(np.arange(graph.size))
    is_upwards = copies[deep] >= copies[high]
    deep = deep[is_upwards]
    high = high[is_upwards]
    copy = ranges(0, copies[deep])
    high = np.repeat(high, copies[deep])
    deep = np.repeat(deep, copies[deep])
    ends = first[deep] + copy, first[high] + copy * copies[high] // copies[deep]
    return graph_from_edges(int(first[-1]), *ends), first[:-1]

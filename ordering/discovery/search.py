"""From a bare graph to its repetition."""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.ordering.discovery.links import Chain, find_chain
from treekkt.ordering.discovery.nesting import nest
from treekkt.ordering.discovery.refinement import Partition
from treekkt.ordering.repetition import Repetition
from treekkt.runtime.arrays import Array

# With more classes than this share of the indices, chains are looked for.
_CHAIN_SUSPECTED = 0.01
# Differences that come from the ends of chains need this many rounds to break the classes; scattered ones need fewer.
_ROUNDS_ALONG_CHAIN = 8
# The search ends when classes have fewer copies on average. In a large matrix it has to end sooner to be cheap.
_LARGE, _FEWEST_COPIES, _FEWEST_COPIES_IF_LARGE = 100_000, 2, 5
_FEWEST_IN_CHAIN, _FEWEST_IN_LARGE_CHAIN = 3, 16
# Near copies agree this many steps around them, and this share of the indices is in classes of this size.
_RADII = range(3, 9)
_LEAST_SHARE = 0.6
_COMMON = 6


class Discovery(NamedTuple):
    """What has been found to repeat.

    `is_nested` says that the copies form a tree, on which the quotient graph counts the fill exactly.
    """

    repetition: Repetition
    is_nested: bool = False
    chain: Chain | None = None


def discover(graph: Graph, diagonal: Array | None, fewest_copies: int = 0) -> Discovery:
    """Return what repeats in a graph.

    `graph` has no loops. A caller in a hurry has no use for classes below the `fewest_copies` on average.
    """
    is_large = graph.size > _LARGE or fewest_copies > 0
    fewest = fewest_copies or (_FEWEST_COPIES_IF_LARGE if is_large else _FEWEST_COPIES)
    partition = Partition(graph, graph.size / fewest)
    is_scattered = is_large and not partition.is_stable and partition.history()[1].max() < _ROUNDS_ALONG_CHAIN
    if partition.count > _CHAIN_SUSPECTED * graph.size and not is_scattered:
        chain = find_chain(graph, diagonal, graph.size / (_FEWEST_IN_LARGE_CHAIN if is_large else _FEWEST_IN_CHAIN))
        if chain is not None:
            return Discovery(_of_chain(chain), chain=chain)
    if not partition.is_stable:
        return Discovery(_near_copies(partition))
    refined = partition.colour.copy()
    # Refinement takes about as many rounds as the graph is deep, and a tree is far wider than that.
    is_deep = int(partition.history()[1].max()) ** 2 > graph.size
    level, nodes, is_complete = nest(graph, partition, may_give_up=is_deep and fewest_copies > 0)
    if not partition.is_stable:  # Copies that touch one another, as in a ring or a grid, form no tree.
        return Discovery(_flat("exact", refined))
    return Discovery(Repetition("exact", partition.colour.copy(), level, nodes), is_complete)


def _flat(kind: str, colour: Array) -> Repetition:
    label = (np.cumsum(np.bincount(colour) > 0, dtype=np.int32) - 1)[colour]
    return Repetition(kind, label, np.zeros(label.max() + 1, np.int32), np.ones(label.max() + 1, np.int64))


def _of_chain(chain: Chain) -> Repetition:
    label = np.unique(chain.colour, return_inverse=True)[1]
    level = np.empty(label.max() + 1, np.int32)
    level[label] = chain.level
    return Repetition("chain", label, level, np.full(level.size, chain.place.max() // 2 + 1))


def _near_copies(partition: Partition) -> Repetition:
    """Return the classes of the last round in which most indices were in common ones.

    A few entries that differ break all classes in the end.
    """
    origin, born = partition.history()
    final_sizes = partition.sizes
    is_common = None
    for radius in _RADII:
        sizes = np.bincount(_merged(origin, born <= radius), final_sizes, origin.size)
        if sizes[sizes >= _COMMON].sum() < _LEAST_SHARE * final_sizes.sum():
            break
        is_common = sizes >= _COMMON
    if is_common is None:
        return _flat("none", np.arange(partition.colour.size))
    return _flat("near", _merged(origin, is_common)[partition.colour])  # A rare class joins the one that it split from.


def _merged(origin: Array, is_kept: Array) -> Array:
    """Return for each class the nearest kept one among itself and those that it stems from, or else the first."""
    target = np.where(is_kept, np.arange(origin.size), origin)
    while not np.array_equal(further := target[target], target):
        target = further
    return target

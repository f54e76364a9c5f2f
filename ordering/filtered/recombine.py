"""The better parts of two orders.

A set of classes that is a subtree in both elimination trees leaves the same graph behind however it is ordered. Such
sets nest, and so cut the classes into pieces whose costs are independent: each piece can take the cheaper order.
"""

import numpy as np

from treekkt.graph.etree import spread_downwards, sum_over_subtrees
from treekkt.ordering.filtered.anneal import Annealed
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.hashing import mix_arrays


def recombine(one: Annealed, other: Annealed) -> Annealed:
    """Return the order that takes the cheaper of two orders in each piece."""
    size = one.order.size
    sets, sizes = _subtrees(one)
    other_sets, _ = _subtrees(other)
    by_set = np.argsort(other_sets, kind="stable")
    match = by_set[np.searchsorted(other_sets[by_set], sets).clip(max=size - 1)]
    piece = np.where(other_sets[match] == sets, np.arange(size), -1)
    spread_downwards(one.order, one.parent, piece)
    swap = (np.bincount(piece, other.costs - one.costs, size) < 0)[piece]
    position = np.where(swap, invert(other.order), invert(one.order))
    order = np.lexsort((position, piece, sizes[piece])).astype(np.int32)
    # The parent of a piece's last class lies in the piece around it, and so depends on the order that this one took.
    twin = match[piece]
    last = np.arange(size) == np.where(swap, twin, piece)
    outer = np.where(swap[one.parent[piece]], other.parent[twin], one.parent[piece])
    parent = np.where(last, outer, np.where(swap, other.parent, one.parent)).astype(np.int32)
    return Annealed(order, parent, np.where(swap, other.costs, one.costs))


def _subtrees(run: Annealed) -> tuple[Array, Array]:
    """Return a hash of the set of classes in each subtree, and its size."""
    sets = mix_arrays(np.arange(run.order.size), 0)
    sizes = np.ones(run.order.size, np.int64)
    sum_over_subtrees(run.order, run.parent, sets)
    sum_over_subtrees(run.order, run.parent, sizes)
    return sets, sizes

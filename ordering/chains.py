"""Cutting a long chain in time into like blocks.

The least fill comes from eliminating step after step. But then each column waits for the one before, and no two
subtrees are alike. If the rows that pass on from every so many steps come last instead, the blocks between them are
independent and alike, and run in vector lanes. Each of their columns gains the rows of one cut.
"""

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, heights, spread_downwards, subtree_sums
from treekkt.runtime.arrays import Array
from treekkt.runtime.hashing import mix_arrays

_FEWEST_BLOCKS = 16
# A block has at least so many columns of the chain, and this many times the rows of a cut.
_SHORTEST_BLOCK, _BLOCK_PER_CUT = 60, 6
_PERIODS_TRIED, _PERIODIC = 64, 0.9


def cut_chains(graph: Graph, elimination: Elimination) -> Array | None:
    """Return an order with the chain cut into like blocks, or None if the elimination tree has no path that repeats
    enough.
    """
    order, parent, counts = elimination
    height = heights(parent)
    every = np.arange(graph.size, dtype=np.int32)
    if height.max() < _FEWEST_BLOCKS * _SHORTEST_BLOCK:
        return None
    size = subtree_sums(parent)
    path = _longest_path(parent, height)
    if (period := _period(mix_arrays(counts[path[1:]], np.diff(size[path])))) is None:
        return None
    middle = path[path.size // 2 :][:period]
    narrowest = middle[np.argmin(counts[middle])]
    step = period * -(-max(_SHORTEST_BLOCK, _BLOCK_PER_CUT * counts[narrowest]) // period)
    if path.size < _FEWEST_BLOCKS * step:
        return None

    # A row passes on from below a cut if it has an entry there.
    is_cut = (height >= step) & (height % step == height[narrowest] % step) & (counts <= counts[narrowest])
    cut_above = np.where(is_cut | (parent < 0), every, np.int64(-1))
    spread_downwards(every, parent, cut_above)
    distance = np.empty(graph.size, np.int32)
    distance[order] = graph.size - cut_above
    passes_on = graph.largest_around(distance)[order] > graph.size - every
    return np.concatenate([order[~passes_on], order[passes_on]])


def _longest_path(parent: Array, height: Array) -> Array:
    """Return the columns on the longest path from a leaf to a root."""
    root = int(np.argmax(height))
    tallest_child = np.full(parent.size + 1, -1)
    continues = np.flatnonzero(height[parent] == height + 1)
    tallest_child[parent[continues]] = continues
    top = np.where(tallest_child[parent] == np.arange(parent.size), -1, np.arange(parent.size))
    top[parent < 0] = np.flatnonzero(parent < 0)
    spread_downwards(np.arange(parent.size, dtype=np.int32), parent, top)
    return np.flatnonzero(top == root)


def _period(signatures: Array) -> int | None:
    """Return the least shift under which the middle half nearly agrees with itself."""
    middle = signatures[signatures.size // 4 : 3 * signatures.size // 4]
    values, frequency = np.unique(middle[: middle.size // 4], return_counts=True)
    rare = values[np.argmin(np.where(frequency > 1, frequency, middle.size))]
    at = np.flatnonzero(middle == rare)
    shifts = (at[1 : _PERIODS_TRIED + 1] - at[0]).tolist()
    return next((shift for shift in shifts if np.mean(middle[shift:] == middle[:-shift]) >= _PERIODIC), None)

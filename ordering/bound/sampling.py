"""Keeping a few of each set of identical sibling subtrees, to stand for all.

Such subtrees have one inner pattern and the same edges to the same vertices outside. So a contraction in one, with its
paths, holds in each of the others too, and counts once for every copy. Like subtrees with unlike
neighbours, as in the expanded form, become such siblings once the top of the tree is taken away.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, Permuted, eliminate, permuted, subtree_sums
from treekkt.runtime.arrays import Array
from treekkt.runtime.hashing import mix, mix_arrays
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import kernel, routine

# The tree is cut into pieces with at most these shares of the entries wanted. Smaller ones repeat more, and prove less.
_PIECE_SHARES = (1, 1 / 8)


class Sample(NamedTuple):
    """A graph that stands for a larger one: with each vertex taken `copies` times, it is an induced subgraph of that.

    `entries` counts those of its L.
    """

    graph: Graph
    copies: Array
    entries: int

    @property
    def edges(self) -> int:
        """The number of edges that it stands for."""
        own = np.repeat(self.copies, np.diff(self.graph.indptr))
        return int(np.maximum(own, self.copies[self.graph.indices]).sum()) // 2


def sample_of(graph: Graph, elimination: Elimination, wanted: float, most: float) -> Sample:
    """Return a sample of the graph.

    Copies are left out until its L has the `wanted` entries, and other parts only to get below the `most`.
    """
    whole = _thinned(graph, elimination, wanted)
    if _entries(elimination, whole) <= wanted:
        return _kept(graph, elimination, whole)
    below = subtree_sums(elimination.parent, elimination.counts)
    cuts = []
    for share in _PIECE_SHARES:
        pieces = graph.subgraph(elimination.permutation[below <= share * wanted])
        forest = eliminate(pieces, np.arange(pieces.size))
        cuts.append((pieces, forest, copies := _thinned(pieces, forest, wanted)))
        if _entries(forest, copies) <= wanted:
            return _kept(pieces, forest, copies)
    if _entries(elimination, whole) <= most:
        return _kept(graph, elimination, whole)
    pieces, forest, copies = cuts[0]
    return _kept(pieces, forest, _most_copied(forest, copies, most))


def _entries(elimination: Elimination, copies: Array) -> int:
    return int(elimination.counts.sum(where=copies > 0, dtype=np.int64))


def _kept(graph: Graph, elimination: Elimination, copies: Array) -> Sample:
    return Sample(
        graph.subgraph(elimination.permutation[copies > 0]), copies[copies > 0], _entries(elimination, copies)
    )


def _thinned(graph: Graph, elimination: Elimination, wanted: float) -> Array:
    room = wanted
    copies = np.ones(graph.size, np.int64)
    if elimination.nnz > wanted:
        siblings = Siblings(graph, elimination)
        copies = siblings.copies(1)
        # More siblings give more paths, so as many are kept as fit.
        while room > 1 and _entries(elimination, copies) < wanted:
            if _entries(elimination, more := siblings.copies(room)) <= wanted:
                return more
            room /= 2
    return copies


def _most_copied(forest: Elimination, copies: Array, most: float) -> Array:
    """Return the `copies` of those trees of the forest that have the most, up to the `most` entries in all."""
    roots = np.flatnonzero(forest.parent < 0)
    entries = np.diff(np.cumsum(forest.counts * (copies > 0), dtype=np.int64)[roots], prepend=0)
    by_copies = np.argsort(-copies[roots], kind="stable")
    is_kept = np.empty(roots.size, bool)
    is_kept[by_copies] = np.cumsum(entries[by_copies]) <= most
    return copies * np.repeat(is_kept, np.diff(roots, prepend=-1))


class Siblings:
    """The identical sibling subtrees of an elimination tree.

    The subtree of each column is number `rank` among `count` identical ones.
    """

    def __init__(self, graph: Graph, elimination: Elimination) -> None:
        matrix = permuted(graph, elimination.permutation)
        size = graph.size
        self._parent = elimination.parent
        hashes = mix_arrays(elimination.counts, 0)
        _hash_leaving_edges(matrix, hashes)
        hashes = subtree_sums(self._parent, hashes)
        sizes = subtree_sums(self._parent)
        leader = np.arange(size, dtype=np.int32)
        self._rank, found = np.zeros((2, size), np.int32)
        table = np.full(1 << (size + size // 4).bit_length(), -1, np.int32)
        keys = mix_arrays(hashes, self._parent)
        mark = np.full(size, -1, np.int64)
        _find_leaders(matrix, self._parent, keys, sizes, table, mark, leader, self._rank, found)
        self._count = found[leader] + 1
        self._counts = elimination.counts

    def copies(self, room: float) -> Array:
        """Return how many columns each one stands for; 0 for those left out. Each set keeps about `room` entries of L.

        Small subtrees are kept before large ones, as they hold most of L and need their siblings for the paths.
        """
        copies = np.empty(self._rank.size, np.int64)
        entries = self._counts.astype(np.int64) + 1
        _share_out(self._parent, self._rank, self._count, room, entries, copies)
        return copies


@kernel
def _hash_leaving_edges(matrix: Permuted, hashes: Int64s) -> None:
    """Add a hash of each column's edges to `hashes`, such that those within a subtree cancel in its sum."""
    indptr, indices, order, position = matrix
    for column in range(order.size):
        for at in range(indptr[order[column]], indptr[order[column] + 1]):
            row = position[indices[at]]
            hashes[column] += mix(row, 1) if row > column else -mix(column, 1) if row < column else 0


@routine
def _are_identical(matrix: Permuted, root: int, other_root: int, size: int, mark: Int64s) -> bool:
    """Return whether two subtrees are identical.

    Column by column: later neighbours within must lie at the same distance, and those outside must be the same.
    """
    indptr, indices, order, position = matrix
    for back in range(size):
        column = root - back
        other = other_root - back
        stamp = (root << 32) + back
        later = 0
        for at in range(indptr[order[column]], indptr[order[column] + 1]):
            row = position[indices[at]]
            if row > column:
                mark[row + (other - column if row <= root else 0)] = stamp
                later += 1
        for at in range(indptr[order[other]], indptr[order[other] + 1]):
            row = position[indices[at]]
            if row > other:
                if mark[row] != stamp:
                    return False
                later -= 1
        if later != 0:
            return False
    return True


@kernel
def _find_leaders(
    matrix: Permuted,
    parent: Int32s,
    hashes: Int64s,
    sizes: Int64s,
    table: Int32s,
    mark: Int64s,
    leader: Int32s,
    rank: Int32s,
    found: Int32s,
) -> None:
    """Give each subtree its `leader`, the first identical sibling, for which `found` counts the others."""
    for column in range(hashes.size):
        slot = hashes[column] & (table.size - 1)
        while table[slot] >= 0 and hashes[table[slot]] != hashes[column]:
            slot = (slot + 1) & (table.size - 1)
        first = table[slot]
        if first < 0:
            table[slot] = column
            continue
        is_alike = parent[first] == parent[column] and sizes[first] == sizes[column]
        if is_alike and _are_identical(matrix, column, first, sizes[column], mark):
            found[first] += 1
            leader[column] = first
            rank[column] = found[first]


@kernel
def _share_out(parent: Int32s, rank: Int32s, count: Int32s, room: float, entries: Int64s, copies: Int64s) -> None:
    """Fill `copies`. `entries` comes in for each column, and becomes what is kept of each subtree."""
    for column in range(parent.size):
        kept = int(min(max(room / entries[column], 1.0), float(count[column])))
        copies[column] = (count[column] - rank[column] + kept - 1) // kept if rank[column] < kept else 0
        if copies[column] > 0 and parent[column] >= 0:
            entries[parent[column]] += entries[column]
    for column in range(parent.size - 1, -1, -1):
        if parent[column] >= 0:
            copies[column] *= copies[parent[column]]

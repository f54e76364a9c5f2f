"""Finding the tree behind the classes.

The classes with one vertex are the root. Without them the graph falls into pieces, and like pieces are copies. In
one piece of each template, the classes with one vertex there are its root, and so on downwards.

Refinement also joins like variables within a node, such as the assets of a portfolio. Then a piece may have no class of
one vertex and still hang together. The classes that hold it together are split, in all copies at once.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.pieces import GrowingPieces
from treekkt.ordering.discovery.refinement import Partition
from treekkt.runtime.arrays import Array, first_of_each, invert, stable_order

# Copies make a new level if they hold this share of the piece around them; lesser ones are like parts of one node.
_LEVEL_SHARE = 0.5
# The work allowed, in passes over all vertices.
_MOST_PASSES = 30
# Bridges are first sought among the smallest classes, which hold this share of the vertices.
_LIKELY_BRIDGES = 1 / 16


class Nesting(NamedTuple):
    """The tree behind the classes: each one's `level`, from 0 at the root, and in how many `nodes` of it it occurs."""

    level: Array
    nodes: Array
    is_complete: bool


def nest(graph: Graph, partition: Partition, may_give_up: bool = False) -> Nesting:
    """Return the tree behind the classes.

    It refines `partition` so that, as far as the work allows, no two vertices of a class lie in one node. If it
    `may_give_up`, it does so where a split leaves most of the graph in unlike pieces that each need another. One long
    chain in time would be halved again and again, and show no copies.
    """
    sample = np.flatnonzero((partition.sizes > 1)[partition.colour]).astype(np.int32)
    # For each vertex of the sample: the piece that it was last seen in, and what is known of that piece.
    around = np.zeros(sample.size, np.int32)
    around_size = np.array([graph.size])
    level = np.zeros(1, np.int32)
    nodes = np.ones(1, np.int64)
    placed = []
    is_complete = True
    has_split = False
    budget = _MOST_PASSES * graph.size + 10_000
    while sample.size and budget > 0 and is_complete:
        budget -= sample.size + 100
        growth = _Growth(graph, partition, sample, _LIKELY_BRIDGES)
        pieces = growth.whole.pieces_of(sample)
        colour = growth.colour
        sizes = pieces.sizes
        outer, template = np.empty((2, sizes.size), np.int32)
        outer[pieces.piece] = around
        template[:] = partition.count
        np.minimum.at(template, pieces.piece, colour)
        _, first, copies = np.unique(template, return_index=True, return_counts=True)
        outer = outer[first]
        sizes = sizes[first]
        branching = _branching(outer, copies, sizes, around_size)
        level = level[outer] + (branching > 1)
        nodes = nodes[outer] * branching
        around_size = sizes

        # Go on in the first piece of each template.
        number = np.full(template.size, -1, np.int32)
        number[first] = np.arange(first.size)
        around = number[pieces.piece]
        if first.size < template.size:
            sample = sample[around >= 0]
            around = around[around >= 0]
        single = _is_single(partition, sample)
        is_stuck = np.bincount(around[single], minlength=first.size) == 0
        if may_give_up and has_split and is_stuck.sum() > 1 and 2 * sample.size > graph.size:
            break
        if is_stuck.any():
            has_split = True
            visited, is_split = _split_bridges(graph, partition, sample[is_stuck[around]], growth)
            budget = budget - visited
            is_complete = is_complete and is_split
            single = _is_single(partition, sample)
        placed.append((sample[single], level[around[single]], nodes[around[single]]))
        sample = sample[~single]
        around = around[~single]
    placed.append((sample, level[around], nodes[around]))
    is_complete = is_complete and sample.size == 0

    result = Nesting(np.zeros(partition.count, np.int32), np.ones(partition.count, np.int64), is_complete)
    for vertices, their_level, their_nodes in placed:
        result.level[partition.colour[vertices]] = their_level
        result.nodes[partition.colour[vertices]] = their_nodes
    return result


def _branching(outer: Array, copies: Array, sizes: Array, outer_sizes: Array) -> Array:
    """Return each template's number of siblings, or 1 if they fill too little of their `outer` piece.

    Siblings are its copies, or pieces of about the size of the commonest template: nodes that differ in a few entries.
    """
    by_indices = np.argsort(copies * sizes, kind="stable")
    typical = np.zeros(outer_sizes.size, np.int64)
    typical[outer[by_indices]] = sizes[by_indices]
    is_typical = (sizes <= 2 * typical[outer]) & (typical[outer] <= 2 * sizes)
    typical_count = np.bincount(outer, copies * is_typical)[outer].astype(np.int64)
    # A node may fall into a large piece and several like small ones.
    siblings = np.where(is_typical | ((typical_count > 1) & (copies >= typical_count)), typical_count, copies)
    family = np.unique(outer.astype(np.int64) << 32 | siblings, return_inverse=True)[1]
    return np.where(np.bincount(family, copies * sizes)[family] >= _LEVEL_SHARE * outer_sizes[outer], siblings, 1)


def _is_single(partition: Partition, vertices: Array) -> Array:
    colour = partition.colour[vertices]
    return np.asarray((np.bincount(colour) == 1)[colour])


class _Growth:
    """The pieces of a sample as its classes are added, the largest first.

    The `early` vertices are added at once, which is much quicker, and the `late` ones class by class.
    """

    def __init__(self, graph: Graph, partition: Partition, sample: Array, late_share: float) -> None:
        self.colour = colour = partition.colour[sample]
        by_size = np.argsort(-partition.sizes, kind="stable")
        self.counts = np.bincount(colour, minlength=partition.count)  # Of each class in the sample.
        added = np.cumsum(self.counts[by_size])
        rank = invert(by_size)
        is_late = (rank >= np.searchsorted(added, (1 - late_share) * sample.size))[colour]
        self.late = sample[is_late][stable_order(rank[colour[is_late]])]
        self.early = GrowingPieces(graph)
        self.early.add(sample[~is_late])
        self.whole = self.early.copy()
        self.grown = self.whole.add(self.late)


def _split_bridges(graph: Graph, partition: Partition, sample: Array, growth: _Growth) -> tuple[int, bool]:
    """Split the classes that hold the pieces of the sample together. Return the work done, and whether it sufficed.

    `growth` is that of the sample and perhaps of other pieces.
    """
    is_open = np.zeros(partition.count, bool)
    is_open[partition.colour[sample]] = True
    everywhere = partition.sizes[is_open].sum()
    if (bridges := _bridges(graph, partition.colour, sample, growth)) is None:
        bridges = _bridges(graph, partition.colour, sample, _Growth(graph, partition, sample, late_share=1.0))
    assert bridges is not None
    copies = growth.whole
    if everywhere > growth.counts[is_open].sum():
        (copies := GrowingPieces(graph)).add(np.flatnonzero(is_open[partition.colour]))
    members = partition.members_of(bridges)
    owner = np.zeros(graph.size, np.int32)
    owner[members] = copies.pieces_of(members).piece
    finished = partition.separate(bridges, owner, np.arange(graph.size, dtype=np.int32), 2 * graph.size + 10**6)
    return everywhere + 2 * sample.size, finished


def _bridges(graph: Graph, colour: Array, sample: Array, growth: _Growth) -> Array | None:
    """Return the classes that hold the pieces of the sample together, or None if they may be among the early ones.

    The first class to join more than half of a piece is a bridge. So is every later one that touches two of the large
    parts which the earlier classes form.
    """
    is_wanted = np.zeros(graph.size, bool)
    is_wanted[sample] = True
    vertices, grown = growth.late[is_wanted[growth.late]], growth.grown[is_wanted[growth.late]]
    pieces = growth.whole.pieces_of(vertices)
    if pieces.sizes.sum() < sample.size:
        return None
    joined = np.flatnonzero(2 * grown > pieces.sizes[pieces.piece])
    critical = colour[vertices[joined[first_of_each(pieces.piece[joined])]]]
    is_later = np.isin(colour[vertices], critical)
    is_later[joined] = True

    before = growth.early.copy()
    before.add(vertices[~is_later])
    vertex, neighbour = graph.edges_at(vertices[is_later])
    is_in_part = before.has(neighbour)
    vertex = vertex[is_in_part]
    parts = before.pieces_of(neighbour[is_in_part])
    whole = growth.whole.pieces_of(vertex)
    sizes = parts.sizes[parts.piece]
    largest = np.zeros(whole.sizes.size, np.int64)
    np.maximum.at(largest, whole.piece, sizes)
    if np.any(2 * largest > whole.sizes):
        return None
    is_large = 2 * sizes >= largest[whole.piece]
    vertex = vertex[is_large]
    part = parts.piece[is_large]
    return np.union1d(critical, colour[vertex[1:][(vertex[1:] == vertex[:-1]) & (part[1:] != part[:-1])]])

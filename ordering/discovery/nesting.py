"""Finding the tree behind the classes.

The classes with one vertex are the root. Without them the graph falls into pieces, and like pieces are copies. In
one piece of each template, the classes with one vertex there are its root, and so on downwards.

Refinement also joins like variables within a node, such as the assets of a portfolio. Then a piece may have no class of
one vertex and still hang together. The classes that hold it together are split, in all copies at once.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.pieces import Pieces, pieces_of
from treekkt.ordering.discovery.refinement import Partition
from treekkt.runtime.arrays import Array, first_of_each, invert, stable_order

# Copies make a new level if they hold this share of the piece around them; lesser ones are like parts of one node.
_LEVEL_SHARE = 0.5
# The work allowed, in passes over all vertices.
_MOST_PASSES = 30


class Nesting(NamedTuple):
    """The tree behind the classes: each one's `level`, from 0 at the root, and in how many `nodes` of it it occurs."""

    level: Array
    nodes: Array
    is_complete: bool


def nest(graph: Graph, partition: Partition) -> Nesting:
    """Return the tree behind the classes.

    It refines `partition` so that, as far as the work allows, no two vertices of a class lie in one node.
    """
    sample = np.flatnonzero(partition.sizes[partition.colour] > 1)
    # For each vertex of the sample: the piece that it was last seen in, and what is known of that piece.
    around = np.zeros(sample.size, np.int32)
    around_size = np.array([graph.size])
    level = np.zeros(1, np.int32)
    nodes = np.ones(1, np.int64)
    placed = []
    is_complete = True
    budget = _MOST_PASSES * graph.size + 10_000
    while sample.size and budget > 0 and is_complete:
        budget -= sample.size + 100
        pieces = pieces_of(graph, sample)
        colour = partition.colour[sample]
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
        sample = sample[around >= 0]
        around = around[around >= 0]
        single = _is_single(partition, sample)
        stuck = np.bincount(around, single)[around] == 0
        if stuck.any():
            visited, is_split = _split_bridges(graph, partition, sample[stuck])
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
    return np.bincount(colour)[colour] == 1


def _split_bridges(graph: Graph, partition: Partition, sample: Array) -> tuple[int, bool]:
    """Split the classes that hold the pieces of the sample together. Return the work done, and whether it sufficed."""
    is_open = np.zeros(partition.count, bool)
    is_open[partition.colour[sample]] = True
    everywhere = np.flatnonzero(is_open[partition.colour])
    owner = np.zeros(graph.size, np.int32)
    sample = sample[stable_order(invert(np.argsort(-partition.sizes, kind="stable"))[partition.colour[sample]])]
    pieces = pieces_of(graph, sample)
    if everywhere.size > sample.size:
        owner[everywhere] = pieces_of(graph, everywhere).piece
    else:
        owner[sample] = pieces.piece
    bridges = _bridges(graph, partition.colour, sample, pieces)
    finished = partition.separate(bridges, owner, np.arange(graph.size), 2 * graph.size + 10**6)
    return everywhere.size + 2 * sample.size, finished


def _bridges(graph: Graph, colour: Array, sample: Array, pieces: Pieces) -> Array:
    """Return the classes that hold the pieces together.

    The `sample` is sorted by class, largest first. The first class to join more than half of a piece is a bridge.

    So is every later one that touches two of the large parts which the earlier classes form.
    """
    joined = np.flatnonzero(2 * pieces.grown > pieces.sizes[pieces.piece])
    critical = colour[sample[joined[first_of_each(pieces.piece[joined])]]]
    late = np.isin(colour[sample], critical)
    late[joined] = True
    parts = pieces_of(graph, sample[~late])
    whole = pieces.piece[~late]
    sizes = parts.sizes[parts.piece]
    largest = np.zeros(critical.size, np.int64)
    np.maximum.at(largest, whole, sizes)
    large_part = np.full(graph.size, -1, np.int32)
    large_part[sample[~late]] = np.where(2 * sizes >= largest[whole], parts.piece, -1)

    vertex, neighbour = graph.edges_at(sample[late])
    vertex = vertex[large_part[neighbour] >= 0]
    part = large_part[neighbour][large_part[neighbour] >= 0]
    return np.union1d(critical, colour[vertex[1:][(vertex[1:] == vertex[:-1]) & (part[1:] != part[:-1])]])

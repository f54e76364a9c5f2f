"""Finding an expanded form whose links are chains.

Such a matrix has no symmetry but a reflection, as every scenario has its own place in the chain. Without the links,
though, the scenarios are copies. A link is an index with two neighbours that are alike once all links are taken away.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph, graph_from_edges
from treekkt.graph.pieces import pieces_of
from treekkt.ordering.discovery.refinement import Partition
from treekkt.runtime.arrays import Array, first_of_each, invert

_FEWEST_SCENARIOS = 4
_LEAST_LINK_SHARE = 0.002
# The chain must hold this share of the indices. The others are not connected to it.
_LEAST_CHAIN_SHARE = 0.8
_MOST_ROUNDS = 12


class Chain(NamedTuple):
    """A chain of scenarios, by arrays with an entry per index.

    `place` is 2s in scenario s, 2s + 1 for a link from there to the next or, after the last, for a global row, and -1
    outside the chain. No two indices of
    a place have the same `colour`, and `level` is the stage.
    """

    place: Array
    colour: Array
    level: Array


def find_chain(graph: Graph, diagonal: Array | None, most_classes: float) -> Chain | None:
    """Return the chain of scenarios, or None if there is none. `graph` has no loops."""
    is_pair = np.diff(graph.indptr) == 2
    for side in sorted(_sides(graph, diagonal), key=lambda side: -np.count_nonzero(is_pair & side)):
        if (chain := _chain_among(graph, is_pair & side, most_classes)) is not None:
            return chain
    return None


def _sides(graph: Graph, diagonal: Array | None) -> tuple[Array, Array]:
    """Return the columns and the rows, either way round. A column with two entries must not be taken for a link."""
    if diagonal is not None and np.ptp(np.sign(diagonal)) > 0:
        side = diagonal < 0 if diagonal.min() < 0 else diagonal > 0
        return side, ~side
    # In two copies of the graph with all edges running across, the two sides of a bipartite graph stay apart.
    crossed = Graph(
        np.r_[graph.indptr, graph.indptr[-1] + graph.indptr[1:]], np.r_[graph.indices + graph.size, graph.indices]
    )
    piece = pieces_of(crossed, np.arange(crossed.size)).piece
    side = piece[: graph.size] < piece[graph.size :]
    return side, ~side


def _chain_among(graph: Graph, is_link: Array, most_classes: float) -> Chain | None:
    """Start with all the candidates taken away, and put back those whose ends differ, until no more do."""
    links = np.flatnonzero(is_link)
    fewest = max(_FEWEST_SCENARIOS - 1, _LEAST_LINK_SHARE * graph.size)
    if links.size < fewest:
        return None
    partition = Partition(graph, most_classes, silent=is_link)
    ends = graph.edges_at(links)[1].reshape(-1, 2).T
    for _ in range(_MOST_ROUNDS):
        alike = (partition.colour[ends[0]] == partition.colour[ends[1]]) & ~is_link[ends].any(axis=0)
        if np.count_nonzero(alike) < fewest or not partition.is_stable:
            return None
        if alike.all():
            return _chain_of(graph, partition, links, ends)
        partition.wake(links[~alike])
        is_link[links[~alike]] = False
        links = links[alike]
        ends = ends[:, alike]
    return None


def _chain_of(graph: Graph, partition: Partition, links: Array, ends: Array) -> Chain | None:
    # An index without a copy is a global row, or is not connected to the chain.
    is_single = partition.sizes[partition.colour] == 1
    in_scenario = ~is_single
    piece = np.full(graph.size, -1)
    in_scenario[links] = False
    others = np.flatnonzero(in_scenario)
    if others.size == 0:
        return None
    piece[others] = pieces_of(graph, others).piece
    template = np.full(piece.max() + 1, partition.count, np.int32)
    np.minimum.at(template, piece[others], partition.colour[others])
    is_scenario = template == np.argmax(np.bincount(template[piece[others]]))

    # A pair of like indices within one scenario makes no link.
    within = piece[ends[0]] == piece[ends[1]]
    piece[links[within]] = piece[ends[0, within]]
    partition.wake(links[within])
    is_kept = ~within & is_scenario[piece[ends[0]]]
    links = links[is_kept]
    ends = ends[:, is_kept]
    sequence = _along_paths(graph_from_edges(template.size, *piece[ends]), np.flatnonzero(is_scenario))
    if sequence is None or links.size == 0:
        return None
    number = np.full(template.size + 1, -1)
    number[sequence] = 2 * np.arange(sequence.size)
    place = number[piece]
    place[links] = place[ends].min(axis=0) + 1
    place[is_single & (place < 0)] = 2 * sequence.size - 1
    if np.count_nonzero(place >= 0) < _LEAST_CHAIN_SHARE * graph.size:
        return None

    # The copies of one variable form a strand. Like variables are told apart alike in all scenarios of a strand.
    strands = pieces_of(graph_from_edges(graph.size, *ends), np.arange(graph.size))
    length = strands.sizes[strands.piece]
    preference = invert(np.argsort(-strands.sizes, kind="stable"))[strands.piece]
    inside = np.flatnonzero((place >= 0) & (place % 2 == 0))
    by_preference = partition.colour[inside[np.argsort(preference[inside], kind="stable")]]
    colours = by_preference[np.sort(first_of_each(by_preference))]
    if not partition.separate(colours, np.maximum(place, 0), preference, budget=50 * graph.size):
        return None
    return Chain(place, partition.colour.copy(), _levels(graph, partition.colour, length, links, ends[0]))


def _along_paths(neighbours: Graph, scenarios: Array) -> Array | None:
    """Return the `scenarios`, path after path; None unless they form paths."""
    degree = np.diff(neighbours.indptr)
    if scenarios.size < _FEWEST_SCENARIOS or degree.max() > 2:
        return None
    start = neighbours.indptr.tolist()
    adjacent = neighbours.indices.tolist()
    sequence: dict[int, None] = {}
    for end in scenarios[degree[scenarios] < 2].tolist():
        following = [] if end in sequence else [end]
        while following:
            sequence[at := following[0]] = None
            following = [other for other in adjacent[start[at] : start[at + 1]] if other not in sequence]
    return np.array(list(sequence)) if len(sequence) == scenarios.size else None


def _levels(graph: Graph, colour: Array, length: Array, links: Array, tied: Array) -> Array:
    """Return the stage of each index. The longer a column's strands, the earlier its stage.

    Other indices take the last stage of their neighbours.
    """
    longest = np.zeros(colour.max() + 1, length.dtype)
    np.maximum.at(longest, colour, length)
    level = np.unique(-longest, return_inverse=True)[1][colour]
    is_tied = longest[colour] > 1
    level = np.where(is_tied, level, np.where(np.diff(graph.indptr) > 0, graph.largest_around(level), level))
    level[links] = level[tied]
    return level

"""What repeats in a matrix without labels, and the filtered ordering that follows from it."""

from dataclasses import replace

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.ordering.discovery.links import Chain
from treekkt.ordering.discovery.search import discover
from treekkt.ordering.filtered.compact import order_classes
from treekkt.ordering.filtered.expanded import order_expanded
from treekkt.ordering.filtered.quotient import quotient
from treekkt.ordering.filtered.sequence import ScenarioSequence
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.ordering.min_degree import minimum_degree
from treekkt.runtime.arrays import invert


class Discovered:
    """The copies in a matrix without labels.

    It works on a renumbered graph, as a shuffled one is several times slower.
    """

    def __init__(self, target: Target, fewest_copies: int = 0) -> None:
        self._vertices = target.graph.depth_first()
        signs = target.signs()
        self._graph = target.graph.subgraph(self._vertices)
        self._found = discover(self._graph, None if signs is None else signs[self._vertices], fewest_copies)
        self._number = invert(self._vertices)
        self.is_nested = self._found.is_nested
        self.repetition = replace(self._found.repetition, label=self._found.repetition.label[self._number])

    def order(self, options: Options) -> Ordering:
        """Return the filtered ordering for exact copies, or for a chain."""
        graph = self._graph
        repetition, _, chain = self._found
        if chain is None:
            ordering = order_classes(graph, quotient(graph, repetition.label), repetition.level, options)
        else:
            ordering = _along_chain(graph, chain, options)
        assert ordering.classes is not None
        return Ordering(self._vertices[ordering.permutation], "filtered", ordering.classes[self._number])


def _along_chain(graph: Graph, chain: Chain, options: Options) -> Ordering:
    """Renumber the chain so that like indices come in the same order in all scenarios."""
    inside = np.flatnonzero(chain.place >= 0)
    outside = np.flatnonzero(chain.place < 0)
    inside = inside[np.argsort(chain.place[inside] * graph.size + chain.colour[inside], kind="stable")]
    place = chain.place[inside]
    widths = np.bincount(place)[1 : place.max() // 2 * 2 : 2].astype(np.int32)
    ordered = order_expanded(ScenarioSequence(graph.subgraph(inside), place, widths, chain.colour[inside]), options)
    classes = np.zeros(graph.size, np.int32)
    assert ordered.classes is not None
    classes[inside] = ordered.classes
    apart = outside[minimum_degree(graph.subgraph(outside), None, 1.0)] if outside.size else outside
    return Ordering(np.concatenate([apart, inside[ordered.permutation]]).astype(np.int32), "filtered", classes)

"""What repeats in a matrix without labels, and the filtered ordering that follows from it."""

from dataclasses import replace

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.ordering.discovery.links import Chain
from treekkt.ordering.discovery.search import discover
from treekkt.ordering.filtered.compact import order_classes
from treekkt.ordering.filtered.expanded import order_expanded
from treekkt.ordering.filtered.quotient import exact_quotient
from treekkt.ordering.filtered.sequence import ScenarioSequence
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.ordering.min_degree import minimum_degree
from treekkt.runtime.arrays import invert

_SAMPLED, _NEAR = 500, 2000


class Discovered:
    """The copies in a matrix without labels.

    A shuffled graph is renumbered first, as it would be several times slower.
    """

    def __init__(self, target: Target, fewest_copies: int = 0) -> None:
        self._vertices = (
            target.graph.depth_first() if _is_shuffled(target.graph) else np.arange(target.graph.size, dtype=np.int32)
        )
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
            ordering = order_classes(graph, exact_quotient(graph, repetition.label), repetition, options)
        else:
            ordering = _along_chain(graph, chain, options)
        assert ordering.classes is not None
        return Ordering(self._vertices[ordering.permutation], "filtered", ordering.classes[self._number])


def _is_shuffled(graph: Graph) -> bool:
    """Return whether the neighbours of a vertex lie mostly far from those of the next, in a sample."""
    sample = np.arange(0, graph.size - 1, 1 + graph.size // _SAMPLED)
    sample = sample[
        (graph.indptr[sample] < graph.indptr[sample + 1]) & (graph.indptr[sample + 1] < graph.indptr[sample + 2])
    ]
    ends = (
        (graph.indptr[sample], graph.indptr[sample + 1]),
        (graph.indptr[sample + 1] - 1, graph.indptr[sample + 2] - 1),
    )
    steps = np.maximum(*(np.abs(graph.indices[own] - graph.indices[following]) for own, following in ends))
    return bool(2 * np.count_nonzero(steps > min(_NEAR, graph.size // 16)) > sample.size)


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

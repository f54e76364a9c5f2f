"""The filtered ordering of a matrix without labels: which route suits what was discovered."""

from dataclasses import replace

import numpy as np

from treekkt.ordering.discovery.links import Chain
from treekkt.ordering.discovery.search import Discovery, discover
from treekkt.ordering.filtered.compact import order_classes
from treekkt.ordering.filtered.expanded import order_expanded
from treekkt.ordering.filtered.generic import (
    EFFORT_TO_COMPARE,
    MANY_COPIES,
    MANY_SCENARIOS,
    SMALL,
    generic_ordering,
    or_generic,
)
from treekkt.ordering.filtered.quotient import quotient
from treekkt.ordering.filtered.sequence import ScenarioSequence
from treekkt.ordering.graph import Graph
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.ordering.tree_dissection import stage_separators
from treekkt.runtime.arrays import invert


class Unlabelled:
    """Discovers the repetition. It works on a renumbered graph, as a shuffled one is several times slower."""

    def __init__(self, target: Target) -> None:
        self._vertices, signs = target.graph.depth_first(), target.signs()
        self._graph = target.graph.subgraph(self._vertices)
        self._found = discover(self._graph, None if signs is None else signs[self._vertices])
        self._number = invert(self._vertices)
        self.repetition = replace(self._found.repetition, label=self._found.repetition.label[self._number])

    def order(self, options: Options) -> Ordering:
        ordering = _order_discovered(self._graph, self._found, options)
        classes, separators = (
            None if of is None else of[self._number] for of in (ordering.classes, ordering.separators)
        )
        return Ordering(self._vertices[ordering.permutation], "filtered", classes, separators, self.repetition)


def _order_discovered(graph: Graph, found: Discovery, options: Options) -> Ordering:
    repetition, is_small = found.repetition, graph.size <= 2 * SMALL
    ordering, is_enough = None, False
    if found.chain is not None:
        is_enough = repetition.nodes.max() >= MANY_SCENARIOS and graph.size > SMALL
        if is_enough or is_small:
            ordering = _along_chain(graph, found.chain, options)
    elif repetition.kind == "exact":
        has_many = MANY_COPIES * repetition.level.size <= graph.size
        is_enough = found.is_nested and has_many and graph.size > SMALL
        if (has_many or is_small) and (found.is_nested or options.effort >= EFFORT_TO_COMPARE):
            # On a large matrix, discovery has had half of the effort.
            search = options if is_small else replace(options, effort=options.effort / 2)
            ordering = order_classes(graph, quotient(graph, repetition.label), repetition.level, search)
    if ordering is None:
        ordering = generic_ordering(graph, options)
    elif not is_enough:
        ordering = or_generic(ordering, graph, options)
    separators = stage_separators(graph, repetition.level[repetition.label]) if repetition.kind == "exact" else None
    return replace(ordering, separators=separators)


def _along_chain(graph: Graph, chain: Chain, options: Options) -> Ordering:
    """Renumber the chain so that like indices come in the same order in all scenarios."""
    inside, outside = np.flatnonzero(chain.place >= 0), np.flatnonzero(chain.place < 0)
    inside = inside[np.argsort(chain.place[inside] * graph.size + chain.colour[inside])]
    place = chain.place[inside]
    widths = np.bincount(place)[1 : place.max() // 2 * 2 : 2].astype(np.int32)
    ordered = order_expanded(ScenarioSequence(graph.subgraph(inside), place, widths, chain.colour[inside]), options)
    classes = np.zeros(graph.size, np.int32)
    assert ordered.classes is not None
    classes[inside] = ordered.classes
    apart = outside[generic_ordering(graph.subgraph(outside), options).permutation] if outside.size else outside
    return Ordering(np.concatenate([apart, inside[ordered.permutation]]).astype(np.int32), "filtered", classes)

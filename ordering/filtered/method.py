"""The filtered ordering: work the pattern out once, and copy the result to wherever it repeats.

This file chooses the route. Labels are a hint: they are followed alone only where they show much repetition.
"""

from dataclasses import replace

import numpy as np

from treekkt.model.structure import Structure
from treekkt.ordering.filtered.classes import stage_classes
from treekkt.ordering.filtered.compact import order_compact
from treekkt.ordering.filtered.expanded import order_expanded
from treekkt.ordering.filtered.generic import MANY_COPIES, MANY_SCENARIOS, SMALL, or_generic
from treekkt.ordering.filtered.sequence import ScenarioSequence, sequence_of
from treekkt.ordering.filtered.unlabelled import Unlabelled
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.ordering.tree_dissection import link_stages

# Classes that stand for this many times the entries of the matrix are nearly copies, or are none at all.
_ALIKE, _USELESS_INFLATION = 1.25, 8.0


def filtered(target: Target, options: Options) -> Ordering:
    graph, structure = target.graph, target.structure
    if structure is None or structure.tree.num_nodes == 1:
        return Unlabelled(target).order(options)
    if structure.scenario is None or structure.tree.num_scenarios == 1:
        return _with_compact_labels(target, structure, options)
    sequence = sequence_of(graph, structure)
    if sequence is None:  # The links are not chains.
        return Unlabelled(target).order(options)
    ordering = order_expanded(sequence, options)
    assert ordering.separators is not None
    ordering = replace(ordering, separators=np.where(ordering.separators >= 0, link_stages(structure), np.int32(-1)))
    return ordering if _repeats_much(sequence) else or_generic(ordering, graph, options)


def _with_compact_labels(target: Target, structure: Structure, options: Options) -> Ordering:
    graph, tree = target.graph, structure.tree
    largest_nodes = np.zeros(tree.num_stages, np.int64)
    np.maximum.at(largest_nodes, tree.stage, np.bincount(structure.node + 1, minlength=tree.num_nodes + 1)[1:])
    scenario_size = largest_nodes.sum() + np.count_nonzero(structure.node < 0)
    # A node may hold many copies itself, as a root does that has the links of all scenarios.
    found = Unlabelled(target) if MANY_COPIES * scenario_size > graph.size else None
    if (
        found is not None
        and found.repetition.kind in ("exact", "chain")
        and 2 * found.repetition.level.size < scenario_size
    ):
        return found.order(options)
    classes = stage_classes(graph, structure)
    if classes.inflation > _USELESS_INFLATION:
        return (found or Unlabelled(target)).order(options)
    ordering = order_compact(graph, classes, structure, options)
    return ordering if found is None and classes.inflation < _ALIKE else or_generic(ordering, graph, options)


def _repeats_much(sequence: ScenarioSequence) -> bool:
    kinds = np.unique(sequence.pattern[::2]).size
    return sequence.graph.size > SMALL and sequence.scenarios >= MANY_SCENARIOS * kinds

"""Tree dissection: the scenario tree sets the priority classes of minimum degree.

This is our reconstruction of Berger, Mulvey, Rothberg and Vanderbei's filtered dissection; see docs/method.md.
"""

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.model.structure import Kind, Structure
from treekkt.model.tree import last_shared_stages
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.ordering.min_degree import minimum_degree
from treekkt.runtime.arrays import Array


def tree_dissection(target: Target, _options: Options) -> Ordering:
    """Compact: the deepest stage first. Expanded: the scenarios, then the links, deepest common ancestor first."""
    structure = target.labelled("tree")
    stages = structure.tree.num_stages
    if structure.scenario is None:
        classes, separators = stages - 1 - structure.stage, stage_separators(target.graph, structure.stage)
    else:
        separators = link_stages(structure)
        classes = np.where(separators >= 0, stages - separators, 0)
        classes[structure.kind == Kind.GLOBAL] = stages + 1
    classes = np.unique(classes, return_inverse=True)[1].astype(np.int32)
    return Ordering(minimum_degree(target.graph, classes), "tree", classes, separators)


def stage_separators(graph: Graph, stage: Array) -> Array:
    """The stage of each index that a deeper stage touches, else -1."""
    return np.where(graph.largest_around(stage) > stage, stage, np.int32(-1))


def link_stages(structure: Structure) -> Array:
    """For each link, the last stage that its two scenarios share; -1 for other indices."""
    assert structure.scenario is not None
    links = np.flatnonzero(structure.kind == Kind.LINK)
    stages = np.full(len(structure), -1, np.int32)
    # In a star, a link may belong to the last scenario of its node. Then the node's own stage counts.
    shared = np.append(last_shared_stages(structure.tree), 0)[structure.scenario[links]]
    stages[links] = np.maximum(shared, structure.stage[links])
    return stages

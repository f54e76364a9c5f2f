"""Tree dissection: the scenario tree sets the priority classes of minimum degree.

This is our reconstruction of Berger, Mulvey, Rothberg and Vanderbei's filtered dissection; see docs/method.md.
"""

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.model.tree import warn_if_no_tree
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.ordering.min_degree import postordered_minimum_degree
from treekkt.ordering.scenario_links import scenario_separators
from treekkt.runtime.arrays import Array


def tree_dissection(target: Target, _options: Options) -> Ordering:
    """Order by minimum degree with the tree's priorities.

    In the compact form the deepest stage comes first. In the expanded one the scenarios do, and then the links, deepest
    common ancestor first.
    """
    graph = target.graph
    structure = target.labelled("tree")
    warn_if_no_tree(structure.tree, "the ordering 'tree' is plain minimum degree")
    stages = structure.tree.num_stages
    separators = scenario_separators(graph, structure)
    if separators is None:
        classes = stages - 1 - structure.stage
        separators = stage_separators(graph, structure.stage)
    else:
        is_global = (structure.node < 0) & (graph.degrees() != 2)  # With two entries, it may be a link.
        classes = np.select([separators >= 0, is_global], [stages - separators, stages + 1], 0)
    classes = np.unique(classes, return_inverse=True)[1].astype(np.int32)
    return Ordering(postordered_minimum_degree(graph, classes), "tree", classes, separators)


def stage_separators(graph: Graph, stage: Array) -> Array:
    """Return the stage of each index that a deeper stage touches, else -1."""
    return np.where(graph.largest_around(stage) > stage, stage, np.int32(-1))

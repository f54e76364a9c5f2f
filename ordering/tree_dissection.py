"""Tree dissection as published: the scenario tree sets the priority classes of minimum degree."""

import numpy as np

from treekkt.model.structure import Kind, Structure
from treekkt.model.tree import last_shared_stages
from treekkt.ordering.graph import Graph
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.ordering.min_degree import minimum_degree
from treekkt.runtime.arrays import Array


def tree_dissection(target: Target, _options: Options) -> Ordering:
    """Compact: the deepest stage first. Expanded: the scenarios, then the links, deepest common ancestor first."""
    structure = target.labelled("tree")
    stages = structure.tree.num_stages
    if structure.scenario is None:
        classes, separators = stages - 1 - structure.stage, stage_separators(target.graph, structure)
    else:
        separators = link_stages(structure)
        classes = np.where(separators >= 0, stages - separators, 0)
        classes[structure.kind == Kind.GLOBAL] = stages + 1
    classes = np.unique(classes, return_inverse=True)[1].astype(np.int32)
    return Ordering(minimum_degree(target.graph, classes), "tree", classes, separators)


def stage_separators(graph: Graph, structure: Structure) -> Array:
    """The stage of each index that a deeper stage touches, else -1."""
    stage = structure.stage
    deepest = np.maximum.reduceat(np.append(stage[graph.indices], np.int32(-1)), graph.indptr[:-1])
    return np.where((deepest > stage) & (np.diff(graph.indptr) > 0), stage, np.int32(-1))


def link_stages(structure: Structure) -> Array:
    """For each link, the last stage that its two scenarios share; -1 for other indices."""
    assert structure.scenario is not None
    links = np.flatnonzero(structure.kind == Kind.LINK)
    stages = np.full(len(structure), -1, np.int32)
    stages[links] = last_shared_stages(structure.tree)[structure.scenario[links]]
    return stages

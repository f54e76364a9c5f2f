"""Where the scenarios of an expanded form meet.

Our own expanded form says which rows are links. Another code's says only a node for each index: the node that a copy
stands for, or the leaf of its scenario. Both labellings agree on what the last stage holds, so the links are found
from that alone, and both get the same order.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from treekkt.graph.adjacency import Graph
from treekkt.model.structure import Kind, Structure
from treekkt.model.tree import ScenarioTree, common_ancestors, last_shared_stages
from treekkt.runtime.arrays import Array, major_indices


def link_stages(structure: Structure) -> Array:
    """Return for each link the last stage that its two scenarios share, and -1 for other indices."""
    assert structure.scenario is not None
    links = np.flatnonzero(structure.kind == Kind.LINK)
    stages = np.full(len(structure), -1, np.int32)
    # In a star, a link may belong to the last scenario of its node. Then the node's own stage counts.
    shared = np.append(last_shared_stages(structure.tree), 0)[structure.scenario[links]]
    stages[links] = np.maximum(shared, structure.stage[links])
    return stages


def scenario_separators(graph: Graph, structure: Structure) -> Array | None:
    """Return the stage at which each index separates scenarios, else -1. None if the matrix is in compact form."""
    if structure.scenario is None and structure.aligned:
        return None
    loopless = graph.subgraph(np.arange(graph.size))
    stages = _found_stages(loopless, structure) if structure.scenario is None else link_stages(structure)
    return None if stages is None else _moved_to_centres(loopless, stages)


def _found_stages(graph: Graph, structure: Structure) -> Array | None:
    tree, node = structure.tree, structure.node
    is_pair = np.diff(graph.indptr) == 2
    pairs = np.flatnonzero(is_pair)
    ends = graph.edges_at(pairs)[1].reshape(-1, 2)
    one, other = node[ends].T
    is_local = (one >= 0) & (other >= 0)
    # Under leaves, a link's ends lie in two branches. Under nodes, they lie in one node that has several scenarios.
    is_across = is_local & ~(tree.is_ancestor(one, other) | tree.is_ancestor(other, one))
    may_link = is_across | (is_local & (one == other) & (tree.scenario_count[one] > 1))
    is_kept = node >= 0
    is_kept[pairs[may_link]] = False
    if not may_link.any() or not _falls_into_scenarios(graph, structure, np.flatnonzero(is_kept)):
        return None

    # The seeds are what only one scenario has: no linked copy, and no row of linked copies alone.
    is_own = is_kept & (tree.scenario_count[node] == 1)
    is_own[ends[is_across]] = False
    seeds = np.flatnonzero(is_own & (graph.largest_around(is_own) > 0))
    is_kept[pairs[may_link]] = True
    return _meeting_stages(graph, tree, node, is_kept, seeds)


def _falls_into_scenarios(graph: Graph, structure: Structure, kept: Array) -> bool:
    """Return whether the nodes of each connected piece of the `kept` indices lie on one path of the tree."""
    count, piece = connected_components(graph.subgraph(kept).as_matrix(), directed=False)
    node = structure.node[kept]
    deepest = np.zeros(count, np.int32)
    by_stage = np.argsort(structure.stage[kept], kind="stable")
    deepest[piece[by_stage]] = node[by_stage]
    return bool(structure.tree.is_ancestor(node, deepest[piece]).all())


def _meeting_stages(graph: Graph, tree: ScenarioTree, node: Array, is_kept: Array, seeds: Array) -> Array:
    """Let each scenario spread from its seeds. Where two meet in an edge, the end that was reached later separates."""
    stages = np.full(graph.size, tree.num_stages, np.int32)
    kept = np.flatnonzero(is_kept)
    if seeds.size:
        part = graph.subgraph(kept)
        matrix = sp.csr_array(part.as_matrix())
        starts = np.searchsorted(kept, seeds)
        distance, _, seed = dijkstra(matrix, indices=starts, return_predecessors=True, unweighted=True, min_only=True)
        leaf = np.where(seed < 0, -1, tree.leaves[tree.first_scenario[node[kept[seed.clip(0)]]]])
        lateness = np.empty(kept.size, np.int64)
        lateness[np.lexsort((-np.diff(part.indptr), distance))] = np.arange(kept.size)
        later = major_indices(matrix)
        earlier = matrix.indices
        is_cut = (leaf[later] != leaf[earlier]) & (lateness[later] > lateness[earlier])
        shared = common_ancestors(tree, leaf[later[is_cut]], leaf[earlier[is_cut]])
        np.minimum.at(stages, kept[later[is_cut]], np.where(shared < 0, 0, tree.stage[shared]))
    return np.where(stages == tree.num_stages, np.int32(-1), stages)


def _moved_to_centres(graph: Graph, stages: Array) -> Array:
    """Return the stages with the centre of each star as the separator in place of its links.

    Eliminating it before them would join them all.
    """
    link, end = graph.edges_at(np.flatnonzero((stages >= 0) & (np.diff(graph.indptr) == 2)))
    at_centre = np.bincount(end, minlength=graph.size)[end] > 2
    link = link[at_centre]
    centre = end[at_centre]
    moved = stages.copy()
    moved[link] = -1
    moved[centre] = stages.max()
    np.minimum.at(moved, centre, stages[link])
    return moved

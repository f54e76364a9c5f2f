"""Dealing subtrees out to ranks."""

import heapq

import numpy as np

from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, group
from treekkt.runtime.errors import InputError, TooLargeError
from treekkt.solver_base.control import SOLVER

SHARED = -1


def deal(tree: ScenarioTree, node_size: Array, ranks: int) -> Array:
    """Return the rank of each node, or SHARED. The heaviest subtree is split until the loads are even."""
    if tree.num_scenarios < ranks:
        raise InputError(f"{ranks} ranks need at least as many scenarios; the tree has {tree.num_scenarios}")
    wanted, most = SOLVER.shared_indices
    weight = tree.sum_over_subtrees(node_size.astype(np.int64))
    children, start = group(tree.parent + 1, tree.num_nodes + 1)
    roots = children[: start[1]]
    size = 0
    while True:
        rank, loads = _longest_first(weight[roots], ranks)
        heaviest = roots[np.argmax(np.where((tree.child_count[roots] > 0) | (roots.size >= ranks), weight[roots], -1))]
        below = children[start[heaviest + 1] : start[heaviest + 2]]
        is_even = max(loads) * ranks <= SOLVER.imbalance * sum(loads)
        settled = is_even or (min(loads) > 0 and size + node_size[heaviest] > wanted)
        if below.size == 0 or settled:
            break
        roots = np.r_[roots[roots != heaviest], below]
        size = size + node_size[heaviest]
        if size > most:
            raise TooLargeError(f"the ranks would share {size:,} indices at the top of the tree; the limit is {most:,}")
    owner = np.full(tree.num_nodes, SHARED)
    owner[roots] = rank
    for stage in range(1, tree.num_stages):
        nodes = tree.nodes_at(stage)
        owner[nodes] = np.maximum(owner[nodes], owner[tree.parent[nodes]])
    return owner


def _longest_first(weights: Array, ranks: int) -> tuple[Array, list[int]]:
    heap = [(0, one) for one in range(ranks)]
    rank = np.empty(weights.size, np.int64)
    for at in np.argsort(-weights, kind="stable").tolist():
        load, rank[at] = heap[0]
        heapq.heapreplace(heap, (load + int(weights[at]), heap[0][1]))
    return rank, [load for load, _ in heap]

"""The weights of the barrier.

Where a scenario's costs carry its probability, so do its multipliers, and a barrier with the same weights takes up to
four times fewer iterations than a plain one. Where they do not, it takes ten times more: a root may hold a copy of its
variables for every scenario, and a risk measure may give few scenarios large multipliers. So the data have the last
word.
"""

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.pieces import pieces_of
from treekkt.ordering.repetition import Repetition
from treekkt.runtime.arrays import Array
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.scaled import ScaledProblem


def needs_levels(data: ScaledProblem) -> bool:
    """Return whether weights can help. With curvature in most columns, a problem takes few iterations under any."""
    return data.is_linear or bool(2 * np.count_nonzero(data.curvature) < data.width)


def adopt_levels(data: ScaledProblem, repetition: Repetition) -> None:
    """Set the stages and the weights of a problem from its repetition.

    Without a tree, the discovered levels stand for the stages, and the costs tell the probabilities.
    """
    # A scenario has rows of its own. Where only columns repeat, they are more likely data points or goods.
    level = repetition.level[repetition.label]
    if repetition.share < SOLVER.repeating_share or not level[data.width :].any():
        return
    if repetition.kind != "exact":
        data.stage = level
        data.weight = (1 / repetition.nodes)[repetition.label]
        return
    graph = Graph(data.kkt.matrix.indptr, data.kkt.matrix.indices)
    below = np.arange(data.size, dtype=np.int32)
    cost = np.r_[np.abs(data.equivalent.cost), np.zeros(data.size - data.width)]
    # The nodes are numbered as they are found. Each has a probability by its subtree's costs, and one by its size.
    node = np.zeros(data.size, np.int32)
    stage = np.zeros(1, np.int32)
    by_cost = np.ones(1)
    by_size = np.ones(1)
    for depth in range(1, level[data.width :].max() + 1):
        below = below[level[below] >= depth]
        subtree = pieces_of(graph, below).piece
        has_rows = np.bincount(subtree, below >= data.width) > 0
        below = below[has_rows[subtree]]
        subtree = (np.cumsum(has_rows) - 1)[subtree[has_rows[subtree]]]
        parent = np.empty(np.count_nonzero(has_rows), np.int32)
        parent[subtree] = node[below]
        node[below] = stage.size + subtree
        sizes = np.bincount(subtree)
        masses = np.bincount(subtree, cost[below])
        masses = np.where(np.bincount(parent, masses)[parent] > 0, masses, sizes)
        by_cost = np.r_[by_cost, by_cost[parent] * masses / np.bincount(parent, masses)[parent]]
        by_size = np.r_[by_size, by_size[parent] * sizes / np.bincount(parent, sizes)[parent]]
        stage = np.r_[stage, np.full(parent.size, depth, np.int32)]
    data.stage = stage[node]
    data.weight = np.maximum(by_cost, SOLVER.even_share * by_size)[node]


def barrier_weights(data: ScaledProblem, values: Array, multipliers: Array) -> Array:
    """Return the probability weights.

    A stage's are raised if its `values` times `multipliers` exceed what they suggest.
    """
    stage = data.stage
    stages = max(data.kkt.structure.tree.num_stages, int(data.stage.max()) + 1)
    if stages == 1:
        return data.weight
    bounded = data.counted & ~data.fixed & (np.isfinite(data.lower) | np.isfinite(data.upper))
    bins = np.where(bounded, stage, np.intp(stages))
    count, value, force, weight = (
        data.comm.sum(np.bincount(bins, summand, stages + 1)[:stages])
        for summand in (None, np.abs(values), np.abs(multipliers), data.weight)
    )
    known = np.flatnonzero(value * force > 0)
    lift = np.ones(stages)
    product_per_weight = (value * force)[known] / (count * weight)[known]
    lift[known] = np.clip(product_per_weight / product_per_weight[:1], 1, np.maximum(count[known] / weight[known], 1))
    return data.weight * lift[stage]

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
from treekkt.solving.control import SOLVER
from treekkt.solving.scaled import ScaledProblem


def needs_levels(data: ScaledProblem) -> bool:
    """Whether weights can help. With curvature in most columns, a problem takes few iterations under any."""
    return data.is_linear or bool(2 * np.count_nonzero(data.curvature) < data.width)


def adopt_levels(data: ScaledProblem, repetition: Repetition) -> None:
    """Without a tree, the discovered levels stand for the stages, and the costs tell the probabilities.

    A subtree's probability is to that of its copies as the sum of its costs is to theirs.
    """
    # A scenario has rows of its own. Where only columns repeat, they are more likely data points or goods.
    if repetition.share < SOLVER.repeating_share or not repetition.level[repetition.label[data.width :]].any():
        return
    graph, label = Graph(data.kkt.matrix.indptr, data.kkt.matrix.indices), repetition.label
    level, nodes = repetition.level, repetition.nodes
    deepest = int(level[label[data.width :]].max())
    if deepest < level.max():  # Levels without rows count as the last one that has some.
        typical = np.bincount(nodes[label[level[label] == deepest]]).argmax()
        level, nodes = np.minimum(level, deepest), np.where(level > deepest, typical, nodes)
    data.stage, data.weight = level[label], (1 / nodes)[label]
    if repetition.kind != "exact":
        return
    cost = np.r_[np.abs(data.equivalent.cost), np.zeros(data.size - data.width)]
    odds, below = np.ones(data.size), np.arange(data.size, dtype=np.int32)
    for stage in range(1, deepest + 1):
        below = below[data.stage[below] >= stage]
        subtree = pieces_of(graph, below).piece
        mass, template = np.bincount(subtree, cost[below]), np.full(subtree.max() + 1, label.size, label.dtype)
        np.minimum.at(template, subtree, label[below])
        mean = np.bincount(template, mass)[template] / np.bincount(template)[template]
        # Subtrees without costs keep the odds of the level above.
        known = (mean > 0)[subtree]
        odds[below[known]] = (mass / np.where(mean > 0, mean, 1))[subtree[known]]
    data.weight *= np.maximum(odds, SOLVER.even_share)


def barrier_weights(data: ScaledProblem, values: Array, multipliers: Array) -> Array:
    """The probability weights. A stage's are raised if its `values` times `multipliers` exceed what they suggest."""
    stage, stages = data.stage, max(data.kkt.structure.tree.num_stages, int(data.stage.max()) + 1)
    bounded = data.counted & ~data.fixed & (np.isfinite(data.lower) | np.isfinite(data.upper))
    count, value, force, weight = (
        data.comm.sum(np.bincount(stage, np.where(bounded, np.abs(summand), 0), stages))
        for summand in (1.0, values, multipliers, data.weight)
    )
    known = np.flatnonzero(value * force > 0)
    lift = np.ones(stages)
    product_per_weight = (value * force)[known] / (count * weight)[known]
    lift[known] = np.clip(product_per_weight / product_per_weight[:1], 1, np.maximum(count[known] / weight[known], 1))
    return data.weight * lift[stage]

"""The weights of the barrier.

Where a scenario's costs carry its probability, so do its multipliers, and a barrier with the same weights takes up to
four times fewer iterations than a plain one. Where they do not, it takes ten times more: a root may hold a copy of its
variables for every scenario, and a risk measure may give few scenarios large multipliers. So the data have the last
word.
"""

import numpy as np

from treekkt.runtime.arrays import Array
from treekkt.solving.scaled import ScaledProblem


def barrier_weights(data: ScaledProblem, values: Array, multipliers: Array) -> Array:
    """The probability weights, with each stage raised towards a plain barrier as far as its products of `values` and
    `multipliers`, which are estimates, exceed what its probability would suggest.
    """
    structure = data.kkt.structure
    stage, stages = np.maximum(structure.stage, 0), structure.tree.num_stages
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

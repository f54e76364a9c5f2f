"""The multistage mean-variance portfolio of Steinbach (ZIB SC-98-27, section 2), in both of its forms."""

from collections.abc import Sequence

import numpy as np

from treekkt.generators.portfolio import lognormal_returns, return_moments
from treekkt.model.dynamics import explicit_stage, implicit_stage
from treekkt.model.problem import StagedModel
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.errors import InputError


def mean_variance(
    branching: Sequence[int], seed: int = 0, assets: int = 8, explicit: bool = False, short_sales: bool = False
) -> StagedModel:
    """Minimize the second moment of the final wealth, given that its mean is that of an evenly spread portfolio."""
    if assets < 2:
        raise InputError(f"the model needs at least two assets, not {assets}")
    tree = ScenarioTree.from_branching(branching)
    generator = np.random.default_rng(seed)
    mean, covariance = return_moments(assets)
    bounds = (-np.inf if short_sales else 0.0, np.inf)
    trades = np.vstack([-np.ones(assets - 1), np.eye(assets - 1)])
    stages = []
    wealth = np.ones(1)
    for t in range(tree.num_stages):
        nodes = tree.nodes_at(t)
        last = t == tree.num_stages - 1
        returns = lognormal_returns(generator, nodes.size, assets, siblings=branching[t - 1]) if t else None
        H, F = (2 * (covariance + np.outer(mean, mean)), mean[None]) if last else (None, None)
        if returns is not None:
            wealth = wealth[tree.position_in_stage[tree.parent[nodes]]] * returns.mean(axis=1)
        if explicit:
            G = None if returns is None else returns[:, None, :] * np.eye(assets)
            inflow = np.eye(assets)[0] if t == 0 else np.zeros(assets)
            stages.append(explicit_stage(trades, G, inflow, H=H, F=F, state_bounds=bounds))
        else:
            G = None if returns is None else returns[:, None, :]
            stages.append(implicit_stage(np.ones((1, assets)), G, float(t == 0), H=H, F=F, bounds=bounds))
    target = wealth.mean() * mean.mean()
    return StagedModel(tree, stages, target, target, name="mean-variance")

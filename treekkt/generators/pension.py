"""A pension-fund model with the block sizes of Steinbach's "Hierarchical Sparsity", section 5.2.

The patterns of the blocks and the data are our own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from treekkt.generators.portfolio import lognormal_returns, return_moments
from treekkt.model.dynamics import implicit_stage
from treekkt.model.problem import StagedModel
from treekkt.model.smooth import exponential_utility
from treekkt.model.tree import ScenarioTree

_HOLDINGS = ("CASH", "LOANS", "BONDS", "PROPERTY", "STOCKS", "EQUITY")
_TOTAL, _LIABILITIES, _CAPITAL, _SURPLUS = range(6, 10)
_RISK_WEIGHTS = (0.0, 0.02, 0.04, 0.10, 0.20, 0.30)
# (holding, least share, greatest share of the total)
_LIMITS = ((0, 0.02, None), (3, None, 0.25), (4, None, 0.35), (5, None, 0.10))


def pension(branching: Sequence[int], seed: int = 0, utility: bool = True) -> StagedModel:
    """Keep the working capital above a risk-weighted solvency border, at every node.

    A node has 10 columns, 2 dynamic rows, 3 local equalities and 4 ranges. Its cost is a dense quadratic risk term and
    the exponential disutility of the surplus over the border; without `utility`, minus the surplus itself.
    """
    tree = ScenarioTree.from_branching(branching)
    generator = np.random.default_rng(seed)
    unit = np.eye(10)
    held = np.eye(10)[:6]
    local = [
        held.sum(axis=0) - unit[_TOTAL],
        unit[_TOTAL] - unit[_LIABILITIES] - unit[_CAPITAL],
        unit[_CAPITAL] - _RISK_WEIGHTS @ held - unit[_SURPLUS],
    ]
    shares = [unit[at] - (least or greatest or 0) * unit[_TOTAL] for at, least, greatest in _LIMITS]
    ranges = [0 if least else -np.inf for _, least, _ in _LIMITS], [np.inf if least else 0 for _, least, _ in _LIMITS]
    risk = 0.01 * (np.eye(10) + 0.2)
    risk[:6, :6] += 4 * return_moments(6)[1]
    stages = []
    for t in range(tree.num_stages):
        count = tree.nodes_at(t).size
        growth = np.zeros((count, 2, 10))
        growth[:, 0, :6] = lognormal_returns(generator, count, 6)
        growth[:, 1, _LIABILITIES] = generator.normal(1.04, 0.01, count)
        inflow = np.repeat(generator.normal(0.02, 0.005, (count, 1)), 2, axis=1) if t else np.array([1.25, 1.0])
        stage = implicit_stage(
            unit[[_TOTAL, _LIABILITIES]],
            growth if t else None,
            inflow,
            H=risk,
            f=0.0 if utility else -unit[_SURPLUS],
            Fx=local,
            Fr=shares,
            ranges=ranges,
            bounds=(np.r_[np.zeros(6), np.full(4, -np.inf)], np.inf),
        )
        columns = (*_HOLDINGS, "TOTAL", "LIABILITIES", "CAPITAL", "SURPLUS")
        rows = ("ASSETS", "OWED", "SUM", "NET", "BORDER", *(f"SHARE_{_HOLDINGS[at]}" for at, _, _ in _LIMITS))
        stages.append(
            replace(
                stage,
                smooth_costs=[exponential_utility([_SURPLUS], 2.0)] if utility else [],
                column_names=[f"{name}_{t}" for name in columns],
                row_names=[f"{name}_{t}" for name in rows],
            )
        )
    return StagedModel(tree, stages, name="pension")

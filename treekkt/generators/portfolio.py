"""A multistage portfolio model with transaction costs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from treekkt.model.problem import StagedModel
from treekkt.model.stages import StackedBlock, Stage
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError

_CASH_RETURN = 1.02
_TRANSACTION_COST = 0.005
_HOLDING_LIMIT = 0.4


def _market(assets: int) -> tuple[Array, Array, Array]:
    """Return the drift, volatility and correlation of a one-factor model; later assets earn more and vary more."""
    return np.linspace(0.03, 0.09, assets), np.linspace(0.05, 0.25, assets), 0.25 + 0.75 * np.eye(assets)


def lognormal_returns(generator: np.random.Generator, count: int, assets: int, siblings: int = 1) -> Array:
    """Return the gross returns of one period.

    Each group of `siblings` has the exact mean and, if larger than `assets`, covariance of the logarithms, so that a
    small sample offers no arbitrage.
    """
    drift, volatility, correlation = _market(assets)
    shock = generator.standard_normal((count // siblings, siblings, assets))
    if siblings > 1:
        shock -= shock.mean(axis=1, keepdims=True)
    if siblings > assets:
        shock = np.linalg.qr(shock)[0] * siblings**0.5
    return np.exp(
        drift - volatility**2 / 2 + volatility * (shock.reshape(count, assets) @ np.linalg.cholesky(correlation).T)
    )


def return_moments(assets: int) -> tuple[Array, Array]:
    """The mean and covariance of `lognormal_returns`."""
    drift, volatility, correlation = _market(assets)
    return np.exp(drift), np.exp(np.add.outer(drift, drift)) * np.expm1(correlation * np.outer(volatility, volatility))


def portfolio(branching: Sequence[int], seed: int = 0, assets: int = 7) -> StagedModel:
    """Return the portfolio model.

    Invest one unit of cash to maximize the expected final wealth, with a limit on each risky holding.

    A node holds, buys and sells each asset and holds cash; its rows balance each asset and the cash.
    """
    if assets < 1:
        raise InputError(f"the model needs at least one asset, not {assets}")
    tree = ScenarioTree.from_branching(branching)
    generator = np.random.default_rng(seed)
    held = np.arange(assets + 1)
    risky = np.arange(assets)
    matrix = np.zeros((assets + 1, 3 * assets + 1))
    matrix[held, held] = 1
    matrix[risky, assets + 1 + risky] = -1
    matrix[assets, assets + 1 + risky] = 1 + _TRANSACTION_COST
    matrix[risky, 2 * assets + 1 + risky] = 1
    matrix[assets, 2 * assets + 1 + risky] = _TRANSACTION_COST - 1
    stages = []
    for t in range(tree.num_stages):
        count = tree.nodes_at(t).size
        inflow = np.r_[np.zeros(assets), float(t == 0)]
        growth = np.c_[lognormal_returns(generator, count, assets), np.full(count, _CASH_RETURN)]
        holdings = [*(f"HOLD{a}" for a in risky), "CASH"]
        trades = [f"{trade}{a}" for trade in ("BUY", "SELL") for a in risky]
        stages.append(
            Stage(
                matrix=matrix,
                ancestors={1: StackedBlock(held, held, -growth, matrix.shape)} if t else {},
                upper=np.r_[np.full(assets, _HOLDING_LIMIT), np.full(2 * assets + 1, np.inf)],
                row_lower=inflow,
                row_upper=inflow,
                column_names=[f"{name}_{t}" for name in holdings + trades],
                row_names=[f"BAL{a}_{t}" for a in held],
            )
        )
    stages[-1] = replace(stages[-1], cost=np.r_[np.ones(assets + 1), np.zeros(2 * assets)])
    return StagedModel(tree, stages, maximize=True, name="portfolio")

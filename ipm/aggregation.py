"""Subtree aggregation, for a start from coarser problems (Steinbach, ZIB SC-98-27, section 5)."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from treekkt.ipm.start import Guess
from treekkt.model.problem import Problem, require_intact
from treekkt.model.stacking import Stacking, stackings
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse, offsets
from treekkt.runtime.errors import InputError
from treekkt.solver_base.control import SOLVER


@dataclass(frozen=True, eq=False)
class Aggregation:
    """A coarser problem, with the paper's matrices Rp (`primal`: sums) and Rd (`dual`: conditional expectations)."""

    problem: Problem
    primal: Sparse
    dual: Sparse
    _source: Array
    _share: Array

    def disaggregate(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Carry values of the coarser problem over to the finer one.

        Parameters
        ----------
        x, y : ndarray
            Per column and per row of `problem`.

        Returns
        -------
        x, y : ndarray
            `x` is copied, and `y` is split by conditional probability.
        """
        return self.primal.T @ x, self.dual.T @ y


def finer_guess(aggregation: Aggregation, coarse: Guess) -> Guess:
    """Return a guess for the finer problem.

    Slacks are copied and their multipliers split, which keeps the point on the weighted central path.
    """
    assert coarse.slack is not None and coarse.z is not None
    slack = coarse.slack[aggregation._source]
    z = coarse.z[aggregation._source] * aggregation._share[:, None]
    return Guess(*aggregation.disaggregate(coarse.x, coarse.y), slack, z)


def aggregate(problem: Problem, level: int) -> Aggregation:
    """Collapse the subtree below each node of stage `level` into one path, with conditional expectations as data.

    Parameters
    ----------
    problem : Problem
        The nodes of each stage must have one size.
    level : int
        0 gives the expected-value problem, and the last stage the problem itself.

    Returns
    -------
    Aggregation

    Raises
    ------
    InputError
        If `level` is no stage, or nodes of one stage differ in size.

    Examples
    --------
    >>> import treekkt
    >>> aggregate(treekkt.generate("portfolio", [3, 3, 3]), 1).problem.tree
    ScenarioTree(4 stages, 10 nodes, 3 scenarios)
    """
    require_intact(problem)
    tree = problem.tree
    if level not in range(tree.num_stages):
        raise InputError(f"a level of aggregation must be a stage from 0 to {tree.num_stages - 1}, not {level}")
    rows, columns = stackings(problem, "aggregation")
    anchor = np.arange(tree.num_nodes)
    for stage in range(level + 1, tree.num_stages):
        anchor[tree.nodes_at(stage)] = anchor[tree.parent[tree.nodes_at(stage)]]
    _, first, merged = np.unique(
        tree.stage.astype(np.int64) * tree.num_nodes + anchor, return_index=True, return_inverse=True
    )
    coarse_tree = ScenarioTree(np.append(merged, -1)[tree.parent[first]], tree.probability[anchor[first]])
    coarse_tree.has_probabilities = tree.has_probabilities
    mass = np.maximum(tree.probability, 1e-300)
    share = np.append(mass / np.bincount(merged, mass)[merged], 1.0)

    column_target, column_model = _targets(columns, problem.column_node, merged, coarse_tree)
    row_target, row_model = _targets(rows, problem.row_node, merged, coarse_tree)
    primal, average = (_summing(column_target, weight) for weight in (1.0, share[problem.column_node]))
    dual = _summing(row_target, share[problem.row_node])
    lower, upper = _expected_bounds(average, problem.lower, problem.upper, column_model)
    row_lower, row_upper = _expected_bounds(dual, problem.row_lower, problem.row_upper, row_model)
    coarse = Problem(
        coarse_tree,
        dual @ problem.matrix @ primal.T,
        merged[problem.column_node[column_model]],
        np.append(merged, -1)[problem.row_node[row_model]],
        cost=primal @ problem.cost,
        lower=lower,
        upper=upper,
        row_lower=row_lower,
        row_upper=row_upper,
        hessian=primal @ problem.hessian @ primal.T,
        offset=problem.offset,
        maximize=problem.maximize,
        name=problem.name,
        column_names=problem.column_names.take(column_model),
        row_names=problem.row_names.take(row_model),
    )
    coarse.aligned = problem.aligned
    coarse.smooth_costs = tuple(replace(term, index=column_target[term.index]) for term in problem.smooth_costs)
    source = np.r_[column_target, coarse.num_columns + row_target]
    return Aggregation(coarse, primal, dual, source, share[np.r_[problem.column_node, problem.row_node]])


def _targets(stacking: Stacking, node: Array, merged: Array, coarse: ScenarioTree) -> tuple[Array, Array]:
    """Return the coarse index of each index, and one fine index for each coarse one. Global rows come last."""
    start = offsets(np.diff(stacking.start)[coarse.stage])
    target = start[merged[node]] + stacking.slot - stacking.start[coarse.stage[merged[node]]]
    target[node < 0] = start[-1] + np.arange(np.count_nonzero(node < 0))
    model = np.empty(target.max(initial=-1) + 1, np.int64)
    model[target] = np.arange(target.size)
    return target, model


def _summing(target: Array, weight: Array | float) -> Sparse:
    shape = (target.max(initial=-1) + 1, target.size)
    weights = np.broadcast_to(weight, target.shape).astype(float)
    return sp.csc_array((weights, target, np.arange(target.size + 1)), shape).tocsr()


def _expected_bounds(average: Sparse, lower: Array, upper: Array, model: Array) -> list[Array]:
    """Return the expected lower and upper bounds. Rounding must not move a bound that all merged nodes share."""
    expected = [average @ lower, average @ upper]
    shared = np.isclose(expected, (lower[model], upper[model]), SOLVER.cancelled, 0).all(axis=0)
    return [np.where(shared, given[model], mean) for given, mean in zip((lower, upper), expected, strict=True)]

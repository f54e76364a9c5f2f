"""Lemma 1 and Theorem 1 of Steinbach's report SC-98-27, with barrier problems solved densely.

The barrier term of a node is weighted by its probability, as the expectation in the objective implies.
"""

import numpy as np
import pytest
from hypothesis import given

import treekkt
from support import random_tree, seeds

BETA = 0.05


def random_qp(seed, random_bounds=True):
    rng = np.random.default_rng(seed)
    tree, stages = random_tree(rng, stages=4, ragged=False), []
    for t in range(4):
        count = tree.nodes_at(t).size
        P, G = 1 + 0.1 * rng.normal(size=(count, 1, 3)), 0.1 * rng.normal(size=(count, 1, 3))
        H = rng.uniform(1, 2, (count, 3, 1)) * np.eye(3)
        bounds = -2 - random_bounds * rng.random((count, 3)), 2 + random_bounds * rng.random((count, 3))
        data = {"H": H, "f": rng.normal(size=(count, 3)), "F": rng.normal(size=(count, 1, 3)), "bounds": bounds}
        stages.append(treekkt.implicit_stage(P, G if t else None, rng.random((count, 1)), **data))
    return treekkt.Problem.from_stages(tree, stages, global_lower=0.1, global_upper=0.1), int(rng.integers(0, 3))


def barrier_solution(problem):
    """x, y, the slacks and their multipliers, by damped Newton steps."""
    A, H, weight = (
        problem.matrix.toarray(),
        problem.hessian.toarray(),
        BETA * problem.tree.probability[problem.column_node],
    )
    x = (problem.lower + problem.upper) / 2
    for _ in range(100):
        slack = np.array([x - problem.lower, problem.upper - x])
        z = weight / slack
        system = np.block([[H + np.diag((z / slack).sum(axis=0)), -A.T], [A, np.zeros((len(A), len(A)))]])
        step, y = np.split(
            np.linalg.solve(system, np.r_[z[0] - z[1] - problem.cost - H @ x, problem.row_lower - A @ x]), [x.size]
        )
        if np.abs(step).max() < 1e-12:
            return x, y, slack, z
        x = x + step / max(1, 2 * np.max([-step, step] / slack))
    raise AssertionError("Newton's method did not converge")


def disaggregated(problem, aggregation):
    x, y, slack, z = barrier_solution(aggregation.problem)
    copy, coarse = aggregation.primal.T, aggregation.problem
    share = problem.tree.probability[problem.column_node] / (copy @ coarse.tree.probability[coarse.column_node])
    return *aggregation.disaggregate(x, y), (copy @ slack.T).T, (copy @ z.T).T * share


def with_expected_data(problem, level):
    """The auxiliary problem: the same tree, with each node's data replaced by their conditional expectation."""
    tree, p = problem.tree, problem.tree.probability
    anchor = np.arange(tree.num_nodes)
    for node in range(tree.num_nodes):
        anchor[node] = node if tree.stage[node] <= level else anchor[tree.parent[node]]
    alike = (anchor[:, None] == anchor) & (tree.stage[:, None] == tree.stage)
    expect = alike * p / (alike @ p)[:, None]
    nodes, A = np.arange(tree.num_nodes), problem.matrix.toarray().reshape(-1, tree.num_nodes, 3)
    matrix = np.zeros_like(A)
    matrix[nodes[1:], tree.parent[1:]] = (expect @ A[nodes, tree.parent])[1:]
    matrix[nodes, nodes] = expect @ A[nodes, nodes]

    def weighted(values):
        return (p[:, None] * (expect @ (values.reshape(-1, 3) / p[:, None]))).ravel()

    matrix[-1] = weighted(A[-1]).reshape(-1, 3)
    rhs = np.r_[expect @ problem.row_lower[:-1], 0.1]
    bounds = {side: (expect @ getattr(problem, side).reshape(-1, 3)).ravel() for side in ("lower", "upper")}
    objective = {"cost": weighted(problem.cost), "hessian": np.diag(weighted(problem.hessian.diagonal()))}
    labels = problem.column_node, problem.row_node
    return treekkt.Problem(
        tree, matrix.reshape(len(A), -1), *labels, row_lower=rhs, row_upper=rhs, **bounds, **objective
    )


def residuals(problem, x, y, slack, z):
    dual = problem.hessian @ x + problem.cost - problem.matrix.T @ y - z[0] + z[1]
    return dual, problem.matrix @ x - problem.row_lower, x - slack[0] - problem.lower, problem.upper - x - slack[1]


@given(seeds)
def test_lemma_1(seed):
    problem, level = random_qp(seed)
    expected = barrier_solution(with_expected_data(problem, level))
    for found, wanted in zip(disaggregated(problem, treekkt.aggregate(problem, level)), expected, strict=True):
        assert np.allclose(found, wanted, atol=1e-8)


@given(seeds)
def test_theorem_1(seed):
    problem, level = random_qp(seed, random_bounds=seed % 2)
    aggregation, mean = treekkt.aggregate(problem, level), with_expected_data(problem, level)
    x, y, slack, z = disaggregated(problem, aggregation)
    weight = problem.tree.probability[problem.column_node]
    assert np.allclose(slack * z, BETA * weight)  # (a)
    dual, primal, below, above = found = residuals(problem, x, y, slack, z)
    for expectation in (
        aggregation.primal @ dual,
        aggregation.dual @ primal,
        aggregation.primal @ (weight * [below, above]).T,
    ):
        assert np.allclose(expectation, 0, atol=1e-8)  # (b)
    dH, dA = problem.hessian - mean.hessian, problem.matrix - mean.matrix
    deviations = dH @ x - dA.T @ y + problem.cost - mean.cost, dA @ x - problem.row_lower + mean.row_lower
    predicted = np.r_[*deviations, problem.lower - mean.lower, problem.upper - mean.upper]
    assert np.linalg.norm(np.concatenate(found)) == pytest.approx(np.linalg.norm(predicted), abs=1e-8)  # (c)
    assert seed % 2 or np.all((problem.lower < x) & (x < problem.upper))  # (d)


@pytest.mark.parametrize("model", ["mean-variance", "mean-variance-explicit", "pension", "portfolio"])
@pytest.mark.parametrize("levels", [[0], [0, 1, 2, 3], [2]])
def test_refinement_reaches_the_same_optimum(model, levels):
    problem = treekkt.generate(model, [9, 3, 3])
    result = treekkt.solve(problem, levels=levels)
    assert (result.status, result.objective) == ("optimal", pytest.approx(treekkt.solve(problem).objective, rel=1e-7))
    assert list(result.details["levels"]) == [level for level in levels if level < 3]

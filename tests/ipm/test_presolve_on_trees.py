"""Presolve on the classes of like nodes, against HiGHS and against NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from scipy.optimize import Bounds, LinearConstraint, milp

import treekkt
from support import seeds
from treekkt.ipm.presolve import copies, presolved


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(presolved, "SOLVER", replace(presolved.SOLVER, presolve_size=0, presolve_share=0.0))


def like_nodes(seed, width=7, most_children=3):
    """A feasible and bounded problem with every kind of reduction. Values are shared, or vary from node to node.

    Rows reach ancestors, global rows reach any stage, and the nodes are numbered at random.
    """
    rng = np.random.default_rng(seed)
    parent, stages = [-1], [[0]]
    for _ in range(rng.integers(1, 4)):
        children = [node for node in stages[-1] for _ in range(rng.integers(1, most_children + 1))]
        stages.append(list(range(len(parent), len(parent) + len(children))))
        parent += children
    path = [[0]]
    for node in range(1, len(parent)):
        path.append([*path[parent[node]], node])

    def per_node(count, low, high):
        return np.broadcast_to(rng.uniform(low, high, count if rng.random() < 0.4 else 1), count)

    x, lower, upper, cost = np.zeros((4, len(parent), width))
    for nodes in stages:
        for at in range(width):
            x[nodes, at] = per_node(len(nodes), -1, 1)
            below, above = rng.choice([0, 0.5, 3, np.inf], 2, p=[0.15, 0.3, 0.25, 0.3])
            lower[nodes, at], upper[nodes, at] = x[nodes, at] - below, x[nodes, at] + above
            pull = rng.integers(2) * (below < np.inf) - rng.integers(2) * (above < np.inf)
            cost[nodes, at] = pull * per_node(len(nodes), 0.1, 1)
    rows, row_node, slack = [], [], []
    for stage, nodes in [(-1, [-1]), *enumerate(stages)]:
        for _ in range(rng.integers(1, 6) if stage >= 0 else rng.integers(2)):
            block = np.zeros((len(nodes), len(parent), width))
            for _ in range(rng.choice([1, 2, 2, 3, 4])):
                other = stage if stage >= 0 and rng.random() < 0.6 else rng.integers(stage % len(stages) + 1)
                deep = stages[max(stage, other)]
                at = rng.integers(width)
                values = rng.choice([-1, 1]) * per_node(len(deep), -0.5 if rng.random() < 0.1 else 0.5, 2)
                for node, value in zip(deep, values, strict=True):
                    block[nodes.index(path[node][stage]) if stage >= 0 else 0, path[node][other], at] = value
            for factor in [1.0, -2.0][: 1 + (rng.random() < 0.15)]:
                rows.append(factor * block.reshape(len(nodes), -1))
                row_node += nodes
                slack += [rng.choice([0, 0, 0.4, np.inf], 2)] * len(nodes)
    matrix, slack = sp.csr_array(np.vstack(rows)), np.array(slack)
    number = rng.permutation(len(parent))
    tree = treekkt.ScenarioTree(np.append(number, -1)[np.array(parent)][np.argsort(number)])
    activity = matrix @ x.ravel()
    data = {"cost": cost.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
    data |= {"row_lower": activity - slack[:, 0], "row_upper": activity + slack[:, 1]}
    return treekkt.Problem(tree, matrix, np.repeat(number, width), np.append(number, -1)[row_node], **data)


def optimum(problem):
    """Return x, y and the objective, from the problem as it is."""
    flat = treekkt.Problem.from_arrays(
        problem.matrix,
        **{name: getattr(problem, name) for name in ("cost", "lower", "upper", "row_lower", "row_upper")},
    )
    result = treekkt.solve(flat, presolve=False, tolerance=1e-9)
    return result.x, result.y, result.objective + problem.offset


def check_round_trip(problem):
    equivalent = treekkt.build_equivalent(problem)
    small = presolved.Presolved(equivalent)
    assert small.conflict is None
    if small.reduced is None:
        return None
    rows = LinearConstraint(problem.matrix, problem.row_lower, problem.row_upper)
    expected = milp(problem.cost, constraints=rows, bounds=Bounds(problem.lower, problem.upper)).fun
    *pair, objective = optimum(small.reduced)
    x, y = small.restored(*pair)
    assert objective == pytest.approx(expected, abs=1e-6) and problem.cost @ x == pytest.approx(expected, abs=1e-6)
    dual_objective = 0
    for value, force, lower, upper in (
        (x, problem.cost - y @ problem.matrix, problem.lower, problem.upper),
        (problem.matrix @ x, y, problem.row_lower, problem.row_upper),
    ):
        assert np.all((value > lower - 1e-6) & (value < upper + 1e-6))
        counts = np.abs(force) > 1e-6
        dual_objective += force[counts] @ np.where(force > 0, lower, upper)[counts]
    assert dual_objective == pytest.approx(expected, abs=1e-4)
    return small


@settings(max_examples=120)
@given(seed=seeds)
def test_values_and_multipliers_come_back_and_the_nodes_stay_alike(seed):
    problem = like_nodes(seed)
    if (small := check_round_trip(problem)) is not None:
        assert small._classes.has_copies == (problem.tree.num_scenarios > 1)
        structure = small.reduced.structure
        sizes = np.bincount(structure.node + 1, minlength=problem.tree.num_nodes + 1)[1:]
        assert all(np.ptp(sizes[problem.tree.nodes_at(stage)]) == 0 for stage in range(problem.tree.num_stages))


def test_a_conflict_in_one_node_is_proved_there():
    leaf = treekkt.Stage(matrix=[[1, 1]], ancestors={1: [[1]]}, upper=1, row_lower=[[1], [1], [4], [1]])
    root = treekkt.Stage(matrix=np.zeros((0, 1)), upper=1)
    result = treekkt.solve(treekkt.Problem.from_stages(treekkt.ScenarioTree.from_branching([4]), [root, leaf]))
    assert (result.status, result.iterations, result.certificate.tolist()) == ("infeasible", 0, [0, 0, 1, 0])


def test_without_room_for_the_vectors_each_index_is_its_own_class(monkeypatch):
    monkeypatch.setattr(copies, "SOLVER", replace(copies.SOLVER, vector_room=0))
    assert not check_round_trip(like_nodes(3))._classes.has_copies


def test_unused_vectors_are_taken_again():
    """Without that, each postsolve would take more of the pool."""
    problem = like_nodes(5, most_children=9)
    small = presolved.Presolved(treekkt.build_equivalent(problem))
    pair = np.random.default_rng(0).random(small.reduced.cost.size), np.ones(small.reduced.row_lower.size)
    first = small.restored(*pair)
    for _ in range(300):
        again = small.restored(*pair)
    assert small._classes.has_copies and all(map(np.array_equal, first, again))

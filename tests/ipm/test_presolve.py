from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from scipy.optimize import Bounds, LinearConstraint, milp

import treekkt
from support import assert_optimal, redundant_problem, seeds
from treekkt.ipm.algorithm import InteriorPoint
from treekkt.ipm.presolve import presolved


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(presolved, "SOLVER", replace(presolved.SOLVER, presolve_size=0, presolve_share=0.01))


def tied_problem(seed, width=24, **changes):
    """Feasible and bounded, with a forest of ties, rows on one column, and a few longer rows."""
    rng = np.random.default_rng(seed)
    x, tied = rng.normal(size=width), 1 + rng.permutation(width - 1)[: width // 2]
    lengths = [2] * tied.size + [1] * 5 + [4] * 6
    columns = [[one, rng.integers(one)] for one in tied] + [rng.permutation(width)[:n] for n in lengths[tied.size :]]
    values = rng.choice([-1, 1], sum(lengths)) * rng.uniform(0.5, 2, sum(lengths))
    matrix = sp.csr_array((values, np.concatenate(columns), np.r_[0, np.cumsum(lengths)]), (len(lengths), width))
    below, above = rng.choice([0.3, 1.0, np.inf], (2, len(lengths))) * 1.0
    below[: tied.size] = above[: tied.size] = 0
    lower, upper = x - rng.choice([0.5, 2, np.inf], width), x + rng.choice([0.5, 2, np.inf], width)
    pull = rng.uniform(0, 1, (2, width)) * np.isfinite([lower, upper])
    data = {"cost": pull[0] - pull[1], "lower": lower, "upper": upper, "offset": 3.0}
    data |= {"row_lower": matrix @ x - below, "row_upper": matrix @ x + above}
    return treekkt.Problem(
        treekkt.ScenarioTree([-1]), matrix, np.zeros(width), np.zeros(len(lengths)), **data | changes
    )


def dual_objective(problem, result):
    """Infinite unless the multipliers are dual feasible."""
    total = problem.offset
    reduced = problem.cost - result.y @ problem.matrix
    for force, lower, upper in (
        (reduced, problem.lower, problem.upper),
        (result.y, problem.row_lower, problem.row_upper),
    ):
        counts = np.abs(force) > 1e-7
        total += force[counts] @ np.where(force > 0, lower, upper)[counts]
    return total


@given(seed=seeds)
def test_values_and_multipliers_are_those_of_the_problem_as_given(seed):
    problem = tied_problem(seed)
    rows = LinearConstraint(problem.matrix, problem.row_lower, problem.row_upper)
    optimum = problem.offset + milp(problem.cost, constraints=rows, bounds=Bounds(problem.lower, problem.upper)).fun
    result = treekkt.solve(problem)
    assert result.status == "optimal"
    # Now and then no entry is left, and the problem is solved as given.
    assert result.details["presolved_indices"] < 30 if "Presolve" in result.report else "no gain" in result.report
    assert result.objective == pytest.approx(optimum, abs=1e-6)
    assert dual_objective(problem, result) == pytest.approx(optimum, abs=1e-5)
    activity = problem.matrix @ result.x
    assert np.all((activity > problem.row_lower - 1e-7) & (activity < problem.row_upper + 1e-7))


@given(seed=seeds)
def test_columns_in_the_hessian_stay(seed):
    problem = tied_problem(seed, hessian=sp.diags_array(1.0 * (np.arange(24) % 4 == 0)))
    with_it, without = (treekkt.solve(problem, presolve=flag) for flag in (True, False))
    assert "presolved_indices" in with_it.details and "presolved_indices" not in without.details
    assert with_it.status == "optimal" and with_it.objective == pytest.approx(without.objective, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_verdicts_do_not_depend_on_it(seed):
    rng, feasible = np.random.default_rng(seed), tied_problem(seed)
    shift = 3 * rng.normal(size=feasible.num_rows) * (rng.random(feasible.num_rows) < 0.2)
    moved = tied_problem(seed, row_lower=feasible.row_lower + shift, row_upper=feasible.row_upper + shift)
    for problem in (moved, tied_problem(seed, lower=-np.inf, upper=np.inf)):
        with_it, without = (treekkt.solve(problem, presolve=flag) for flag in (True, False))
        assert with_it.status == without.status and (with_it.certificate is None) == (without.certificate is None)


def test_after_a_stall_the_problem_as_given_takes_over(monkeypatch):
    problem, step = tied_problem(0), InteriorPoint._step
    optimum = treekkt.solve(problem).objective
    monkeypatch.setattr(InteriorPoint, "_step", lambda self: self.data.width == 24 and step(self))
    result = treekkt.solve(problem)
    assert "presolved_indices" not in result.details and result.objective == pytest.approx(optimum)


def test_digits_that_postsolve_loses_are_not_sought_in_the_smaller_problem(monkeypatch):
    problem, restored = tied_problem(0), presolved.Presolved.restored
    plain, without = treekkt.solve(problem), treekkt.solve(problem, presolve=False)

    def in_single_precision(self, x, y):
        return tuple(one.astype(np.float32).astype(float) for one in restored(self, x, y))

    monkeypatch.setattr(presolved.Presolved, "restored", in_single_precision)
    result = treekkt.solve(problem, tolerance=1e-10)
    assert result.status == "optimal" and "without presolve" in result.report
    assert result.objective == pytest.approx(plain.objective)
    assert result.iterations <= plain.iterations + without.iterations + 3


def test_a_limit_returns_values_for_all_columns():
    result = treekkt.solve(problem := tied_problem(0), max_iterations=2)
    assert (result.status, result.iterations, result.x.size) == ("iteration_limit", 2, problem.num_columns)


def test_an_ordering_of_the_whole_matrix_turns_it_off():
    problem = tied_problem(0)
    result = treekkt.solve(problem, ordering=treekkt.order(treekkt.build_kkt(problem)).permutation)
    assert result.status == "optimal" and "presolved_indices" not in result.details


@settings(max_examples=100)
@given(seed=seeds)
def test_every_reduction_gives_its_multipliers_back(seed):
    problem = redundant_problem(seed, quadratic=seed % 3 == 0)
    result = treekkt.solve(problem)
    assert_optimal(problem, result)
    assert result.objective == pytest.approx(treekkt.solve(problem, presolve=False).objective, abs=1e-5)
    # The problem as given has not had to step in, and the smaller one has the same objective.
    assert "presolved_indices" in result.details or "Presolve" not in result.report
    assert result.history[-1].objective == pytest.approx(result.objective, abs=1e-5)


@pytest.mark.parametrize(
    ("rows", "row_lower", "row_upper"),
    [
        ([[1, 1, 0]], [11], [np.inf]),  # Beyond the bounds of its columns.
        ([[1, 1, 1], [-2, -2, -2]], [3, -4], [9, 0]),  # Parallel.
        ([[2, 0, 0], [0, 1, 0], [1, -1, 0]], [6, 0, -9], [9, 1, 1]),  # Beyond what two other rows allow.
        ([[1, 1, 0], [1, 0, 1], [0, 0, 1]], [0, 4, 0], [0, 9, 3]),  # After a row has forced its columns.
    ],
)
def test_bounds_that_plainly_conflict_end_there_with_a_certificate(rows, row_lower, row_upper):
    problem = treekkt.Problem.from_arrays(rows, cost=[1, -1, 1], upper=5, row_lower=row_lower, row_upper=row_upper)
    result = treekkt.solve(problem)
    y = result.certificate
    assert (result.status, result.iterations) == ("infeasible", 0) and "conflict" in result.report
    least = y[y != 0] @ np.where(y > 0, problem.row_lower, problem.row_upper)[y != 0]
    assert least > 5 * np.maximum(y @ problem.matrix, 0).sum() + 0.1


def test_like_nodes_stay_alike():
    """The last row is implied in some scenarios only, and the second is parallel to the first in all."""
    leaf = treekkt.Stage(
        matrix=[[1, 1], [2, 2], [1, -1]],
        ancestors={1: [[1], [2], [0]]},
        cost=[-1, -2],
        upper=3,
        row_upper=[[5, 9, limit] for limit in (1, 9, 1, 9)],
        row_lower=[1, -np.inf, -np.inf],
    )
    root = treekkt.Stage(matrix=np.zeros((0, 1)), cost=-1.5, upper=4)
    problem = treekkt.Problem.from_stages(treekkt.ScenarioTree.from_branching([4]), [root, leaf])
    reduced = presolved.Presolved(treekkt.build_equivalent(problem)).reduced
    assert np.bincount(reduced.structure.node).tolist() == [1, 4, 4, 4, 4]
    assert_optimal(problem, treekkt.solve(problem))


def test_a_nearly_optimal_iterate_of_the_presolved_problem_is_not_lost(monkeypatch):
    problem, step = tied_problem(0), InteriorPoint._step
    cold = treekkt.solve(problem, presolve=False)

    def stalling(self):
        return (self.data.width == 24 or self.accuracy.error > 1e-5) and step(self)

    monkeypatch.setattr(InteriorPoint, "_step", stalling)
    result = treekkt.solve(problem)
    switch = next(at for at, line in enumerate(result.history) if max(line.gap, line.primal_residual) <= 1e-5)
    assert result.status == "optimal" and result.iterations - switch < cold.iterations
    stopped = treekkt.solve(problem, max_iterations=switch + 1)
    assert stopped.objective == pytest.approx(cold.objective, rel=1e-4)


def reduced_shape(problem):
    return presolved.Presolved(treekkt.build_equivalent(problem)).reduced.matrix.shape


def flow_problem(seed, nodes=14, arcs=22):
    """Few arcs have a capacity, so a node's only way in or out is implied free. Some arcs come twice."""
    rng = np.random.default_rng(seed)
    tail = np.r_[np.arange(nodes), rng.integers(nodes, size=arcs - nodes)]
    head = (tail + np.r_[np.ones(nodes, int), rng.integers(1, nodes, arcs - nodes)]) % nodes
    matrix = np.eye(nodes)[:, tail] - rng.choice([1, 1, 0.5], arcs) * np.eye(nodes)[:, head]
    x, cost = rng.uniform(0, 2, arcs), rng.uniform(0, 1, arcs)
    upper, scale = x + rng.choice([1, np.inf, np.inf, np.inf], arcs), rng.choice([2, -1], 4)
    supply, room = matrix @ x, rng.choice([0, 0, np.inf], (2, nodes))
    return treekkt.Problem.from_arrays(
        np.c_[matrix, scale * matrix[:, :4]],
        cost=np.r_[cost, scale * cost[:4]],
        upper=np.r_[upper, np.ones(4)],
        row_lower=supply - room[0],
        row_upper=supply + room[1],
    )


@settings(max_examples=100)
@given(seed=seeds)
def test_substituted_and_merged_columns_come_back_with_their_multipliers(seed):
    problem = flow_problem(seed)
    rows = LinearConstraint(problem.matrix, problem.row_lower, problem.row_upper)
    optimum = milp(problem.cost, constraints=rows, bounds=Bounds(problem.lower, problem.upper)).fun
    result = treekkt.solve(problem)
    assert_optimal(problem, result)
    assert "without presolve" not in result.report and result.objective == pytest.approx(optimum, abs=1e-6)
    assert dual_objective(problem, result) == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize(
    ("lower", "row_upper", "shape"), [(0, 0, (2, 3)), (0, np.inf, (2, 3)), (1, 0, (3, 4)), (1, np.inf, (3, 4))]
)
def test_a_column_goes_with_its_row_if_that_implies_its_bounds(lower, row_upper, shape):
    """The first column is the sum of the others, or at least that, and its cost pushes it down."""
    rows = [[1, -1, -1, -1, 0], [1, 2, 0, -3, 0], [0, 1, 2, 4, 1]]
    bounds = {"lower": [lower, 0, 0, 0, 0], "upper": [*[np.inf] * 4, 0], "row_upper": [row_upper, 5, 9]}
    problem = treekkt.Problem.from_arrays(rows, cost=[1, -2, 1, -3, 0], row_lower=[0, -np.inf, 2], **bounds)
    assert reduced_shape(problem) == shape
    assert_optimal(problem, treekkt.solve(problem))


def test_a_long_chain_of_shrinking_ties_keeps_its_factors_moderate():
    n = 20_000
    ties, curved = sp.eye_array(n - 1, n, k=1) - 0.5 * sp.eye_array(n - 1, n), sp.diags_array(np.eye(1, n)[0])
    problem = treekkt.Problem.from_arrays(ties, cost=1, lower=-np.inf, row_lower=1, row_upper=1, hessian=curved)
    reduced = presolved.Presolved(treekkt.build_equivalent(problem)).reduced
    assert reduced.cost.size < n / 5 and np.abs(reduced.matrix.data).min() >= 1e-5
    assert_optimal(problem, treekkt.solve(problem))


def test_a_long_equality_is_not_scanned_for_each_of_its_columns():
    """That would be 2.5e11 steps."""
    n = 500_000
    cost, upper = np.r_[-np.random.default_rng(0).uniform(1, 2, n), 0], np.r_[np.ones(n), np.inf]
    row = sp.csr_array(np.r_[np.full(n, 1 / n), 1][None])
    problem = treekkt.Problem.from_arrays(row, cost=cost, upper=upper, row_lower=0.5, row_upper=0.5)
    assert presolved.Presolved(treekkt.build_equivalent(problem)).reduced is None

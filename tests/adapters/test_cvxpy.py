import numpy as np
import pytest
from hypothesis import given, settings

import treekkt
from support import optional, seeds


@pytest.fixture(scope="module")
def cp():
    return optional("cvxpy")


@settings(max_examples=12)
@given(seeds)
def test_values_and_duals_agree_with_clarabel(cp, seed):
    rng = np.random.default_rng(seed)
    x, y = cp.Variable((3, 2), bounds=[-2, 3]), cp.Variable(4, nonneg=True)
    rows = [
        rng.normal(size=(2, 3)) @ x[:, 0] == rng.uniform(-0.05, 0.05) * y[:2],
        x <= rng.uniform(0.5, 1.5, (3, 2)),
        cp.sum(y) >= 1,
        y <= rng.uniform(1, 2, 4),
    ]
    cost = cp.sum(cp.multiply(rng.normal(size=(3, 2)), x)) + rng.normal(size=4) @ y + 7
    cost += (seed % 2) * cp.sum_squares(x[:, 1] - y[1:]) if seed % 2 else 0
    problem = cp.Problem(cp.Minimize(cost) if seed % 4 < 2 else cp.Maximize(-cost), rows)
    answers = []
    for options in (
        {"solver": treekkt.cvxpy_solver()},
        {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11},
    ):
        problem.solve(**options)
        answers.append(np.concatenate([np.ravel(v) for v in (problem.value, x.value, *(r.dual_value for r in rows))]))
    assert answers[0] == pytest.approx(answers[1], abs=2e-3) and answers[0][0] == pytest.approx(answers[1][0], abs=1e-6)


def test_statuses_and_options(cp):
    x, solver = cp.Variable(2), treekkt.cvxpy_solver()
    for rows, status, value in (([x >= 1, cp.sum(x) <= 1], "infeasible", np.inf), ([x <= 1], "unbounded", -np.inf)):
        problem = cp.Problem(cp.Minimize(cp.sum(x)), rows)
        assert (problem.solve(solver=solver), problem.status) == (value, status)
    assert cp.Problem(cp.Minimize(cp.sum_squares(x - 2))).solve(solver=solver) == pytest.approx(0, abs=1e-7)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - [1, 2])), [cp.sum(x) == 1])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver, max_iterations=1)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 1)
    assert problem.solve(solver=solver, tolerance=1e-10, threads=1) == pytest.approx(2)
    with pytest.raises(treekkt.InputError, match="tolerence"):
        problem.solve(solver=solver, tolerence=1)


def test_other_cones_and_integers_are_declined(cp):
    x, whole = cp.Variable(2), cp.Variable(integer=True)
    for cost in (cp.norm2(x - 1), cp.sum(cp.exp(x)), cp.abs(whole - 0.5)):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(cost)).solve(solver=treekkt.cvxpy_solver())


def test_parameters_keep_the_compiled_problem_and_the_analysis():
    cp = optional("cvxpy")
    x, need, weight = cp.Variable(3), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + x[0]), [x[0] + x[1] + weight * x[2] >= need, x >= 0])
    seen = []
    for need.value, weight.value in ((2, 0), (2.1, 0), (2.1, 1), (3, 0), (3, 2)):
        value = problem.solve(solver=treekkt.cvxpy_solver())
        seen.append((problem._cache.param_prog, "laying out L" in problem.solver_stats.extra_stats.timings))
        assert value == pytest.approx(cp.Problem(problem.objective, problem.constraints).solve("CLARABEL"), abs=1e-6)
    assert all(compiled is seen[0][0] for compiled, _ in seen)
    assert [analysed for _, analysed in seen] == [True, False, True, False, False]

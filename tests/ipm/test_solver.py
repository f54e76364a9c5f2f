"""Solving again with new data."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import assert_optimal, optional, redundant_problem, seeds
from treekkt import InputError, Problem, Solver, generate
from treekkt.ipm.presolve import presolved

VECTORS = ("cost", "lower", "upper", "row_lower", "row_upper")


def changed(rng, first):
    """New values for some of the data. Bounds come and go, so that reductions do too."""
    other, name = redundant_problem(rng.integers(10**6)), rng.choice([*VECTORS, "matrix", "hessian", "all"])
    if name == "all":
        return {name: getattr(first, name) for name in (*VECTORS, "matrix", "hessian")}
    if name == "hessian":
        return {name: first.hessian * rng.choice([0, 0.5, 3])}
    if name == "matrix":
        matrix = first.matrix.copy()
        matrix.data *= rng.choice([1, 1, 1, 1, 1, 1, 0, 1.5], matrix.nnz)
        return {name: matrix}
    own = getattr(first, name)
    wider = other.cost if name == "cost" else own + rng.choice([1, np.inf], own.size) * (1 if "upper" in name else -1)
    return {name: np.where(rng.random(own.size) < 0.15, wider, own)}


@given(seed=seeds)
def test_any_sequence_of_updates_gives_what_a_fresh_solve_gives(monkeypatch, seed):
    monkeypatch.setattr(presolved, "SOLVER", replace(presolved.SOLVER, presolve_size=0 if seed % 3 else 10**6))
    rng, first = np.random.default_rng(seed), redundant_problem(seed, quadratic=seed % 2)
    solver, data = Solver(first), {name: getattr(first, name) for name in (*VECTORS, "matrix", "hessian", "offset")}
    for _ in range(5):
        problem, is_warm = Problem.from_arrays(**data), rng.random() < 0.3
        result, fresh = solver.solve(warm_start=is_warm), treekkt.solve(problem)
        assert result.status == fresh.status
        if fresh.status == "optimal":
            assert_optimal(problem, result)
            assert result.objective == pytest.approx(fresh.objective, abs=1e-5, rel=1e-6)
        solver.update(**(news := changed(rng, first)))
        data |= news


def control():
    problem = generate("control", [4, 8], masses=3)
    return problem, np.arange(problem.num_rows) < 6


def test_a_new_starting_state_keeps_the_set_up_and_gives_the_same_multipliers():
    problem, is_start = control()
    solver = Solver(problem)
    first = solver.solve()
    state = np.where(is_start, -0.5, problem.row_lower)
    solver.update(row_lower=state, row_upper=state)
    again = solver.solve()
    assert "laying out L" in first.timings and "laying out L" not in again.timings
    assert first.problem.row_lower[0] == problem.row_lower[0] != again.problem.row_lower[0]
    problem.row_lower = problem.row_upper = state
    fresh = treekkt.solve(problem)
    assert np.array_equal(again.x, fresh.x) and np.array_equal(again.y, fresh.y)


def test_the_control_model_agrees_with_piqp():
    problem, solver = control()[0], optional("piqp").SparseSolver()
    P, A = sp.csc_matrix(problem.hessian), sp.csc_matrix(problem.matrix)
    solver.setup(P, problem.cost, A, problem.row_lower, None, None, None, problem.lower, problem.upper)
    solver.solve()
    result = treekkt.solve(problem)
    assert np.allclose(result.x, solver.result.x, atol=1e-4) and abs(result.x[6:8]).max() == pytest.approx(
        0.5, abs=1e-6
    )


@pytest.mark.parametrize("model", ["control", "portfolio"])
def test_a_warm_start_saves_iterations_after_a_small_change(model):
    problem = control()[0] if model == "control" else generate("portfolio", [8, 8, 8])
    solver = Solver(problem)
    solver.solve(warm_start=True)
    solver.update(row_lower=1.01 * problem.row_lower, row_upper=1.01 * problem.row_upper)
    warm, cold = solver.solve(warm_start=True), solver.solve()
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7) and warm.iterations <= 0.7 * cold.iterations


@pytest.mark.parametrize(
    ("news", "words"),
    [
        ({"cost": [1, 2, 3]}, "cost has shape"),
        ({"upper": [np.nan, 1]}, "upper holds nan"),
        ({"lower": np.inf}, "no number meets"),
        ({"matrix": [[1, 1], [1, 1]]}, r"new entry at \(1, 0\)"),
        ({"matrix": [[1, 1]]}, "has shape"),
        ({"hessian": -np.eye(2)}, "nonconvex"),
        ({"hessian": np.ones((2, 2))}, "new entry"),
    ],
)
def test_a_refused_update_leaves_the_solver_as_it_was(news, words):
    solver = Solver(Problem.from_arrays([[1, 1], [0, 1]], cost=[1, 2], row_lower=[2, 0.5], hessian=np.eye(2)))
    before = solver.solve()
    with pytest.raises(InputError, match=words):
        solver.update(row_lower=7, offset=1, **news)
    assert solver.solve().objective == before.objective


def test_the_solver_keeps_its_own_copy():
    problem, bound = Problem.from_arrays([[1.0, 1]], cost=[1, 2], row_lower=1), np.array([3.0])
    solver = Solver(problem, tolerance=1e-9)
    solver.update(row_lower=bound)
    problem.cost[:], problem.matrix.data[:], bound[:] = 9, 9, 9
    assert solver.solve().objective == pytest.approx(3)
    with pytest.raises(InputError, match="no option 'tolerence'"):
        Solver(problem, tolerence=1e-9)

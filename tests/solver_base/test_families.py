"""Every `optimal` is checked in exact arithmetic, by lines that share no code with the stopping criterion."""

from fractions import Fraction

import numpy as np
import pytest
from families import USES, changes_to

import treekkt

exact = np.frompyfunc(Fraction, 1, 1)


def times(matrix, vector):
    entries, product = matrix.tocoo(), exact(np.zeros(matrix.shape[0]))
    np.add.at(product, entries.row, exact(entries.data) * vector[entries.col])
    return product


def assert_truly_optimal(problem, result):
    """By weak duality, no point of the size of x is better than x by more than the `gap`."""
    sense, A, H = -1 if problem.maximize else 1, problem.matrix, problem.hessian
    x, y, cost = exact(result.x), exact(result.y), exact(problem.cost)
    objective = float(Fraction(problem.offset) + (cost + times(H, x) / 2) @ x)
    assert result.objective == pytest.approx(objective, rel=1e-9, abs=1e-15)
    assert np.all((problem.lower <= result.x) & (result.x <= problem.upper))

    activity, row_terms = times(A, x).astype(float), abs(A) @ abs(result.x)
    miss = np.maximum(problem.row_lower - activity, activity - problem.row_upper)
    assert np.all(miss <= 1e-7 + 1e-14 * row_terms) and np.all(miss <= 1e-7 * (row_terms + abs(A).sum(axis=1) + 1e-3))

    reduced = sense * (cost + times(H, x) - times(A.T, y)).astype(float)
    terms = abs(problem.cost) + abs(H) @ abs(result.x) + abs(A.T) @ abs(result.y)
    room = np.where(reduced > 0, result.x - problem.lower, problem.upper - result.x)
    assert np.all((room < np.inf) | (abs(reduced) <= 1e-7 * (terms + abs(problem.cost).max())))
    gap = np.maximum(abs(reduced) - 1e-14 * terms, 0) @ np.where(abs(reduced) > 1e-7 * terms, room, 0).clip(0, 1e3)
    slack = np.where(sense * result.y > 0, activity - problem.row_lower, problem.row_upper - activity)
    gap += abs(result.y) @ np.maximum(np.where(result.y != 0, slack, 0) - 1e-14 * row_terms, 0)
    assert gap <= 1e-6 * abs(objective) + 1e-9


@pytest.mark.parametrize("family", USES)
def test_optimal_is_true_and_a_warm_start_keeps_up(family):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        problem, optimum = family(rng)
        solver = treekkt.Solver(problem)
        first = solver.solve()
        assert first.status == "optimal", seed
        assert_truly_optimal(problem, first)
        assert optimum is None or first.objective == pytest.approx(optimum, rel=2e-6), seed

        solver.update(**changes_to(problem, rng))
        warm, cold = solver.solve(warm_start=True), solver.solve()
        assert warm.status == cold.status or warm.status == "optimal", seed
        assert warm.iterations <= 2 * cold.iterations, seed
        for result in (warm, cold):
            if result.status == "optimal":
                assert_truly_optimal(result.problem, result)


def test_the_check_refuses_a_point_that_is_only_near_the_optimum():
    problem = USES[0](np.random.default_rng(0))[0]
    with pytest.raises(AssertionError):
        assert_truly_optimal(problem, treekkt.solve(problem, tolerance=1e-3))

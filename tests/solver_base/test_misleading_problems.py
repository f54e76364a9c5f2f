"""Problems on which release 3f171e6 gave a wrong `optimal`, or no verdict."""

import numpy as np
import pytest
import scipy.sparse as sp
from families import compounding, polynomial_fit

import treekkt
from support import SHARED, assert_certificate, needs_shared

inf, eye, lp = np.inf, sp.eye_array, treekkt.Problem.from_arrays


def test_tiny_costs_hold_their_columns_back():
    """Inventory on a binary tree, 8 stages, a 1% branch."""
    g, parent = np.random.default_rng(3), treekkt.ScenarioTree.from_branching([2] * 8).parent
    n = parent.size
    p = np.ones(n)
    for v in range(1, n):
        p[v] = p[parent[v]] * (0.01 if v % 2 == 0 else 1 - 0.01)
    up, demand = sp.csr_array((np.ones(n - 1), (np.arange(1, n), parent[1:])), (n, n)), g.uniform(5, 15, n)
    cost, upper = np.r_[p * g.uniform(1, 2, n), 0.1 * p, 10 * p], np.r_[np.full(n, 12), np.full(2 * n, inf)]
    r = treekkt.solve(
        lp(sp.hstack([up, up - eye(n), eye(n)]), cost=cost, upper=upper, row_lower=demand, row_upper=demand)
    )
    assert r.status == "optimal" and [r.objective, cost @ r.x] == pytest.approx([191.0847] * 2, abs=1e-3)


def test_an_objective_that_cancels_against_its_offset():
    """L1 trend filter of 500 values near 1e6. The optimum is PIQP's."""
    n = 500
    y = np.cumsum(np.random.default_rng(1).normal(size=n)) + 1e6
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    A, H = sp.bmat([[D, eye(n - 2)], [-D, eye(n - 2)]]), sp.diags_array(np.r_[np.ones(n), np.zeros(n - 2)])
    r = treekkt.solve(lp(A, cost=np.r_[-y, np.full(n - 2, 10.0)], lower=-inf, row_lower=0, hessian=H, offset=y @ y / 2))
    assert r.status == "optimal"
    assert ((r.x[:n] - y) ** 2).sum() / 2 + 10 * abs(D @ r.x[:n]).sum() == pytest.approx(274.194, rel=1e-5)


def test_a_warm_start_without_headway_falls_back_on_a_cold_one():
    """Lasso with new weights."""
    g, m, n = np.random.default_rng(33), 100, 500
    X = sp.random_array((m, n), density=0.04, rng=g)
    y = X @ (g.normal(size=n) * (g.random(n) < 0.05)) + 0.01 * g.normal(size=m)
    cost = np.r_[np.zeros(n + m), np.full(n, abs(X.T @ y).max() * 10.0 ** g.integers(-5, 1))]
    A = sp.bmat([[X, -eye(m), None], [eye(n), None, eye(n)], [-eye(n), None, eye(n)]])
    H = sp.diags_array(np.r_[np.zeros(n), np.ones(m), np.zeros(n)])
    rows = {"row_lower": np.r_[y, np.zeros(2 * n)], "row_upper": np.r_[y, np.full(2 * n, inf)]}
    solver = treekkt.Solver(lp(A, cost=cost, lower=-inf, hessian=H, **rows))
    solver.solve()
    solver.update(cost=cost * g.uniform(0.5, 1.5, cost.size))
    warm = solver.solve(warm_start=True)
    assert "warm start (stalled" in warm.report and "cold start (settled" in warm.report
    assert warm.status == "optimal" and warm.iterations <= 2 * solver.solve().iterations


@pytest.mark.parametrize(("seed", "degree", "norm"), [(5, 12, 1), (36, 11, inf)])
def test_a_fit_with_nearly_dependent_columns(seed, degree, norm):
    problem, optimum = polynomial_fit(np.random.default_rng(seed), degree, norm, 100)
    result = treekkt.solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))


def test_capital_that_grows_past_1e16():
    problem, optimum = compounding(None, 80, 1.5)
    result = treekkt.solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))


@needs_shared
def test_saphir_is_unbounded_when_minimized():
    result = treekkt.solve(treekkt.read_smps(SHARED / "wider/saphir-50.cor.gz"), max_iterations=10)
    assert result.status == "unbounded"
    assert_certificate(result)

"""Seeded problems from the uses in which a solver is most easily fooled.

Each function returns a problem that has an optimum, and that optimum where a better conditioned form gives it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from treekkt import Problem, ScenarioTree

inf, eye, flat = np.inf, sp.eye_array, Problem.from_arrays


def unlikely_branches(rng):
    """An inventory on a binary tree whose deepest nodes have probabilities down to 1e-24."""
    parent, chance = ScenarioTree.from_branching([2] * rng.integers(5, 9)).parent, rng.choice([0.1, 0.01, 0.001])
    n, p = parent.size, np.ones(parent.size)
    for node in range(1, n):
        p[node] = p[parent[node]] * (1 - chance if node % 2 else chance)
    up, demand = sp.csr_array((np.ones(n - 1), (np.arange(1, n), parent[1:])), (n, n)), rng.uniform(5, 15, n)
    data = {"cost": np.r_[p * rng.uniform(1, 2, n), 0.1 * p, 10 * p], "upper": np.repeat([12, inf, inf], n)}
    data |= {"row_lower": demand, "row_upper": demand}
    matrix, nodes = sp.hstack([up, up - eye(n), eye(n)]), np.arange(n)
    if rng.random() < 0.5:
        return flat(matrix, **data), None
    return Problem(ScenarioTree(parent, p), matrix, np.tile(nodes, 3), nodes, **data), None


def trend_filter(rng):
    """The data lie far from zero, so the objective cancels against its offset."""
    n, weight = rng.integers(30, 200), 10.0 ** rng.integers(-1, 3)
    y = np.cumsum(rng.normal(size=n)) + 10.0 ** rng.integers(0, 7)
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    A, H = sp.block_array([[D, eye(n - 2)], [-D, eye(n - 2)]]), sp.diags_array(np.repeat([1.0, 0], [n, n - 2]))
    return flat(A, cost=np.r_[-y, np.full(n - 2, weight)], lower=-inf, row_lower=0, hessian=H, offset=y @ y / 2), None


def least_squares(rng):
    """With an intercept of up to 1e6, and some coefficients that may not be negative."""
    m, n = rng.integers(20, 80), rng.integers(2, 12)
    X = np.c_[np.ones(m), rng.normal(size=(m, n))]
    y = X @ np.r_[10.0 ** rng.integers(0, 7), rng.normal(size=n)] + rng.normal(size=m)
    lower = np.r_[-inf, rng.choice([0, -inf], n)]
    return flat(
        np.r_[0, np.ones(n)][None], cost=-y @ X, hessian=X.T @ X, offset=y @ y / 2, lower=lower, row_upper=1
    ), None


def lasso(rng):
    m, n = rng.integers(20, 60), rng.integers(50, 200)
    X = sp.random_array((m, n), density=0.08, rng=rng)
    y = X @ (rng.normal(size=n) * (rng.random(n) < 0.1)) + 0.01 * rng.normal(size=m)
    cost = np.r_[np.zeros(n + m), np.full(n, abs(X.T @ y).max() * 10.0 ** rng.integers(-5, 1))]
    A = sp.block_array([[X, -eye(m), None], [eye(n), None, eye(n)], [-eye(n), None, eye(n)]])
    rows = {"row_lower": np.r_[y, np.zeros(2 * n)], "row_upper": np.r_[y, np.full(2 * n, inf)]}
    return flat(A, cost=cost, lower=-inf, hessian=sp.diags_array(np.repeat([0.0, 1, 0], [n, m, n])), **rows), None


def polynomial_fit(rng, degree=None, norm=None, n=None):
    """In the 1-norm or the maximum norm. The optimum comes from the same fit in an orthonormal basis."""
    t = np.linspace(0, 1, n or rng.integers(40, 120))
    X, y = np.vander(t, 1 + (degree or rng.integers(3, 15))), np.sin(6 * t) + 0.01 * rng.normal(size=t.size)
    (n, width), Q, one = X.shape, np.linalg.qr(X)[0], np.ones((t.size, 1))
    if (norm or rng.choice([1, inf])) == 1:
        cost, lower, misses = np.repeat([0, 1], [width, 2 * n]), np.repeat([-inf, 0], [width, 2 * n]), np.eye(n)
        optimum = linprog(cost, A_eq=np.c_[Q, misses, -misses], b_eq=y, bounds=[(one, None) for one in lower]).fun
        return flat(np.c_[X, misses, -misses], cost=cost, lower=lower, row_lower=y, row_upper=y), optimum
    cost = np.repeat([0, 1], [width, 1])
    optimum = linprog(cost, -np.block([[Q, one], [-Q, one]]), -np.r_[y, -y], bounds=(None, None)).fun
    return flat(np.block([[X, one], [-X, one]]), cost=cost, lower=-inf, row_lower=np.r_[y, -y]), optimum


def network(rng):
    """A flow of least cost. Its rows are dependent, and most of its arcs carry nothing."""
    nodes, arcs = rng.integers(10, 80), rng.integers(80, 400)
    ends = rng.integers(0, nodes, (2, arcs))
    A = sp.csr_array((np.repeat([1.0, -1], arcs), (ends.ravel(), np.tile(np.arange(arcs), 2))), (nodes, arcs))
    flow = rng.integers(0, 10, arcs) * (rng.random(arcs) < 0.2) * 10.0 ** rng.integers(-3, 7)
    upper = np.where(rng.random(arcs) < 0.5, inf, flow + flow.max() * rng.integers(0, 2, arcs))
    return flat(A, cost=10 ** rng.uniform(-2, 3, arcs), upper=upper, row_lower=A @ flow, row_upper=A @ flow), None


def penalties(rng):
    """Rows that may be missed at a price of up to 1e9, beside ordinary costs."""
    m, n = rng.integers(5, 40), rng.integers(5, 60)
    A = sp.random_array((m, n), density=0.2, rng=rng)
    need = A @ rng.uniform(0, 1 + rng.integers(0, 2), n)
    cost = np.r_[rng.uniform(0, 1, n), np.full(2 * m, 10.0 ** rng.integers(3, 10))]
    upper = np.repeat([1, inf], [n, 2 * m])
    return flat(sp.hstack([A, eye(m), -eye(m)]), cost=cost, upper=upper, row_lower=need, row_upper=need), None


def compounding(rng, periods=None, growth=None):
    """Capital grows by up to 1e17, and at least 1 is spent in each period. It is best to spend no more."""
    T, q = periods or rng.integers(10, 81), growth or rng.choice([1.05, 1.2, 1.5])
    b, A = np.r_[1000, np.zeros(T - 1)], sp.hstack([eye(T) - q * eye(T, k=-1), eye(T)])
    cost, lower = np.r_[np.zeros(T - 1), np.ones(T + 1)], np.repeat([0, 1], T)
    optimum = 1000 * q ** (T - 1) - (q**T - 1) / (q - 1) + T
    return flat(A, cost=cost, lower=lower, row_lower=b, row_upper=b, maximize=True), optimum


def markowitz(rng):
    """A covariance of low rank, with a budget and a least return."""
    n = rng.integers(5, 60)
    root, mean = rng.normal(0, 0.01, (rng.integers(2, 2 * n), n)), rng.uniform(0, 1e-3, n)
    rows = {"row_lower": [1, mean.mean()], "row_upper": [1, inf]}
    return flat([np.ones(n), mean], cost=-0.01 * mean, hessian=root.T @ root, **rows), None


USES = [
    unlikely_branches,
    trend_filter,
    least_squares,
    lasso,
    polynomial_fit,
    network,
    penalties,
    compounding,
    markowitz,
]


def changes_to(problem, rng):
    """New costs or new right-hand sides, slightly or very different, with which there is still an optimum."""
    size = rng.choice([0.01, 0.1, 0.5])
    if rng.random() < 0.6 or not np.any(np.isfinite(problem.row_lower) & (problem.row_lower != 0)):
        return {"cost": problem.cost * rng.uniform(1 - size, 1 + size, problem.cost.size)}
    factor = 1 - size * rng.random()
    return {"row_lower": problem.row_lower * factor, "row_upper": problem.row_upper * factor}

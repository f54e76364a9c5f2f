import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from scipy.sparse.linalg import gmres

import treekkt
from support import optional, seeds


@pytest.mark.parametrize("labelled", [False, True])
def test_the_drop_in_answers_like_qdldl(labelled):
    kkt = treekkt.build_kkt(treekkt.generate("pension", [3, 3]))
    labels = {"tree": kkt.structure.tree, "node": kkt.structure.node} if labelled else {}
    matrix, b = sp.csc_matrix(kkt.matrix), np.arange(kkt.matrix.shape[0], dtype=float)
    ours, theirs = treekkt.QdldlSolver(matrix, **labels), optional("qdldl").Solver(matrix)
    for solver in (ours, theirs):
        assert np.allclose(matrix @ solver.solve(b), b)
        solver.update(sp.triu(2 * matrix, format="csc"), upper=True)
        L, d, p = solver.factors()
        unit = L.toarray() + np.eye(b.size)
        assert np.allclose(unit * d @ unit.T, 2 * matrix[p][:, p].toarray())


@given(seeds)
def test_the_drop_in_and_qdldl_side_by_side_on_indefinite_matrices(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 40)
    upper = sp.triu(sp.random_array((size, size), density=0.15, rng=rng), 1) + sp.diags_array(rng.normal(size=size))
    dense, b = (upper + sp.triu(upper, 1).T).toarray(), rng.normal(size=(size, 1))
    ours, theirs = (kind(sp.csc_matrix(dense)) for kind in (treekkt.QdldlSolver, optional("qdldl").Solver))
    for scale in (1, -2):
        for solver in (ours, theirs):
            solver.update(Anew=sp.csc_matrix(scale * upper), upper=True)
        x, (L, d, p), reference = ours.solve(b), ours.factors(), theirs.factors()
        assert x.shape == (size,) and np.abs(x - theirs.solve(b)).max() <= 1e-5 * np.abs(x).max()
        unit = L.toarray() + np.eye(size)
        assert np.allclose(unit * d @ unit.T, scale * dense[p][:, p]) and (d < 0).sum() == (reference[1] < 0).sum()
        assert [(type(part), part.dtype) for part in (L, d, p)] == [(type(part), part.dtype) for part in reference]


@pytest.mark.parametrize(
    ("rows", "error"),
    [
        ([[1, 1], [1, 1]], RuntimeError),
        ([[1, 0], [0, 0]], RuntimeError),
        ([[0, 0], [0, 0]], ValueError),
        ([[1, 1]], ValueError),
    ],
)
def test_the_drop_in_raises_what_qdldl_raises(rows, error):
    for kind in (treekkt.QdldlSolver, optional("qdldl").Solver):
        with pytest.raises(error):
            kind(sp.csc_matrix(rows, dtype=float))


def test_the_drop_in_solves_where_the_pivots_are_poor():
    band = sp.diags_array([-1, 1.3, -1], offsets=[-1, 0, 1], shape=(200, 200), format="csc")
    for matrix in (band, sp.csc_array([[0.0, 1], [1, 0]]), sp.csc_array([[1e-20, 1, 1], [1, 1e-20, 1], [1, 1, 1e-20]])):
        solver, b = treekkt.QdldlSolver(matrix), np.arange(matrix.shape[0]) + 1.0
        assert matrix @ solver.solve(b) == pytest.approx(b)
        solver.update(A=2 * matrix)
        assert 2 * matrix @ solver.solve(b) == pytest.approx(b)


def test_the_linear_operator_preconditions_a_nearby_matrix():
    matrix = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3])).matrix
    nearby, b = matrix + sp.diags_array(0.01 * matrix.diagonal()), np.ones(matrix.shape[0])
    x, info = gmres(nearby, b, M=treekkt.factorize(matrix).as_linear_operator(), rtol=1e-10, restart=10, maxiter=2)
    assert info == 0 and np.allclose(nearby @ x, b)


def test_cvxopt_solves_a_linear_program_with_dense_matrices():
    cvxopt, problem = optional("cvxopt"), treekkt.generate("portfolio", [2, 2], assets=2)
    problem.upper[:] = np.inf
    G, A = cvxopt.matrix(-np.eye(problem.num_columns)), cvxopt.matrix(problem.matrix.toarray())
    kktsolver = treekkt.cvxopt_kktsolver(None, G, A, problem.tree, problem.column_node)
    c, h, b = map(cvxopt.matrix, (-problem.cost, np.zeros(problem.num_columns), problem.row_lower))
    found = cvxopt.solvers.conelp(c, G, h, A=A, b=b, kktsolver=kktsolver, options={"show_progress": False})
    assert -found["primal objective"] == pytest.approx(treekkt.solve(problem).objective, rel=1e-6)

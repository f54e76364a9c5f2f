import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import gmres

import treekkt
from support import optional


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

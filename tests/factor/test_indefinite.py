import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import SHARED, needs_shared, optional, random_problem, random_tree, seeds
from treekkt import InputError, NumericalError, factorize
from treekkt.factor.indefinite import use_pivoting


def saddle_system(seed, dependent=0):
    """An indefinite Hessian with zeros on its diagonal, a zero block, and `dependent` rows given twice."""
    rng = np.random.default_rng(seed)
    tree = treekkt.ScenarioTree.from_branching([9, 2]) if seed % 2 else random_tree(rng)
    problem = random_problem(seed, tree=tree, quadratic=True, uniform=seed % 2 == 1)
    width = problem.num_columns
    hessian = problem.hessian - sp.diags_array(
        problem.hessian.diagonal() + rng.normal(size=width) * (rng.random(width) < 0.8)
    )
    rows = sp.csr_array(problem.matrix)
    if rows.shape[0]:
        triangle, by_size = scipy.linalg.qr(rows.toarray().T, mode="r", pivoting=True)
        rows = rows[np.sort(by_size[: max(1, np.count_nonzero(np.abs(triangle.diagonal()) > 1e-8))])]
        rows = sp.vstack([rows, 3 * rows[rng.integers(0, rows.shape[0], dependent)]])
    return sp.block_array([[hessian, rows.T], [rows, None]], format="csc")


def dense_inertia(matrix):
    """None if an eigenvalue is neither clearly zero nor clearly not."""
    values = np.linalg.eigvalsh(matrix.toarray())
    size = np.abs(values) / max(np.abs(values).max(), 1e-300)
    if np.any((size > 1e-14) & (size < 1e-9)):
        return None
    return tuple(
        int(np.count_nonzero(mask))
        for mask in ((values > 0) & (size > 1e-12), (values < 0) & (size > 1e-12), size < 1e-12)
    )


def check(factor, matrix, seed=0):
    expected, b = dense_inertia(matrix), np.random.default_rng(seed).normal(size=(matrix.shape[0], 2))
    if expected is None:
        return
    assert factor.inertia == expected
    if expected[2]:
        assert factor.logdet == -np.inf
        with pytest.raises(NumericalError, match=f"singular: its rank is {matrix.shape[0] - expected[2]} of"):
            factor.solve(b)
        return
    x = np.linalg.solve(matrix.toarray(), b)
    assert np.abs(factor.solve(b) - x).max() <= 1e-12 * np.linalg.cond(matrix.toarray()) * np.abs(x).max()
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix.toarray())[1], abs=1e-6)


@given(seeds)
@pytest.mark.parametrize("dependent", [0, 2])
@pytest.mark.parametrize("pivoting", [False, True])
def test_tree_systems_agree_with_lapack(pivoting, dependent, seed):
    matrix = saddle_system(seed, dependent)
    factor = factorize(sp.tril(matrix) if seed % 3 == 0 else matrix, "min-degree", indefinite=True)
    if pivoting:
        use_pivoting(factor)
    check(factor, matrix, seed)


@given(seeds)
def test_units_change_neither_the_inertia_nor_the_solution(seed):
    matrix, rng = saddle_system(seed), np.random.default_rng(seed)
    matrix += sp.diags_array(np.where(matrix.diagonal() == 0, 0.5, 0))
    units, x = sp.diags_array(2.0 ** rng.integers(-12, 12, matrix.shape[0])), rng.normal(size=matrix.shape[0])
    factor = factorize(units @ matrix @ units, "min-degree", indefinite=True)
    if (expected := dense_inertia(matrix)) and not expected[2]:
        assert factor.inertia == expected
        assert units @ factor.solve(units @ matrix @ x) == pytest.approx(x, abs=1e-4)


@given(seeds)
def test_new_values_and_diagonals_and_a_pickle(seed):
    matrix = saddle_system(seed)
    factor, diagonal = (
        factorize(matrix, "min-degree", indefinite=True),
        np.random.default_rng(seed).normal(size=matrix.shape[0]),
    )
    shifted = matrix + sp.diags_array(diagonal - matrix.diagonal())
    check(factor.refactor_diagonal(diagonal), shifted)
    use_pivoting(factor)
    check(pickle.loads(pickle.dumps(factor)), shifted)
    check(factor.refactor(-2 * matrix), -2 * matrix)


def test_pivots_keep_their_signs():
    matrix = np.array([[100.0, 200], [200, 100]])
    factor = factorize(matrix, [0, 1], indefinite=True)
    assert (factor.inertia, factor.D.tolist(), factor.L.toarray().tolist()) == (
        (1, 1, 0),
        [100, -300],
        [[1, 0], [2, 1]],
    )
    assert factor.inverse_diagonal() == pytest.approx(np.diag(np.linalg.inv(matrix)))
    assert factorize([[-2.0, 1], [1, 1]]).logdet == pytest.approx(np.log(3))


def test_what_does_not_exist_or_apply_is_refused():
    factor = factorize([[0.0, 1], [1, 0]], indefinite=True)
    assert factor.inertia == (1, 1, 0) and factor.solve([1.0, 2]) == pytest.approx([2, 1])
    with pytest.raises(NumericalError, match="L, D and inverse_diagonal are not available"):
        _ = factor.D
    for matrix, options, words in (
        (np.eye(2), {"static_regularization": 1e-8}, "takes no regularization"),
        ([[1, np.nan], [np.nan, 1]], {}, "nan at"),
        ([[1, 2], [3, 1]], {}, "symmetric"),
    ):
        with pytest.raises(InputError, match=words):
            factorize(matrix, indefinite=True, **options)
    assert factorize(np.zeros((3, 3)), indefinite=True).inertia == (0, 0, 3)


def test_cholmod_as_the_fixed_order():
    optional("sksparse")
    for seed in range(10):
        check(factorize(matrix := saddle_system(seed), "amd", indefinite=True, backend="cholmod"), matrix)


@needs_shared
@pytest.mark.parametrize(("name", "negative"), [("cstr", 3064), ("polymer", 3610), ("polymer-solve", 3610)])
def test_matrices_from_ipopt(name, negative):
    lower = sp.load_npz(SHARED / "ipopt" / f"{name}.npz")
    factor = factorize(lower, indefinite=True)
    assert factor.inertia == (lower.shape[0] - negative, negative, 0)
    if name == "polymer-solve":
        given = np.load(SHARED / "ipopt" / f"{name}.vectors.npz")
        assert np.abs(factor.solve(given["b"]) - given["x"]).max() <= 1e-7 * np.abs(given["x"]).max()

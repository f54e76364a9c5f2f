"""Every checked solve is accurate row by row, or says that it is not. `row_error` is the independent measure."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings

import treekkt
from support import SHARED, instances, needs_shared, optional, random_problem, read_instance, row_error, seeds
from treekkt import TreekktWarning, factorize
from treekkt.factor import remedies
from treekkt.factor.backward_error import backward_error
from treekkt.formats.matrices.recording import read_recording

HIDDEN = sp.csc_array([[-1e-13, 1, 0], [1, 1, 0], [0, 0, -1e12]]), np.array([1.0, 2, 3])


def late_iterate(seed):
    """Return a KKT matrix as near a degenerate optimum, with diagonals from 1e-13 to 1e30."""
    rng = np.random.default_rng(seed)
    tree = treekkt.ScenarioTree.from_branching([9, 2]) if seed % 2 else None
    kkt = treekkt.build_kkt(random_problem(seed, tree=tree, uniform=tree is not None))
    size = kkt.matrix.shape[0]
    sizes = 10.0 ** (rng.choice([-11, -11, 0, 11, 28], size) + rng.uniform(-2, 2, size))
    kkt.matrix.setdiag(np.sign(kkt.matrix.diagonal()) * sizes)
    return kkt


def assert_accurate(factor, matrix, x, b):
    error = row_error(matrix, x, b)
    assert error <= 1.01e-10
    # Rows that pass against their own terms are not let off, so the report may be the stricter of the two.
    assert error <= 1.01 * factor.backward_error + 2e-15 and factor.backward_error <= 1e-10


@pytest.fixture
def without_pivoting(monkeypatch):
    monkeypatch.setattr(remedies.Remedies, "go_on", lambda _: False)
    monkeypatch.setattr(remedies.Remedies, "diagnosis", lambda _: "pivoting is turned off")


def test_a_large_diagonal_hides_no_error():
    matrix, b = HIDDEN
    factor = factorize(matrix, "natural")
    unrefined = factor.solve(b, refine=0)
    assert backward_error(matrix, unrefined, b) == pytest.approx(row_error(matrix, unrefined, b))
    assert row_error(matrix, unrefined, b) > 1e-5
    assert abs(matrix @ factor.solve(b) - b).max() < 1e-12 and factor.refinement_steps > 0
    assert factor.solve(b, tolerance=1e-2) == pytest.approx(unrefined, rel=1e-12)
    assert factor.backward_error == pytest.approx(row_error(matrix, unrefined, b))


def test_an_inaccurate_solution_warns_with_its_error(without_pivoting):
    matrix, b = sp.diags_array([1e-6, -1e12]).tocsc(), np.array([1e-6, 1e12])
    factor = factorize(matrix, "natural", static_regularization=1e-8)
    for right in (b, np.c_[0 * b, b], np.tile(b[:, None], 7)):
        with pytest.warns(TreekktWarning, match="backward error of some row is still") as caught:
            x = factor.solve(right, refine=1)
        error = row_error(matrix, x if x.ndim == 1 else x[:, -1], b)
        assert len(caught) == 1 and factor.backward_error == pytest.approx(error, rel=1e-3) and error > 1e-10


def test_compare_reports_the_error_row_by_row(monkeypatch):
    monkeypatch.setattr(treekkt.Factor, "solve", lambda factor, b: factor.as_linear_operator() @ b)
    assert treekkt.compare(HIDDEN[0], orderings=["natural"]).rows[0].residual > 1e-6


@pytest.mark.usefixtures("any_kernels")
@pytest.mark.parametrize("kind", ["quasidefinite", "indefinite", "shifted", "qdldl"])
@settings(max_examples=100)
@given(seeds)
def test_units_from_1e_minus_15_to_1e15_lose_nothing_in_silence(kind, seed):
    """The error is taken in the units that the matrix had before, where no row's terms vanish by scaling."""
    rng = np.random.default_rng(seed)
    plain = late_iterate(seed).matrix if seed % 3 else treekkt.build_kkt(random_problem(seed), D=1e-4, E=1e-12).matrix
    size = plain.shape[0]
    units = 2.0 ** rng.integers(-50, 51, size)
    matrix = sp.csc_array(sp.diags_array(units) @ plain @ sp.diags_array(units))
    b = rng.normal(size=(size, 7 if seed % 5 == 0 else 1))
    b[rng.random(size) < rng.choice([0, 0.5, 0.95])] = 0
    order = rng.permutation(size) if seed % 4 == 0 else "min-degree"
    options = {"indefinite": {"indefinite": True}, "shifted": {"static_regularization": 1e-9}}.get(kind, {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if kind == "qdldl":
                x = treekkt.QdldlSolver(matrix, ordering=order).solve(units[:, None] * b).reshape(b.shape)
            else:
                x = factorize(matrix, order, **options).solve(units[:, None] * b)
        except treekkt.NumericalError:
            return
    if not caught:
        assert max(row_error(plain, units * one, right) for one, right in zip(x.T, b.T, strict=True)) <= 1.01e-10


@pytest.mark.usefixtures("any_kernels")
@pytest.mark.parametrize("backend", ["supernodal", "cholmod"])
@given(seeds)
def test_late_iterates_are_solved_in_any_order(backend, seed):
    if backend == "cholmod":
        optional("sksparse")
    kkt, rng = late_iterate(seed), np.random.default_rng(seed)
    size = kkt.matrix.shape[0]
    b = kkt.matrix @ (rng.normal(size=size) / np.sqrt(1 + abs(kkt.matrix.diagonal())))
    try:
        factor = factorize(kkt, rng.permutation(size) if seed % 4 == 0 else "min-degree", backend=backend)
    except treekkt.NumericalError:  # CHOLMOD cannot replace a pivot that has cancelled to zero.
        assert backend == "cholmod"
        return
    with warnings.catch_warnings(action="error"):
        assert_accurate(factor, kkt.matrix, factor.solve(b), b)


@given(seeds)
def test_rows_whose_exact_terms_are_zero_raise_no_alarm(seed):
    matrix = treekkt.build_kkt(random_problem(seed), D=0.3, E=1e-3).matrix
    factor = factorize(matrix)
    x = np.eye(matrix.shape[0])[seed % matrix.shape[0]]
    with warnings.catch_warnings(action="error"):
        found = factor.solve(matrix @ x)
    assert found == pytest.approx(x, abs=1e-9) and factor._remedies.frontal is None
    assert_accurate(factor, matrix, found, matrix @ x)


def test_a_singular_system_with_solutions_gets_one_after_another_has_failed():
    factor = factorize([[-1.0, 1, 1], [1, 0, 0], [1, 0, 0]], "natural")
    for _ in range(3):
        with pytest.raises(treekkt.NumericalError, match="singular"):
            factor.solve([1.0, 1, 2])
        x = factor.solve([1.0, 2, 2])
        assert (x[0], x[1] + x[2]) == pytest.approx((2, 3))


def test_pivoting_leaves_the_fixed_factor_as_it_was():
    matrix = np.array([[-1e-20, 1, 1], [1, 1e-20, 0], [1, 0, 3.0]])
    factor, b = factorize(matrix, "natural"), np.array([1.0, 2, 3])
    with warnings.catch_warnings(action="ignore"):
        before = factor.solve(b, refine=0), factor.D
        factor._remedies.go_on()
        assert factor.solve(b) == pytest.approx(np.linalg.solve(matrix, b))
        assert all(map(np.array_equal, before, (factor.solve(b, refine=0), factor.D)))


@pytest.mark.parametrize("name", instances(largest=17_000))
def test_the_last_iterates_of_public_problems(name, tmp_path):
    with treekkt.recording(tmp_path):
        treekkt.solve(read_instance(name), presolve=False)
    last = read_recording(tmp_path)[-1]
    kkt = last.matrix()
    factor = factorize(kkt)
    for b in (*last.right_hand_sides(), np.ones(factor.shape[0])):
        assert_accurate(factor, kkt.matrix, factor.solve(b), b)


@needs_shared
@pytest.mark.parametrize("name", ["cvxqp1_s-2x2", "gouldqp3-2x2", "primalc8-3x3", "qpcboei2-3x3", "qpcstair-2x2"])
@pytest.mark.parametrize("indefinite", [False, True])
def test_iterates_of_another_code(name, indefinite):
    matrix = sp.csc_array(scipy.io.mmread(SHARED / "matrices" / f"{name}.mtx", spmatrix=False))
    b = np.loadtxt(SHARED / "matrices" / f"{name}.rhs")
    factor = factorize(matrix, indefinite=indefinite)
    assert_accurate(factor, matrix, factor.solve(b), b)

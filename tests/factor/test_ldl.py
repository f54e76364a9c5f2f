import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies

import treekkt
from support import backward_error, instances, optional, random_problem, random_tree, read_instance, revalued, seeds
from treekkt import InputError, NumericalError, TooLargeError, factorize
from treekkt.factor.analysis import BACKENDS
from treekkt.factor.factorization import numeric_of
from treekkt.factor.supernodal.backend import SupernodalSymbolic

pytestmark = pytest.mark.usefixtures("any_kernels")


@pytest.fixture(params=["supernodal", "cholmod"])
def backend(request):
    if request.param == "cholmod":
        optional("sksparse")
    return request.param


def portfolio(branching, form="compact", **options):
    return treekkt.build_kkt(treekkt.generate("portfolio", branching, **options), form)


@pytest.mark.parametrize("form", ["compact", "expanded"])
@given(
    seed=seeds,
    method=strategies.sampled_from(["filtered", "natural", "min-degree"]),
    part=strategies.sampled_from("flu"),
)
def test_agrees_with_a_dense_solve(backend, form, seed, method, part):
    kkt = treekkt.build_kkt(random_problem(seed, quadratic=True), form)
    dense, ordering = kkt.matrix.toarray(), treekkt.order(kkt, method, effort=0.05)
    given_part = {"f": kkt.matrix, "l": sp.tril(kkt.matrix), "u": sp.triu(kkt.matrix, format="csr")}[part]
    factor, b = (
        factorize(given_part, ordering, backend=backend),
        np.random.default_rng(seed).normal(size=(len(dense), 3)),
    )
    assert np.allclose(factor.solve(b, refine=0), np.linalg.solve(dense, b), atol=1e-9)
    L, p = factor.L.toarray(), factor.permutation
    assert np.array_equal(p, ordering.permutation) and np.array_equal(L, np.tril(L))
    assert np.allclose(L * factor.D @ L.T, dense[np.ix_(p, p)], atol=1e-9)
    eigenvalues = np.linalg.eigvalsh(dense)
    assert factor.inertia == ((eigenvalues > 0).sum(), (eigenvalues < 0).sum(), 0)
    assert np.allclose(factor.inverse_diagonal(), np.linalg.inv(dense).diagonal(), atol=1e-9)


@given(seed=seeds, copies=strategies.integers(9, 41), form=strategies.sampled_from(["compact", "expanded"]))
def test_the_batched_and_the_plain_path_agree(without_short_columns, monkeypatch, seed, copies, form):
    monkeypatch.setitem(BACKENDS, "plain", partial(SupernodalSymbolic, batching=False, short=False))
    rng = np.random.default_rng(seed)
    top = random_tree(rng, most_children=2, stages=rng.integers(1, 4))
    tree = treekkt.ScenarioTree(
        np.r_[top.parent, np.repeat(top.leaves, rng.integers(copies, copies + 2, top.leaves.size))]
    )
    own, back = rng.random((3, 5)) < 0.7, rng.random((3, 5)) < 0.3
    stages = [treekkt.Stage(matrix=own, ancestors={1: back} if t else {}) for t in range(tree.num_stages)]
    kkt = treekkt.build_kkt(treekkt.Problem.from_stages(tree, stages), form)
    matrix, ordering = revalued(kkt.matrix, seed), treekkt.order(kkt, effort=0.05)
    batched, plain = factorize(matrix, ordering), factorize(matrix, ordering, backend="plain")
    assert numeric_of(batched).numbers.batch_factor.size > 0 == numeric_of(plain).numbers.batch_factor.size
    b = rng.normal(size=matrix.shape[0])
    assert np.allclose(batched.D, plain.D) and abs(batched.L - plain.L).max() < 1e-9
    assert np.allclose(batched.solve(b, refine=0), plain.solve(b, refine=0))
    residual, terms = np.empty((2, b.size))
    errors = numeric_of(batched).residual(b, 2 * b, residual, terms)
    assert np.allclose(residual, 2 * b - matrix @ b) and np.allclose(terms, 2 * abs(b) + abs(matrix) @ abs(b))
    assert errors == pytest.approx(((abs(residual) / terms).max(), (abs(b) * terms).max(), 2 * (b * b).max()))


@pytest.mark.parametrize("form", ["compact", "expanded"])
@pytest.mark.parametrize("name", instances(largest=17_000))
def test_backward_error_on_public_problems_with_spread_diagonals(backend, name, form):
    kkt, rng = treekkt.build_kkt(read_instance(name), form), np.random.default_rng(1)
    kkt.matrix.setdiag(kkt.matrix.diagonal() * 10 ** rng.uniform(-6, 6, kkt.matrix.shape[0]))
    b = rng.normal(size=kkt.matrix.shape[0])
    factor = factorize(kkt.matrix, treekkt.order(kkt, effort=0.05), backend=backend)
    assert backward_error(kkt.matrix, factor.solve(b), b) <= 1e-12


@given(seeds)
def test_backward_error_with_spread_diagonals(seed):
    matrix = revalued(portfolio([4, 4], "expanded").matrix, seed, spread=6)
    b = np.random.default_rng(seed).normal(size=matrix.shape[0])
    assert backward_error(matrix, factorize(matrix).solve(b), b) <= 1e-12


@pytest.mark.parametrize(("height", "width"), [(300, 200), (129, 7), (61, 135), (50, 3)])
def test_large_fronts_agree_with_a_dense_solve(height, width):
    A, b = np.random.default_rng(0).normal(size=(height, width)), np.ones(height + width)
    dense = np.block([[-np.eye(width), A.T], [A, np.eye(height)]])
    assert np.allclose(factorize(dense, "natural", threads=3).solve(b, refine=0), np.linalg.solve(dense, b))


def test_refactoring_in_every_spelling(backend):
    kkt = portfolio([5, 4])
    factor, b = factorize(kkt, backend=backend), np.ones(kkt.matrix.shape[0])
    new = revalued(kkt.matrix, 1)
    thinned = new.copy()
    thinned.data[np.abs(thinned.data) < 0.2] = 0
    thinned.eliminate_zeros()
    for given_matrix, meant in ((new, new), (new.tocoo(), new), (sp.triu(new), new), (-new, -new), (thinned, thinned)):
        assert backward_error(meant, factor.refactor(given_matrix).solve(b, refine=0), b) < 1e-13
    thinned.setdiag(3 * thinned.diagonal())
    factor.refactor_diagonal(thinned.diagonal())
    meant = thinned.copy()
    thinned.data[:] = np.nan
    assert backward_error(meant, factor.solve(b), b) < 1e-13


def test_refactoring_allocates_nothing_large():
    kkt = portfolio([10, 10, 10])
    factor, other, diagonal = factorize(kkt), kkt.matrix.copy(), kkt.matrix.diagonal()
    factor.refactor(other)
    tracemalloc.start()
    factor.refactor(other).refactor_diagonal(diagonal)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < diagonal.nbytes / 8


@pytest.mark.parametrize(("form", "branching"), [("compact", [9, 9, 9, 9]), ("expanded", [6, 6, 6])])
def test_results_are_identical_for_any_threads_and_from_python_threads(form, branching):
    kkt = portfolio(branching, form)
    matrix, ordering, b = revalued(kkt.matrix, 0), treekkt.order(kkt), np.ones(kkt.matrix.shape[0])

    def solutions(threads):
        factor = factorize(matrix, ordering, threads=threads)
        return [factor.refactor(matrix).solve(b) for _ in range(3)]

    reference = solutions(1)[0]
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(x, reference) for run in pool.map(solutions, [2, 3, 4]) for x in run)


def test_regularization_is_reported_and_refined_away():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [5, 3]), E=0)
    b = np.ones(kkt.matrix.shape[0])
    dynamic, static = factorize(kkt.matrix, "metis"), factorize(kkt.matrix, "metis", static_regularization=1e-7)
    assert dynamic.regularized_pivots > 0 == static.regularized_pivots and static.static_regularization == 1e-7
    for factor in (dynamic, static):
        assert backward_error(kkt.matrix, factor.solve(b), b) < 1e-12 and factor.refinement_steps > 0
    with pytest.raises(NumericalError, match="pivot"):
        factorize(kkt.matrix, "metis", dynamic_regularization=0)


def test_replaced_pivots_are_counted_once_in_a_batch_that_is_not_full():
    matrix = sp.block_diag([sp.coo_array([[0.0, 1.0], [1.0, -1.0]])] * 11)
    assert factorize(matrix, "natural").regularized_pivots == 11


def test_a_singular_matrix_is_no_silent_wrong_answer():
    with pytest.raises(NumericalError, match="singular, with the rank 1 of 2"):
        factorize([[1.0, 1.0], [1.0, 1.0]]).solve([1.0, 0.0])


def test_a_factor_too_large_is_refused_with_its_size(backend):
    n = 400_000
    arrow = sp.coo_array((np.ones(n), (np.arange(n), np.zeros(n, int))), (n, n)) + sp.eye_array(n)
    with pytest.raises(TooLargeError, match=r"79,999,800,000 entries, needs .*B of memory"):
        factorize(arrow, "natural", backend=backend)


def test_bad_values_are_named_and_the_factor_recovers(backend):
    good = sp.csc_array([[-2.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    factor = factorize(good, backend=backend)
    for bad, words in (
        ([[-2, 1, 0], [3, 1, 0], [0, 0, 1]], "not symmetric: entry"),
        ([[-2, 1, 0], [1, np.inf, 0], [0, 0, 1]], r"inf at \(1, 1\)"),
        ([[-2, 1, 1], [1, 1, 0], [1, 0, 1]], r"\(2, 0\) is not in the analysed pattern"),
        (np.eye(2), "shape"),
    ):
        with pytest.raises(InputError, match=words):
            factor.refactor(sp.csc_array(bad))
    with pytest.raises(NumericalError, match="refactor first"):
        factor.solve(np.ones(3))
    assert np.allclose(factor.refactor(good).solve(good @ np.ones(3)), 1)
    for b, words in (([1, 2], "shape"), ([1, np.nan, 2], "nan at position 1")):
        with pytest.raises(InputError, match=words):
            factor.solve(b)
    with pytest.raises(InputError, match="not symmetric"):
        factorize([[1, 2, 0], [0, 1, 0], [0, 3, 1]], backend=backend)

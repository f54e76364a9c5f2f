"""The ways in which batches load, share and solve, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies

import treekkt
from support import revalued, row_error, seeds
from treekkt.factor.factorization import numeric_of

pytestmark = pytest.mark.usefixtures("without_short_columns")


def fans(rng, parents, children, width, share):
    """A root, `parents` of this `width`, and their `children`, whose rows have this share of the parent's columns."""
    tree = treekkt.ScenarioTree(np.r_[-1, np.zeros(parents, int), np.repeat(1 + np.arange(parents), children)])
    stages = [
        treekkt.Stage(matrix=np.ones((1, 2))),
        treekkt.Stage(matrix=np.ones((2, width)), ancestors={1: np.ones((2, 2))}),
        treekkt.Stage(matrix=rng.random((4, 11)) < 0.5, ancestors={1: rng.random((4, width)) < share}),
    ]
    kkt = treekkt.build_kkt(treekkt.Problem.from_stages(tree, stages))
    return kkt.matrix, np.argsort(-kkt.structure.stage, kind="stable")


def assert_solves(factor, matrix, b):
    assert np.allclose(factor.solve(b, refine=0), np.linalg.solve(matrix.toarray(), b), atol=1e-8)


@given(seed=seeds, parents=strategies.integers(1, 2), children=strategies.integers(13, 27))
def test_long_columns_of_many_siblings(seed, parents, children):
    rng = np.random.default_rng(seed)
    pattern, order = fans(rng, parents, children, rng.integers(25, 60), rng.uniform(0.7, 1.1))
    factor = treekkt.factorize(matrix := revalued(pattern, seed), order)
    assert_solves(factor, matrix, rng.normal(size=order.size))


def test_the_dense_product_is_used_for_long_columns():
    matrix, order = fans(np.random.default_rng(0), 2, 20, 200, 1.0)
    factor = treekkt.factorize(matrix, order)
    assert numeric_of(factor).layout.batches.dense_columns.size > 0
    assert_solves(factor, matrix, np.arange(order.size))


@given(seed=seeds, layout=strategies.sampled_from(["full", "upper", "lower", "shuffled"]))
def test_a_value_that_differs_in_one_copy_is_never_missed(seed, layout):
    rng = np.random.default_rng(seed)
    matrix, order = fans(rng, 1, 19, 5, 0.5)
    if layout == "shuffled":
        shuffle = rng.permutation(order.size)
        matrix, order = sp.csc_array(matrix[shuffle][:, shuffle]), np.argsort(shuffle)[order]
    stored = {"upper": sp.triu, "lower": sp.tril}.get(layout, sp.csc_array)
    factor, b = treekkt.factorize(stored(matrix), order), rng.normal(size=order.size)
    assert not numeric_of(factor).numbers.has_own_values.any()
    below = sp.coo_array(sp.tril(matrix, -1))
    for at in rng.integers(below.nnz, size=3):
        changed = matrix.copy()
        changed[below.row[at], below.col[at]] = changed[below.col[at], below.row[at]] = 7.0
        assert_solves(factor.refactor(stored(changed)), changed, b)
        changed.setdiag(3 * changed.diagonal())
        assert_solves(factor.refactor_diagonal(changed.diagonal()), changed, b)
    assert_solves(factor.refactor(stored(matrix)), matrix, b)


@given(seed=seeds, mirrored=strategies.booleans(), like_values=strategies.booleans())
def test_an_entry_that_differs_from_its_mirror_image_is_refused(seed, mirrored, like_values):
    rng = np.random.default_rng(seed)
    matrix, order = fans(rng, 1, 19, 5, 0.5)
    matrix = matrix if like_values else revalued(matrix, seed)
    factor, below = treekkt.factorize(matrix, order), sp.coo_array(sp.tril(matrix, -1))
    at = rng.integers(below.nnz)
    matrix[(below.row[at], below.col[at])[:: -1 if mirrored else 1]] += 0.25
    with pytest.raises(treekkt.InputError, match="symmetric"):
        factor.refactor(matrix)


@given(seed=seeds, count=strategies.integers(1, 70), layout=strategies.sampled_from("CF"))
def test_many_right_hand_sides(seed, count, layout):
    rng = np.random.default_rng(seed)
    pattern, order = fans(rng, 3, rng.integers(2, 12), 4, 0.5)
    factor = treekkt.factorize(matrix := revalued(pattern, seed), order)
    b = np.array(rng.normal(size=(order.size, count)), order=layout)
    given_b = b.copy()
    assert_solves(factor, matrix, b)
    assert_solves(factor, matrix, b[:, ::2])
    assert np.allclose(matrix @ factor.solve(b), b) and np.array_equal(b, given_b)


@given(seed=seeds)
def test_the_reported_error_is_that_of_the_solution(seed):
    rng = np.random.default_rng(seed)
    matrix, order = fans(rng, 2, 11, 5, 0.5)
    matrix = revalued(matrix, seed)
    matrix.setdiag(matrix.diagonal() * 10 ** rng.uniform(-6, 0, order.size))
    factor, b = treekkt.factorize(matrix, order), rng.normal(size=order.size)
    for steps, tolerance in ((1, 1e-6), (1, 1e-15), (10, 1e-15)):
        x = factor.solve(b, refine=steps, tolerance=tolerance)
        assert factor.backward_error == pytest.approx(row_error(matrix, x, b), abs=2e-15)
        assert factor.refinement_steps <= steps
    assert row_error(matrix, x, b) < 1e-13


def test_threads_do_not_change_a_bit():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [12, 12, 12, 3]))
    b = np.random.default_rng(0).normal(size=(kkt.matrix.shape[0], 9))
    one, two = (treekkt.factorize(kkt, threads=threads) for threads in (1, 2))
    assert np.array_equal(one.solve(b), two.solve(b)) and np.array_equal(one.solve(b[:, 0]), two.solve(b[:, 0]))

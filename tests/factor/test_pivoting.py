"""The multifrontal factor by itself, against LAPACK, and the levels that lead to it."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import row_error, seeds
from treekkt.factor import remedies
from treekkt.factor.indefinite import is_singular
from treekkt.factor.pivoting.dense_front import PivotRule
from treekkt.factor.pivoting.frontal import FrontalFactor


def saddle(rng, width, density):
    """Return a regular matrix whose diagonal is zero or tiny, so that nearly all pivots have order 2 or are delayed."""
    rows = (
        sp.random_array((width, width), density=density, rng=rng)
        + sp.eye_array(width, format="csr")[rng.permutation(width)] * 3
    )
    tiny = sp.diags_array(1e-9 * rng.normal(size=width))
    return sp.block_array([[tiny, rows.T], [rows, None]], format="csc")


def frontal_factor(matrix, order, threshold):
    lower = sp.tril(matrix).tocoo()
    factor = FrontalFactor(matrix.shape[0], lower.row, lower.col, order)
    factor.load(lower.data)
    factor.factor(PivotRule(threshold))
    return factor


@pytest.mark.parametrize("threshold", [1e-4, 0.4])
@given(seeds)
def test_fronts_of_any_size_agree_with_lapack(threshold, seed):
    rng = np.random.default_rng(seed)
    width = rng.choice([1, 3, 20, 90])
    matrix = saddle(rng, width, rng.choice([0.01, 0.05, 0.5]))
    if seed % 3 == 0:
        matrix = matrix + sp.diags_array(rng.normal(size=2 * width) * (rng.random(2 * width) < 0.5))
    factor = frontal_factor(matrix, rng.permutation(2 * width).astype(np.int32) if seed % 2 else None, threshold)
    dense, b = matrix.toarray(), rng.normal(size=2 * width)
    factor.solve(b, x := np.empty(2 * width))
    assert abs(dense @ x - b).max() <= 1e-12 / threshold * abs(x).max()
    assert np.count_nonzero(factor.pivots() < 0) == np.count_nonzero(np.linalg.eigvalsh(dense) < 0)
    logdet = np.log(abs(factor.pivots())).sum() - 2 * np.log(factor.scale).sum()
    assert logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-6)
    assert abs(factor._arrays[2].values[: factor.nnz]).max(initial=0) <= 1.0001 / threshold


def test_a_sound_order_keeps_its_fill():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [5, 5, 4]))
    analysis = treekkt.analyze(kkt)
    assert frontal_factor(kkt.matrix, analysis.permutation, 1e-8).nnz <= analysis.nnz


def test_the_arrays_grow_when_every_pivot_is_delayed_to_the_root():
    """All rows come before all columns, and a chain has no front that holds both a row and its column."""
    width = 300
    rows = sp.eye_array(width) + 0.5 * sp.eye_array(width, k=1)
    matrix = sp.block_array([[None, rows], [rows.T, sp.csr_array(np.zeros((width, width)))]], format="csc")
    border = np.r_[np.zeros(width), np.full(width, 1e12)][None]
    matrix = sp.block_array([[matrix, sp.csr_array(border.T)], [sp.csr_array(border), sp.eye_array(1)]], format="csc")
    lower = sp.tril(matrix).tocoo()
    factor = FrontalFactor(2 * width + 1, lower.row, lower.col, np.arange(2 * width + 1, dtype=np.int32))
    room = factor._front_room
    factor.load(lower.data, scaling="none")
    factor.factor(PivotRule(0.4))
    assert factor._front_room > room and np.count_nonzero(factor.pivots() < 0) in (width, width + 1)
    factor.solve(b := np.ones(2 * width + 1), x := np.empty(b.size))
    assert abs(matrix @ x - b).max() <= 1e-14 * abs(matrix).max() * abs(x).max()


def test_dependent_rows_are_not_delayed_to_the_root():
    """An expanded form repeats a node's rows in every scenario, so most of them leave mere rounding errors."""
    rows = treekkt.build_equivalent(treekkt.generate("portfolio", [6, 6, 6]), "expanded").matrix
    lower = sp.tril(sp.block_array([[sp.eye_array(rows.shape[1]), rows.T], [rows, None]])).tocoo()
    factor = FrontalFactor(lower.shape[0], lower.row, lower.col, None)
    factor.load(lower.data)
    factor.factor(remedies._PIVOTING[1].rule)
    assert factor.nnz < 5 * lower.nnz  # With those columns delayed, it is 35 times as many.


def test_a_failing_level_rests_and_is_tried_again(monkeypatch):
    hard = sp.csc_array([[1e-30, 1e-12, 1], [1e-12, 1e-30, 1], [1, 1, 1e-30]])
    easy = sp.csc_array([[-2, 0.5, 1], [0.5, -2, 1], [1, 1, 1]])
    factor = treekkt.factorize(easy, "natural", indefinite=True)
    first_levels = []
    for matrix in [hard] * 12 + [easy] * 12:
        factor.refactor(matrix)
        first_levels.append(factor._remedies._first_level)
        assert factor.inertia == (1, 2, 0)
        assert row_error(matrix, factor.solve([1.0, 2, 3]), np.array([1.0, 2, 3])) <= 1e-10
        if matrix is easy:  # L and D are there whenever the fixed order is sound, even while it rests.
            assert (factor.L * factor.D) @ factor.L.T.toarray() == pytest.approx(easy.toarray())
    assert first_levels[:12].count(remedies.FIXED_ORDER) <= 4
    assert first_levels[-4:] == [remedies.FIXED_ORDER] * 4 and factor._remedies.level == remedies.FIXED_ORDER


def test_dependent_rows_are_shown_without_the_search_for_the_rank():
    rows = sp.random_array((30, 60), density=0.1, rng=np.random.default_rng(0)).tocsr() + sp.eye_array(30, 60)
    rows = sp.vstack([rows, 3 * rows[[4]], rows[[7]] - rows[[9]]])
    for shift, zeros in ((0, 2), (1e-10, 0)):
        matrix = sp.block_array([[sp.eye_array(60), rows.T], [rows, -shift * sp.eye_array(32)]], format="csc")
        factor = treekkt.factorize(matrix, indefinite=True)
        assert is_singular(factor) == (zeros > 0) and factor._remedies.level < remedies.STRICTEST
        assert factor.inertia == (60, 32 - zeros, zeros)


def test_threads_change_no_bit_of_a_solve_with_pivoting():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [12, 12, 12, 3]), E=0)
    rng = np.random.default_rng(0)
    kkt.matrix.setdiag(kkt.matrix.diagonal() * 10.0 ** rng.choice([-12, 12], kkt.matrix.shape[0]))
    b = kkt.matrix @ rng.normal(size=kkt.matrix.shape[0])
    factors = [treekkt.factorize(kkt, threads=threads) for threads in (1, 3)]
    assert np.array_equal(*(factor.solve(b) for factor in factors))
    assert factors[0].backward_error == factors[1].backward_error and factors[0]._remedies.level > 0

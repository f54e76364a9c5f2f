"""The kernel for short columns, between batches and panels, against dense algebra and SuperLU."""

import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from hypothesis import given, settings, strategies

from support import random_problem, revalued, seeds
from treekkt import TooLargeError, analyze, build_kkt, factorize, generate
from treekkt.factor.analysis import BACKENDS
from treekkt.factor.factorization import numeric_of
from treekkt.factor.supernodal.backend import SupernodalSymbolic
from treekkt.planning.kernel_choice import IN_BATCH, IN_PANEL, IS_SHORT, predict


def at_random(rng):
    """A back end with all the batches that there can be, and a random border between short columns and panels."""

    def symbolic(source, chosen, memory_limit):
        cost = predict(source.graph, chosen.elimination, short=False)
        kernel = np.where(cost.kernel == IN_BATCH, IN_BATCH, IS_SHORT).astype(np.int8)
        chance = rng.choice([0, 0.02, 0.2])
        for column, parent in enumerate(chosen.elimination.parent):
            if kernel[column] == IS_SHORT and rng.random() < chance:
                kernel[column] = IN_PANEL
            if kernel[column] == IN_PANEL and parent >= 0:
                kernel[parent] = IN_PANEL
        chosen.cost = cost._replace(kernel=kernel)
        return SupernodalSymbolic(source, chosen, memory_limit)

    return symbolic


def dominant(pattern):
    """Random values, and a diagonal of random signs that outweighs them."""
    rng, lower = np.random.default_rng(0), sp.csc_array(sp.tril(pattern, -1), dtype=float)
    lower.data = rng.normal(size=lower.nnz)
    both = lower + lower.T
    return sp.csc_array(both + sp.diags_array((1 + abs(both).sum(axis=0)) * rng.choice([-1, 1], both.shape[0])))


def shares(factor):
    return {name: float(share) for name, share in re.findall(r"[:,] ([a-z ]+) ([\d.]+)%", factor.report)}


@settings(max_examples=60)
@given(seed=seeds, layout=strategies.sampled_from([sp.csc_array, sp.triu, sp.tril]))
def test_any_mix_of_the_three_kernels_agrees_with_dense_algebra(monkeypatch, seed, layout):
    rng = np.random.default_rng(seed)
    monkeypatch.setitem(BACKENDS, "supernodal", at_random(rng))
    problem = random_problem(seed) if seed % 2 else generate("portfolio", rng.integers(1, 7, 2), assets=2)
    matrix = revalued(build_kkt(problem).matrix, seed)
    factor, dense = factorize(layout(matrix), "min-degree"), matrix.toarray()
    b, p = rng.normal(size=(len(dense), 7)), factor.permutation
    assert np.allclose((factor.L * factor.D) @ factor.L.T.toarray(), dense[p][:, p])
    assert np.allclose(dense @ factor.solve(b, refine=0), b) and np.allclose(dense @ factor.solve(b[:, 0]), b[:, 0])
    x, right, residual = b[:, 1].copy(), b[:, 2].copy(), np.empty(len(dense))
    terms = np.empty(len(dense))
    errors = numeric_of(factor).residual(x, right, residual, terms)
    assert np.allclose(residual, right - dense @ x) and np.allclose(terms, abs(right) + abs(dense) @ abs(x))
    assert errors == pytest.approx([abs(one).max() for one in (residual / terms, x * terms, x * right)])
    rows, columns, values = numeric_of(factor).matrix_entries()
    half = sp.coo_array((values, (rows, columns)), dense.shape).toarray()
    assert np.array_equal(half + half.T - np.diag(half.diagonal()), dense)
    # A step of refinement goes on from the residual that a checked solve has left.
    start, out = np.empty_like(x), np.empty_like(x)
    numeric_of(factor).solve_checked(right, start, residual, terms, None)
    numeric_of(factor).solve_checked(right, out, residual, terms, start)
    assert np.allclose(dense @ out, right)
    np.fill_diagonal(dense, 3 * dense.diagonal())
    assert np.allclose(dense @ pickle.loads(pickle.dumps(factor)).refactor_diagonal(dense.diagonal()).solve(b), b)

    np.fill_diagonal(dense, rng.normal(size=len(dense)))
    indefinite = factorize(layout(sp.csc_array(dense)), "min-degree", indefinite=True)
    assert indefinite.inertia[1] == np.count_nonzero(np.linalg.eigvalsh(dense) < 0)


def irregular(size, seed=0):
    """A random tree with short cuts, and a few rows that touch many."""
    rng = np.random.default_rng(seed)
    child = np.arange(1, size)
    parent = np.r_[0, (child * rng.uniform(0.3, 0.9, child.size)).astype(int)]
    hubs = np.where(rng.random(child.size) < 0.2, rng.integers(0, 70, child.size), parent[child])
    ends = np.tile(child, 3), np.r_[parent[child], parent[parent[child]], hubs]
    edges = sp.csc_array((np.ones(3 * child.size), ends), (size, size))
    return dominant(edges + edges.T)


def test_many_tasks_give_the_same_bits_on_any_number_of_threads():
    matrix = irregular(60_000)
    analysis, b = analyze(matrix, factorizations=1), np.random.default_rng(0).normal(size=matrix.shape[0])
    factors = [analysis.factorize(matrix, threads=threads) for threads in (1, 2, 5)]
    layout = numeric_of(factors[0]).layout
    assert layout.short.place_start.size > 4 and layout.top.delivery_source.size and layout.panels.first.size > 1
    assert abs(matrix @ factors[0].solve(b, refine=0) - b).max() < 1e-9
    for factor in factors[1:] * 3:
        factor.refactor(matrix)
        assert np.array_equal(factor.D, factors[0].D) and np.array_equal(factor.solve(b), factors[0].solve(b))


def test_the_lists_of_places_are_bounded_and_counted_beforehand():
    size = 3000
    band = dominant(sp.diags_array(np.ones(81), offsets=range(-40, 41), shape=(size, size)))
    for matrix in (band, irregular(20_000)):
        factor = factorize(matrix)
        layout, numbers = numeric_of(factor).layout, numeric_of(factor).numbers
        assert layout.short.places.size <= 6 * factor.nnz
        held = sum(
            one.nbytes for part in (*layout[2:4], layout.top.entries, numbers) for one in part if hasattr(one, "nbytes")
        )
        with pytest.raises(TooLargeError):
            factorize(matrix, memory_limit=held)


@pytest.mark.parametrize("states", [1, 3])
def test_a_long_chain_is_cut_into_blocks_where_that_repays(states):
    steps, block = 12_000 // states, np.ones((states, states))
    matrix = dominant(sp.kron(sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(steps,) * 2), block))
    few, many = (analyze(matrix, factorizations=count).factorize(matrix) for count in (1, 1000))
    assert "Taken: a chain cut into equal blocks" in many.report and "more fill" in many.report
    assert shares(many)["batches of identical subtrees"] > 90 and few.nnz == analyze(matrix).nnz < many.nnz
    b = np.arange(matrix.shape[0], dtype=float)
    assert np.allclose(many.solve(b, refine=0), spl.spsolve(matrix, b))

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import random_problem, seeds
from treekkt.factor import entries
from treekkt.graph import adjacency


@given(seeds)
def test_factors_of_one_analysis_are_independent(seed):
    kkt = treekkt.build_kkt(random_problem(seed, quadratic=True))
    analysis, b = treekkt.analyze(kkt), np.ones(kkt.matrix.shape[0])
    assert analysis.nnz == treekkt.count_fill(kkt, analysis.ordering).nnz
    matrices = [kkt.matrix + k * sp.diags_array(kkt.matrix.diagonal()) for k in range(3)]
    with ThreadPoolExecutor(3) as pool:
        factors = list(pool.map(analysis.factorize, matrices))
    for matrix, factor in zip(matrices, factors, strict=True):
        assert np.allclose(factor.solve(b, refine=0), np.linalg.solve(matrix.toarray(), b))


def test_the_analysis_looks_at_the_pattern_alone_and_owns_it():
    matrix = treekkt.build_kkt(treekkt.generate("portfolio", [9, 9])).matrix
    pattern, b = matrix.copy(), np.ones(matrix.shape[0])
    pattern.data[:] = np.nan
    analysis = treekkt.analyze(pattern, "metis")
    pattern.indices[:] = pattern.indptr[:] = analysis.permutation[:] = analysis.ordering.permutation[:] = 0
    factor = analysis.factorize(matrix)
    p = factor.permutation
    assert np.allclose(matrix @ factor.solve(b, refine=0), b)
    assert abs(factor.L * factor.D @ factor.L.T - matrix[p][:, p]).max() < 1e-12


def test_factorize_makes_the_graph_once(monkeypatch):
    kkt, sizes, real = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3])), [], adjacency.has_symmetric_pattern
    for module in (adjacency, entries):
        monkeypatch.setattr(
            module, "has_symmetric_pattern", lambda one, *rest: sizes.append(one.shape) or real(one, *rest)
        )
    treekkt.factorize(kkt)
    assert sizes == [kkt.matrix.shape]


@pytest.mark.parametrize("effort", [0, 1])
def test_with_an_effort_the_order_is_that_of_order(effort):
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]), "expanded")
    wanted = treekkt.count_fill(kkt, treekkt.order(kkt, effort=effort)).nnz
    assert treekkt.analyze(kkt, effort=effort).nnz == treekkt.factorize(kkt, "filtered", effort=effort).nnz == wanted
    assert effort == 0 or wanted < treekkt.factorize(kkt).nnz


def test_an_effort_is_checked():
    with pytest.raises(treekkt.InputError, match="effort must be"):
        treekkt.factorize(np.eye(2), effort=-1)
    with pytest.raises(treekkt.InputError, match="not both"):
        treekkt.analyze(np.eye(2), effort=1, factorizations=10)

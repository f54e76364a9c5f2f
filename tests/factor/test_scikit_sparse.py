"""The installed scikit-sparse: 0.4 in `.ci/run`, and 0.5 in `make test-conda`."""

import numpy as np
import pytest
import scipy.sparse as sp

import treekkt
from support import optional
from treekkt.runtime import suitesparse


@pytest.fixture
def adapter():
    optional("sksparse")
    found = suitesparse.load_cholmod()[0]
    suitesparse.load_cholmod.cache_clear()
    yield found
    suitesparse.load_cholmod.cache_clear()


@pytest.mark.filterwarnings("error")
def test_it_orders_factors_and_solves(adapter):
    matrix = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3])).matrix
    factor, dense = treekkt.factorize(matrix, "amd", backend="cholmod"), matrix.toarray()
    assert np.allclose(factor.solve(dense.sum(1)), 1) and factor.nnz == treekkt.analyze(matrix, "min-degree").nnz
    assert np.allclose(factor.inverse_diagonal(), np.linalg.inv(dense).diagonal())
    assert sorted(treekkt.order(sp.csc_array((3, 3)), "amd").permutation) == [0, 1, 2]


@pytest.mark.parametrize("change", ["solution", "zeros", "argument"])
def test_a_version_that_behaves_otherwise_is_caught_on_first_use(adapter, change, monkeypatch):
    solve, packed = adapter.solve, adapter.packed
    changes = {
        "solution": ("solve", lambda self, b: solve(self, b)[self.permutation]),
        "zeros": ("packed", lambda self: sp.csc_array(packed(self).toarray())),
        "argument": ("factor", lambda self: None),
    }
    monkeypatch.setattr(adapter, *changes[change])
    with pytest.raises(treekkt.MissingDependencyError, match="does not work as expected"):
        treekkt.order(np.eye(2), "amd")

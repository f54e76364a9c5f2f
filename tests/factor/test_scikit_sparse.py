"""The interface of scikit-sparse 0.5, through a stand-in that follows its documentation and computes with 0.4."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import treekkt
from support import optional
from treekkt.runtime import suitesparse


class NearlySingular(Warning):
    pass


@pytest.fixture
def version5(monkeypatch):
    old = optional("sksparse.cholmod")
    if hasattr(old, "CholeskyFactor"):
        pytest.skip("0.5 itself is installed, so the other tests cover it")

    class CholeskyFactor:
        def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
            assert lower and A.nnz and A.dtype == float
            self._old = old.analyze(sp.csc_matrix(A), supernodal_mode, order)
            self.perm = self._old.P()

        def factorize(self, A, ldl=None, beta=0.0):
            assert ldl is True
            self._old.cholesky_inplace(sp.csc_matrix(A))
            self.factor = sp.csc_array(self._old.copy().LD())
            return self

        def solve(self, b, system="A"):
            warnings.warn("nearly singular", NearlySingular, stacklevel=1)
            return self._old(b)

    new = SimpleNamespace(CholeskyFactor=CholeskyFactor, CholmodError=old.CholmodError, CholmodWarning=NearlySingular)
    monkeypatch.setattr(suitesparse, "import_apart", lambda *_: new)
    suitesparse.load_cholmod.cache_clear()
    yield CholeskyFactor
    suitesparse.load_cholmod.cache_clear()


@pytest.mark.filterwarnings("error")
def test_it_orders_factors_and_solves(version5):
    matrix = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3])).matrix
    factor, dense = treekkt.factorize(matrix, "amd", backend="cholmod"), matrix.toarray()
    assert np.allclose(factor.solve(dense.sum(1)), 1) and factor.nnz == treekkt.analyze(matrix, "min-degree").nnz
    assert np.allclose(factor.inverse_diagonal(), np.linalg.inv(dense).diagonal())
    assert sorted(treekkt.order(sp.csc_array((3, 3)), "amd").permutation) == [0, 1, 2]


@pytest.mark.parametrize("misreading", ["solution", "zeros", "argument"])
def test_a_wrong_reading_is_caught_on_first_use(version5, misreading):
    real = version5.factorize
    if misreading == "solution":
        version5.solve = lambda self, b: self._old(b)[self.perm]
    elif misreading == "zeros":
        version5.factorize = lambda self, A, ldl: real(self, A, ldl).factor.eliminate_zeros()
    else:
        version5.factorize = lambda self, A: None
    with pytest.raises(treekkt.MissingDependencyError, match="does not work as expected"):
        treekkt.order(np.eye(2), "amd")

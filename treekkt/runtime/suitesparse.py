"""CHOLMOD, which is optional, through either interface of scikit-sparse: that of 0.4, or that of 0.5."""

import importlib.metadata
import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import MissingDependencyError, NumericalError, for_this_system
from treekkt.runtime.symbols import import_apart, unintercepted

_PACKAGE = for_this_system("Debian: libsuitesparse-dev", "brew install suite-sparse", "conda-forge: suitesparse")
_INSTALL = f'install SuiteSparse ({_PACKAGE}), then pip install "scikit-sparse>=0.4.16,<0.5"'


class _Version4:
    """A simplicial LDL' of a lower triangle. The pivots and L follow `permutation`; right-hand sides do not."""

    def __init__(self, cholmod: Any, pattern: Sparse, ordering: str) -> None:
        self._cholmod = cholmod
        # It copies, with a warning, anything but the old matrix class.
        self._factor = cholmod.analyze(sp.csc_matrix(pattern), mode="simplicial", ordering_method=ordering)
        self.permutation: Array = np.array(self._factor.P(), np.int32)

    def factor(self, lower: Sparse) -> Array:
        """Factor the lower triangle, and return the pivots."""
        with _as_numerical_error(self._cholmod):
            self._factor.cholesky_inplace(sp.csc_matrix(lower))
        return self._factor.D()

    def solve(self, b: Array) -> Array:
        return self._factor(b)

    def packed(self) -> Sparse:
        """Return L with D on its diagonal, and with its structural zeros."""
        return self._factor.copy().LD()


class _Version5:
    """The same."""

    def __init__(self, cholmod: Any, pattern: Sparse, ordering: str) -> None:
        self._cholmod = cholmod
        full = sp.csc_array(pattern, dtype=float) if pattern.nnz else sp.eye_array(pattern.shape[0], format="csc")
        self._factor = cholmod.CholeskyFactor(full, lower=True, order=ordering, supernodal_mode="simplicial")
        self.permutation: Array = np.array(self._factor.perm, np.int32)

    def factor(self, lower: Sparse) -> Array:
        with _as_numerical_error(self._cholmod):
            self._factor.factorize(lower, ldl=True)
        return self._factor.factor.diagonal()

    def solve(self, b: Array) -> Array:
        """Return the solution.

        CHOLMOD warns of any wide range of pivots; KKT matrices have that, and our refinement checks the result.
        """
        cholmod = self._cholmod
        with warnings.catch_warnings(action="ignore", category=cholmod.CholmodWarning), _as_numerical_error(cholmod):
            return self._factor.solve(b)

    def packed(self) -> Sparse:
        return self._factor.factor.copy()  # Its `L` and `get_factor` drop the zeros.


@contextmanager
def _as_numerical_error(cholmod: Any) -> Iterator[None]:
    try:
        yield
    except cholmod.CholmodError as error:
        raise NumericalError(str(error)) from None


def analyze_in_cholmod(pattern: Sparse, ordering: str) -> _Version4 | _Version5:
    """Return CHOLMOD's analysis of a pattern. `ordering` is "natural" or "amd"."""
    with unintercepted():
        adapter, cholmod = load_cholmod()
        return adapter(cholmod, pattern, ordering)


@cache
def load_cholmod() -> tuple[type[_Version4 | _Version5], Any]:
    if importlib.util.find_spec("sksparse") is None:
        raise MissingDependencyError(f"AMD and CHOLMOD need the extra 'cholmod': {_INSTALL}")
    try:
        cholmod = import_apart("sksparse.cholmod", "cholmod_start")
    except ImportError as error:
        raise MissingDependencyError(f"scikit-sparse does not load ({error}): {_INSTALL}") from None
    adapter = _Version5 if hasattr(cholmod, "CholeskyFactor") else _Version4
    try:
        with unintercepted():
            fault = _first_fault(adapter, cholmod)
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    if fault is not None:
        version = importlib.metadata.version("scikit-sparse")
        raise MissingDependencyError(f"scikit-sparse {version} does not work as expected ({fault}): {_INSTALL}")
    return adapter, cholmod


def has_cholmod() -> bool:
    try:
        load_cholmod()
    except MissingDependencyError:
        return False
    return True


def _first_fault(adapter: type[_Version4 | _Version5], cholmod: Any) -> str | None:
    """Try every call on an indefinite arrow with a stored zero, lest a wrong reading of the interface go unnoticed."""
    lower = sp.csc_array(([-4.0, 1.0, 2.0, 0.0, 3.0, 5.0, 6.0], [0, 1, 2, 3, 1, 2, 3], [0, 4, 5, 6, 7]))
    whole = (lower + sp.tril(lower, -1).T).toarray()
    x = np.arange(4.0)
    for ordering, entries in (("natural", 10), ("amd", 7)):
        code = adapter(cholmod, lower, ordering)
        code.factor(2 * lower)
        pivots = code.factor(lower)
        packed = code.packed()
        order = code.permutation
        unit = np.tril(packed.toarray(), -1) + np.eye(4)
        if packed.nnz != entries:
            return f"the order {ordering} gives {packed.nnz} entries of L, not {entries}"
        if not np.allclose(unit * pivots @ unit.T, whole[order][:, order]) or any(packed.diagonal() != pivots):
            return "its factor is not that of the matrix"
        if not np.allclose(code.solve(whole @ x), x):
            return "its solution is wrong"
    return None

"""The LDL' factor of a quasidefinite matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from treekkt.factor.backend import NumericLDL
from treekkt.factor.factorization import Factorization
from treekkt.factor.refactoring import Origin
from treekkt.factor.selected_inverse import inverse_diagonal
from treekkt.runtime.arrays import Array, Sparse, invert


class Factor(Factorization):
    """The result of :func:`factorize`. It keeps its own copy of the values. Calls on one factor take turns.

    It can be pickled, to pass it between processes of one version of treekkt. That is no format for storage.

    Attributes
    ----------
    permutation : ndarray
    nnz : int
        The strictly lower entries of L.
    report : str
        That of its :class:`Analysis`.
    static_regularization : float
    regularized_pivots : int
        How many pivots the last factorization replaced; CHOLMOD keeps them, but they are counted too. `L`, `D`,
        `inertia`, `logdet` and `inverse_diagonal` then warn, unless the factor is indefinite.
    backward_error, refinement_steps : float, int
        Of the last solve, row by row, and the worst of its columns; NaN and 0 without iterative refinement.
    """

    _numeric: NumericLDL

    def __init__(self, origin: Origin, numeric: NumericLDL, nnz: int, report: str, static: float = 0.0) -> None:
        super().__init__(origin, numeric)
        assert origin.order is not None
        self._permutation = origin.order
        self.nnz = nnz
        self.report = report
        self.static_regularization = static

    @cached_property
    def permutation(self) -> Array:
        """``K[p][:, p]`` is the matrix that is factored."""
        return self._permutation.copy()

    @property
    def D(self) -> Array:
        """The pivots, in the order of `permutation`."""
        pivots = self._pivots()
        self._warn_if_pivots_failed("D")
        return pivots

    @property
    def L(self) -> Sparse:
        """The unit lower triangular factor as a ``csc_array``, built anew on each access."""
        lower = self._packed()
        self._warn_if_pivots_failed("L")
        lower.data[lower.indptr[:-1]] = 1
        lower.eliminate_zeros()
        return lower

    @property
    def inertia(self) -> tuple[int, int, int]:
        """The numbers of positive, negative and zero pivots."""
        self._warn_if_pivots_failed("the inertia")
        return inertia_of(self._pivots())

    @property
    def logdet(self) -> float:
        """The logarithm of the magnitude of the determinant. Its sign follows from the `inertia`."""
        self._warn_if_pivots_failed("the determinant")
        return float(np.log(np.abs(self._pivots())).sum())

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the inverse of K, by selected inversion: at about the cost of a plain factorization.

        Returns
        -------
        ndarray
            In the index order of K.
        """
        result = np.empty(self.shape[0])
        result[self._permutation] = inverse_diagonal(self._packed())
        self._warn_if_pivots_failed("the diagonal of the inverse")
        return result

    def __repr__(self) -> str:
        return f"Factor({self.shape[0]} indices, {self.nnz} entries, {self.regularized_pivots} regularized pivots)"

    def _facts(self) -> dict[str, str]:
        facts = {"entries of L": f"{self.nnz:,}", "regularized pivots": f"{self.regularized_pivots:,}"}
        if not self.regularized_pivots:
            facts["inertia"] = "{:,} positive, {:,} negative, {:,} zero".format(*self.inertia)
        return facts

    def _pivots(self) -> Array:
        with self._lock:
            self._require_factored()
            return self._numeric.pivots()[self._permutation]

    def _packed(self) -> Sparse:
        """Return L with D on its diagonal. Zeros stay, so that the pattern is closed under elimination."""
        with self._lock:
            self._require_factored()
            rows, columns, values = self._numeric.entries()
        position = invert(self._permutation)
        return sp.csc_array((values, (position[rows], position[columns])), self.shape)


def inertia_of(pivots: Array) -> tuple[int, int, int]:
    positive = int(np.count_nonzero(pivots > 0))
    negative = int(np.count_nonzero(pivots < 0))
    return positive, negative, pivots.size - positive - negative

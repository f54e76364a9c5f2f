"""Our ordering and factorization behind the interface of the package qdldl."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.factor.analysis import analyze, factorize_plainly
from treekkt.factor.ldl import Factor
from treekkt.graph.adjacency import as_square
from treekkt.model.labelling import label_kkt
from treekkt.model.tree import ScenarioTree
from treekkt.planning.control import CONTROL
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import InputError, NumericalError

_ANALYSIS_OPTIONS = ("ordering", "backend", "threads", "memory_limit")


class QdldlSolver:
    """A drop-in for ``qdldl.Solver``. As there, only the upper triangle of the matrix is read.

    It uses the filtered ordering. `tree` and `node`, as for :func:`label_kkt`, are an optional hint. Further keywords
    go to :func:`factorize`.

    Pivots keep their signs, so the matrix may be indefinite. A singular one raises :class:`NumericalError`, which is a
    ``RuntimeError``. Where qdldl would give an inaccurate solution, or stop at a zero pivot, this class pivots.
    """

    def __init__(
        self,
        A: Sparse,
        upper: bool = False,
        *,
        tree: ScenarioTree | ArrayLike | None = None,
        node: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        if (tree is None) != (node is None):
            raise InputError("give both tree and node, or neither")
        self._matrix = _upper_triangle(A, upper)
        self._options = options
        if self._matrix.nnz == 0:
            raise InputError("the matrix A is empty")
        labelled = self._matrix if tree is None or node is None else label_kkt(self._matrix, tree, node)
        for_analysis = {name: options.pop(name) for name in _ANALYSIS_OPTIONS if name in options}
        self._analysis = analyze(labelled, factorizations=CONTROL.for_interior_point, **for_analysis)
        self._is_plain = False
        self.factor = self._first_factor()

    def solve(self, b: ArrayLike) -> Array:
        """Solve with the last factorization.

        Parameters
        ----------
        b : array
            A vector, or a matrix with a right-hand side in each column.

        Returns
        -------
        ndarray
            One-dimensional for one right-hand side, whatever its shape.
        """
        right = np.asarray(b)
        return self.factor.solve(right.ravel() if right.size == self.factor.shape[0] else right)

    def update(self, A: Sparse = None, upper: bool = False, *, Anew: Sparse = None) -> None:
        """Factor new values on the same pattern.

        Parameters
        ----------
        A : sparse matrix
        upper : bool
            Whether it is an upper triangle already.
        Anew : sparse matrix
            qdldl's name for `A`.

        Returns
        -------
        None
        """
        if (Anew is None) == (A is None):
            raise InputError("update takes one matrix, as A or as Anew")
        self._matrix = _upper_triangle(A if Anew is None else Anew, upper)
        if self._options:
            self.factor.refactor(self._matrix)
            return
        with suppress(NumericalError):
            if self._is_plain:
                self.factor.refactor(self._matrix)
                return
        self.factor = self._first_factor()

    def factors(self) -> tuple[Sparse, Array, Array]:
        """Return the factorization ``A[p][:, p] = (I + L) diag(d) (I + L)'``.

        Returns
        -------
        L : csc_matrix
        d, p : ndarray

        Raises
        ------
        NumericalError
            If there is none, because of a zero pivot.
        """
        return sp.csc_matrix(sp.tril(self.factor.L, -1)), self.factor.D, self.factor.permutation.astype(np.int64)

    def _first_factor(self) -> Factor:
        self._is_plain = False
        if self._options:
            return self._analysis.factorize(self._matrix, **self._options)
        with suppress(NumericalError):
            factor = factorize_plainly(self._analysis, self._matrix)
            self._is_plain = True
            return factor
        factor = self._analysis.factorize(self._matrix, indefinite=True)
        if factor.inertia[2]:
            raise NumericalError("error in the factorization: the matrix is singular, and so not quasi-definite")
        return factor


def _upper_triangle(matrix: Sparse, is_upper: bool) -> Sparse:
    square = as_square(matrix)
    return square.copy() if is_upper else sp.triu(square, format="csc")

"""What every factor does, on any back end: refactoring with checks, and solving with iterative refinement."""

from __future__ import annotations

import math
import threading
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from treekkt.factor.backend import Numeric
from treekkt.factor.pattern import Pattern
from treekkt.factor.refinement import refine
from treekkt.runtime.arrays import Array, Sparse, plain
from treekkt.runtime.checks import as_floats, as_shape, require_finite, require_symmetric
from treekkt.runtime.errors import InputError, NumericalError

_UNACCEPTABLE, _UNSOLVED = 1e-8, 1e-2


class Factorization:
    def __init__(self, pattern: Pattern, lopsided: bool, numeric: Numeric, is_shifted: bool = False) -> None:
        self.shape, self._pattern, self._lopsided = pattern.shape, pattern, lopsided
        self._numeric, self._is_shifted = numeric, is_shifted
        self.regularized_pivots, self.backward_error, self.refinement_steps = 0, math.nan, 0
        self._scratch = np.empty((2, pattern.shape[0]))
        self._lock = threading.RLock()
        self._norm, self._refused = math.nan, False

    def refactor(self, matrix: object) -> Self:
        """Factor new values in place of the old ones.

        Parameters
        ----------
        matrix : sparse matrix or KKT
            With the analysed pattern, or a part of it. It is quickest as a CSC matrix with exactly that pattern.

        Returns
        -------
        self

        Raises
        ------
        InputError
            If the matrix has an entry outside the pattern, or is not symmetric and finite.
        NumericalError
            If a pivot fails and cannot be replaced.
        """
        square = self._pattern.fit(matrix)
        with self._lock:
            self._factor(square.data, square)
        return self

    def refactor_diagonal(self, diagonal: ArrayLike) -> Self:
        """Factor the last matrix with a new diagonal: quicker than :meth:`refactor`.

        Parameters
        ----------
        diagonal : array

        Returns
        -------
        self

        Raises
        ------
        InputError, NumericalError
            As :meth:`refactor` does.
        """
        values = plain(as_floats(diagonal, "the diagonal"))
        if values.shape != self.shape[:1]:
            raise InputError(f"the diagonal has shape {values.shape}, but the matrix has {self.shape[0]} indices")
        with self._lock:
            if self._refused:
                raise InputError("the last matrix was refused; call refactor with a valid one first")
            self._factor(values, None)
        return self

    def solve(self, b: ArrayLike, *, refine: int = 10, tolerance: float = 1e-13) -> Array:
        """Solve ``K x = b`` for a vector, or for each column of a matrix.

        Parameters
        ----------
        b : array (n) or (n, k)
        refine : int
            The most steps of iterative refinement. 0 skips it, and with it the check of the result.
        tolerance : float
            The aim for the backward error ``|b - K x| / (|K| |x| + |b|)``, in the largest magnitudes.

        Returns
        -------
        ndarray
            Of the shape of `b`.

        Raises
        ------
        NumericalError
            If the backward error stays above 1e-8.
        """
        right = as_floats(b.toarray() if sp.issparse(b) else b, "the right-hand side")  # type: ignore[union-attr]
        if right.ndim not in (1, 2) or right.shape[0] != self.shape[0]:
            raise InputError(f"the right-hand side has shape {right.shape}, but the matrix has {self.shape[0]} indices")
        columns = plain(np.atleast_2d(right.T))
        solution = np.empty_like(columns)
        with self._lock:
            self._require_factored()
            outcomes = [self._solve_into(*pair, refine, tolerance) for pair in zip(columns, solution, strict=True)]
            worst = float(np.max([error for error, _ in outcomes], initial=0.0))
            self.backward_error, self.refinement_steps = worst, max((steps for _, steps in outcomes), default=0)
        if refine > 0 and not worst <= max(_UNACCEPTABLE, tolerance):
            as_shape(right, right.shape, "the right-hand side", finite=True)
            raise NumericalError(
                f"the error is still {worst:.1e} after iterative refinement, with {self.regularized_pivots} pivots "
                "replaced: the matrix is singular or not quasidefinite"
            )
        return solution.T if right.ndim == 2 else solution[0]

    def as_linear_operator(self) -> LinearOperator:
        """The inverse as a SciPy operator, such as a preconditioner.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It does no iterative refinement, so it is exactly linear.
        """
        apply = partial(self.solve, refine=0)
        return LinearOperator(self.shape, matvec=apply, rmatvec=apply, matmat=apply, rmatmat=apply, dtype=np.float64)

    def _solve_into(self, right: Array, out: Array, steps: int, tolerance: float) -> tuple[float, int]:
        self._numeric.solve(right, out)
        if steps <= 0:
            return math.nan, 0
        error, taken = refine(self._numeric, self._norm, right, out, self._scratch, steps, tolerance)
        if self.regularized_pivots or self._is_shifted:
            # On a singular matrix, refinement earns a small backward error just by letting x grow.
            remaining, _, given = self._numeric.residual(out, right, self._scratch[0])
            error = remaining / given if remaining > _UNSOLVED * given else error
        return error, taken

    def _factor(self, data: Array, matrix: Sparse | None) -> None:
        self._norm, self._refused = math.nan, matrix is not None
        outcome = self._numeric.factor(data, diagonal_only=matrix is None)
        if not math.isfinite(outcome.norm):
            if matrix is None:
                as_shape(data, data.shape, "the diagonal", finite=True)
            require_finite(matrix, "the matrix")
        if matrix is not None and (outcome.maybe_asymmetric or self._lopsided):
            require_symmetric(sp.csc_array(matrix), "the matrix")
        self._refused, self.regularized_pivots = False, outcome.regularized
        if outcome.broken:
            raise NumericalError(
                "a pivot is zero, of the wrong sign or not finite: the matrix is not quasidefinite, or needs "
                "regularization"
            )
        self._norm = outcome.norm

    def _require_factored(self) -> None:
        if math.isnan(self._norm):
            raise NumericalError("the last factorization failed; refactor first")


def numeric_of(factor: Factorization) -> Any:
    """The back end's side of a factor, for solvers that need neither its checks nor its iterative refinement."""
    return factor._numeric

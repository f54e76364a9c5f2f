"""What every factor does, on any back end: refactoring with checks, and solving with iterative refinement."""

from __future__ import annotations

import math
import threading
import warnings
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from treekkt.factor.backend import Numeric, Outcome, Shortcuts
from treekkt.factor.pattern import Pattern
from treekkt.factor.refinement import backward_error, componentwise, is_solved, normwise, refine
from treekkt.runtime.arrays import Array, Sparse, plain
from treekkt.runtime.checks import as_floats, as_shape, require_finite, require_symmetric
from treekkt.runtime.errors import InputError, NumericalError, TreekktWarning
from treekkt.runtime.notebook import html_table

# The backward errors above which a solve fails: normwise, and row by row where pivots have failed.
_UNACCEPTABLE, _UNACCEPTABLE_BY_ROW = 1e-8, 1e-10
# Fewer right-hand sides are solved one by one.
_BLOCK_FROM = 6


class Factorization:
    def __init__(self, pattern: Pattern, lopsided: bool, numeric: Numeric, is_shifted: bool = False) -> None:
        self.shape, self._pattern, self._lopsided = pattern.shape, pattern, lopsided
        self._numeric, self._is_shifted = numeric, is_shifted
        self.regularized_pivots, self.backward_error, self.refinement_steps = 0, math.nan, 0
        self._scratch = np.empty((2, pattern.shape[0]))
        self._lock = threading.RLock()
        self._norm, self._refused, self._replaced = math.nan, False, True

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
            If the backward error stays above 1e-8. Where pivots have failed, it is taken row by row, with the limit
            1e-10.

        Warns
        -----
        TreekktWarning
            If pivots have failed and `refine` is 0, or if a static regularization still shows in some row.
        """
        with self._lock:
            right = as_floats(b, "the right-hand side")
            self.backward_error, self.refinement_steps = math.nan, 0
            if refine <= 0:
                solution = self._substitute(right)
                self._warn_if_pivots_failed("with refine=0 the solution")
                return solution
            solution, steps = self._with_a_first_step(right, tolerance)
            if not self.backward_error <= tolerance:
                self._refine(right, solution, refine - steps, tolerance)
            self.refinement_steps += steps
        return solution

    def as_linear_operator(self) -> LinearOperator:
        """The inverse as a SciPy operator, such as a preconditioner.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It does no iterative refinement, so it is exactly linear.
        """
        apply = self._substitute
        return LinearOperator(self.shape, matvec=apply, rmatvec=apply, matmat=apply, rmatmat=apply, dtype=np.float64)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def _repr_html_(self) -> str:
        with self._lock:
            is_factored = not math.isnan(self._norm)
            facts = {"indices": f"{self.shape[0]:,}", **(self._facts() if is_factored else {"state": "failed"})}
            if not math.isnan(self.backward_error):
                facts["backward error of the last solve"] = f"{self.backward_error:.1e}"
        return html_table(type(self).__name__, [], facts.items())

    def _facts(self) -> dict[str, str]:
        """What a notebook shows of a finished factorization."""
        raise NotImplementedError

    def _substitute(self, b: ArrayLike) -> Array:
        right, numeric = as_floats(b, "the right-hand side"), self._numeric
        if right.ndim not in (1, 2) or right.shape[0] != self.shape[0]:
            raise InputError(f"the right-hand side has shape {right.shape}, but the matrix has {self.shape[0]} indices")
        with self._lock:
            self._require_factored()
            if right.ndim == 2 and right.shape[1] >= _BLOCK_FROM and isinstance(numeric, Shortcuts):
                right = plain(right.T).T if right.flags.f_contiguous else plain(right)
                numeric.solve_block(right, solution := np.empty_like(right))
                return solution
            columns = plain(np.atleast_2d(right.T))
            solution = np.empty_like(columns)
            for column, out in zip(columns, solution, strict=True):
                numeric.solve(column, out)
        return solution.T if right.ndim == 2 else solution[0]

    def _with_a_first_step(self, right: Array, tolerance: float) -> tuple[Array, int]:
        """A solution with contiguous columns, and the steps of refinement in it.

        The usual case is one vector, a sound factor and at most one step. A back end may have a shortcut for that.
        """
        numeric, is_sound = self._numeric, not (self.regularized_pivots or self._is_shifted or math.isnan(self._norm))
        if not (is_sound and right.shape == self.shape[:1] and isinstance(numeric, Shortcuts)):
            return self._substitute(np.asfortranarray(right) if right.ndim == 2 else right), 0
        right, scratch, first = plain(right), self._scratch[0], np.empty(right.size)
        self.backward_error = backward_error(numeric.solve_checked(right, first, scratch, None), self._norm)
        if self.backward_error <= tolerance:
            return first, 0
        second = np.empty(right.size)
        error = backward_error(numeric.solve_checked(right, second, scratch, first), self._norm)
        if not error < self.backward_error:
            return first, 1
        self.backward_error = error
        return second, 1

    def _refine(self, right: Array, solution: Array, steps: int, tolerance: float) -> None:
        numeric, pairs = self._numeric, list(zip(plain(np.atleast_2d(right.T)), np.atleast_2d(solution.T), strict=True))
        # The factor of another matrix can be far off in rows that the largest entries hide.
        by_row = self.regularized_pivots > 0 or self._is_shifted
        measure = partial(normwise, numeric, self._norm)
        if by_row:
            measure = partial(componentwise, numeric, numeric.magnitudes(np.ones(self.shape[0])))
        outcomes = [refine(numeric, measure(b), x, self._scratch, steps, tolerance) for b, x in pairs]
        worst = self.backward_error = float(np.max([error for error, _ in outcomes], initial=0.0))
        self.refinement_steps = max((taken for _, taken in outcomes), default=0)
        if worst <= max(_UNACCEPTABLE_BY_ROW if self.regularized_pivots else _UNACCEPTABLE, tolerance):
            return
        as_shape(right, right.shape, "the right-hand side", finite=True)
        complaint = f"the error is still {worst:.1e} after iterative refinement"
        if (
            by_row
            and not self.regularized_pivots
            and all(is_solved(numeric, self._norm, b, x, _UNACCEPTABLE) for b, x in pairs)
        ):
            warnings.warn(
                f"in some rows {complaint}; try a smaller static_regularization", TreekktWarning, stacklevel=3
            )
            return
        raise NumericalError(
            f"{complaint}, and {self.regularized_pivots} pivots failed: the matrix is singular or not quasidefinite"
        )

    def _warn_if_pivots_failed(self, what: str) -> None:
        if self.regularized_pivots and self._replaced:
            message = f"{self.regularized_pivots} pivots were replaced, so {what} describes another matrix"
        elif self.regularized_pivots:
            message = (
                f"{self.regularized_pivots} pivots have the wrong sign or are too small, so {what} may be inaccurate"
            )
        else:
            return
        warnings.warn(message, TreekktWarning, stacklevel=3)

    def _factor(self, data: Array, matrix: Sparse | None) -> None:
        self._norm, self._refused = math.nan, matrix is not None
        outcome = self._numeric.factor(data, diagonal_only=matrix is None)
        self._accept(data, matrix, outcome)
        if outcome.broken:
            raise NumericalError(
                "a pivot is zero, of the wrong sign or not finite: the matrix is not quasidefinite, or needs "
                "regularization"
            )
        self._norm = outcome.norm

    def _accept(self, data: Array, matrix: Sparse | None, outcome: Outcome) -> None:
        """Raise for values that the back end has found suspect in passing, if they are indeed."""
        if not math.isfinite(outcome.norm):
            if matrix is None:
                as_shape(data, data.shape, "the diagonal", finite=True)
            require_finite(matrix, "the matrix")
        if matrix is not None and (outcome.maybe_asymmetric or self._lopsided):
            require_symmetric(sp.csc_array(matrix), "the matrix")
        self._refused, self.regularized_pivots, self._replaced = False, outcome.regularized, outcome.replaced

    def _require_factored(self) -> None:
        if math.isnan(self._norm):
            raise NumericalError("the last factorization failed; refactor first")


def numeric_of(factor: Factorization) -> Any:
    """The back end's side of a factor, for solvers that need neither its checks nor its iterative refinement."""
    return factor._numeric

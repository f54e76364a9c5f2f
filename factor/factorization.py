"""What every factor does, on any back end: refactoring with checks, and solving with iterative refinement."""

from __future__ import annotations

import math
import threading
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from treekkt.factor.backend import Numeric, Outcome, Shortcuts
from treekkt.factor.pattern import Pattern
from treekkt.factor.refinement import (
    Refined,
    backward_error,
    componentwise,
    is_merely_large,
    is_solved,
    normwise,
    refine,
)
from treekkt.runtime.arrays import Array, Sparse, major_indices, plain
from treekkt.runtime.checks import as_floats, as_shape, require_finite, require_symmetric
from treekkt.runtime.errors import InputError, NumericalError, warn
from treekkt.runtime.notebook import html_table

# The backward errors above which a solve fails: normwise, and row by row where pivots have failed.
_UNACCEPTABLE, _UNACCEPTABLE_BY_ROW = 1e-8, 1e-10
# Fewer right-hand sides are solved one by one.
_BLOCK_FROM = 6
_DOUBLE = np.dtype(np.float64)
_ILL_CONDITIONED = "too ill-conditioned to factor without pivoting; try indefinite=True, or add to its diagonal"


class Factorization:
    def __init__(self, pattern: Pattern, lopsided: bool, numeric: Numeric, is_shifted: bool = False) -> None:
        self.shape, self._pattern, self._lopsided = pattern.shape, pattern, lopsided
        self._numeric, self._is_shifted = numeric, is_shifted
        self.regularized_pivots, self.backward_error, self.refinement_steps = 0, math.nan, 0
        self._scratch = np.empty((2, pattern.shape[0]))
        self._first_scratch, self._vector = self._scratch[0], pattern.shape[:1]
        self._shortcuts = numeric if isinstance(numeric, Shortcuts) else None
        self._is_plain = False  # Whether the back end's solve is the whole of it: factored, with no pivot replaced.
        self._lock = threading.RLock()
        self._norm, self._refused, self._replaced = math.nan, False, True
        # Only to word an error: the caller's last values, and copies of them and of a new diagonal once pivots fail.
        self._values = np.empty(0)
        self._suspect: tuple[Array, Array | None] = self._values, None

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
            1e-10. Also if that error is small only because x is huge, as it is where K is singular.

        Warns
        -----
        TreekktWarning
            If pivots have failed and `refine` is 0, or if a static regularization still shows in some row.
        """
        with self._lock:
            right: Any = b
            is_vector = type(b) is np.ndarray and right.shape == self._vector and right.dtype is _DOUBLE
            right = right if is_vector else as_floats(b, "the right-hand side")
            self.backward_error, self.refinement_steps = math.nan, 0
            if refine <= 0 and is_vector and self._is_plain:  # On a small matrix, the general way takes twice as long.
                self._numeric.solve(right if right.flags.carray else plain(right), solution := np.empty(right.size))
                return solution
            if refine <= 0:
                solution = self._substitute(right)
                self._warn_if_pivots_failed("with refine=0 the solution")
                return solution
            solution, steps, is_done = self._with_a_first_step(right, tolerance)
            if not is_done:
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

    def _with_a_first_step(self, right: Array, tolerance: float) -> tuple[Array, int, bool]:
        """A solution with contiguous columns, the steps of refinement in it, and whether it has passed its checks.

        The usual case is one vector, a sound factor and at most one step. A back end may have a shortcut for that.
        """
        numeric = self._shortcuts
        if numeric is None or self._is_shifted or not self._is_plain or right.shape != self._vector:
            return self._substitute(np.asfortranarray(right) if right.ndim == 2 else right), 0, False
        right, scratch, solution, steps = plain(right), self._first_scratch, np.empty(right.size), 0
        sizes = numeric.solve_checked(right, solution, scratch, None)
        self.backward_error = backward_error(sizes, self._norm)
        if not self.backward_error <= tolerance:
            second, steps = np.empty(right.size), 1
            second_sizes = numeric.solve_checked(right, second, scratch, solution)
            if (error := backward_error(second_sizes, self._norm)) < self.backward_error:
                solution, sizes, self.backward_error = second, second_sizes, error
        is_done = self.backward_error <= tolerance and not is_merely_large(numeric, self._norm, right, solution, sizes)
        return solution, steps, is_done

    def _refine(self, right: Array, solution: Array, steps: int, tolerance: float) -> None:
        numeric, pairs = self._numeric, list(zip(plain(np.atleast_2d(right.T)), np.atleast_2d(solution.T), strict=True))
        # The factor of another matrix can be far off in rows that the largest entries hide.
        by_row = self.regularized_pivots > 0 or self._is_shifted
        row_sums = numeric.magnitudes(np.ones(self.shape[0])) if by_row else None
        outcomes = [self._refined(b, x, row_sums, steps, tolerance) for b, x in pairs]
        worst = self.backward_error = float(np.max([outcome.backward_error for outcome in outcomes], initial=0.0))
        self.refinement_steps = max((outcome.steps for outcome in outcomes), default=0)
        if worst <= max(_UNACCEPTABLE_BY_ROW if self.regularized_pivots else _UNACCEPTABLE, tolerance):
            return
        as_shape(right, right.shape, "the right-hand side", finite=True)
        complaint = f"the error is still {worst:.1e} after iterative refinement"
        if (
            by_row
            and not self.regularized_pivots
            and all(is_solved(numeric, self._norm, b, x, _UNACCEPTABLE) for b, x in pairs)
        ):
            warn(f"in some rows {complaint}; try a smaller static_regularization")
            return
        if self.regularized_pivots:
            raise NumericalError(f"{complaint}, and {self.regularized_pivots} pivots failed: {self._why_pivots_fail()}")
        raise NumericalError(f"{complaint}: the matrix is singular, or {_ILL_CONDITIONED}")

    def _refined(self, right: Array, x: Array, row_sums: Array | None, steps: int, tolerance: float) -> Refined:
        """Refine one solution in place, row by row if there are `row_sums`. A merely large one has the error 1."""
        numeric, norm = self._numeric, self._norm
        measure = normwise(numeric, norm, right) if row_sums is None else componentwise(numeric, row_sums, right)
        outcome = refine(numeric, measure, x, self._scratch, steps, tolerance)
        if not is_merely_large(numeric, norm, right, x, outcome.sizes):
            return outcome
        if row_sums is None:  # The rows in small units may only have been neglected.
            again = self._refined(right, x, numeric.magnitudes(np.ones(x.size)), steps - outcome.steps, tolerance)
            return again._replace(steps=outcome.steps + again.steps)
        return outcome._replace(backward_error=1.0)

    def _why_pivots_fail(self) -> str:
        """K is quasidefinite if it factors without the entries between its two blocks, which cause all growth."""
        data, diagonal = self._suspect
        rows, columns = self._pattern.indices, major_indices(self._pattern)
        whole_diagonal = np.bincount(rows, data * (rows == columns), self.shape[0]) if diagonal is None else diagonal
        signs = np.sign(whole_diagonal)

        def is_sound(values: Array, diagonal: Array | None) -> bool:
            outcome = self._numeric.factor(values, diagonal_only=False)
            outcome = outcome if diagonal is None else self._numeric.factor(diagonal, diagonal_only=True)
            return not (outcome.regularized or outcome.broken)

        # A slightly smaller diagonal keeps a singular block from passing by its rounding errors.
        blocks = np.where(signs[rows] == signs[columns], data, 0.0)
        is_quasidefinite = is_sound(blocks, (1 - 1e-12) * whole_diagonal) and signs.all()
        is_sound(data, diagonal)  # This restores the factor.
        if is_quasidefinite:
            return f"the matrix is quasidefinite, but {_ILL_CONDITIONED}"
        return "the matrix is singular or not quasidefinite; indefinite=True takes any symmetric matrix"

    def _warn_if_pivots_failed(self, what: str) -> None:
        if self.regularized_pivots and self._replaced:
            message = f"{self.regularized_pivots} pivots were replaced, so {what} describes another matrix"
        elif self.regularized_pivots:
            message = (
                f"{self.regularized_pivots} pivots have the wrong sign or are too small, so {what} may be inaccurate"
            )
        else:
            return
        warn(message)

    def _factor(self, data: Array, matrix: Sparse | None) -> None:
        self._norm, self._refused, self._is_plain = math.nan, matrix is not None, False
        outcome = self._numeric.factor(data, diagonal_only=matrix is None)
        self._accept(data, matrix, outcome)
        self._values = data if matrix is not None else self._values
        if outcome.regularized or outcome.broken:
            self._suspect = self._values.copy(), data.copy() if matrix is None else None
        if outcome.broken:
            raise NumericalError(f"a pivot is zero, of the wrong sign or not finite: {self._why_pivots_fail()}")
        self._norm, self._is_plain = outcome.norm, not outcome.regularized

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

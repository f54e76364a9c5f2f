"""Solving with a factor, on any back end: iterative refinement, and the checks of its result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from treekkt.factor.backend import Numeric, Shortcuts
from treekkt.factor.pattern import Pattern
from treekkt.factor.refactoring import ILL_CONDITIONED, Refactorable
from treekkt.factor.refinement import (
    Refined,
    backward_error,
    componentwise,
    is_merely_large,
    is_solved,
    normwise,
    refine,
)
from treekkt.runtime.arrays import Array, plain
from treekkt.runtime.checks import as_floats, as_shape
from treekkt.runtime.errors import InputError, NumericalError, warn
from treekkt.runtime.notebook import html_table

# The backward errors above which a solve fails: normwise, and row by row where pivots have failed.
_UNACCEPTABLE, _UNACCEPTABLE_BY_ROW = 1e-8, 1e-10
# Fewer right-hand sides are solved one by one.
_BLOCK_FROM = 6
_DOUBLE = np.dtype(np.float64)


class Factorization(Refactorable):
    def __init__(self, pattern: Pattern, lopsided: bool, numeric: Numeric, is_shifted: bool = False) -> None:
        super().__init__(pattern, lopsided, numeric)
        self._is_shifted = is_shifted
        self.backward_error = math.nan
        self.refinement_steps = 0
        self._scratch = np.empty((2, pattern.shape[0]))
        self._first_scratch = self._scratch[0]
        self._vector = pattern.shape[:1]
        self._shortcuts = numeric if isinstance(numeric, Shortcuts) else None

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
            self.backward_error = math.nan
            self.refinement_steps = 0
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
        """Return the inverse as a SciPy operator, such as a preconditioner.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It does no iterative refinement, so it is exactly linear.
        """
        apply = self._substitute
        return LinearOperator(self.shape, matvec=apply, rmatvec=apply, matmat=apply, rmatmat=apply, dtype=np.float64)

    def _repr_html_(self) -> str:
        with self._lock:
            is_factored = not math.isnan(self._norm)
            facts = {"indices": f"{self.shape[0]:,}", **(self._facts() if is_factored else {"state": "failed"})}
            if not math.isnan(self.backward_error):
                facts["backward error of the last solve"] = f"{self.backward_error:.1e}"
        return html_table(type(self).__name__, [], facts.items())

    def _facts(self) -> dict[str, str]:
        """Return what a notebook shows of a finished factorization."""
        raise NotImplementedError

    def _substitute(self, b: ArrayLike) -> Array:
        right = as_floats(b, "the right-hand side")
        numeric = self._numeric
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
        """Return a solution with contiguous columns, the steps of refinement in it, and whether it has passed its
        checks.

        The usual case is one vector, a sound factor and at most one step. A back end may have a shortcut for that.
        """
        numeric = self._shortcuts
        if numeric is None or self._is_shifted or not self._is_plain or right.shape != self._vector:
            return self._substitute(np.asfortranarray(right) if right.ndim == 2 else right), 0, False
        scratch = self._first_scratch
        solution = np.empty(right.size)
        right = plain(right)
        steps = 0
        sizes = numeric.solve_checked(right, solution, scratch, None)
        self.backward_error = backward_error(sizes, self._norm)
        if not self.backward_error <= tolerance:
            second = np.empty(right.size)
            steps = 1
            second_sizes = numeric.solve_checked(right, second, scratch, solution)
            if (error := backward_error(second_sizes, self._norm)) < self.backward_error:
                solution = second
                sizes = second_sizes
                self.backward_error = error
        is_done = self.backward_error <= tolerance and not is_merely_large(numeric, self._norm, right, solution, sizes)
        return solution, steps, is_done

    def _refine(self, right: Array, solution: Array, steps: int, tolerance: float) -> None:
        numeric = self._numeric
        pairs = list(zip(plain(np.atleast_2d(right.T)), np.atleast_2d(solution.T), strict=True))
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
        raise NumericalError(f"{complaint}: the matrix is singular, or {ILL_CONDITIONED}")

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


def numeric_of(factor: Factorization) -> Any:
    """Return the back end's side of a factor, for solvers that need neither its checks nor its iterative refinement."""
    return factor._numeric

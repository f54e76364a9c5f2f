"""Solving with a factor, on any back end, and saying so if the result is inaccurate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from treekkt.factor.backend import Numeric, Shortcuts
from treekkt.factor.refactoring import Origin, Refactorable
from treekkt.factor.refinement import ACCEPTABLE, Refined
from treekkt.factor.remedies import FIXED_ORDER
from treekkt.runtime.arrays import Array, max_norm, plain
from treekkt.runtime.checks import as_floats, as_shape
from treekkt.runtime.errors import InputError, NumericalError, warn
from treekkt.runtime.notebook import html_table

STEPS, TOLERANCE = 10, 1e-13
# With a larger backward error in the norms, x is no solution at all.
_NO_SOLUTION = 1e-8
# Fewer right-hand sides are solved one by one.
_BLOCK_FROM = 6
_DOUBLE = np.dtype(np.float64)


class Checked(NamedTuple):
    """The solution of a checked solve, with what is wrong with it, if anything."""

    x: Array
    complaint: str = ""
    solves_nothing: bool = False


class Factorization(Refactorable):
    def __init__(self, origin: Origin, numeric: Numeric) -> None:
        super().__init__(origin, numeric)
        self.backward_error = math.nan
        self.refinement_steps = 0
        self._vector = self.shape[:1]

    def solve(self, b: ArrayLike, *, refine: int = 10, tolerance: float = 1e-13) -> Array:
        """Solve ``K x = b`` for a vector, or for each column of a matrix, and check the result row by row.

        The backward error is the largest ``|b - K x|[i] / (|K| |x| + |b|)[i]``; docs/method.md has the rule for rows
        whose terms vanish. If refinement leaves it above 1e-10, a Krylov method follows, and then pivoting.

        Parameters
        ----------
        b : array (n) or (n, k)
        refine : int
            The most steps of iterative refinement with each factor. 0 skips it, and with it the check of the result.
        tolerance : float
            The aim for the backward error.

        Returns
        -------
        ndarray
            Of the shape of `b`.

        Raises
        ------
        NumericalError
            If nothing solves the system, as where K is singular and `b` is not in its range.

        Warns
        -----
        TreekktWarning
            If the backward error stays above both 1e-10 and the tolerance, or if pivots have failed and `refine` is 0.
        """
        with self._lock:
            right: Any = b
            is_vector = type(b) is np.ndarray and right.shape == self._vector and right.dtype is _DOUBLE
            self.backward_error = math.nan
            self.refinement_steps = 0
            if self._recorded is not None:
                self._recorded.add(self._as_right(b))
            if refine <= 0 and is_vector and self._is_plain:  # On a small matrix, the general way takes twice as long.
                self._numeric.solve(right if right.flags.carray else plain(right), solution := np.empty(right.size))
                return solution
            if refine <= 0:
                solution = self._substitute(right)
                self._warn_if_pivots_failed("with refine=0 the solution")
                return solution
            x, complaint, solves_nothing = self._checked(right if is_vector else self._as_right(b), refine, tolerance)
        if solves_nothing:
            raise NumericalError(complaint)
        if complaint:
            warn(complaint)
        return x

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

    def _as_right(self, b: ArrayLike) -> Array:
        right = as_floats(b, "the right-hand side")
        if right.ndim not in (1, 2) or right.shape[0] != self.shape[0]:
            raise InputError(f"the right-hand side has shape {right.shape}, but the matrix has {self.shape[0]} indices")
        return right

    def _substitute(self, b: ArrayLike) -> Array:
        """Return the factor's solution, unrefined and unchecked."""
        right = self._as_right(b)
        numeric = self._numeric
        with self._lock:
            self._require_factored()
            if right.ndim == 2 and right.shape[1] >= _BLOCK_FROM and isinstance(numeric, Shortcuts):
                right = plain(right.T).T if right.flags.f_contiguous else plain(right)
                numeric.solve_block(right, solution := np.empty_like(right))
                return solution
            return by_columns(numeric.solve, right)

    def _checked(self, right: Array, steps: int, tolerance: float) -> Checked:
        """Return the best solution that the remedies give, and set `backward_error` and `refinement_steps`."""
        self._require_factored()
        if right.ndim == 1:
            self.backward_error = 0.0
            self.refinement_steps = 0
            return self._checked_column(right if right.flags.carray else plain(right), None, steps, tolerance)
        columns = plain(right.T)
        has_first = right.shape[1] >= _BLOCK_FROM and self._remedies.level == FIXED_ORDER
        solution = Factorization._substitute(self, columns.T).T if has_first else np.empty_like(columns)
        worst = Checked(solution.T)
        self.backward_error = 0.0
        self.refinement_steps = 0
        for column, x in zip(columns, solution, strict=True):
            error_before = self.backward_error
            x[:], complaint, solves_nothing = self._checked_column(column, x if has_first else None, steps, tolerance)
            if complaint and not worst.solves_nothing and (solves_nothing or self.backward_error > error_before):
                worst = Checked(solution.T, complaint, solves_nothing)
        return worst

    def _checked_column(self, right: Array, first: Array | None, steps: int, tolerance: float) -> Checked:
        best, in_fixed_order = self._remedies.solve(right, first, steps, tolerance)
        self.refinement_steps = max(self.refinement_steps, best.steps)
        if not best.error <= self.backward_error:
            self.backward_error = best.error
        if best.error <= max(ACCEPTABLE, tolerance) and not best.is_merely_large:
            return Checked(best.x)
        as_shape(right, right.shape, "the right-hand side", finite=True)
        if best.is_merely_large:
            symptom = "the solution is so large that rounding swamps the right-hand side"
        else:
            symptom = f"the backward error of some row is still {best.error:.1e}"
        complaint = f"{symptom}, after iterative refinement and pivoting: {self._remedies.diagnosis()}"
        return Checked(best.x, complaint, not self._is_usable(right, best, in_fixed_order))

    def _is_usable(self, right: Array, best: Refined, in_fixed_order: Refined) -> bool:
        """Return whether an inaccurate solution is worth a warning, where any other is an error."""
        return not self.regularized_pivots and self._solves_in_norm(right, in_fixed_order)

    def _solves_in_norm(self, right: Array, refined: Refined) -> bool:
        residual, terms = np.empty((2, right.size))
        self._numeric.residual(refined.x, right, residual, terms)
        size = self._norm * max_norm(refined.x) + max_norm(right)
        return not refined.is_merely_large and max_norm(residual) <= _NO_SOLUTION * size


def by_columns(solve: Callable[[Array, Array], None], right: Array) -> Array:
    """Return the solutions for a vector or the columns of a matrix, one by one."""
    columns = plain(np.atleast_2d(right.T))
    solution = np.empty_like(columns)
    for column, out in zip(columns, solution, strict=True):
        solve(column, out)
    return solution.T if right.ndim == 2 else solution[0]


def checked_solution(factor: Factorization, right: Array, tolerance: float = TOLERANCE) -> Checked:
    """Return what `solve` would, with its complaint, for a host that wants the best answer in any case."""
    with factor._lock:
        if factor._recorded is not None:
            factor._recorded.add(right)
        return factor._checked(right, STEPS, tolerance)


def substitute_into(factor: Factorization, right: Array, out: Array) -> None:
    """Write the unchecked solution into `out`, for a host that refines by itself. Both are plain vectors."""
    if factor._recorded is not None:
        factor._recorded.add(right)
    factor._numeric.solve(right, out)


def numeric_of(factor: Factorization) -> Any:
    """Return the back end's side of a factor, for solvers that need neither its checks nor its iterative refinement."""
    return factor._numeric

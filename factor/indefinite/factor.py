"""The factor of any symmetric matrix."""

import math

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.factor.backend import Outcome
from treekkt.factor.equilibration import equilibrate
from treekkt.factor.indefinite.matching import matching_scale
from treekkt.factor.indefinite.numeric import IndefiniteNumeric
from treekkt.factor.ldl import Factor, inertia_of
from treekkt.factor.pattern import Pattern
from treekkt.factor.refinement import polish
from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, Sparse, major_indices, plain
from treekkt.runtime.checks import as_floats, as_shape
from treekkt.runtime.errors import NumericalError

# Above this backward error a solve goes over to pivoting, and then fails.
_UNACCEPTABLE = 1e-11
# Without pivoting, `logdet` needs a factor that is this accurate before refinement.
_ACCURATE = 1e-11
_MAGNIFIED = 4.0


class IndefiniteFactor(Factor):
    """The factor of ``S K S`` for a diagonal S. The backward error is that of this equilibrated system."""

    _numeric: IndefiniteNumeric

    def __init__(
        self, pattern: Pattern, lopsided: bool, numeric: IndefiniteNumeric, permutation: Array, nnz: int, report: str
    ) -> None:
        super().__init__(pattern, lopsided, numeric, permutation, nnz, report, 0.0)
        self._graph = Graph(pattern.indptr, pattern.indices)
        self._diagonal_at = np.flatnonzero(pattern.indices == major_indices(pattern))
        self._data, self._scaled, self._scale = *np.empty((2, pattern.indices.size)), np.ones(self.shape[0])
        # The diagonal of the last `refactor_diagonal`, for which the pattern may have no place.
        self._diagonal = np.empty(0)
        self._inertia = (0, 0, 0)
        self._is_matched = False
        self._checks_rows = True

    @property
    def inertia(self) -> tuple[int, int, int]:
        """The numbers of positive, negative and zero eigenvalues of K."""
        with self._lock:
            self._require_factored()
            return self._inertia

    @property
    def logdet(self) -> float:
        """The logarithm of the magnitude of the determinant; minus infinity if K is singular."""
        with self._lock:
            self._require_factored()
            if self.regularized_pivots or self._numeric.first_error > _ACCURATE:
                self._use_pivoting()
            if self._inertia[2]:
                return -math.inf
            return float(np.log(np.abs(self._numeric.pivots())).sum() - 2 * np.log(self._scale).sum())

    def _use_pivoting(self) -> None:
        with self._lock:
            if not self._numeric.is_pivoted:
                self._pivot()
            if self._inertia[2]:
                self._use_matching()

    def _use_matching(self) -> None:
        """Pivots are chosen, and called zero, by their size. This pivots under a scale that units cannot sway."""
        if not self._is_matched:
            self._scale *= matching_scale(self._scaled_matrix())
            equilibrate(self._graph, self._data, self._diagonal, self._scale, self._scaled)
            self._load(1)  # The fixed order's copy of the values gives the residuals.
            self._pivot()
            self._is_matched = True

    def _pivot(self) -> None:
        norm = self._norm
        self._norm = math.nan
        self._numeric.pivot(self._scaled, self._scaled_diagonal())
        self._norm = norm
        self.regularized_pivots = 0
        self._inertia = inertia_of(self._numeric.pivots())

    def _scaled_diagonal(self) -> Array:
        if self._diagonal.size:
            return self._diagonal * self._scale**2
        return np.bincount(
            self._pattern.indices[self._diagonal_at], self._scaled[self._diagonal_at], self.shape[0]
        ).astype(float)

    def _scaled_matrix(self) -> Sparse:
        """Return the magnitudes, in both triangles and without zeros."""
        given = sp.csc_array((np.abs(self._scaled), self._pattern.indices, self._pattern.indptr), self.shape)
        return sp.csc_array(given.maximum(given.T).maximum(sp.diags_array(np.abs(self._scaled_diagonal()))))

    def _factor(self, data: Array, matrix: Sparse | None) -> None:
        self._norm = math.nan
        self._refused = matrix is not None
        if matrix is None:
            self._diagonal = as_shape(data, data.shape, "the diagonal", finite=True).copy()
            self._data[self._diagonal_at] = 0
        else:
            self._data[:] = data
            self._diagonal = np.empty(0)
        self._scale[:] = 1
        self._is_matched = False
        equilibrate(self._graph, self._data, self._diagonal, self._scale, self._scaled)
        outcome = self._load(1)
        self._norm = math.nan
        self._accept(data, matrix, outcome)
        self._norm = outcome.norm
        is_stable = not outcome.broken and self._numeric.converges()
        if not is_stable and outcome.regularized:
            # The raised pivots may have been too large. In a magnified matrix they count for less.
            is_stable = not self._load(_MAGNIFIED).broken and self._numeric.converges()
            if not is_stable:
                self._load(1 / _MAGNIFIED)
        if is_stable:
            self._inertia = inertia_of(self._numeric.pivots())
        else:
            self._use_pivoting()

    def _load(self, factor: float) -> Outcome:
        """Multiply the scale by `factor`, and factor in the fixed order."""
        if factor != 1:
            self._scale *= factor
            self._scaled *= factor**2
        outcome = self._numeric.factor(self._scaled, diagonal_only=False)
        if self._diagonal.size:
            outcome = self._numeric.factor(self._diagonal * self._scale**2, diagonal_only=True)
        self._norm = outcome.norm
        self.regularized_pivots = outcome.regularized
        return outcome

    def _substitute(self, b: ArrayLike) -> Array:
        right = as_floats(b, "the right-hand side")
        with self._lock:
            if zeros := self.inertia[2]:
                raise NumericalError(f"the matrix is singular: its rank is {self.shape[0] - zeros} of {self.shape[0]}")
            scale = self._scale if right.ndim == 1 else self._scale[:, None]
            fits = right.ndim in (1, 2) and right.shape[0] == self.shape[0]
            solution = super()._substitute(right * scale if fits else right)
            solution *= scale
        return solution

    def _refine(self, right: Array, solution: Array, steps: int, tolerance: float) -> None:
        # Equilibration leaves much freedom, so unknowns can be small in its units and matter all the same.
        self.backward_error = row_error = 0.0
        for b, x in zip(np.atleast_2d(right.T), np.atleast_2d(solution.T), strict=True):
            scaled = plain(b * self._scale)
            x /= self._scale
            by_own_terms, taken = polish(self._numeric, scaled, x, steps, tolerance) if self._checks_rows else (0.0, 0)
            error, more, _ = self._refined(scaled, x, None, steps - taken, tolerance)
            x *= self._scale
            self.backward_error = float(np.maximum(self.backward_error, error))
            row_error = max(row_error, by_own_terms)
            self.refinement_steps = max(self.refinement_steps, taken + more)
        limit = max(_UNACCEPTABLE, tolerance)
        is_plain = not (self.regularized_pivots or self._numeric.is_pivoted)
        if self.backward_error <= limit and (row_error <= limit or is_plain or self._is_matched):
            return
        as_shape(right, right.shape, "the right-hand side", finite=True)
        if self._is_matched:
            raise NumericalError(
                f"the error is still {self.backward_error:.1e} after pivoting and iterative refinement: "
                "the matrix is singular to working precision"
            )
        (self._use_matching if self._numeric.is_pivoted else self._use_pivoting)()
        solution[...] = self._substitute(right)
        self._refine(right, solution, steps, tolerance)

    def _pivots(self) -> Array:
        with self._lock:
            self._require_fixed_order()
            return super()._pivots() / self._scale[self._permutation] ** 2

    def _packed(self) -> Sparse:
        with self._lock:
            self._require_fixed_order()
            lower = super()._packed()
            scale = self._scale[self._permutation]
        rows = lower.indices
        columns = major_indices(lower)
        lower.data *= np.where(rows == columns, 1 / scale[columns], scale[columns]) / scale[rows]
        return lower

    def _require_fixed_order(self) -> None:
        if self._numeric.is_pivoted or self.regularized_pivots:
            raise NumericalError(
                "this matrix has no stable LDL' with a diagonal D in this order, so L, D and inverse_diagonal are not "
                "available; solve, inertia and logdet are"
            )


def use_pivoting(factor: Factor) -> None:
    """Factor the last matrix again with pivoting, though the fixed order may have passed its test."""
    assert isinstance(factor, IndefiniteFactor)
    factor._use_pivoting()


def leave_rows_unchecked(factor: Factor) -> Factor:
    """Turn the check by rows off, for a caller that checks each solution itself."""
    assert isinstance(factor, IndefiniteFactor)
    factor._checks_rows = False
    return factor

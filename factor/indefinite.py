"""The factor of any symmetric matrix: in the fixed order where that is shown to be right, and else with pivoting."""

import math

import numpy as np
from numpy.typing import ArrayLike

from treekkt.factor.backend import NumericLDL, Regularization
from treekkt.factor.equilibration import equilibrate
from treekkt.factor.factorization import Checked, by_columns
from treekkt.factor.ldl import Factor, inertia_of
from treekkt.factor.refactoring import Origin
from treekkt.factor.refinement import Refined
from treekkt.factor.remedies import FIXED_ORDER
from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, Sparse, major_indices
from treekkt.runtime.checks import as_shape
from treekkt.runtime.errors import NumericalError

# A raised pivot and the rounding errors that it causes are of one size near the square root of the unit roundoff.
SMALL_PIVOTS = Regularization(static=0.0, threshold=1e-9, replacement=1e-9, keeps_signs=True)
# `logdet` needs a factor that is this accurate before refinement.
_ACCURATE = 1e-11


class IndefiniteFactor(Factor):
    """The factor of ``S K S``, for a diagonal S of powers of 2 under which "small" means the same in every row."""

    def __init__(self, origin: Origin, numeric: NumericLDL, nnz: int, report: str) -> None:
        super().__init__(origin, numeric, nnz, report)
        pattern = origin.pattern
        self._graph = Graph(pattern.indptr, pattern.indices)
        self._diagonal_at = np.flatnonzero(pattern.indices == major_indices(pattern))
        self._data, self._scaled = np.empty((2, pattern.indices.size))
        self._scale = np.ones(self.shape[0])
        self._raised_pivots = 0  # In the fixed order.
        self._inertia: tuple[int, int, int] | None = None

    @property
    def inertia(self) -> tuple[int, int, int]:
        """The numbers of positive, negative and zero eigenvalues of K."""
        with self._lock:
            self._require_factored()
            if self._inertia is None:
                self._remedies.find_inertia()
                self._count_raised_pivots()
                self._inertia = inertia_of(self._current_pivots())
            return self._inertia

    @property
    def logdet(self) -> float:
        """The logarithm of the magnitude of the determinant; minus infinity if K is singular."""
        remedies = self._remedies
        with self._lock:
            if self.inertia[2]:
                return -math.inf
            while (self.regularized_pivots or not remedies.current.probe.first_error <= _ACCURATE) and self._go_on():
                pass
            scale = self._scale
            if remedies.frontal is not None and remedies.level != FIXED_ORDER:
                scale = scale * remedies.frontal.scale
            return float(np.log(np.abs(self._current_pivots())).sum() - 2 * np.log(scale).sum())

    def _go_on(self) -> bool:
        """Factor with stricter pivoting, and return False if there is none."""
        has_gone_on = self._remedies.go_on()
        self._count_raised_pivots()
        return has_gone_on

    def _count_raised_pivots(self) -> None:
        self.regularized_pivots = self._raised_pivots if self._remedies.level == FIXED_ORDER else 0

    def _current_pivots(self) -> Array:
        frontal = self._remedies.frontal
        return self._numeric.pivots() if frontal is None or self._remedies.level == FIXED_ORDER else frontal.pivots()

    def _factor(self, data: Array, matrix: Sparse | None) -> None:
        self._norm = math.nan
        self._refused = matrix is not None
        self._inertia = None

        # 1. Equilibrate. The pattern may have no place for a new diagonal, so that is kept apart.
        if matrix is None:
            diagonal = as_shape(data, data.shape, "the diagonal", finite=True).copy()
            self._data[self._diagonal_at] = 0
        else:
            diagonal = np.empty(0)
            self._data[:] = data
        self._scale[:] = 1
        equilibrate(self._graph, self._data, diagonal, self._scale, self._scaled)

        # 2. Factor in the fixed order. That also checks the values, and loads them for the residuals.
        outcome = self._numeric.factor(self._scaled, diagonal_only=False)
        if matrix is None:
            outcome = self._numeric.factor(diagonal * self._scale**2, diagonal_only=True)
        self._accept(data, matrix, outcome)
        self._record(self._scale)
        self._raised_pivots = outcome.regularized or int(outcome.broken)

        # 3. Go over to pivoting unless that factor is shown to have the inertia of K.
        self._remedies.start_anew(outcome.norm, self._scale)
        if outcome.broken:
            self._remedies.go_on()
        self._remedies.find_inertia(needs_rank=False)
        self._count_raised_pivots()
        self._norm = outcome.norm

    def _substitute(self, b: ArrayLike) -> Array:
        right = self._as_right(b)
        with self._lock:
            scale = self._scale_for(right)
            if self._remedies.level == FIXED_ORDER:
                solution = super()._substitute(right * scale)
            else:
                solution = by_columns(self._remedies.current.solve, right * scale)
            solution *= scale
        return solution

    def _checked(self, right: Array, steps: int, tolerance: float) -> Checked:
        scale = self._scale_for(right)
        checked = super()._checked(right * scale, steps, tolerance)
        self._count_raised_pivots()
        checked.x[...] *= scale
        return checked

    def _is_usable(self, right: Array, best: Refined, in_fixed_order: Refined) -> bool:
        return self._solves_in_norm(right, best)

    def _scale_for(self, right: Array) -> Array:
        """Return S in the shape that multiplies `right`. A singular matrix has no solve."""
        if zeros := self.inertia[2]:
            raise NumericalError(f"the matrix is singular: its rank is {self.shape[0] - zeros} of {self.shape[0]}")
        return self._scale if right.ndim == 1 else self._scale[:, None]

    def _pivots(self) -> Array:
        with self._lock:
            self._require_fixed_order()
            return super()._pivots() / self._scale[self._permutation] ** 2

    def _packed(self) -> Sparse:
        with self._lock:
            self._require_fixed_order()
            lower = super()._packed()
            scale = self._scale[self._permutation]
        rows, columns = lower.indices, major_indices(lower)
        lower.data *= np.where(rows == columns, 1 / scale[columns], scale[columns]) / scale[rows]
        return lower

    def _require_fixed_order(self) -> None:
        self._require_factored()
        if self._raised_pivots or self._remedies.fixed.probe.solves == math.inf:
            raise NumericalError(
                "this matrix has no stable LDL' with a diagonal D in this order, so L, D and inverse_diagonal are not "
                "available; solve, inertia and logdet are"
            )


def is_singular(factor: Factor) -> bool:
    """Return whether K is singular to working precision. That is often known long before its rank is."""
    assert isinstance(factor, IndefiniteFactor)
    with factor._lock:
        return factor._remedies.has_null_vector or factor.inertia[2] > 0


def has_pivoted(factor: Factor) -> bool:
    """Return whether the factor in use has left the analysed order."""
    return bool(factor._remedies.level != FIXED_ORDER)


def use_pivoting(factor: Factor) -> None:
    """Factor the last matrix again, with pivoting or with stricter pivoting, though it may have passed its test."""
    assert isinstance(factor, IndefiniteFactor)
    with factor._lock:
        factor._go_on()
        factor._inertia = None

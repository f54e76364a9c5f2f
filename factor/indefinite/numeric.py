"""A fixed order where that can be shown to be right, and pivoting where it cannot. All is in equilibrated units.

Let F be the matrix that the fixed order has factored, with its small pivots raised and its rounding errors. If
refinement converges, the eigenvalues of I - F^-1 K are below 1 in magnitude, so no matrix between F and K is singular,
and both have the same inertia. Convergence is tested on a random vector, which has a part along every eigenvector.
"""

from collections.abc import Callable

import numpy as np

from treekkt.factor.backend import NumericLDL, Outcome, Regularization
from treekkt.factor.indefinite.frontal import FrontalFactor
from treekkt.runtime.arrays import Array, max_norm

# A raised pivot and the rounding errors that it causes are of one size near the square root of the unit roundoff.
SMALL_PIVOTS = Regularization(static=0.0, threshold=1e-9, replacement=1e-9, keeps_signs=True)
# The probe must shrink to this size, and at every step but the first by that factor.
_PROBE_GONE, _CONTRACTION, _MOST_STEPS = 1e-6, 0.1, 6


class IndefiniteNumeric:
    """`first_error` is what one solve in the fixed order has left of the probe."""

    def __init__(self, fixed: NumericLDL, make_frontal: Callable[[], FrontalFactor], size: int) -> None:
        self.fixed = fixed
        self._make_frontal = make_frontal
        self._frontal: FrontalFactor | None = None
        self._probe = np.random.default_rng(0).uniform(-1, 1, size)
        self._work = np.zeros((4, size))
        self.is_pivoted = False
        self.first_error = np.inf

    def factor(self, data: Array, diagonal_only: bool) -> Outcome:
        """In the fixed order."""
        self.is_pivoted = False
        return self.fixed.factor(data, diagonal_only)

    def converges(self) -> bool:
        error, zero, residual, correction = self._work
        start = self._probe
        previous = np.inf
        for step in range(_MOST_STEPS):
            self.fixed.residual(start, zero, residual)
            self.fixed.solve(residual, correction)
            size = max_norm(np.add(start, correction, out=error))
            start = error
            if step == 0:
                self.first_error = size
            if size <= _PROBE_GONE or not size < _CONTRACTION * previous:
                break
            previous = size
        return size <= _PROBE_GONE

    def pivot(self, data: Array, diagonal: Array) -> None:
        self._frontal = self._frontal or self._make_frontal()
        self._frontal.factor(data, diagonal)
        self.is_pivoted = True

    def solve(self, right: Array, out: Array) -> None:
        (self._frontal if self.is_pivoted and self._frontal else self.fixed).solve(right, out)

    def pivots(self) -> Array:
        return (self._frontal if self.is_pivoted and self._frontal else self.fixed).pivots()

    def residual(self, x: Array, right: Array, out: Array) -> tuple[float, float, float]:
        return self.fixed.residual(x, right, out)

    def magnitudes(self, x: Array) -> Array:
        return self.fixed.magnitudes(x)

    def entries(self) -> tuple[Array, Array, Array]:
        return self.fixed.entries()

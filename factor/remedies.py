"""The one sequence of remedies for all factors: refinement, the Krylov method, and then ever stricter pivoting."""

import math
from typing import NamedTuple

import numpy as np

from treekkt.factor.backend import Numeric
from treekkt.factor.pivoting.dense_front import PivotRule
from treekkt.factor.pivoting.frontal import FrontalFactor
from treekkt.factor.refinement import ACCEPTABLE, LinearSystem, Refined, Refiner
from treekkt.runtime.arrays import Array


class _Pivoting(NamedTuple):
    rule: PivotRule
    scaling: str


# Level 0 is the fixed order, and these follow. A low threshold keeps nearly all of the order and its fill, and
# refinement makes up for the growth. Only the last level is strict enough to tell a zero pivot from a small one.
_PIVOTING = (
    _Pivoting(PivotRule(1e-8, negligible=1e-13), "equilibration"),
    _Pivoting(PivotRule(1e-4, negligible=1e-13), "equilibration"),
    _Pivoting(PivotRule(0.05, zero=4e-12), "matching"),
)
FIXED_ORDER, STRICTEST = 0, len(_PIVOTING)
# A level that keeps failing is skipped for ever more matrices, up to this number.
_LONGEST_REST = 7
# If the fixed order needs more solves than the first number, pivoting is quicker. Pivoting may need any finite number.
_MOST_SOLVES = (4, 1000)


class Remedies:
    """The factors of one matrix, from the fixed order of `numeric` on. The next is made only when one has failed.

    The matrices of an interior-point method change slowly, so a level that has failed lately is skipped.
    """

    def __init__(self, numeric: Numeric, size: int, order: Array | None) -> None:
        self._numeric = numeric
        self._order = order
        self._scratch = np.empty((3, size))
        self.frontal: FrontalFactor | None = None
        self._rest = [0] * STRICTEST  # For how many more matrices each level is skipped,
        self._next_rest = [0] * STRICTEST  # and for how many it will be if it fails again.
        self._first_level: int | None = None  # The one with which this matrix has begun, once it is needed.
        self.start_anew(math.nan)

    def start_anew(self, norm: float, units: Array | float = 1.0) -> None:
        """Go back to the fixed order, for new values. The arguments are those of `LinearSystem`."""
        if self._first_level is not None:
            self._learn(self._first_level)
        self._system = LinearSystem(self._numeric, norm, units, self._scratch)
        self._fixed: Refiner | None = None
        self._pivoted: Refiner | None = None
        self._first_level = None
        self.has_null_vector = False
        self._is_regular = False
        self.level = FIXED_ORDER

    @property
    def fixed(self) -> Refiner:
        """Refinement with the back end's own factor."""
        if self._fixed is None:
            self._fixed = Refiner(self._system)
        return self._fixed

    @property
    def current(self) -> Refiner:
        """Refinement with the factor of the present level."""
        return self._pivoted or self.fixed

    def find_inertia(self, needs_rank: bool = True) -> None:
        """Go on to the first factor that is shown to have the inertia of K, or else to the one that finds its rank.

        Unless it `needs_rank`, it also stops once K is shown to be singular.
        """
        if self._first_level is None:
            self._begin()
        while self.current.probe.solves > _MOST_SOLVES[self.level != FIXED_ORDER]:
            self.has_null_vector |= self.current.probe.is_null_vector
            if (self.has_null_vector and not needs_rank) or not self.go_on():
                return
        self._is_regular = True

    def solve(self, right: Array, first: Array | None, most_steps: int, tolerance: float) -> tuple[Refined, Refined]:
        """Return the best solution that the remedies give, and the one of the fixed order if none is accurate.

        `first` is the solution of the fixed order, if that is known already.
        """
        if self._first_level is None:
            self._begin()
        limit = max(ACCEPTABLE, tolerance)
        attempts: dict[int, Refined] = {}
        while True:
            attempt = self.current.refined(right, None if self.level else first, most_steps, tolerance)
            if attempt.error <= limit and not (attempt.is_doubtful or attempt.is_merely_large):
                return attempt, attempt
            attempts[self.level] = attempt
            if not (np.isfinite(right).all() and self.go_on()):
                break
        # A regularized factor can solve a singular system that pivoting cannot, so a skipped one gets its turn too.
        if FIXED_ORDER not in attempts:
            attempts[FIXED_ORDER] = self.fixed.refined(right, first, most_steps, tolerance)

        def badness(level: int) -> tuple[bool, float, int]:
            one = attempts[level]
            return one.is_merely_large, math.inf if math.isnan(one.error) else max(one.error, limit), -level

        return attempts[min(attempts, key=badness)], attempts[FIXED_ORDER]

    def diagnosis(self) -> str:
        """Return why no level has solved a system, for a message."""
        assert self.frontal is not None
        pivots = self.frontal.pivots()
        if (rank := np.count_nonzero(pivots)) < pivots.size:
            return f"the matrix is singular, with the rank {rank} of {pivots.size}"
        return "the matrix is singular to working precision, or more steps are needed than `refine` allows"

    def go_on(self) -> bool:
        """Factor the matrix at the next level. Return False if there is none."""
        if self.level == STRICTEST:
            return False
        self._pivot(self.level + 1)
        return True

    def _begin(self) -> None:
        """Skip the levels that rest."""
        level = FIXED_ORDER
        while self._rest[level]:
            self._rest[level] -= 1
            level += 1
        self._first_level = level
        if level > self.level:
            self._pivot(level)

    def _learn(self, first_level: int) -> None:
        """Let the levels rest that have failed on the last matrix. A singular one says nothing against them."""
        if self.level < STRICTEST and not self.has_null_vector:
            self._next_rest[self.level] = 0
            for level in range(first_level, self.level):
                self._rest[level] = self._next_rest[level]
                self._next_rest[level] = min(2 * self._next_rest[level] + 1, _LONGEST_REST)

    def _pivot(self, level: int) -> None:
        rows, columns, values = self._numeric.matrix_entries()
        if self.frontal is None:
            self.frontal = FrontalFactor(self._scratch.shape[1], rows, columns, self._order)
        rule, scaling = _PIVOTING[level - 1]
        # If this is interrupted, no factor but the fixed one is left.
        self._pivoted = None
        self.level = FIXED_ORDER
        self.frontal.load(values, scaling)
        self.frontal.factor(PivotRule(rule.threshold) if self._is_regular else rule)
        self._pivoted = Refiner(self._system, self.frontal.solve, self.frontal.scale)
        self.level = level

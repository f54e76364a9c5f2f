"""Iterative refinement with one factor: plain steps, and a Krylov method where those stall."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from treekkt.factor.backend import Numeric, Shortcuts
from treekkt.factor.backward_error import EPSILON, TINY, RowErrors, size_rows
from treekkt.factor.krylov import minimize_residual
from treekkt.runtime.arrays import Array, max_norm

# A solution with a larger backward error is inaccurate, unless the caller's tolerance is larger still.
ACCEPTABLE = 1e-10
# A step has stalled if it leaves more than this share of the error.
_STALLED = 0.25
_KRYLOV_STEPS = 10
# A residual above this share of the right-hand side solves nothing.
_UNSOLVED = 1e-2
# A solution needs no closer look if its residual, and the rounding errors in that, are within these shares of b.
_PLAINLY_SOLVED, _ROUNDING = 1e-9, 1e-3
# A solution that a step of refinement could move by no more than this share is determined.
_DETERMINED = 1e-8
# The probe must shrink to this size, and at every step but the first by that factor.
_PROBE_GONE, _CONTRACTION, _PROBE_STEPS = 1e-6, 0.1, 8
# Of a probe that stays, the items below this share of the largest are noise. K is singular to working precision if the
# others solve K x = 0 with that backward error.
_NOISE, _NULL_VECTOR = 1e-7, 1e-13


class Refined(NamedTuple):
    """A solution after refinement."""

    x: Array
    error: float  # The backward error.
    steps: int
    is_merely_large: bool = False  # Then it solves nothing, however small its error.
    is_doubtful: bool = False  # Whether rows were let off as vanishing, though refinement is not known to converge.


class Probe(NamedTuple):
    """What refinement does to a random error."""

    first_error: float  # The share of it that one solve leaves.
    solves: float  # So many take it below ACCEPTABLE; infinite if refinement does not converge.
    is_null_vector: bool = False  # Whether what is left of it shows K to be singular to working precision.


class LinearSystem(NamedTuple):
    """The matrix that a back end holds."""

    numeric: Numeric
    norm: float  # The largest magnitude in it.
    units: Array | float  # The user's unknowns are these times those of the back end.
    scratch: Array  # (3, n)


class Refiner:
    """Refinement with a factor F of a nearby matrix: the back end's own, or else the one that `solve` applies.

    Unknowns of like weight have the sizes `natural`.
    """

    def __init__(
        self, system: LinearSystem, solve: Callable[[Array, Array], None] | None = None, natural: Array | float = 1.0
    ) -> None:
        numeric = self._numeric = system.numeric
        self._norm = system.norm
        self._units = system.units
        self._residual, self._terms, self._sizes = system.scratch
        self._natural = natural
        self.solve = solve or numeric.solve
        self._shortcuts = numeric if solve is None and isinstance(numeric, Shortcuts) else None

    @cached_property
    def probe(self) -> Probe:
        """The result of refining a random vector towards the solution 0 of ``K x = 0``.

        That vector has a part along every eigenvector of ``I - F^-1 K``. If it vanishes, all eigenvalues are below 1
        in magnitude. No matrix between F and K is singular then, so both have the same inertia.
        """
        error = _random_vector(self._terms.size) * self._natural
        zero = np.zeros(error.size)
        residual, terms, correction = np.empty((3, error.size))
        sizes = [math.inf]
        while len(sizes) <= _PROBE_STEPS:
            self._numeric.residual(error, zero, residual, terms)
            self.solve(residual, correction)
            error += correction
            sizes.append(max_norm(np.divide(error, self._natural, out=correction)))
            if sizes[-1] <= _PROBE_GONE:
                rate = max(sizes[-1] / (sizes[-2] if len(sizes) > 2 else 1.0), TINY)
                more = math.log(min(ACCEPTABLE / (sizes[-1] + TINY), 1.0)) / math.log(rate)
                return Probe(sizes[1], len(sizes) - 1 + math.ceil(more))
            if not sizes[-1] < _CONTRACTION * sizes[-2]:
                break
        error[np.abs(correction) <= _NOISE * sizes[-1]] = 0
        ratio = self._numeric.residual(error, zero, residual, terms).ratio
        return Probe(sizes[1], math.inf, is_null_vector=ratio <= _NULL_VECTOR and sizes[-1] < math.inf)

    def refined(self, right: Array, first: Array | None, most_steps: int, tolerance: float) -> Refined:
        """Return the solution for one right-hand side. `first` is the factor's own, if that is known already."""
        # 1. Plain steps, for as long as they bring the rows nearer to their own terms.
        shortcuts = self._shortcuts if first is None else None
        if first is None:
            x, errors = self._step(right, None, shortcuts)
        else:
            x, errors = first, self._numeric.residual(first, right, self._residual, self._terms)
        steps = 0
        while errors.ratio > tolerance and steps < most_steps:
            steps += 1
            before = errors.ratio
            trial, trial_errors = self._step(right, x, shortcuts)
            # Rows of mere rounding keep the ratio near 1, however much the others gain.
            if trial_errors.ratio < before or (before > ACCEPTABLE and trial_errors.ratio < math.inf):
                x, errors = trial, trial_errors
            if not trial_errors.ratio <= _STALLED * before:
                break
        outcome = Refined(x, errors.ratio, steps)

        # 2. Let off the rows whose terms vanish, and go on for the others.
        if max(ACCEPTABLE, tolerance) < errors.ratio < math.inf:
            outcome, errors = self._past_a_stall(right, outcome, most_steps, tolerance)

        # 3. Any long vector near the null space has a small backward error, so x must not be merely large.
        if (outcome.error + EPSILON) * errors.weighted_terms <= _PLAINLY_SOLVED * errors.weighted_right:
            return outcome
        return outcome._replace(is_merely_large=self._is_merely_large(right, outcome.x))

    def _step(self, right: Array, start: Array | None, shortcuts: Shortcuts | None) -> tuple[Array, RowErrors]:
        """Return the first solution, or the one that follows `start`, with its errors."""
        x = np.empty(right.size)
        if shortcuts is not None:
            return x, shortcuts.solve_checked(right, x, self._residual, self._terms, start)
        self.solve(right if start is None else self._residual, x)
        if start is not None:
            x += start
        return x, self._numeric.residual(x, right, self._residual, self._terms)

    def _past_a_stall(
        self, right: Array, given: Refined, most_steps: int, tolerance: float
    ) -> tuple[Refined, RowErrors]:
        """Return the best solution that further plain steps and then the Krylov method reach, with its errors."""
        limit = max(ACCEPTABLE, tolerance)
        x, steps = given.x, given.steps
        best = given._replace(error=math.inf)
        is_krylov = False
        last_ratio = 0.0
        while True:
            # 1. Measure x, and keep it if it is the best so far.
            errors, error = self._measured(x, right)
            has_stalled = not error <= _STALLED * best.error
            solves_needed = self.probe.solves if error <= limit < errors.ratio else 0
            if error <= limit or not error >= best.error:
                best = Refined(x, error, steps, is_doubtful=steps + 1 < solves_needed)
                best_errors = errors

            # 2. Stop at the aim or at a stall, unless rows that were let off may still gain against their own terms.
            is_gaining = limit < errors.ratio <= _STALLED * last_ratio or steps + 1 < solves_needed < math.inf
            is_done = error <= tolerance or (has_stalled and (is_krylov or error <= limit))
            if (is_done and not is_gaining) or steps >= most_steps or not error < math.inf:
                return best._replace(steps=steps), best_errors

            # 3. Take a step from the best solution.
            is_krylov |= has_stalled and not is_gaining
            if x is not best.x:
                self._measured(best.x, right)
            if is_krylov:
                x = self._krylov_correction(tolerance)
            else:
                self.solve(self._residual, x := np.empty(right.size))
            x += best.x
            last_ratio = errors.ratio
            steps += 1

    def _measured(self, x: Array, right: Array) -> tuple[RowErrors, float]:
        """Return the errors against the rows' own terms, and the backward error."""
        errors = self._numeric.residual(x, right, self._residual, self._terms)
        reach = np.multiply(self._row_sums, max_norm(x * self._units), out=self._sizes)
        return errors, size_rows(self._residual, self._terms, x, reach, errors.weighted_terms, self._sizes)

    def _krylov_correction(self, tolerance: float) -> Array:
        """Return a solution for the residual that was last measured, with each row weighted by its size."""
        sizes = self._sizes
        out, zero = np.zeros((2, sizes.size))

        def product(vector: Array) -> Array:
            self._numeric.residual(vector, zero, image := np.empty(out.size), self._terms)
            return np.divide(image, -sizes, out=image)

        minimize_residual(
            out,
            self._residual / sizes,
            product,
            solve=lambda left, change: self.solve(left * sizes, change),
            is_small=lambda left: max_norm(left) <= tolerance / 10,
            most_steps=_KRYLOV_STEPS,
        )
        return out

    @cached_property
    def _row_sums(self) -> Array:
        """``|K| 1`` for the user's unknowns."""
        zero, sums, unused = np.zeros((3, self._terms.size))
        self._numeric.residual(1 / (zero + self._units), zero, unused, sums)
        return sums

    def _is_merely_large(self, right: Array, x: Array) -> bool:
        """Return whether x owes its small backward error to its size.

        The residual and its rounding errors are set against b, each row weighted by its unknown, so that units do not
        matter.
        """
        residual, terms = self._residual, self._terms
        self._numeric.residual(x, right, residual, terms)
        given = max_norm(right)
        if max_norm(residual) <= _PLAINLY_SOLVED * given and EPSILON * self._norm * max_norm(x) <= _ROUNDING * given:
            return False
        doubt = np.abs(residual) + EPSILON * terms
        weight = np.abs(x)
        if weight @ doubt <= _UNSOLVED * (weight @ np.abs(right)):
            return False
        if not max_norm(doubt) <= _PLAINLY_SOLVED * given:
            return True
        # The weights mislead if x is zero wherever b is not. Then it is enough that the doubt cannot move x.
        push = np.copysign(doubt, x)
        self.solve(push, change := np.empty(x.size))
        self._numeric.residual(change, push, residual, terms)  # Replaced pivots may have kept it from being solved.
        return not (max_norm(change) <= _DETERMINED * max_norm(x) and weight @ np.abs(residual) <= weight @ doubt / 2)


@lru_cache(maxsize=1)
def _random_vector(size: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, size)

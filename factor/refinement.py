"""Iterative refinement, with a Krylov method to fall back on where plain steps stall."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from treekkt.factor.backend import Numeric
from treekkt.factor.krylov import minimize_residual
from treekkt.runtime.arrays import Array, max_norm

_STALLED = 0.25
_KRYLOV_STEPS = 10
# A residual above this share of the right-hand side solves nothing.
_UNSOLVED = 1e-2
# A row whose terms vanish counts as if its unknowns had this share of the largest one.
_VANISHING = 1e-5
_EPSILON = float(np.finfo(float).eps)
# A solution needs no second look if its residual, and the rounding errors in that, are within these shares of b.
_PLAIN_RESIDUAL, _PLAIN_ROUNDING = 1e-9, 1e-3
# A solution that a step of refinement could move by no more than this share is determined.
_DETERMINED = 1e-8


# The largest magnitudes in the residual, in x and in b.
Sizes = tuple[float, float, float]
# Puts the residual of an x into the array given, and returns a backward error with the sizes.
ErrorMeasure = Callable[[Array, Array], tuple[float, Sizes]]


class Refined(NamedTuple):
    backward_error: float
    steps: int
    sizes: Sizes


def backward_error(sizes: Sizes, norm: float) -> float:
    """``|b - K x| / (|K| |x| + |b|)``"""
    remaining, solution, given = sizes
    return remaining / (norm * solution + given) if remaining else 0.0


def normwise(solver: Numeric, norm: float, right: Array) -> ErrorMeasure:
    def error_of(x: Array, residual: Array) -> tuple[float, Sizes]:
        sizes = solver.residual(x, right, residual)
        return backward_error(sizes, norm), sizes

    return error_of


def componentwise(solver: Numeric, row_sums: Array, right: Array) -> ErrorMeasure:
    """Return the same row by row, so that large entries elsewhere hide nothing (Arioli, Demmel and Duff, 1989)."""

    def error_of(x: Array, residual: Array) -> tuple[float, Sizes]:
        remaining, solution, given = sizes = solver.residual(x, right, residual)
        if not 0 < remaining <= _UNSOLVED * given:  # Or refinement would settle for an x that is merely large.
            return remaining / given if remaining else 0.0, sizes
        size = solver.magnitudes(x) + np.abs(right) + _VANISHING * solution * row_sums
        return float(np.max(np.abs(residual) / np.maximum(size, np.finfo(float).tiny))), sizes

    return error_of


def is_merely_large(solver: Numeric, norm: float, right: Array, x: Array, sizes: Sizes) -> bool:
    """Return whether x owes its small backward error to its size, as any long vector near the null space does.

    The residual and its rounding errors are set against b, each row weighted by its unknown, so units do not matter.
    """
    remaining, solution, given = sizes
    if remaining <= _PLAIN_RESIDUAL * given and _EPSILON * norm * solution <= _PLAIN_ROUNDING * given:
        return False
    doubt = np.empty(x.size)
    weight = np.abs(x)
    solver.residual(x, right, doubt)
    doubt = np.abs(doubt) + _EPSILON * solver.magnitudes(x)
    if weight @ doubt <= _UNSOLVED * (weight @ np.abs(right)):
        return False
    if not max_norm(doubt) <= _PLAIN_RESIDUAL * given:
        return True
    # The weights mislead if x is zero wherever b is not.
    solver.solve(push := np.copysign(doubt, x), change := np.empty(x.size))
    solver.residual(change, push, left := np.empty(x.size))  # A factor with replaced pivots may not have solved for it.
    return not (max_norm(change) <= _DETERMINED * solution and weight @ np.abs(left) <= weight @ doubt / 2)


def polish(solver: Numeric, right: Array, x: Array, steps: int, tolerance: float) -> tuple[float, int]:
    """Plain steps on x in place, while they halve the largest error of a row against its own terms alone.

    Returns that error and the steps. A row with no right-hand side whose terms are mere rounding is left out.
    """
    residual = np.empty(x.size)
    change = np.empty(x.size)
    previous = np.inf
    taken = 0
    while True:
        solver.residual(x, right, residual)
        size = solver.magnitudes(x) + np.abs(right)
        counts = (right != 0) | (size > _EPSILON * max_norm(x))
        error = max_norm(residual[counts] / size[counts])
        if taken == steps or not tolerance < error < previous / 2:
            return error, taken
        solver.solve(residual, change)
        x += change
        previous = error
        taken = taken + 1


def is_solved(solver: Numeric, norm: float, right: Array, x: Array, tolerance: float) -> bool:
    """By the normwise error, and not merely because x is large."""
    remaining, solution, given = solver.residual(x, right, np.empty(x.size))
    return remaining <= min(tolerance * (norm * solution + given), _UNSOLVED * given)


def refine(solver: Numeric, measure: ErrorMeasure, x: Array, scratch: Array, steps: int, tolerance: float) -> Refined:
    """Improve `x` in place until its error is within `tolerance`."""
    residual, trial = scratch

    error, sizes = measure(x, residual)
    taken = 0
    krylov = False
    while error > tolerance and taken < steps:
        taken += 1
        if krylov:
            _krylov_correction(solver, residual, trial, tolerance / error)
        else:
            solver.solve(residual, trial)
        trial += x
        previous = error
        error, sizes = measure(trial, residual)
        stalled = not error <= _STALLED * previous
        if error < previous:
            x[:] = trial
        else:
            error, sizes = measure(x, residual)
        if stalled and (krylov or error < 100 * tolerance):
            break
        krylov |= stalled
    return Refined(error, taken, sizes)


def _krylov_correction(solver: Numeric, residual: Array, out: Array, reduction: float) -> None:
    """`residual` is used up."""
    zero = np.zeros_like(residual)
    aim = 0.1 * reduction * np.linalg.norm(residual)

    def product(vector: Array) -> Array:
        solver.residual(vector, zero, image := np.empty_like(vector))
        return -image

    out.fill(0)
    minimize_residual(
        out, residual, product, solver.solve, lambda left: bool(np.linalg.norm(left) < aim), _KRYLOV_STEPS
    )

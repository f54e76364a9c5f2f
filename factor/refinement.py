"""Iterative refinement, with GMRES to fall back on where plain steps stall."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from treekkt.factor.backend import Numeric
from treekkt.runtime.arrays import Array

_STALLED = 0.25
_KRYLOV_VECTORS = 10
# A residual above this share of the right-hand side solves nothing.
_UNSOLVED = 1e-2
# A row whose terms vanish counts as if its unknowns had this share of the largest one.
_VANISHING = 1e-5


class Refined(NamedTuple):
    backward_error: float
    steps: int


# Puts the residual of an x into the array given, and returns a backward error.
ErrorMeasure = Callable[[Array, Array], float]


def backward_error(sizes: tuple[float, float, float], norm: float) -> float:
    """``|b - K x| / (|K| |x| + |b|)``, from the largest magnitudes that `Numeric.residual` returns."""
    remaining, solution, given = sizes
    return remaining / (norm * solution + given) if remaining else 0.0


def normwise(solver: Numeric, norm: float, right: Array) -> ErrorMeasure:
    return lambda x, residual: backward_error(solver.residual(x, right, residual), norm)


def componentwise(solver: Numeric, row_sums: Array, right: Array) -> ErrorMeasure:
    """The same row by row, so that large entries elsewhere hide nothing (Arioli, Demmel and Duff, 1989)."""

    def error_of(x: Array, residual: Array) -> float:
        remaining, solution, given = solver.residual(x, right, residual)
        if (
            not 0 < remaining <= _UNSOLVED * given
        ):  # On a singular matrix, any x that is large enough has a small error.
            return remaining / given if remaining else 0.0
        size = solver.magnitudes(x) + np.abs(right) + _VANISHING * solution * row_sums
        return float(np.max(np.abs(residual) / np.maximum(size, np.finfo(float).tiny)))

    return error_of


def is_solved(solver: Numeric, norm: float, right: Array, x: Array, tolerance: float) -> bool:
    """By the normwise error, and not merely because x is large."""
    remaining, solution, given = solver.residual(x, right, np.empty(x.size))
    return remaining <= min(tolerance * (norm * solution + given), _UNSOLVED * given)


def refine(solver: Numeric, measure: ErrorMeasure, x: Array, scratch: Array, steps: int, tolerance: float) -> Refined:
    """Improve `x` in place until its error is within `tolerance`."""
    residual, trial = scratch

    def error_of(candidate: Array) -> float:
        return measure(candidate, residual)

    error, taken, krylov = error_of(x), 0, False
    while error > tolerance and taken < steps:
        taken += 1
        if krylov:
            _gmres(solver, residual, trial, tolerance / error)
        else:
            solver.solve(residual, trial)
        trial += x
        previous, error = error, error_of(trial)
        stalled = not error <= _STALLED * previous
        if error < previous:
            x[:] = trial
        else:
            error = error_of(x)
        if stalled and (krylov or error < 100 * tolerance):
            break
        krylov |= stalled
    return Refined(error, taken)


def _gmres(solver: Numeric, residual: Array, out: Array, reduction: float) -> None:
    """One cycle of flexible GMRES for the correction, with the factor as the preconditioner (Saad, 1993)."""
    length = float(np.linalg.norm(residual))
    basis, directions, zero = [residual / length], [], np.zeros_like(residual)
    hessenberg, target = np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS)), np.eye(_KRYLOV_VECTORS + 1)[0]
    weights = np.zeros(0)
    for step in range(_KRYLOV_VECTORS):
        directions.append(np.empty_like(residual))
        solver.solve(basis[step], directions[step])
        image = np.empty_like(residual)
        solver.residual(directions[step], zero, image)
        for earlier, vector in enumerate(basis):
            hessenberg[earlier, step] = image @ vector
            image -= hessenberg[earlier, step] * vector
        hessenberg[step + 1, step] = np.linalg.norm(image)
        if not np.isfinite(hessenberg).all():
            break
        weights = np.linalg.lstsq(hessenberg[:, : step + 1], -target)[0]
        remaining = np.linalg.norm(hessenberg[:, : step + 1] @ weights + target)
        if remaining < 0.1 * reduction or hessenberg[step + 1, step] == 0:
            break
        basis.append(image / hessenberg[step + 1, step])
    out.fill(0)
    for weight, direction in zip(weights, directions, strict=False):
        out += length * weight * direction

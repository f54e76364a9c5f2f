"""The backward error of a solution, row by row: the one measure by which every solve is judged.

Row i has the *terms* ``(|K| |x| + |b|)[i]``. The largest ratio of a residual to its terms is the least relative change
of the entries of K and b that makes x exact (Oettli and Prager, 1964). No scaling of the rows or columns changes it.
"""

from typing import NamedTuple

import numpy as np

from treekkt.runtime.arrays import Array, Sparse, max_norm, plain
from treekkt.runtime.kernel_types import Floats, Int64s
from treekkt.runtime.kernels import inline, kernel, routine
from treekkt.runtime.vectors import bits_float, float_bits

EPSILON = float(np.finfo(float).eps)
# This is added to the terms, so that a row of zeros has the error zero.
TINY = float(np.finfo(float).tiny)
# Terms vanish below this share of their reach, and of the largest terms if each is weighted by its row's unknown.
_VANISHING = 1e-20


class RowErrors(NamedTuple):
    """What the pass that makes a residual has seen, as maxima over the rows."""

    ratio: float  # Of the residual to the terms.
    weighted_terms: float  # |x| times the terms.
    weighted_right: float  # |x b|


@inline
def with_row(bits: tuple[int, int, int], residual: float, terms: float, x: float, right: float) -> tuple[int, int, int]:
    """Return the fields of `RowErrors` after one more row. They are `float_bits`, which vectorize and keep a NaN."""
    return (
        max(bits[0], float_bits(abs(residual / (terms + TINY)))),
        max(bits[1], float_bits(abs(x * terms))),
        max(bits[2], float_bits(abs(x * right))),
    )


@routine
def measure_rows(residual: Floats, terms: Floats, x: Floats, right: Floats) -> tuple[int, int, int]:
    """Return the fields of `RowErrors` over all rows, as `float_bits`."""
    bits = 0, 0, 0
    for row in range(x.size):
        bits = with_row(bits, residual[row], terms[row], x[row], right[row])
    return bits


@kernel
def _measure(residual: Floats, terms: Floats, x: Floats, right: Floats, bits: Int64s) -> None:
    bits[0], bits[1], bits[2] = measure_rows(residual, terms, x, right)


def row_errors(residual: Array, terms: Array, x: Array, right: Array) -> RowErrors:
    """Return the maxima for a residual and its terms."""
    _measure(residual, terms, x, right, bits := np.empty(3, np.int64))
    return RowErrors(*bits.view(float).tolist())


@kernel
def size_rows(residual: Floats, terms: Floats, x: Floats, reach: Floats, weighted_terms: float, sizes: Floats) -> float:
    """Fill `sizes` with what each residual is held against, and return the backward error.

    Where the exact terms are zero, the computed ones are mere rounding, and no solver can make the residual small
    against them. Such a row is held against its `reach`, ``(|K| 1) max|x|`` (Arioli, Demmel and Duff, 1989). Small
    units can feign that, so it must also vanish against the largest `weighted_terms`, which no symmetric scaling sways.
    """
    error = 0
    for row in range(terms.size):
        vanishes = (terms[row] <= _VANISHING * reach[row]) & (abs(x[row]) * terms[row] <= _VANISHING * weighted_terms)
        sizes[row] = TINY + terms[row] + (reach[row] if vanishes else 0.0)
        error = max(error, float_bits(abs(residual[row] / sizes[row])))
    return bits_float(error)


def backward_error(matrix: Sparse, x: Array, right: Array) -> float:
    """Return the backward error from a SciPy matrix with both triangles, apart from any factor."""
    magnitudes = abs(matrix)
    terms = magnitudes @ np.abs(x) + np.abs(right)
    reach = magnitudes @ np.full(x.size, max_norm(x))
    return size_rows(right - matrix @ x, terms, plain(x), reach, max_norm(x * terms), np.empty(x.size))

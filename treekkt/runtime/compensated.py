"""Sums of products whose terms may cancel, as if worked in more than double precision.

Each sum is kept as `high + low`, where `low` gathers what the additions to `high` round away (Ogita, Rump and Oishi,
"Accurate sum and dot product", 2005). Of k terms, its error is at most about k 2^-78 times their magnitudes.
"""

from typing import NamedTuple

import numpy as np

from treekkt.runtime.arrays import Array, Sparse, plain
from treekkt.runtime.kernel_types import Floats, Int32s
from treekkt.runtime.kernels import as_written, inline, kernel, short_loops
from treekkt.runtime.vectors import bits_float, float_bits

# It leaves 26 bits of a double, so the product of two such numbers is exact.
_LEADING_BITS = -(1 << 27)


class Sums(NamedTuple):
    """Sums in twice the working precision. `terms` has the magnitudes that have gone into each."""

    high: Floats
    low: Floats
    terms: Floats


def add_product(sums: Sums, matrix: Sparse, vector: Array, transposed: bool = False) -> None:
    """Add ``matrix @ vector``, or ``vector @ matrix``. The matrix is in CSR form, with 32-bit indices."""
    _add_product(sums, matrix.indptr, matrix.indices, matrix.data, plain(vector, float), transposed)


def dot(one: Array, other: Array) -> tuple[float, float]:
    """Return a dot product in twice the working precision, as a high and a low part."""
    _dot(plain(one, float), plain(other, float), parts := np.zeros(2))
    return float(parts[0]), float(parts[1])


@as_written
@inline
def _plus_product(high: float, low: float, one: float, other: float) -> tuple[float, float]:
    one_leading = bits_float(float_bits(one) & _LEADING_BITS)
    other_leading = bits_float(float_bits(other) & _LEADING_BITS)
    exact = one_leading * other_leading
    rest = (one - one_leading) * other + one_leading * (other - other_leading)
    # Knuth's two-sum finds what this addition rounds away.
    total = high + exact
    added = total - high
    return total, low + ((high - (total - added)) + (exact - added) + rest)


@as_written
@short_loops
@kernel
def _add_product(sums: Sums, indptr: Int32s, indices: Int32s, data: Floats, vector: Floats, transposed: bool) -> None:
    high, low, terms = sums
    for row in range(indptr.size - 1 if transposed else 0):
        for at in range(indptr[row], indptr[row + 1] if vector[row] != 0 else 0):
            column = indices[at]
            high[column], low[column] = _plus_product(high[column], low[column], data[at], vector[row])
            terms[column] += abs(data[at] * vector[row])
    for row in range(0 if transposed else indptr.size - 1):
        own_high = high[row]
        own_low = low[row]
        own_terms = terms[row]
        for at in range(indptr[row], indptr[row + 1]):
            own_high, own_low = _plus_product(own_high, own_low, data[at], vector[indices[at]])
            own_terms += abs(data[at] * vector[indices[at]])
        high[row] = own_high
        low[row] = own_low
        terms[row] = own_terms


@as_written
@kernel
def _dot(one: Floats, other: Floats, parts: Floats) -> None:
    high = low = 0.0
    for at in range(one.size):
        high, low = _plus_product(high, low, one[at], other[at])
    parts[0] = high
    parts[1] = low

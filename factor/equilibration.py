"""Scaling a symmetric matrix so that "small" means the same in every row (Ruiz, 2001)."""

from collections.abc import Callable

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import kernel
from treekkt.runtime.vectors import bits_float, float_bits

_MOST_PASSES = 12
_BIAS, _MANTISSA = 1023, 52


def equilibrate(
    pattern: Graph,
    data: Array,
    diagonal: Array,
    scale: Array,
    out: Array,
    within: float = 16.0,
    combine: Callable[[Array], object] | None = None,
) -> None:
    """Change `scale` by powers of 2 until each row's largest entry is `within` that factor of 1. `out` is the result.

    The pattern may be a triangle. `diagonal` has the entries that it has no place for, or is empty. Where processes
    each hold a part of the matrix, `combine` takes the largest entries over all of them, in place.
    """
    largest = np.empty(scale.size)
    for passes_left in reversed(range(_MOST_PASSES)):
        is_settled = _scale_and_measure(pattern, data, diagonal, scale, out, largest, within)
        if combine is not None:  # They must all make as many passes.
            combine(largest)
        if passes_left == 0 or (is_settled and combine is None):
            return
        _divide_by_roots(scale, largest)


@kernel
def _scale_and_measure(
    pattern: Graph, data: Floats, diagonal: Floats, scale: Floats, out: Floats, largest: Floats, within: float
) -> bool:
    indptr, rows = pattern
    for index in range(scale.size):
        largest[index] = abs(diagonal[index]) * scale[index] * scale[index] if diagonal.size else 0.0
    for column in range(scale.size):
        most = 0.0
        for at in range(indptr[column], indptr[column + 1]):
            value = out[at] = data[at] * (scale[rows[at]] * scale[column])
            largest[rows[at]] = max(largest[rows[at]], abs(value))
            most = max(most, abs(value))
        largest[column] = max(largest[column], most)
    is_settled = True
    for index in range(scale.size):
        is_settled &= largest[index] == 0 or 1 / within <= largest[index] <= within
    return is_settled


@kernel
def _divide_by_roots(scale: Floats, largest: Floats) -> None:
    """``scale /= sqrt(largest)``, rounded to a power of 2."""
    for index in range(scale.size):
        if largest[index] > 0:
            exponent = (float_bits(largest[index]) >> _MANTISSA) - _BIAS
            scale[index] *= bits_float((_BIAS - (exponent + 1 >> 1)) << _MANTISSA)

"""Scaling a symmetric matrix so that "small" means the same in every row."""

import numpy as np

from treekkt.ordering.graph import Graph
from treekkt.runtime.arrays import Array
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import kernel
from treekkt.runtime.vectors import bits_float, float_bits

_MOST_PASSES = 12
_BIAS, _MANTISSA = 1023, 52


def equilibrated(pattern: Graph, data: Array, diagonal: Array, scale: Array, out: Array) -> None:
    """Change `scale` by powers of 2 until each row's largest entry is near 1 (Ruiz, 2001). `out` is the result.

    The pattern may be a triangle. `diagonal` has the entries that it has no place for, or is empty.
    """
    _equilibrate(pattern, data, diagonal, scale, np.empty(scale.size), out)


@kernel
def _equilibrate(pattern: Graph, data: Floats, diagonal: Floats, scale: Floats, largest: Floats, out: Floats) -> None:
    indptr, rows = pattern
    for sweep in range(_MOST_PASSES):
        for index in range(scale.size):
            largest[index] = abs(diagonal[index]) * scale[index] * scale[index] if diagonal.size else 0.0
        for column in range(scale.size):
            most = 0.0
            for at in range(indptr[column], indptr[column + 1]):
                value = out[at] = data[at] * (scale[rows[at]] * scale[column])
                largest[rows[at]], most = max(largest[rows[at]], abs(value)), max(most, abs(value))
            largest[column] = max(largest[column], most)
        settled = True
        for index in range(scale.size):
            settled &= largest[index] == 0 or 1 / 16 <= largest[index] <= 16
        if settled or sweep == _MOST_PASSES - 1:
            return
        for index in range(scale.size):
            if largest[index] > 0:
                exponent = (float_bits(largest[index]) >> _MANTISSA) - _BIAS
                scale[index] *= bits_float((_BIAS - (exponent + 1 >> 1)) << _MANTISSA)

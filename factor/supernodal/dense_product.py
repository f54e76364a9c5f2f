"""The one dense product of the factorization: ``-L D L'``, added straight to the places where it belongs.

BLAS would pack both factors for every call, and write a block that we then had to scatter. The blocks here are too
small to repay that. So a *tile* of LANES rows and _COLUMNS columns is summed in registers, and scattered from there.
"""

from typing import NamedTuple

from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import as_vectors, flat, prefetch, splat, subtract_at

# So many vectors, and what is multiplied, fill the registers of a processor with AVX2.
_COLUMNS = 6
# The room needed for n columns is ``(n + SPARE) * (depth + SPARE)``.
SPARE = 8


class Multiplicand(NamedTuple):
    """L has `depth` columns, and entry (i, k) is ``values[i + k * stride]``. D[k] is ``pivots[k * pivot_stride]``.

    Whole vectors are read, so `values` goes on for LANES items after the last.
    """

    values: Floats
    stride: int
    pivots: Floats
    pivot_stride: int
    depth: int


class Destination(NamedTuple):
    """Entry (i, j) is ``values[rows[i] + starts[j]]``, for i >= j. `rows` rise."""

    values: Floats
    rows: Int32s
    starts: Int32s


@inline
def _sum_tile(left: Floats, stride: int, right: Floats, depth: int, tile: Vectors) -> None:
    """`right` has _COLUMNS items for each column of `left`."""
    first = second = third = fourth = fifth = sixth = splat(0.0)
    for k in range(depth):
        column, scale = as_vectors(left[k * stride :])[0], right[_COLUMNS * k :]
        prefetch(left, k * stride + 2 * LANES)
        first, second, third = first + column * scale[0], second + column * scale[1], third + column * scale[2]
        fourth, fifth, sixth = fourth + column * scale[3], fifth + column * scale[4], sixth + column * scale[5]
    tile[0], tile[1], tile[2], tile[3], tile[4], tile[5] = first, second, third, fourth, fifth, sixth


@inline
def _subtract_tile(tile: Vectors, target: Destination, top: int, left: int) -> None:
    """It has the rows from `top` on, and the columns from `left` on."""
    rows, starts, values = target.rows[top:], target.starts[left:], target.values
    width = min(_COLUMNS, starts.size)
    if rows.size < LANES or top < left + width - 1:  # It crosses the last row, or the diagonal.
        for j in range(width):
            i = max(0, left + j - top)
            while i < min(rows.size, LANES):
                values[starts[j] + rows[i]] -= flat(tile)[LANES * j + i]
                i += 1
    elif rows[LANES - 1] - rows[0] == LANES - 1:
        for j in range(width):
            as_vectors(values[starts[j] + rows[0] :])[0] -= tile[j]
    else:
        for j in range(width):
            subtract_at(tile[j:], values, starts[j], rows)


@routine
def subtract_product(source: Multiplicand, target: Destination, room: Floats) -> None:
    """``target -= L D L'``, on and below the diagonal, in as many columns as the target has."""
    values, stride, pivots, pivot_stride, depth = source
    columns, tile, scaled = target.starts.size, as_vectors(room), room[LANES * _COLUMNS :]
    # 1. The first rows of L D, in the order in which the tiles read them. Each vector overwrites the end of the last.
    for left in range(0, columns, _COLUMNS):
        for k in range(depth):
            vector = as_vectors(values[left + k * stride :])[0] * pivots[k * pivot_stride]
            as_vectors(scaled[left * depth + _COLUMNS * k :])[0] = vector
    # 2. Each row of tiles reads its part of L from the first-level cache.
    for top in range(0, target.rows.size, LANES):
        for left in range(0, min(columns, top + LANES), _COLUMNS):
            _sum_tile(values[top:], stride, scaled[left * depth :], depth, tile)
            _subtract_tile(tile, target, top, left)

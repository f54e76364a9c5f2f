"""The one dense product of the factorization: ``-L D L'``, added straight to the places where it belongs.

BLAS would pack both factors for every call, and write a block that we then had to scatter. The blocks here are too
small to repay that. So a *tile* of LANES rows and _COLUMNS columns is summed in registers, and scattered from there.
"""

from typing import NamedTuple

from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Vector, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import as_vectors, flat, has_wide_registers, prefetch, splat, subtract_at

# So many vectors, and what is multiplied, fill the registers of a processor with AVX2.
_COLUMNS = 6
# With AVX-512 so many tiles are summed at once. One alone would wait for its own sums, and for its loads.
_STACK = 3
# The room needed for n columns is ``(n + SPARE) * (depth + SPARE)``.
SPARE = 2 * LANES


class Multiplicand(NamedTuple):
    """The factors of a product ``L D L'``.

    L has `depth` columns, and entry (i, k) is ``values[i + k * stride]``. D[k] is ``pivots[k * pivot_stride]``.

    Whole vectors are read, so `values` goes on for LANES items after the last.
    """

    values: Floats
    right: Floats  # The L on the right, laid out alike. Where D is not diagonal, it is L D, and the pivots are 1.
    stride: int
    pivots: Floats
    pivot_stride: int
    depth: int


class Destination(NamedTuple):
    """The place to which a product goes. Entry (i, j) is ``values[rows[i] + starts[j]]``, for i >= j. `rows` rise."""

    values: Floats
    rows: Int32s
    starts: Int32s


class _Tile(NamedTuple):
    """A vector for each column."""

    first: Vector
    second: Vector
    third: Vector
    fourth: Vector
    fifth: Vector
    sixth: Vector


@inline
def _plus(tile: _Tile, column: Vector, scale: Floats) -> _Tile:
    a, b, c, d, e, f = tile
    a += column * scale[0]
    b += column * scale[1]
    c += column * scale[2]
    return _Tile(a, b, c, d + column * scale[3], e + column * scale[4], f + column * scale[5])


@inline
def _sum_tiles(left: Floats, stride: int, right: Floats, depth: int, count: int, ahead: int, tiles: Vectors) -> None:
    """Sum 1 or _STACK tiles, one below the other. `right` has _COLUMNS items for each column of `left`.

    The row that lies so far `ahead` is fetched for later.
    """
    zero = splat(0.0)
    upper = middle = lower = _Tile(zero, zero, zero, zero, zero, zero)
    for k in range(depth):
        column = as_vectors(left[k * stride :])
        scale = right[_COLUMNS * k :]
        upper = _plus(upper, column[0], scale)
        if count == _STACK:
            middle = _plus(middle, column[1], scale)
            lower = _plus(lower, column[2], scale)
        prefetch(left, k * stride + ahead)
    _store(upper, tiles)
    if count == _STACK:
        _store(middle, tiles[_COLUMNS:])
        _store(lower, tiles[2 * _COLUMNS :])


@inline
def _store(tile: _Tile, vectors: Vectors) -> None:
    vectors[0], vectors[1], vectors[2], vectors[3], vectors[4], vectors[5] = tile


@inline
def _subtract_tile(tile: Vectors, target: Destination, top: int, left: int) -> None:
    """Subtract from the target a tile that has the rows from `top` on, and the columns from `left` on."""
    rows = target.rows[top:]
    starts = target.starts[left:]
    values = target.values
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


@inline
def _prefetch_tiles(target: Destination, top: int, left: int, count: int) -> None:
    """Ask for the places of the tiles in the target, so that they arrive while the tiles are summed."""
    for at in range(count):
        row = target.rows[min(top + LANES * (at + 1), target.rows.size) - 1]
        for column in range(left, min(left + _COLUMNS, target.starts.size)):
            prefetch(target.values, target.starts[column] + row)


@routine
def subtract_product(source: Multiplicand, target: Destination, room: Floats) -> None:
    """``target -= L D L'``, on and below the diagonal, in as many columns as the target has."""
    values, on_right, stride, pivots, pivot_stride, depth = source
    columns = target.starts.size
    tiles = as_vectors(room)
    scaled = room[LANES * _COLUMNS * _STACK :]
    # 1. The first rows of L D, in the order in which the tiles read them. Each vector overwrites the end of the last.
    for k in range(depth):
        for left in range(0, columns, _COLUMNS):
            prefetch(on_right, left + (k + 4) * stride)
            vector = as_vectors(on_right[left + k * stride :])[0] * pivots[k * pivot_stride]
            as_vectors(scaled[left * (depth + 1) + _COLUMNS * k :])[0] = vector
    # 2. Each row of tiles reads its part of L from the first-level cache, and fetches the next part meanwhile.
    top = 0
    while top < target.rows.size:
        count = _STACK if has_wide_registers() and target.rows.size - top > (_STACK - 1) * LANES else 1
        for left in range(0, min(columns, top + count * LANES), _COLUMNS):
            right = scaled[left * (depth + 1) :]
            ahead = LANES * (count + 1 + left // _COLUMNS % count)
            _prefetch_tiles(target, top, left, count)
            if count == 1:  # Each case is compiled for its constant.
                _sum_tiles(values[top:], stride, right, depth, 1, ahead, tiles)
            else:
                _sum_tiles(values[top:], stride, right, depth, _STACK, ahead, tiles)
            for at in range(count):
                _subtract_tile(tiles[_COLUMNS * at :], target, top + LANES * at, left)
        top += count * LANES

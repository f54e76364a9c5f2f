"""Many right-hand sides, and moving their rows into vectors and back. The lanes then hold right-hand sides."""

from typing import NamedTuple

import numpy as np

from treekkt.factor.supernodal.layout import Batches, BatchTask
from treekkt.factor.supernodal.tiles import pieces_of_batch
from treekkt.runtime.arrays import Array
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import flat, load_tile, prefetch, store_tile

WIDEST_BLOCK = 32
# Rows, or cache lines of a column, are asked for this many ahead.
_ROWS_AHEAD, _LINES_AHEAD = 8, 3


class Strided(NamedTuple):
    """A dense matrix, stored by rows or by columns.

    Entry (i, j) is ``values[i * row_step + column_start[j]]``. Lanes past the last column repeat it.
    """

    values: Floats
    row_step: int
    column_start: Int32s


class Block(NamedTuple):
    """A block of `columns` right-hand sides. In the work arrays, each index has an even `width` of vectors for them."""

    right: Strided
    out: Strided  # Between the two halves of the solve, it holds the batches' result of the first.
    columns: int
    width: int
    slots: Vectors  # Per row of a slot.
    top: Vectors  # Per column of the top.


def strided(matrix: Array, first: int, count: int) -> Strided:
    """Return `count` columns of a contiguous matrix, from the `first` on."""
    row_step, column_step = (matrix.shape[1], 1) if matrix.flags.c_contiguous else (1, matrix.shape[0])
    start = column_step * np.minimum(np.arange(WIDEST_BLOCK), count - 1)
    return Strided(matrix.ravel("K")[first * column_step :], row_step, start.astype(np.int32))


@routine
def _move_row(block: Block, matrix: Strided, row: int, vectors: Vectors, loading: bool) -> None:
    given = matrix.values[row * matrix.row_step :]
    lanes = flat(vectors)
    if loading:
        vectors[block.width - 1] = vectors[block.width - 2] = 0.0
    if matrix.row_step > 1:
        source = given if loading else lanes
        target = lanes if loading else given
        for column in range(block.columns):
            target[column] = source[column]
    elif loading:  # With the repeats, as a tile stores those too.
        for column in range(LANES * block.width):
            lanes[column] = given[matrix.column_start[column]]
    else:
        for column in range(block.columns):
            given[matrix.column_start[column]] = lanes[column]


@inline
def _move_tile(
    block: Block, matrix: Strided, row: int, items: Int32s, vectors: Vectors, tile: Vectors, loading: bool
) -> None:
    """Move LANES rows from `row` on, of a matrix that is stored by columns."""
    for part in range(block.width):
        starts = matrix.column_start[LANES * part :]
        for lane in range(LANES):
            prefetch(matrix.values, row + starts[lane] + LANES * _LINES_AHEAD)
        if loading:
            load_tile(matrix.values[row:], starts, tile)
            for at in range(LANES):
                vectors[block.width * items[at] + part] = tile[at]
        else:
            for at in range(LANES):
                tile[at] = vectors[block.width * items[at] + part]
            store_tile(tile, matrix.values[row:], starts)


@routine
def move_subtree(
    batches: Batches,
    task: BatchTask,
    copy: int,
    block: Block,
    matrix: Strided,
    vectors: Vectors,
    tile: Vectors,
    loading: bool,
) -> None:
    """Move the rows of the own columns of one of the task's subtrees: from `matrix` into `vectors` if `loading`, or
    back.
    """
    batch = task.batch_in_template + copy // LANES
    lane = copy % LANES
    count, items, positions = pieces_of_batch(batches.indices.tiles, LANES, task.template, batch)
    for piece in range(count):
        row = positions[LANES * piece + lane]
        if matrix.row_step == 1:
            _move_tile(block, matrix, row, items[LANES * piece :], vectors, tile, loading)
            continue
        for at in range(LANES):
            for part in range(block.width):
                prefetch(matrix.values, (row + at + _ROWS_AHEAD) * matrix.row_step + LANES * part)
            _move_row(block, matrix, row + at, vectors[block.width * items[LANES * piece + at] :], loading)
    count, items, positions = pieces_of_batch(batches.indices.singles, 1, task.template, batch)
    for piece in range(count):
        _move_row(block, matrix, positions[LANES * piece + lane], vectors[block.width * items[piece] :], loading)


@routine
def move_top(original: Int32s, block: Block, matrix: Strided, loading: bool) -> None:
    for column in range(original.size):
        _move_row(block, matrix, original[column], block.top[block.width * column :], loading)

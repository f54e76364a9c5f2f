"""The pattern of L."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.runtime.arrays import Array, Sparse, offsets
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import inline, kernel


class _Blocks(NamedTuple):
    of_column: Int32s  # (n)
    parent: Int32s  # This and the next two have an item per block.
    cursor: Int64s  # Where its next row goes.
    last_row: Int32s


def factor_rows(entries: Sparse, first: Array, parent: Array, below: Array) -> tuple[Array, Array]:
    """The sorted rows of each block of columns of L, its own columns first, and where each block's rows start.

    Block k has the columns from ``first[k]`` to ``first[k + 1]``, which form a path of the elimination tree; `below[k]`
    rows lie under it, and ``parent[k]`` is the next block up. `entries` holds the lower triangle of the matrix.
    """
    widths = np.diff(first)
    start = offsets(widths + below)
    rows = np.empty(start[-1], np.int32)
    block = np.repeat(np.arange(widths.size, dtype=np.int32), widths)
    by_row = sp.csr_array(entries)
    blocks = _Blocks(block, parent.astype(np.int32), start[:-1].copy(), np.full(widths.size, -1, np.int32))
    _append_rows(by_row.indptr.astype(np.int64), by_row.indices.astype(np.int32, copy=False), blocks, rows)
    return rows, start


@inline
def _climb(blocks: _Blocks, block: int, row: int, rows: Int32s) -> None:
    """Append `row` to the blocks from `block` up to the row's own, as far as they lack it."""
    while 0 <= block <= blocks.of_column[row] and blocks.last_row[block] != row:
        blocks.last_row[block] = row
        rows[blocks.cursor[block]] = row
        blocks.cursor[block] += 1
        block = blocks.parent[block]


@kernel
def _append_rows(indptr: Int64s, indices: Int32s, blocks: _Blocks, rows: Int32s) -> None:
    """Row i of L lies in the blocks on the paths from the entries of row i of the matrix, given by rows, up to i."""
    for row in range(blocks.of_column.size):
        _climb(blocks, blocks.of_column[row], row, rows)
        for at in range(indptr[row], indptr[row + 1]):
            _climb(blocks, blocks.of_column[indices[at]], row, rows)

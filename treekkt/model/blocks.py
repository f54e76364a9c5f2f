"""The two blocks of a KKT matrix that has no labels: their signs, and which of them holds the columns."""

import numpy as np

from treekkt.runtime.arrays import Array, Sparse, major_indices

NO_BLOCKS = "the columns cannot be told from the rows; number all columns first, or give a label file with kinds"


def expected_signs(pattern: Sparse, diagonal: Array) -> Array:
    """Return the sign of each diagonal entry. A zero one is taken to be in the other block than its neighbours."""
    signs = (diagonal > 0).view(np.int8) - (diagonal < 0).view(np.int8)
    if not signs.all():
        ones = pattern.astype(bool).astype(np.float32)
        for _ in range(2):
            signs = np.where(signs != 0, signs, -np.sign(ones @ signs + signs @ ones).astype(np.int8))
        signs[signs == 0] = 1
    return signs


def columns_of(pattern: Sparse, diagonal: Array) -> Array | None:
    """Return which indices are the problem's columns, or None if that cannot be told.

    The signs split the indices in two, but codes differ in which sign the columns get. So three clues are asked, and
    those that apply must agree: the columns come before all rows; only they have entries among themselves, the
    Hessian's; and only the rows have a diagonal of zeros.
    """
    is_negative = expected_signs(pattern, diagonal) < 0
    if is_negative.all() or not is_negative.any():
        return None
    rows, columns = pattern.indices, major_indices(pattern)
    is_inner = (rows != columns) & (is_negative[rows] == is_negative[columns])
    coupled_blocks = set(np.unique(is_negative[rows[is_inner]]).tolist())
    nonzero_blocks = set(np.unique(is_negative[diagonal != 0]).tolist())

    if len(coupled_blocks) == 2:  # The Hessian may be indefinite, and then the signs say nothing.
        return _before_zero_block(rows, columns, diagonal)

    # Each clue says whether the columns are the negative block.
    clues = set()
    if np.count_nonzero(np.diff(is_negative)) == 1:
        clues.add(bool(is_negative[0]))
    for blocks in (coupled_blocks, nonzero_blocks):
        if len(blocks) == 1:
            clues |= blocks
    return is_negative == clues.pop() if len(clues) == 1 else None


def _before_zero_block(rows: Array, columns: Array, diagonal: Array) -> Array | None:
    """Return the indices of H if the matrix is ``[H A'; A 0]``, as in a code for nonconvex problems."""
    last = max(np.minimum(rows, columns)[rows != columns].max(), np.flatnonzero(diagonal).max(initial=0))
    is_column = np.arange(diagonal.size) <= last
    # An index with a zero diagonal and no entry in A may be a row that is numbered among the columns.
    is_explained = (diagonal != 0) | ~is_column
    is_explained[np.minimum(rows, columns)[np.maximum(rows, columns) > last]] = True
    return is_column if is_explained.all() and not is_column.all() else None

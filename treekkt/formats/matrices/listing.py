"""From the entries that a file lists to the matrix that they stand for, alike for every format."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.runtime.arrays import Array, Sparse, first_true
from treekkt.runtime.checks import require_finite, well_formed
from treekkt.runtime.errors import InputError, warn
from treekkt.runtime.memory import require_memory
from treekkt.runtime.symmetry import as_symmetric, holds_each_pair_once, with_mirror_images

_BYTES_PER_INDEX = 100


class Listing(NamedTuple):
    """The entries of a file as they stand there. Boolean values mark a pattern."""

    entries: Sparse  # In COO format, so that an entry may come twice.
    symmetry: str = "general"  # Or symmetric, or skew-symmetric.
    place: Callable[[int], str] = lambda at: f"stored entry {at + 1}"


def require_square(shape: Sequence[int], path: object) -> None:
    rows, columns = map(int, shape)
    if rows != columns or rows < 1:
        raise InputError(f"{path}: the matrix has {rows:,} rows and {columns:,} columns, but a square one is needed")
    require_memory(f"{path}: a matrix of {rows:,} indices", _BYTES_PER_INDEX * rows)


def listing_of(matrix: Sparse | Array, path: object) -> Listing:
    """Return the entries of a sparse or dense matrix that a library has read."""
    require_square(matrix.shape, path)
    if sp.issparse(matrix):
        well_formed(matrix, f"{path}: the matrix")
    if matrix.dtype.kind == "c":
        if (matrix.imag != 0).sum():
            raise InputError(f"{path}: a real symmetric matrix is needed, but this one is complex")
        matrix = matrix.real
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{path}: the matrix does not hold numbers, but {matrix.dtype}")
    return Listing(sp.coo_array(matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix))


def matrix_of(listing: Listing, path: object) -> Sparse:
    """Return the matrix with both triangles."""
    entries, symmetry, _ = listing
    is_pattern = entries.dtype == bool
    require_finite(entries, f"{path}: the matrix")
    if not is_pattern:
        _check_repeats(listing, path)
    if symmetry != "general" or holds_each_pair_once(entries):
        if symmetry == "general" and (entries.row < entries.col).any() and (entries.row > entries.col).any():
            warn(f"{path}: no entry has its mirror image, so each is taken to stand for both")
        entries = with_mirror_images(entries, -1 if symmetry == "skew-symmetric" and not is_pattern else 1)
    matrix = as_symmetric(entries, f"{path}: the matrix")
    require_finite(matrix, f"{path}: the matrix")
    return matrix.astype(bool) if is_pattern else matrix


def _check_repeats(listing: Listing, path: object) -> None:
    """Warn of entries that will be summed, and refuse those that may be the two triangles of one matrix."""
    entries, symmetry, place = listing
    rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
    if symmetry == "skew-symmetric" and (at := first_true(rows == columns)) is not None:
        raise InputError(f"{path}, {place(at)}: a skew-symmetric file holds no diagonal")
    is_mirrored = (rows < columns) & (symmetry != "general")
    cell = np.where(is_mirrored, columns * entries.shape[0] + rows, rows * entries.shape[0] + columns)
    _, firsts, number = np.unique(cell, return_index=True, return_inverse=True)
    first = firsts[number]

    def described(at: int) -> str:
        entry = f"entry ({rows[at] + 1}, {columns[at] + 1})"
        return f"{path}, {place(at)}: {entry} is given twice, first on {place(first[at])}"

    if (at := first_true(rows != rows[first])) is not None:
        raise InputError(f"{described(at)}; a symmetric file holds one triangle")
    if (at := first_true(first != np.arange(first.size))) is not None:
        warn(f"{described(at)}; repeated entries are summed, {first.size - firsts.size:,} in all")

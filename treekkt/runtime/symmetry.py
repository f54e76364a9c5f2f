"""Symmetric matrices as users store them: with one triangle, or with rounding errors between the two."""

import numpy as np
import scipy.sparse as sp

from treekkt.runtime.arrays import Sparse, first_true
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.errors import InputError

# By this share, rounding may make an entry differ from its mirror image.
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-10, 1e-4


def both_triangles(entries: Sparse) -> Sparse:
    """Return a COO matrix with the mirror images of its entries, unless it has some already."""
    return with_mirror_images(entries) if holds_each_pair_once(entries) else entries


def holds_each_pair_once(entries: Sparse) -> bool:
    """Return whether no entry off the diagonal has its mirror image, as in a triangle."""
    is_off = entries.row != entries.col
    pattern = sp.csr_array((is_off[is_off], (entries.row[is_off], entries.col[is_off])), entries.shape)
    return bool(pattern.multiply(pattern.T).nnz == 0)


def with_mirror_images(entries: Sparse, sign: int = 1) -> Sparse:
    is_off = entries.row != entries.col
    images = entries.data[is_off] if sign == 1 else -entries.data[is_off]
    places = np.r_[entries.row, entries.col[is_off]], np.r_[entries.col, entries.row[is_off]]
    return sp.coo_array((np.r_[entries.data, images], places), entries.shape)


def as_symmetric(matrix: object, what: str, layout: type = sp.csc_array) -> Sparse:
    """Return what `as_sparse` does, for a matrix that should be symmetric.

    In single precision, mirrored entries may differ by more than later checks allow. Those get their mean.
    """
    result = as_sparse(matrix, what, layout)
    if getattr(matrix, "dtype", None) != np.float32 or result.shape[0] != result.shape[1]:
        return result
    entries = result.tocoo()
    has_both_triangles = (entries.row < entries.col).any() and (entries.row > entries.col).any()
    if not has_both_triangles or first_asymmetry(result, _SINGLE_ROUNDING) is not None:
        return result
    places = np.r_[entries.row, entries.col], np.r_[entries.col, entries.row]
    return as_sparse(sp.coo_array((np.tile(entries.data / 2, 2), places), result.shape), what, layout)


def first_asymmetry(matrix: Sparse, tolerance: float = _DOUBLE_ROUNDING) -> tuple[int, int] | None:
    """Return an entry that differs from its mirror image by more than rounding explains, if there is one."""
    difference = (matrix - matrix.T).tocoo()
    if difference.nnz == 0:
        return None
    rows, columns = difference.row, difference.col
    root = np.sqrt(np.abs(matrix.diagonal()))
    size = np.maximum(np.abs(matrix[rows, columns]), 1e-3 * root[rows] * root[columns])
    at = first_true(np.abs(difference.data) > tolerance * size)
    return None if at is None else (rows[at], columns[at])


def require_symmetric(matrix: Sparse, what: str) -> None:
    if (entry := first_asymmetry(matrix)) is not None:
        i, j = entry
        raise InputError(
            f"{what} is not symmetric: entry ({i}, {j}) is {matrix[i, j]} but ({j}, {i}) is {matrix[j, i]}"
        )

"""Checking a user's arrays and matrices, and bringing them into the one form that the rest of the code takes."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.runtime.arrays import INDEX_LIMIT, Array, Sparse, first_true, plain
from treekkt.runtime.errors import InputError, TooLargeError


def as_floats(values: ArrayLike, what: str) -> Array:
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if sp.issparse(values):
        values = well_formed(values, what).toarray()
    try:
        if not np.iscomplexobj(values):
            return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    raise InputError(f"{what} must be real, not complex")


def as_integers(values: ArrayLike, what: str) -> Array:
    array = np.asarray(values)
    whole = array.dtype.kind in "biu" or (array.dtype.kind == "f" and bool(np.all(np.mod(array, 1) == 0)))
    if array.ndim != 1 or not whole:
        raise InputError(f"{what} must be a one-dimensional array of whole numbers")
    return array.astype(np.int64)


def as_permutation(values: ArrayLike, size: int | None = None) -> Array:
    permutation = as_integers(values, "the permutation")
    size = permutation.size if size is None else size
    if permutation.size != size:
        raise InputError(f"the permutation has {permutation.size} entries, but the matrix has {size} indices")
    if (at := first_true((permutation < 0) | (permutation >= size))) is not None:
        raise InputError(f"entry {at} of the permutation is {permutation[at]}, outside 0 to {size - 1}")
    seen = np.zeros(size, bool)
    seen[permutation] = True
    if (missing := first_true(~seen)) is not None:
        raise InputError(f"the permutation repeats index {np.bincount(permutation).argmax()} and lacks {missing}")
    return permutation.astype(np.int32)


def as_shape(values: ArrayLike, shape: tuple[int, ...], what: str, *, finite: bool = False) -> Array:
    """Return `values` as floats broadcast to `shape` (a read-only view), free of NaN."""
    array = as_floats(values, what)
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if (at := first_true(bad.ravel())) is not None:
        raise InputError(f"{what} holds {array.ravel()[at]} at position {at}")
    if array.shape == shape:  # This is many times as quick as broadcasting.
        (view := array.view()).flags.writeable = False
        return view
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{what} has shape {array.shape}, but {shape} is needed") from None


def well_formed(matrix: Sparse, what: str) -> Sparse:
    """Return a SciPy matrix whose index arrays are safe to use.

    SciPy checks little, and its routines crash on bad ones.
    """
    if matrix.ndim != 2:
        raise InputError(f"{what} must be a two-dimensional matrix, not of shape {matrix.shape}")
    if matrix.format in ("csr", "csc", "bsr"):
        _check_compressed(matrix, what)
    elif matrix.format == "coo":
        for index, size, axis in zip(matrix.coords, matrix.shape, ("row", "column"), strict=True):
            if np.shape(index) != np.shape(matrix.data):
                raise InputError(f"{what} has {np.size(index)} {axis} indices, but {np.size(matrix.data)} values")
            _check_range(index, size, what, axis)
    elif matrix.format == "lil":
        if list(map(len, matrix.rows)) != list(map(len, matrix.data)) or len(matrix.rows) != matrix.shape[0]:
            raise InputError(f"{what} has lists of columns and of values that do not pair up")
        _check_range(np.array([column for row in matrix.rows for column in row], int), matrix.shape[1], what, "column")
    elif matrix.format == "dia" and (matrix.data.ndim != 2 or matrix.offsets.shape != matrix.data.shape[:1]):
        raise InputError(f"{what} has offsets and diagonals that do not pair up")
    return matrix


def _check_compressed(matrix: Sparse, what: str) -> None:
    indptr, indices, data = matrix.indptr, matrix.indices, matrix.data
    block = data.shape[1:] if matrix.format == "bsr" else (1, 1)
    if data.ndim != (3 if matrix.format == "bsr" else 1) or 0 in block:
        raise InputError(f"{what} has values of shape {data.shape}")
    major, minor = (size // step for size, step in zip(matrix.shape, block, strict=True))
    major, minor, axis = (minor, major, "row") if matrix.format == "csc" else (major, minor, "column")
    if indptr.dtype.kind != "i" or indptr.shape != (major + 1,) or indptr[0] != 0:
        raise InputError(f"{what} needs an indptr of {major + 1} integers that starts with 0")
    if (at := first_true(indptr[1:] < indptr[:-1])) is not None:
        raise InputError(f"{what} has an indptr that falls at position {at + 1}")
    if indices.ndim != 1 or indices.size != len(data) or indptr[-1] > indices.size:
        raise InputError(
            f"{what} has {indices.size} indices and {len(data)} values, and its indptr ends at {indptr[-1]}"
        )
    _check_range(indices[: indptr[-1]], minor, what, axis)


def _check_range(index: Array, size: int, what: str, axis: str) -> None:
    if index.dtype.kind not in "iu":
        raise InputError(f"{what} has {axis} indices that are not integers")
    if index.size and (index.min() < 0 or index.max() >= size):
        at = first_true((index < 0) | (index >= size))
        raise InputError(f"stored entry {at} of {what} has the {axis} index {index[at]}, outside 0 to {size - 1}")


def as_sparse(matrix: object, what: str, layout: type = sp.csc_array) -> Sparse:
    """Return `matrix` with float values and sorted, distinct 32-bit indices.

    Shares memory if it can; never alters it.
    """
    source: Any = well_formed(matrix, what) if sp.issparse(matrix) else as_floats(matrix, what)  # type: ignore[arg-type]
    if source.ndim != 2:
        raise InputError(f"{what} must be a two-dimensional matrix, not of shape {source.shape}")
    if source.dtype.kind == "c":
        raise InputError(f"{what} must be real, not complex")
    result = layout(source, dtype=np.float64)
    if max(result.nnz, *result.shape) > INDEX_LIMIT:
        raise TooLargeError(f"{what} has {result.nnz:,} entries; the limit is {INDEX_LIMIT:,}")
    if not result.has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    result.indices = plain(result.indices, np.int32)
    result.indptr = plain(result.indptr, np.int32)
    result.data = plain(result.data, np.float64)
    return result


def require_finite(matrix: Sparse, what: str) -> None:
    if (at := first_true(~np.isfinite(matrix.data))) is not None:
        entries = matrix.tocoo()
        raise InputError(f"{what} holds {entries.data[at]} at ({entries.row[at]}, {entries.col[at]})")


def is_pattern(matrix: object) -> bool:
    """Return whether a matrix says only where its entries are."""
    return getattr(matrix, "dtype", None) == np.bool_

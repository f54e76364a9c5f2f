"""Array idioms shared by all packages."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any

INDEX_LIMIT = 2**31 - 1


def offsets(counts: ArrayLike) -> Array:
    """Return where each run starts when runs of these lengths are laid end to end, and where the last one ends."""
    lengths = np.asarray(counts)
    result = np.zeros(lengths.size + 1, np.int64)
    np.cumsum(lengths, out=result[1:])
    return result


def ranges(starts: ArrayLike, counts: Array) -> Array:
    """Return the concatenation of ``arange(start, start + count)`` over all pairs."""
    position = offsets(counts)
    return np.arange(position[-1]) + np.repeat(np.asarray(starts) - position[:-1], counts)


def stable_order(labels: Array) -> Array:
    """Return the indices sorted stably by labels that are not negative. NumPy sorts 16-bit keys in linear time."""
    return np.argsort(labels.astype(np.uint16) if labels.max(initial=0) < 2**16 else labels, kind="stable")


def group(labels: Array, count: int) -> tuple[Array, Array]:
    """Return the indices sorted stably by label, and where each of the `count` labels starts among them."""
    return np.argsort(labels, kind="stable"), offsets(np.bincount(labels, minlength=count))


def rank_in_group(labels: Array, count: int) -> Array:
    """Return for each index how many earlier indices have its label."""
    members, start = group(labels, count)
    rank = np.empty(labels.size, np.int32)
    rank[members] = np.arange(labels.size) - np.repeat(start[:-1], np.diff(start))
    return rank


def invert(permutation: Array) -> Array:
    inverse = np.empty_like(permutation)
    inverse[permutation.astype(np.intp, copy=False)] = np.arange(permutation.size, dtype=permutation.dtype)
    return inverse


def major_indices(matrix: Sparse) -> Array:
    """Return the row of each stored entry of a CSR matrix, or the column of each of a CSC matrix."""
    return np.repeat(np.arange(matrix.indptr.size - 1, dtype=np.int32), np.diff(matrix.indptr))


def has_pattern_of(one: Sparse, other: Sparse) -> bool:
    """Return whether two matrices of one compressed format have the same pattern."""
    same_shape = one.shape == other.shape
    return same_shape and np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


def plain(array: Array, dtype: type | None = None) -> Array:
    """Return an array as kernels take it: contiguous, aligned and writable. Copied only if need be."""
    if type(array) is np.ndarray and array.flags.carray and (dtype is None or array.dtype == dtype):
        return array  # np.require is slow to say so.
    return np.require(array, dtype, ["C", "A", "W"])


def first_of_each(labels: Array) -> Array:
    """Return where each label first occurs, by rising label."""
    return np.unique(labels, return_index=True)[1]


def first_true(mask: Array) -> int | None:
    return int(np.argmax(mask)) if np.count_nonzero(mask) else None


def max_norm(vector: Array) -> float:
    return float(max(vector.max(), -vector.min())) if vector.size else 0.0

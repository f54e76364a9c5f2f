"""Selected inversion: the entries of the inverse on the pattern of L (Takahashi, Fagan and Chin, 1973)."""

import numpy as np

from treekkt.runtime.arrays import Array, Sparse, plain
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s
from treekkt.runtime.kernels import kernel


def inverse_diagonal(packed: Sparse) -> Array:
    """Return the diagonal of the inverse. `packed` is L by columns with D on its diagonal."""
    packed.sort_indices()
    inverse = np.zeros(packed.nnz)
    indptr = plain(packed.indptr, np.int64)
    indices = plain(packed.indices, np.int32)
    _invert(indptr, indices, plain(packed.data, np.float64), np.full(packed.shape[0], -1, np.int64), inverse)
    return np.asarray(inverse[packed.indptr[:-1]])


@kernel
def _invert(indptr: Int64s, indices: Int32s, factor: Floats, where: Int64s, inverse: Floats) -> None:
    """``Z = D^-1 L^-1 + (I - L') Z``, column by column from the last.

    The rows of a column form a clique of L, so every entry that it needs is known. `inverse` has the pattern of
    `factor` and comes in as zeros. `where` (n) finds a row in the current column, and comes in as -1.
    """
    for column in range(indptr.size - 2, -1, -1):
        first, end = indptr[column] + 1, indptr[column + 1]
        for at in range(first, end):
            where[indices[at]] = at
        for at in range(first, end):
            later = indices[at]
            inverse[at] -= inverse[indptr[later]] * factor[at]
            for entry in range(indptr[later] + 1, indptr[later + 1]):
                other = where[indices[entry]]
                if first <= other < end:
                    inverse[other] -= inverse[entry] * factor[at]
                    inverse[at] -= inverse[entry] * factor[other]
        inverse[first - 1] = 1 / factor[first - 1]
        for at in range(first, end):
            inverse[first - 1] -= factor[at] * inverse[at]

"""The pattern of an analysed matrix, and fitting later matrices onto it."""

import numpy as np
import scipy.sparse as sp

from treekkt.graph.adjacency import Graph, as_square, is_triangular
from treekkt.model.kkt import KKT
from treekkt.runtime.arrays import Sparse, first_true, major_indices, plain
from treekkt.runtime.errors import InputError
from treekkt.runtime.kernel_types import Int32s
from treekkt.runtime.kernels import inline, kernel

_BY_COLUMNS = sp.csc_array, sp.csc_matrix


class Pattern:
    """The index arrays of a canonical CSC matrix. Unless it `is_ours` they are copied, as a caller may change them."""

    def __init__(self, matrix: Sparse, is_ours: bool = False) -> None:
        self.shape = matrix.shape
        self.is_ours = is_ours
        self.indptr = matrix.indptr if is_ours else matrix.indptr.copy()
        self.indices = matrix.indices if is_ours else matrix.indices.copy()
        self._graph = Graph(self.indptr, self.indices)

    def fit(self, matrix: object) -> Sparse:
        """Return `matrix` with exactly this pattern, with zeros where it has no entry. It is copied only if need be."""
        given = matrix.matrix if isinstance(matrix, KKT) else matrix
        if self._matches(given):
            return given
        square = as_square(given)
        if square.shape != self.shape:
            raise InputError(f"the matrix has shape {square.shape}, but {self.shape} was analysed")
        return square if self._matches(square) else self._scattered(square)

    def _matches(self, matrix: object) -> bool:
        if not isinstance(matrix, _BY_COLUMNS) or matrix.shape != self.shape:
            return False
        data = matrix.data
        if data.dtype != np.float64 or data.shape != self.indices.shape or plain(data) is not data:
            return False
        try:
            return _same_pattern(Graph(matrix.indptr, matrix.indices), self._graph)
        except TypeError:  # The kernel takes only plain arrays of 32-bit integers.
            return False

    def _scattered(self, matrix: Sparse) -> Sparse:
        size = self.shape[0]
        result = sp.csc_array((np.zeros(self.indices.size), self.indices, self.indptr), self.shape)
        if is_triangular(matrix) and not is_triangular(result):
            matrix = as_square(matrix + matrix.T - sp.diags_array(matrix.diagonal()))
        # Entries are found by their position in the matrix read column by column.
        known, given = (major_indices(one).astype(np.int64) * size + one.indices for one in (result, matrix))
        given = given[matrix.data != 0]
        values = matrix.data[matrix.data != 0]
        at = np.searchsorted(known, given)
        if (new := first_true(np.append(known, -1)[at] != given)) is not None:
            column, row = divmod(int(given[new]), size)
            raise InputError(f"entry ({row}, {column}) is not in the analysed pattern; call factorize again")
        result.data[at] = values
        return result


@inline
def _difference(one: Int32s, other: Int32s) -> int:
    """Return 0 if two arrays are equal. Without an early exit the loop vectorizes."""
    difference = one.size ^ other.size
    for at in range(min(one.size, other.size)):
        difference |= one[at] ^ other[at]
    return difference


@kernel
def _same_pattern(one: Graph, other: Graph) -> bool:
    return _difference(one.indptr, other.indptr) | _difference(one.indices, other.indices) == 0

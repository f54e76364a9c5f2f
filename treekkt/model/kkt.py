"""The reduced KKT matrix of a deterministic equivalent."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.model.equivalent import Equivalent, build_equivalent
from treekkt.model.problem import Problem
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import INDEX_LIMIT, Array, Sparse
from treekkt.runtime.checks import as_shape, as_sparse
from treekkt.runtime.errors import TooLargeError
from treekkt.runtime.kernel_types import Floats, Int32s
from treekkt.runtime.kernels import kernel


@dataclass(frozen=True, eq=False)
class KKT:
    """A full symmetric ``csc_array`` and the :class:`Structure` of its indices."""

    matrix: Sparse
    structure: Structure


def build_kkt(problem: Problem, form: str = "compact", *, D: ArrayLike = 1.0, E: ArrayLike = 1.0) -> KKT:
    """Build the quasidefinite matrix ``[[-(H + D), A'], [A, E]]``.

    It has one index per column and then one per row of the equivalent. The whole diagonal is stored, zeros too, and so
    is the pattern of smooth costs' Hessians.

    Parameters
    ----------
    problem : Problem
    form : {"compact", "expanded"}
    D, E : scalar or array
        The diagonals, per column and per row.

    Returns
    -------
    KKT

    Raises
    ------
    TooLargeError
        If the expanded form would not fit into memory.

    Examples
    --------
    >>> import treekkt
    >>> treekkt.build_kkt(treekkt.generate("portfolio", [2, 2])).matrix.shape
    (210, 210)
    """
    return assemble_kkt(build_equivalent(problem, form), D, E)


def assemble_kkt(equivalent: Equivalent, D: ArrayLike = 1.0, E: ArrayLike = 1.0, clique: ArrayLike = ()) -> KKT:
    """Return the KKT matrix.

    The first index of `clique` gets stored zeros with the others, so that they fill in completely.
    """
    height, width = equivalent.matrix.shape
    hessian = equivalent.hessian
    for placed in equivalent.smooth_costs:
        hessian = _with_stored_zeros(hessian, *placed.hessian_pattern())
    diagonal = np.concatenate([-as_shape(D, (width,), "D", finite=True), as_shape(E, (height,), "E", finite=True)])
    rows = as_sparse(equivalent.matrix, "the KKT matrix", sp.csr_array)
    hessian = as_sparse(hessian, "the Hessian")
    if (room := 2 * rows.nnz + hessian.nnz + diagonal.size) > INDEX_LIMIT:
        raise TooLargeError(f"the KKT matrix has {room:,} entries; the limit is {INDEX_LIMIT:,}")
    whole = _Compressed(np.zeros(diagonal.size + 1, np.int32), np.empty(room, np.int32), np.empty(room))
    count = _assemble(_compressed(rows), _compressed(hessian), diagonal, whole)
    matrix = sp.csc_array((whole.values[:count], whole.indices[:count], whole.indptr), (diagonal.size,) * 2)
    matrix.has_canonical_format = True
    if (star := np.asarray(clique, dtype=np.int32)).size:
        centre = np.repeat(star[:1], star.size)
        matrix = as_sparse(_with_stored_zeros(matrix, np.r_[star, centre], np.r_[centre, star]), "the KKT matrix")
    return KKT(matrix, equivalent.structure)


def _with_stored_zeros(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    given = matrix.tocoo()
    places = np.r_[given.row, rows], np.r_[given.col, columns]
    return sp.csr_array((np.r_[given.data, np.zeros(rows.size)], places), matrix.shape)


class _Compressed(NamedTuple):
    indptr: Int32s
    indices: Int32s
    values: Floats


def _compressed(matrix: Sparse) -> _Compressed:
    return _Compressed(matrix.indptr, matrix.indices, matrix.data)


@kernel
def _assemble(rows: _Compressed, hessian: _Compressed, diagonal: Floats, whole: _Compressed) -> int:
    """Fill `whole`, whose `indptr` comes in as zeros, and return its entries. H is given by sorted columns."""
    width = hessian.indptr.size - 1
    cursor = whole.indptr[1:]
    count = 0
    for at in range(rows.indptr[rows.indptr.size - 1]):
        cursor[rows.indices[at]] += 1
    # A column has -H with the diagonal in its place, and then room for its part of A.
    for column in range(width):
        at, end = hessian.indptr[column], hessian.indptr[column + 1]
        while at < end and hessian.indices[at] < column:
            whole.indices[count] = hessian.indices[at]
            whole.values[count] = -hessian.values[at]
            count += 1
            at += 1
        whole.indices[count] = column
        whole.values[count] = diagonal[column]
        count += 1
        if at < end and hessian.indices[at] == column:
            whole.values[count - 1] = diagonal[column] - hessian.values[at]
            at += 1
        while at < end:
            whole.indices[count] = hessian.indices[at]
            whole.values[count] = -hessian.values[at]
            count += 1
            at += 1
        cursor[column], count = count, count + cursor[column]
    for row in range(width, diagonal.size):
        for at in range(rows.indptr[row - width], rows.indptr[row - width + 1]):
            column = rows.indices[at]
            value = rows.values[at]
            whole.indices[count] = column
            whole.values[count] = value
            count += 1
            whole.indices[cursor[column]] = row
            whole.values[cursor[column]] = value
            cursor[column] += 1
        whole.indices[count] = row
        whole.values[count] = diagonal[row]
        count += 1
        cursor[row] = count
    return count

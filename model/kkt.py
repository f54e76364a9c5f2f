"""The reduced KKT matrix of a deterministic equivalent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.model.equivalent import Equivalent, build_equivalent
from treekkt.model.problem import Problem
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Sparse
from treekkt.runtime.checks import as_shape, as_sparse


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
    """The first index of `clique` gets stored zeros with the others, so that they fill in completely."""
    height, width = equivalent.matrix.shape
    constraints, hessian = equivalent.matrix.tocoo(), equivalent.hessian.tocoo()
    shifted = constraints.row + np.int32(width)
    index = np.arange(width + height, dtype=np.int32)
    diagonal = np.concatenate([-as_shape(D, (width,), "D", finite=True), as_shape(E, (height,), "E", finite=True)])
    star = np.asarray(clique, dtype=np.int32)
    centre = np.repeat(star[:1], star.size)
    # In this order the rows of each column come out sorted, unless there is a Hessian.
    parts = [
        (constraints.col, shifted, constraints.data),
        (index, index, diagonal),
        (hessian.row, hessian.col, -hessian.data),
        *(
            (*placed.hessian_pattern(), np.zeros(placed.hessian_pattern()[0].size))
            for placed in equivalent.smooth_costs
        ),
        (shifted, constraints.col, constraints.data),
        (np.r_[star, centre], np.r_[centre, star], np.zeros(2 * star.size)),
    ]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    matrix = sp.csc_array((values, (rows, columns)), (index.size, index.size))
    return KKT(as_sparse(matrix, "the KKT matrix"), equivalent.structure)

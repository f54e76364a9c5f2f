"""The exact cost of an ordering."""

from dataclasses import dataclass

import numpy as np

from treekkt.graph.etree import Elimination, continues_supernode, eliminate, heights
from treekkt.ordering.interface import Ordering, as_target, permutation_of
from treekkt.runtime.arrays import Array


@dataclass(frozen=True)
class Fill:
    """What factoring under an ordering costs.

    Attributes
    ----------
    nnz : int
        The strictly lower entries of L.
    flops : int
        The sum of the squares of their column counts.
    height : int
        The number of columns on the longest path of the elimination tree.
    supernodes : int
        The number of fundamental supernodes.
    memory : int
        The bytes of D and of L in compressed columns with 32-bit row indices.
    """

    nnz: int
    flops: int
    height: int
    supernodes: int
    memory: int


def count_fill(matrix: object, ordering: Ordering | Array) -> Fill:
    """Count the fill of an ordering exactly, in time near-linear in the entries of the matrix. L is never stored.

    Parameters
    ----------
    matrix : KKT or sparse matrix
        Full or one triangle. Stored zeros count as entries.
    ordering : Ordering or permutation

    Returns
    -------
    Fill

    Raises
    ------
    InputError
        If the matrix is not square, or the permutation does not fit it.

    Examples
    --------
    >>> arrow = [[1, 1, 1], [1, 1, 0], [1, 0, 1]]
    >>> count_fill(arrow, [0, 1, 2]).nnz, count_fill(arrow, [2, 1, 0]).nnz
    (3, 2)
    """
    graph = as_target(matrix).graph
    return fill_of(eliminate(graph, permutation_of(ordering, graph.size)))


def fill_of(elimination: Elimination) -> Fill:
    _, parent, counts = elimination
    continued = continues_supernode(elimination)
    height = int(heights(parent).max())
    memory = 12 * elimination.nnz + 16 * parent.size
    return Fill(elimination.nnz, flops_of(counts), height, parent.size - int(continued.sum()), memory)


def flops_of(counts: Array) -> int:
    frequency = np.bincount(counts)
    # Python integers: the flops of a hopeless ordering can pass 2**63.
    return sum(count * count * int(frequency[count]) for count in np.flatnonzero(frequency).tolist())

"""Giving a KKT matrix from another code its scenario tree."""

import numpy as np
from numpy.typing import ArrayLike

from treekkt.model.kkt import KKT
from treekkt.model.names import Names, as_names
from treekkt.model.problem import as_node_labels
from treekkt.model.structure import Kind, Structure
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse, first_true, major_indices
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.errors import InputError


def label_kkt(matrix: Sparse, tree: ScenarioTree | ArrayLike, node: ArrayLike) -> KKT:
    """Attach a scenario tree to your own KKT matrix, so that ``filtered`` and ``tree`` can order it.

    Parameters
    ----------
    matrix : sparse matrix
        Symmetric, full or one triangle, in any index order and with any slacks.
    tree : ScenarioTree or parent array
    node : array of int
        The node of each index; -1 for a global row. An entry may join a node only to itself, to an ancestor or to a
        global row.

    Returns
    -------
    KKT

    Raises
    ------
    InputError
        With an entry, if the labels contradict the tree.

    Examples
    --------
    >>> import treekkt
    >>> kkt = label_kkt([[-1, 1, 1], [1, 1, 0], [1, 0, 1]], [-1, 0, 0], [0, 1, 2])
    >>> treekkt.order(kkt, "filtered").permutation.tolist()
    [1, 2, 0]
    """
    return labelled(matrix, as_tree(tree), node)


def as_tree(tree: ScenarioTree | ArrayLike) -> ScenarioTree:
    return tree if isinstance(tree, ScenarioTree) else ScenarioTree(tree)


def labelled(
    matrix: Sparse,
    tree: ScenarioTree,
    node: ArrayLike,
    kind: Array | None = None,
    names: Names | list[str] | None = None,
    scenario: Array | None = None,
) -> KKT:
    square = as_sparse(matrix, "the matrix")
    if square.shape[0] != square.shape[1]:
        raise InputError(f"the matrix must be square; its shape is {square.shape}")
    labels = as_node_labels(node, square.shape[0], tree, "node", smallest=-1)
    require_on_paths(square, tree, labels)
    if kind is None:
        kind = np.select([labels < 0, square.diagonal() < 0], [Kind.GLOBAL, Kind.COLUMN], Kind.ROW)
    structure = Structure(tree, labels, kind.astype(np.int8), as_names(names, tree, labels, "i"), scenario, False)
    return KKT(square, structure)


def require_on_paths(square: Sparse, tree: ScenarioTree, labels: Array) -> None:
    """Every entry must join a node to itself, to an ancestor or to a global row."""
    columns = major_indices(square)
    one, other = labels[square.indices], labels[columns]
    crossing = np.flatnonzero((one != other) & (one >= 0) & (other >= 0))
    one, other = one[crossing], other[crossing]
    if (at := first_true(~(tree.is_ancestor(one, other) | tree.is_ancestor(other, one)))) is not None:
        raise InputError(
            f"the labels contradict the tree: entry ({square.indices[crossing[at]]}, {columns[crossing[at]]}), counted "
            f"from 0, joins nodes {one[at]} and {other[at]}, and neither is an ancestor of the other"
        )

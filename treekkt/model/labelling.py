"""Giving a KKT matrix from another code its scenario tree."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.model.blocks import columns_of
from treekkt.model.kkt import KKT
from treekkt.model.names import Names, as_names
from treekkt.model.problem import as_node_labels
from treekkt.model.structure import Kind, Structure
from treekkt.model.tree import ScenarioTree, common_ancestors
from treekkt.runtime.arrays import Array, Sparse, major_indices
from treekkt.runtime.checks import is_pattern
from treekkt.runtime.errors import InputError
from treekkt.runtime.symmetry import as_symmetric


def label_kkt(matrix: Sparse, tree: ScenarioTree | ArrayLike, node: ArrayLike) -> KKT:
    """Attach a scenario tree to your own KKT matrix, as a hint for ``filtered``, or for ``tree``.

    Parameters
    ----------
    matrix : sparse matrix
        Symmetric, full or one triangle, in any index order and with any slacks.
    tree : ScenarioTree or parent array
    node : array of int
        The node of each index; -1 for a global row. An entry may join a node only to itself, to an ancestor or to a
        global row. The exception is a link, a row with two entries that ties two scenarios: it is moved to their
        common ancestor. So in an expanded form each copy may be labelled with its node or with its scenario's leaf.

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
    square = as_symmetric(matrix, "the matrix")
    if square.shape[0] != square.shape[1]:
        raise InputError(f"the matrix must be square; its shape is {square.shape}")
    labels = as_node_labels(node, square.shape[0], tree, "node", smallest=-1)
    if kind is None:
        diagonal = square.diagonal()
        is_column = columns_of(square, diagonal)
        is_column = diagonal < 0 if is_column is None else is_column
        kind = np.select([labels < 0, is_column], [Kind.GLOBAL, Kind.COLUMN], Kind.ROW)
    if (crossing := _crossing_entries(square, tree, labels)).size:
        _lift_links(square, tree, labels, crossing)
        require_on_paths(square, tree, labels)
    structure = Structure(tree, labels, kind.astype(np.int8), as_names(names, tree, labels, "i"), scenario, False)
    return KKT(square.astype(bool) if is_pattern(matrix) else square, structure)


def require_on_paths(square: Sparse, tree: ScenarioTree, labels: Array) -> None:
    """Raise unless every entry joins a node to itself, to an ancestor or to a global row."""
    if (crossing := _crossing_entries(square, tree, labels)).size:
        row, column = crossing[:, 0]
        raise InputError(
            f"the labels contradict the tree: entry ({row}, {column}), counted from 0, joins nodes {labels[row]} and "
            f"{labels[column]}, and neither is an ancestor of the other; label a row that ties several scenarios with "
            "their common ancestor or with -1, or give no labels at all"
        )


def _crossing_entries(square: Sparse, tree: ScenarioTree, labels: Array) -> Array:
    """Return the rows and the columns of the entries that join different branches."""
    columns = major_indices(square)
    one, other = labels[square.indices], labels[columns]
    apart = np.flatnonzero((one != other) & (one >= 0) & (other >= 0))
    one = one[apart]
    other = other[apart]
    crossing = apart[~(tree.is_ancestor(one, other) | tree.is_ancestor(other, one))]
    return np.array([square.indices[crossing], columns[crossing]])


def _lift_links(square: Sparse, tree: ScenarioTree, labels: Array, crossing: Array) -> None:
    """Move each end of a `crossing` entry that has two neighbours, in different branches, to their common ancestor."""
    suspects = np.unique(crossing)
    pattern = sp.csc_array((np.ones(square.nnz, bool), square.indices, square.indptr), square.shape)
    neighbours = (pattern + pattern.T)[:, suspects].tocoo()
    is_other = neighbours.row != suspects[neighbours.col]
    number = neighbours.col[is_other]
    node = labels[neighbours.row[is_other]]
    is_pair = (np.bincount(number, minlength=suspects.size) == 2) & (np.bincount(number, node < 0, suspects.size) == 0)
    one, other = node[is_pair[number]].reshape(-1, 2).T
    is_link = ~(tree.is_ancestor(one, other) | tree.is_ancestor(other, one))
    links = suspects[is_pair][is_link]
    shared = common_ancestors(tree, one[is_link], other[is_link])
    # A copy with two entries can look like a link too. The links lie in one block of the matrix, and explain all.
    signs = np.sign(square.diagonal()[links])
    blocks = (signs == sign for sign in (1, 0, -1))
    is_lifted = next((block for block in blocks if np.isin(crossing, links[block]).any(axis=0).all()), True)
    is_lifted &= shared >= 0
    labels[links[is_lifted]] = shared[is_lifted]

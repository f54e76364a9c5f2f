"""Problems given stage by stage, with the data of a stage's nodes stacked along the first axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.model.smooth import SmoothCost
from treekkt.runtime.arrays import Array
from treekkt.runtime.checks import as_floats, as_integers, as_shape, well_formed
from treekkt.runtime.errors import InputError


@dataclass(frozen=True)
class StackedBlock:
    """A sparse block with one pattern and, per node, its own values: `values` has shape ``(nodes, entries)``."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Stage:
    """The rows, columns and costs of every node of one stage.

    A vector is a scalar, one vector for all nodes, or an array with a row per node. A block is one dense or sparse
    matrix for all nodes, an array ``(nodes, rows, columns)``, a list with a sparse matrix per node, or a
    :class:`StackedBlock`. Nodes come in the order of ``tree.nodes_at(stage)``. Costs are given without probabilities.

    Parameters
    ----------
    matrix : block
        The rows' coefficients of the node's own columns. Its shape sets the size of the stage.
    ancestors : dict of block
        Their coefficients of earlier columns, by distance: ``{1: parent block, 2: grandparent block}``.
    cost, lower, upper, row_lower, row_upper : vector
    hessian : block, optional
        The symmetric Q of the cost ``x' Q x / 2``.
    ancestor_hessians : dict of block
        The Q of costs ``x' Q x_ancestor``, by distance.
    global_matrix : block, optional
        The F of the global rows, which are expectations: the sum over all nodes of ``probability * F x``.
    smooth_costs : sequence of SmoothCost
    column_names, row_names : sequence of str, optional
    """

    matrix: Any
    ancestors: Mapping[int, Any] = field(default_factory=dict)
    cost: ArrayLike = 0.0
    lower: ArrayLike = 0.0
    upper: ArrayLike = np.inf
    row_lower: ArrayLike = -np.inf
    row_upper: ArrayLike = np.inf
    hessian: Any = None
    ancestor_hessians: Mapping[int, Any] = field(default_factory=dict)
    global_matrix: Any = None
    smooth_costs: Sequence[SmoothCost] = ()
    column_names: Sequence[str] | None = None
    row_names: Sequence[str] | None = None


def as_stacked(block: Any, count: int, what: str) -> StackedBlock:
    """Return any spelling of a block as a StackedBlock whose values are broadcast to `count` nodes."""
    if isinstance(block, StackedBlock):
        rows = as_integers(block.rows, f"{what}: rows")
        columns = as_integers(block.columns, f"{what}: columns")
        values, shape = block.values, block.shape
        if rows.size != columns.size or np.any((rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])):
            raise InputError(f"{what} has rows and columns that do not pair up within its shape {shape}")
    elif sp.issparse(block):
        entries = sp.coo_array(well_formed(block, what))
        rows = entries.row
        columns = entries.col
        values = entries.data
        shape = entries.shape
    elif isinstance(block, list | tuple) and block and all(map(sp.issparse, block)):
        shape = block[0].shape
        if any(one.shape != shape for one in block):
            raise InputError(f"{what} lists matrices of different shapes; give one Stage per node instead")
        entries = sp.vstack([well_formed(one, what) for one in block], format="coo")
        node, row = np.divmod(entries.row.astype(np.int64), max(shape[0], 1))
        cells, slot = np.unique(row * shape[1] + entries.col, return_inverse=True)
        rows, columns = np.divmod(cells, max(shape[1], 1))
        values = sp.coo_array((entries.data, (node, slot)), (len(block), cells.size)).toarray()
    else:
        dense = as_floats(block, what)
        if dense.ndim not in (2, 3):
            raise InputError(f"{what} must have two or three dimensions, not shape {dense.shape}")
        rows, columns = np.nonzero(dense if dense.ndim == 2 else np.any(dense != 0, axis=0))
        values = dense[..., rows, columns]
        shape = (dense.shape[-2], dense.shape[-1])
    return StackedBlock(
        rows, columns, as_shape(values, (count, rows.size), f"{what} (nodes, entries)", finite=True), shape
    )

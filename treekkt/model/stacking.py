"""A flat problem seen stage by stage, for problems whose nodes of one stage have the same size."""

from typing import NamedTuple

import numpy as np

from treekkt.model.problem import Problem
from treekkt.model.tree import ScenarioTree, node_label
from treekkt.runtime.arrays import Array, Sparse, first_true, group, offsets
from treekkt.runtime.errors import InputError


class Stacking(NamedTuple):
    """The rows or columns of a problem, by stage and node.

    `blocks[t]` has a row of indices per node of stage t. `slot` numbers the (stage, position) pairs, or is -1.
    """

    blocks: list[Array]
    slot: Array
    start: Array


def stacking(tree: ScenarioTree, node: Array, what: str, purpose: str) -> Stacking:
    members, start = group(node + 1, tree.num_nodes + 1)
    size = np.diff(start)[1:]
    index = []
    for stage in range(tree.num_stages):
        nodes = tree.nodes_at(stage)
        if (at := first_true(size[nodes] != size[nodes[0]])) is not None:
            one, other = node_label(tree, nodes[0]), node_label(tree, nodes[at])
            counts = f"node {one} has {size[nodes[0]]} {what} and node {other} has {size[nodes[at]]}"
            raise InputError(f"{purpose} needs nodes of one size in each stage, but {counts}")
        index.append(members[start[nodes + 1, None] + np.arange(size[nodes[0]])])
    first = offsets([block.shape[1] for block in index])
    slot = np.full(node.size, -1)
    for stage, block in enumerate(index):
        slot[block] = np.arange(first[stage], first[stage + 1])
    return Stacking(index, slot, first)


def stackings(problem: Problem, purpose: str) -> tuple[Stacking, Stacking]:
    """Return the stacking of the rows, and that of the columns."""
    tree = problem.tree
    return stacking(tree, problem.row_node, "rows", purpose), stacking(tree, problem.column_node, "columns", purpose)


def stacked_entries(matrix: Sparse, index: Array, columns: Stacking) -> tuple[Array, Array, Array]:
    """Return the cells of the rows `index` (nodes, height): row positions, column slots, and values by node."""
    entries = matrix[index.ravel()].tocoo()
    total = max(int(columns.start[-1]), 1)
    node, row = np.divmod(entries.row.astype(np.int64), max(index.shape[1], 1))
    cells, cell = np.unique(row * total + columns.slot[entries.col], return_inverse=True)
    values = np.zeros((index.shape[0], cells.size))
    values[node, cell] = entries.data
    return cells // total, cells % total, values

"""Placing the columns and rows of a flat program on a tree."""

from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from treekkt.model.names import Names
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse, invert, major_indices
from treekkt.runtime.errors import InputError


def tree_of_paths(paths: Iterable[Sequence[Hashable]]) -> tuple[ScenarioTree, Array]:
    """Return the tree of paths from one root, numbered stage by stage, and the node at which each path ends."""
    known: dict[tuple[int, Hashable], int] = {}
    ends = []
    for path in paths:
        node = 0
        for step in path:
            node = known.setdefault((node, step), len(known) + 1)
        ends.append(node)
    found = ScenarioTree([-1, *(parent for parent, _ in known)])
    order = np.argsort(found.stage, kind="stable")
    number = np.append(invert(order), -1)
    return ScenarioTree(number[found.parent[order]]), number[np.array(ends, int)]


def tree_of_names(names: Names, path_of: Callable[[str], Sequence[Hashable]]) -> tuple[ScenarioTree, Array]:
    def checked(name: str) -> Sequence[Hashable]:
        path = path_of(name)
        if not isinstance(path, tuple | list) or not all(isinstance(step, Hashable) for step in path):
            advice = "it must be a tuple of steps, such as ('dry',), or () for the root"
            raise InputError(f"the path of column {name} is {path!r}; {advice}")
        return path

    return tree_of_paths(checked(names[column]) for column in range(len(names)))


def nodes_of_rows(matrix: Sparse, tree: ScenarioTree, column_node: Array, least: Array) -> Array:
    """Return the deepest among each row's columns and its `least` node, if that is not -1; -1 if they lie on no one
    path.
    """
    given = np.flatnonzero(least >= 0)
    row = np.r_[given, major_indices(matrix)]
    node = np.r_[least[given], column_node[matrix.indices]]
    deepest = np.full(matrix.shape[0], -1)
    by_stage = np.argsort(tree.stage[node], kind="stable")
    deepest[row[by_stage]] = node[by_stage]
    deepest[row[~tree.is_ancestor(node, deepest[row])]] = -1
    return deepest

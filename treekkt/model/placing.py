"""Placing the columns and rows of a flat program on a tree."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from treekkt.model.names import Names
from treekkt.model.node_names import ROOT_NAME, PathNames
from treekkt.model.tree import PROBABILITY_REFUSAL, ScenarioTree, find_node, node_label
from treekkt.runtime.arrays import Array, Sparse, first_true, invert, major_indices
from treekkt.runtime.checks import as_shape
from treekkt.runtime.errors import InputError


def tree_of_paths(paths: Iterable[Sequence[Hashable]], probabilities: Any = None) -> tuple[ScenarioTree, Array]:
    """Return the tree of paths from one root, numbered stage by stage, and the node at which each path ends.

    The `probabilities` are those of the scenarios, as `Problem.with_tree` takes them.
    """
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
    tree = ScenarioTree(number[found.parent[order]])
    steps, code = np.unique([ROOT_NAME, *(str(step) for _, step in known)], return_inverse=True)
    names = tree.names = PathNames(tree.parent, tree.stage, steps.tolist(), code[order])

    def node_at(key: Any) -> int:
        """Return the node that a path or a name stands for."""
        for path in [(key,), key] if isinstance(key, tuple) else [(key,)]:
            node: int | None = 0
            for step in path:
                node = None if node is None else known.get((node, step))
            if node is not None:
                return int(number[node])
        return find_node(tree, key if isinstance(key, tuple) else str(key))

    if probabilities is not None:
        tree = ScenarioTree(tree.parent, _node_probabilities(tree, probabilities, node_at))
        tree.names = names
    tree.has_probabilities = probabilities is not None
    return tree, number[np.array(ends, int)]


def _node_probabilities(tree: ScenarioTree, given: Any, node_at: Callable[[Any], int]) -> Array:
    """Return the probability of each node, from those of the scenarios. One given for an inner node must fit."""
    if getattr(given, "ndim", 1) == 2 and hasattr(given, "columns") and len(given.columns) == 1:
        given = given[given.columns[0]]  # PyPSA keeps its weights in a table of one column.
    nodes = tree.leaves
    if hasattr(given, "items"):
        pairs = list(given.items())
        try:
            nodes = np.array([node_at(key) for key, _ in pairs], int)
        except InputError as error:
            raise InputError(f"probabilities: {error}") from None
        given = [value for _, value in pairs]
    values = as_shape(given, nodes.shape, "probabilities", finite=True)
    if (at := first_true(values < 0)) is not None:
        raise InputError(f"scenario {node_label(tree, nodes[at])} has the negative probability {values[at]}")
    if (at := first_true(~np.isin(tree.leaves, nodes))) is not None:
        raise InputError(f"scenario {node_label(tree, tree.leaves[at])} has no probability, though others have one")
    probability = np.zeros(tree.num_nodes)
    probability[nodes] = values
    probability = tree.sum_over_subtrees(probability * (tree.child_count == 0))
    for node, value in [(0, 1.0), *zip(nodes.tolist(), values.tolist(), strict=True)]:
        if abs(probability[node] - value) > PROBABILITY_REFUSAL * value:
            below = f" through {node_label(tree, node)}" if node else ""
            raise InputError(f"the probabilities of the scenarios{below} sum to {probability[node]:g}, not {value:g}")
    return probability


def tree_of_names(
    names: Names, path_of: Callable[[str], Sequence[Hashable]], probabilities: Any
) -> tuple[ScenarioTree, Array]:
    def checked(name: str) -> Sequence[Hashable]:
        path = path_of(name)
        if not isinstance(path, tuple | list) or not all(isinstance(step, Hashable) for step in path):
            advice = "it must be a tuple of steps, such as ('dry',), or () for the root"
            raise InputError(f"the path of column {name} is {path!r}; {advice}")
        return path

    return tree_of_paths((checked(names[column]) for column in range(len(names))), probabilities)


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

"""A solution as a table, with a line for each column and row. The solution file and `Result.to_pandas` share it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from treekkt.model.names import stage_of
from treekkt.model.problem import Problem
from treekkt.runtime.arrays import Array

# New ones go last, for programs that count the columns.
SOLUTION_COLUMNS = ("kind", "node", "stage", "probability", "name", "value", "dual", "node_name", "conditional_dual")


def solution_table(problem: Problem, values: Array, duals: Array, text: Callable[[str], str] = str) -> dict[str, Any]:
    """Return an array for each of the `SOLUTION_COLUMNS`. The vectors cover the columns and then the rows.

    Every name goes through `text`. A probability that is not known is NaN.
    """
    tree = problem.tree
    node = np.concatenate([problem.column_node, problem.row_node])
    known = (
        tree.probability if tree.has_probabilities else np.where(tree.scenario_count < tree.num_scenarios, np.nan, 1)
    )
    probability = np.append(known, 1.0)[node]
    names = problem.column_names.followed_by(problem.row_names)
    codes, which = np.unique(names.code, return_inverse=True)
    node_names = [""] * tree.num_nodes if tree.names is None else map(text, tree.names)
    arrays = (
        np.repeat(np.array(["column", "row"], object), [problem.num_columns, problem.num_rows]),
        node,
        stage_of(tree, node),
        probability,
        np.array([text(names.table[code]) for code in codes.tolist()], object)[which],
        values,
        duals,
        np.array([*node_names, ""], object)[node],
        duals / np.where(probability > 0, probability, np.nan),
    )
    return dict(zip(SOLUTION_COLUMNS, arrays, strict=True))

"""The values of a result as CSV."""

from collections.abc import Iterable, Iterator

import numpy as np

from treekkt.formats.tables import csv_text, write_rows
from treekkt.formats.text import PathLike, writing
from treekkt.model.names import stage_of
from treekkt.model.problem import require_intact
from treekkt.runtime.arrays import Array
from treekkt.solver_base.result import Result

_HEADER = ("kind", "node", "stage", "probability", "name", "value", "dual")


def write_solution(result: Result, path: PathLike) -> None:
    """Write a line per column, with its value and reduced cost, and per row, with its activity and multiplier.

    Parameters
    ----------
    result : Result
    path : path
        Of a CSV file.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the file cannot be written.
    """
    require_intact(result.problem)
    write_solution_rows(solution_rows(result, result.problem.matrix @ result.x), path)


def write_solution_rows(rows: Iterable[Iterable[object]], path: PathLike) -> None:
    with writing(path) as stream:
        write_rows(stream, _HEADER, rows)


def solution_rows(result: Result, activity: Array) -> Iterator[tuple[object, ...]]:
    problem = result.problem
    tree = result.problem.tree
    for kind, node, names, value, dual in (
        ("column", problem.column_node, problem.column_names, result.x, result.reduced_costs),
        ("row", problem.row_node, problem.row_names, activity, result.y),
    ):
        table = np.array([csv_text(name) for name in names.table], dtype=object)
        columns = (node, stage_of(tree, node), np.append(tree.probability, 1.0)[node], table[names.code], value, dual)
        for start in range(0, node.size, 100_000):
            yield from (
                (kind, *cells) for cells in zip(*(c[start : start + 100_000].tolist() for c in columns), strict=True)
            )

"""The values of a result as CSV."""

from collections.abc import Iterable, Iterator

import numpy as np

from treekkt.formats.tables import csv_text, write_rows
from treekkt.formats.text import PathLike, writing
from treekkt.model.problem import require_intact
from treekkt.runtime.arrays import Array
from treekkt.solver_base.result import Result
from treekkt.solver_base.solution_table import SOLUTION_COLUMNS, solution_table

_LINES_AT_ONCE = 100_000


def write_solution(result: Result, path: PathLike) -> None:
    """Write a line per column, with its value and reduced cost, and per row, with its activity and multiplier.

    The file has the columns of :meth:`Result.to_pandas`.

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
        write_rows(stream, SOLUTION_COLUMNS, rows)


def solution_rows(result: Result, activity: Array) -> Iterator[tuple[object, ...]]:
    duals = np.concatenate([result.reduced_costs, result.y])
    table = solution_table(result.problem, np.concatenate([result.x, activity]), duals, csv_text)
    for start in range(0, duals.size, _LINES_AT_ONCE):
        yield from zip(*(cells[start : start + _LINES_AT_ONCE].tolist() for cells in table.values()), strict=True)

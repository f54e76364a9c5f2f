"""Reading a plain linear or quadratic program: an MPS or QPS file, or one in LP format."""

import numpy as np
import scipy.sparse as sp

from treekkt.formats.core_file import CoreFile, row_bounds
from treekkt.formats.lp_file import is_lp_format, read_lp
from treekkt.formats.text import PathLike, read_lines
from treekkt.model.problem import Problem
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import InputError


def read_mps(path: PathLike) -> Problem:
    """Read a linear or quadratic program that has no scenario tree.

    Parameters
    ----------
    path : path
        An MPS or QPS file in free or fixed format, or a file in LP format; compressed or not.

    Returns
    -------
    Problem
        On a tree of one node. :func:`order` and :func:`solve` find what repeats in it.

    Raises
    ------
    InputError
        With the file, the line and the cause.
    """
    lines = read_lines(path)
    try:
        return read_lp(path, lines) if is_lp_format(lines) else _from_core(CoreFile(path, lines))
    except InputError as error:
        raise (error if str(error).startswith(str(path)) else InputError(f"{path}: {error}")) from None


def _from_core(core: CoreFile) -> Problem:
    kind, width = np.array(core.row_type, dtype=str), len(core.columns)
    rows = np.flatnonzero(kind != "N")

    def matrix(entries: dict[tuple[int, int], float], height: int) -> Sparse:
        return sp.csr_array((list(entries.values()), np.array(list(entries), int).reshape(-1, 2).T), (height, width))

    def vector(what: str, size: int, default: float) -> Array:
        values = np.full(size, default)
        values[list(core.vectors[what])] = list(core.vectors[what].values())
        return values

    whole, rhs = matrix(core.coefficients, kind.size), vector("rhs", kind.size, 0.0)
    row_lower, row_upper = row_bounds(kind[rows], rhs[rows], vector("range", kind.size, np.nan)[rows])
    has_objective = core.objective >= 0
    return Problem(
        ScenarioTree([-1]),
        whole[rows],
        np.zeros(width),
        np.zeros(rows.size),
        cost=whole[[core.objective]].toarray()[0] if has_objective else 0.0,
        lower=vector("lower", width, 0.0),
        upper=vector("upper", width, np.inf),
        row_lower=row_lower,
        row_upper=row_upper,
        hessian=matrix(core.quadratic, width),
        offset=0.0 - rhs[core.objective] if has_objective else 0.0,
        maximize=core.maximize,
        name=core.title,
        column_names=core.column_names,
        row_names=[core.row_names[row] for row in rows],
    )

"""Writing MPS files, in free format with every digit kept."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.formats.mps.cards import INFINITE_BOUND, INFINITY
from treekkt.formats.mps.core import as_bounds, row_types
from treekkt.formats.text import PathLike, writing
from treekkt.model.equivalent import build_equivalent
from treekkt.model.problem import Problem, describe_column, describe_row, require_intact
from treekkt.model.structure import Kind
from treekkt.runtime.arrays import Array, Sparse, first_true, max_norm
from treekkt.runtime.errors import InputError

OBJECTIVE = "OBJECTIVE"


class MpsContent(NamedTuple):
    """What an MPS file holds. `span` is NaN for a row without a range."""

    matrix: Sparse
    hessian: Sparse
    cost: Array
    lower: Array
    upper: Array
    row_type: Array
    rhs: Array
    span: Array
    column_names: Sequence[str]
    row_names: Sequence[str]


def write_mps(problem: Problem, path: PathLike, form: str = "compact") -> None:
    """Write a deterministic equivalent. Names end in ``_n`` and the node, or in ``_s`` and the scenario.

    Parameters
    ----------
    problem : Problem
    path : path
        Compressed if it ends in ``.gz``, ``.bz2`` or ``.xz``.
    form : {"compact", "expanded"}

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the problem has smooth costs, crossed row bounds or huge numbers, or the file cannot be written.
    """
    equivalent = build_equivalent(problem, form)
    require_writable(problem)
    labels = equivalent.structure
    width = equivalent.cost.size
    table = ["_".join(name.split()) for name in labels.names.table]
    place, mark = (labels.node, "n") if labels.scenario is None else (labels.scenario, "s")
    names = [
        ("link_" if kind == Kind.LINK else "") + table[code] + (f"_{mark}{at}" if at >= 0 else "")
        for code, at, kind in zip(labels.names.code.tolist(), place.tolist(), labels.kind.tolist(), strict=True)
    ]
    row_type, rhs, span = row_types(equivalent.row_lower[None], equivalent.row_upper[None])
    hessian = equivalent.sense * equivalent.hessian
    cost = equivalent.sense * equivalent.cost
    column_names = distinct_names(names[:width])
    row_names = distinct_names(names[width:])
    content = MpsContent(
        equivalent.matrix,
        hessian,
        cost,
        equivalent.lower,
        equivalent.upper,
        row_type,
        rhs[0],
        span[0],
        column_names,
        row_names,
    )
    with writing(path) as stream:
        stream.writelines(mps_lines(content, problem))


def require_writable(problem: Problem) -> None:
    require_intact(problem)
    if problem.smooth_costs:
        raise InputError("a problem with smooth costs cannot be written to a file")
    if (at := first_true(problem.row_lower > problem.row_upper)) is not None:
        raise InputError(
            f"{describe_row(problem, at)} has a lower bound above its upper bound, which MPS cannot express"
        )
    for lower, upper, describe in (
        (problem.lower, problem.upper, describe_column),
        (problem.row_lower, problem.row_upper, describe_row),
    ):
        if (at := first_true((lower >= INFINITE_BOUND) | (upper <= -INFINITE_BOUND))) is not None:
            raise InputError(f"{describe(problem, at)} lies beyond {INFINITE_BOUND:g}, which is infinite in MPS")
    for what, values in (("cost", problem.cost), ("entry", problem.matrix.data), ("entry", problem.hessian.data)):
        require_finite_in_mps(values, what)


def require_finite_in_mps(values: Array, what: str) -> None:
    if max_norm(values) >= INFINITY:
        raise InputError(f"the {what} {max_norm(values):g} would be infinite in MPS; scale the problem")


def distinct_names(names: Sequence[str]) -> list[str]:
    """Return names that free format can hold, made distinct by their position where needed."""
    safe = ["_".join(name.split()) for name in names]
    safe = [
        name if name[:1] not in "*$" and name.upper() not in (OBJECTIVE, "RHS", "RNG") else f"_{name}" for name in safe
    ]
    return safe if len(set(safe)) == len(safe) else [f"{name}_{at}" for at, name in enumerate(safe)]


def number(value: float) -> str:
    return repr(max(-INFINITY, min(INFINITY, float(value))))


def entry_line(first: str, second: str, value: float, code: str = "") -> str:
    return f" {code:<2} {first:<8}  {second:<8}  {number(value)}\n"


def mps_lines(content: MpsContent, problem: Problem) -> Iterator[str]:
    columns, rows = content.column_names, content.row_names
    yield f"NAME          {'_'.join(problem.name.split()) or 'PROBLEM'}\n"
    if problem.maximize:
        yield "OBJSENSE\n    MAX\n"
    yield f"ROWS\n N  {OBJECTIVE}\n"
    yield from (f" {kind}  {name}\n" for kind, name in zip(content.row_type, rows, strict=True))
    yield "COLUMNS\n"
    matrix = sp.csc_array(content.matrix)
    start = matrix.indptr.tolist()
    index = matrix.indices.tolist()
    values = matrix.data.tolist()
    for column, name in enumerate(columns):
        if content.cost[column] or start[column] == start[column + 1]:
            yield entry_line(name, OBJECTIVE, content.cost[column])
        yield from (entry_line(name, rows[index[at]], values[at]) for at in range(start[column], start[column + 1]))
    yield "RHS\n"
    if problem.offset:
        yield entry_line("RHS", OBJECTIVE, -problem.offset)
    yield from (entry_line("RHS", rows[row], content.rhs[row]) for row in np.flatnonzero(content.rhs).tolist())
    ranged = np.flatnonzero(~np.isnan(content.span))
    if ranged.size:
        yield "RANGES\n"
    yield from (entry_line("RNG", rows[row], content.span[row]) for row in ranged.tolist())
    yield "BOUNDS\n"
    lowers = as_bounds(content.lower).tolist()
    uppers = as_bounds(content.upper).tolist()
    for name, lower, upper in zip(columns, lowers, uppers, strict=True):
        if lower == -np.inf:
            yield f" {'FR' if upper == np.inf else 'MI'} BND       {name}\n"
        elif lower != 0 or upper < 0:
            yield entry_line("BND", name, lower, "LO")
        if upper != np.inf:
            yield entry_line("BND", name, upper, "UP")
    quadratic = sp.tril(content.hessian, format="csc").tocoo()
    if quadratic.nnz:
        yield "QUADOBJ\n"
    for row, column, value in zip(quadratic.row, quadratic.col, quadratic.data, strict=True):
        yield entry_line(columns[column], columns[row], value)
    yield "ENDATA\n"

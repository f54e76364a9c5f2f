"""The Python side of treekkt.h. Pointers arrive as integers."""

import itertools
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from treekkt.adapters.native.memory import array_at
from treekkt.factor import analysis as analysing
from treekkt.factor.ldl import Factor
from treekkt.planning import methods
from treekkt.planning.control import CONTROL
from treekkt.runtime.arrays import Array, Sparse, first_true
from treekkt.runtime.errors import InputError, NumericalError

_QUASIDEFINITE, _INDEFINITE = 0, 1


class _Columns(NamedTuple):
    """A checked copy of the caller's pattern."""

    start: Array
    rows: Array

    def matrix(self, values: Array) -> Sparse:
        return sp.csc_array((values.copy(), self.rows, self.start), (self.start.size - 1,) * 2)

    def matrix_at(self, values: int) -> Sparse:
        return self.matrix(array_at(values, float, self.rows.size, "values"))


class _HeldAnalysis(NamedTuple):
    columns: _Columns
    analysis: analysing.Analysis


class _HeldFactor(NamedTuple):
    columns: _Columns
    factor: Factor
    is_indefinite: bool


_Held = TypeVar("_Held", _HeldAnalysis, _HeldFactor)
_HELD: dict[int, _HeldAnalysis | _HeldFactor] = {}
_handles = itertools.count(1)


def order_with_effort(n: int, column_start: int, row_index: int, effort: int, permutation: int) -> None:
    order(n, column_start, row_index, permutation, float(array_at(effort, float, 1, "effort")[0]))


def order(n: int, column_start: int, row_index: int, permutation: int, effort: float = 1.0) -> None:
    columns = _columns(n, column_start, row_index)
    out = array_at(permutation, np.int32, n, "permutation")
    out[:] = methods.order(columns.matrix(np.ones(columns.rows.size)), effort=effort).permutation


def analyze(n: int, column_start: int, row_index: int, permutation: int, analysis: int) -> None:
    columns = _columns(n, column_start, row_index)
    out = array_at(analysis, np.int64, 1, "analysis")
    given = array_at(permutation, np.int32, n, "permutation").copy() if permutation else None
    pattern = columns.matrix(np.ones(columns.rows.size))
    out[0] = _hold(_HeldAnalysis(columns, analysing.analyze(pattern, given, factorizations=CONTROL.for_interior_point)))


def permutation_of_analysis(analysis: int, permutation: int) -> None:
    found = _held(analysis, _HeldAnalysis).analysis.permutation
    array_at(permutation, np.int32, found.size, "permutation")[:] = found


def count_fill(analysis: int, entries: int) -> None:
    array_at(entries, np.int64, 1, "entries")[0] = _held(analysis, _HeldAnalysis).analysis.nnz


def factorize(analysis: int, values: int, kind: int, factor: int) -> None:
    held = _held(analysis, _HeldAnalysis)
    out = array_at(factor, np.int64, 1, "factor")
    if kind not in (_QUASIDEFINITE, _INDEFINITE):
        raise InputError(f"kind must be TREEKKT_QUASIDEFINITE or TREEKKT_INDEFINITE, not {kind}")
    made = held.analysis.factorize(held.columns.matrix_at(values), indefinite=kind == _INDEFINITE)
    out[0] = _hold(_HeldFactor(held.columns, made, kind == _INDEFINITE))


def refactor(factor: int, values: int) -> None:
    held = _held(factor, _HeldFactor)
    held.factor.refactor(held.columns.matrix_at(values))


def solve(factor: int, count: int, b: int, x: int) -> None:
    held = _held(factor, _HeldFactor).factor
    if count < 0:
        raise InputError(f"count must be at least 0, not {count}")
    size = held.shape[0]
    right = array_at(b, float, count * size, "b")
    out = array_at(x, float, count * size, "x")
    if count:
        out[:] = held.solve(right if count == 1 else right.reshape(count, size).T).T.ravel()


def inertia(factor: int, positive: int, negative: int, zero: int) -> None:
    held = _held(factor, _HeldFactor)
    places = {"positive": positive, "negative": negative, "zero": zero}
    outs = [array_at(address, np.int32, 1, name) for name, address in places.items()]
    if held.factor.regularized_pivots and not held.is_indefinite:
        failed = held.factor.regularized_pivots
        raise NumericalError(f"{failed} pivots were replaced, so the inertia is unknown; use TREEKKT_INDEFINITE")
    for out, number in zip(outs, held.factor.inertia, strict=True):
        out[0] = number


def free(handle: int) -> None:
    if _HELD.pop(handle, None) is None:
        raise InputError(f"{handle} is no handle, or has been freed")


def _columns(n: int, column_start: int, row_index: int) -> _Columns:
    """Return the checked pattern that C has passed.

    The starts are checked first, as they say how much of `row_index` may be read.
    """
    if n < 1:
        raise InputError(f"n must be at least 1, not {n}")
    start = array_at(column_start, np.int32, n + 1, "column_start").copy()
    if start[0] != 0:
        raise InputError(f"column_start[0] must be 0, not {start[0]}: indices count from 0")
    if (at := first_true(start[1:] < start[:-1])) is not None:
        raise InputError(f"column_start[{at + 1}] is {start[at + 1]}, less than the {start[at]} before it")
    rows = array_at(row_index, np.int32, int(start[-1]), "row_index").copy()
    if (at := first_true((rows < 0) | (rows >= n))) is not None:
        raise InputError(f"row_index[{at}] is {rows[at]}, but the rows are 0 to {n - 1}")
    return _Columns(start, rows)


def _hold(held: _HeldAnalysis | _HeldFactor) -> int:
    _HELD[handle := next(_handles)] = held
    return handle


def _held(handle: int, kind: type[_Held]) -> _Held:
    if not isinstance(held := _HELD.get(handle), kind):
        what = "a factor" if kind is _HeldFactor else "an analysis"
        raise InputError(f"the handle {handle} is not {what}, or has been freed")
    return held

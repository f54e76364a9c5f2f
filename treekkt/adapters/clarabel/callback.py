"""The Python side of bridge.c: one factor for each of Clarabel's solvers. Pointers arrive as integers."""

import itertools

import numpy as np
import scipy.sparse as sp

from treekkt.adapters.native.memory import array_at
from treekkt.factor.analysis import analyze
from treekkt.factor.factorization import checked_solution, substitute_into
from treekkt.factor.ldl import Factor
from treekkt.planning.control import CONTROL
from treekkt.runtime.arrays import INDEX_LIMIT, Array
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import warn

# The items of PARDISO's `iparm` that have a meaning here, counted from 0.
_THREADS, _REFINEMENT, _ENTRIES_OF_L = 2, 7, 17
# Clarabel does not pass its dynamic regularization to PARDISO, so these are its defaults.
_PIVOT_THRESHOLD, _REPLACED_PIVOT = 1e-13, 2e-7


class ClarabelSystem:
    """The KKT system of one solver. Clarabel has added its static regularization, and refines by itself."""

    def __init__(self, start: Array, rows: Array, threads: int, is_checked: bool) -> None:
        self.size = start.size - 1
        self._lower = sp.csc_array((np.ones(rows.size), rows, start), (self.size, self.size))
        self.entries = rows.size
        self.analysis = analyze(self._lower, threads=threads, factorizations=CONTROL.for_clarabel)
        self._is_checked = is_checked
        self._factor: Factor | None = None
        self._is_factored = False

    def refactor(self, values: Array) -> None:
        self._is_factored = False
        self._lower.data = values  # Clarabel's own array: the factor keeps a copy.
        if self._factor is None:
            # Each column starts on the diagonal. Without static regularization an equality has -0.0 there.
            signs = np.copysign(1, values[self._lower.indptr[:-1]])
            self._factor = self.analysis.factorize(
                self._lower, signs=signs, pivot_threshold=_PIVOT_THRESHOLD, dynamic_regularization=_REPLACED_PIVOT
            )
        else:
            self._factor.refactor(self._lower)
        self._is_factored = True

    def solve(self, right: Array, out: Array) -> None:
        if self._factor is None or not self._is_factored:
            out[:] = np.nan  # Clarabel goes on to its starting point after a factorization has failed.
        elif self._is_checked:
            out[:] = checked_solution(self._factor, right).x
        else:
            substitute_into(self._factor, right, out)


# The systems that Clarabel holds, by their handles.
SYSTEMS: dict[int, ClarabelSystem] = {}
_handles = itertools.count(1)


def analyse(handle: int, size: int, start: int, rows: int, parameters: int, is_verbose: int) -> None:
    """Make a system for Clarabel's lower triangle, which counts from 1."""
    iparm = array_at(parameters, np.int32, 64, "iparm")
    if ignored := sorted(set(np.flatnonzero(iparm).tolist()) - {_THREADS, _REFINEMENT, _ENTRIES_OF_L}):
        warn(f"treekkt stands in for PARDISO, so the items {ignored} of pardiso_iparm have no effect")
    iparm[_THREADS] = threads = thread_count(int(iparm[_THREADS]) or None)
    starts = array_at(start, np.int32, size + 1, "the starts") - 1
    indices = array_at(rows, np.int32, int(starts[-1]), "the rows") - 1
    system = ClarabelSystem(starts, indices, threads, is_checked=iparm[_REFINEMENT] > 0)
    iparm[_ENTRIES_OF_L] = min(system.analysis.nnz + size, INDEX_LIMIT)
    if is_verbose:
        print(system.analysis.report, flush=True)
    number = next(_handles)
    SYSTEMS[number] = system
    array_at(handle, np.intp, 1, "the handle")[0] = number


def factor(handle: int, values: int) -> None:
    system = SYSTEMS[handle]
    system.refactor(array_at(values, float, system.entries, "the values"))


def solve(handle: int, b: int, x: int) -> None:
    system = SYSTEMS[handle]
    system.solve(array_at(b, float, system.size, "b"), array_at(x, float, system.size, "x"))


def release(handle: int) -> None:
    SYSTEMS.pop(handle, None)

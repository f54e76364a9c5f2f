"""A linear program kept in HiGHS, so that each solve starts from the last basis."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import NumericalError

_OPTIONS = {
    "threads": 1,  # Left open, HiGHS reads the layout of every core from the system for each solve.
    "presolve": "off",
    "simplex_strategy": 1,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-9,
    "large_matrix_value": 1e19,  # The slope of a cut may be that of a penalty.
    # It allows no less. What it drops then shows in the stopping criterion or the audit, which have all the entries.
    "small_matrix_value": 1e-12,
}
# If the warm dual simplex fails: a cold one on whatever threads HiGHS has, the primal simplex, and presolve.
_ATTEMPTS: tuple[Mapping[str, object], ...] = ({}, {"threads": 0}, {"simplex_strategy": 4}, {"presolve": "on"})
LOADED = np.dtype([("exit", int), ("item", int), ("last_used", int)])


class Solution(NamedTuple):
    """The answer of a linear program.

    `value` is infinite if the program is infeasible or unbounded. `slope` is its derivative by the fixed columns.
    `loaded` lists the cuts or points that were its last rows or columns.
    """

    value: float
    x: Array
    slope: Array
    y: Array
    loaded: Array = np.zeros(0, LOADED)


class SparseVectors(NamedTuple):
    """Sparse rows or columns of one length: each has its row of `values` at its row of `indices`."""

    indices: Array
    values: Array

    def packed(self) -> tuple[int, Array, Array, Array]:
        count, length = self.values.shape
        starts = np.arange(count, dtype=np.int32) * length
        return self.values.size, starts, self.indices.astype(np.int32).ravel(), self.values.ravel()


class LinearProgram:
    """An LP that HiGHS keeps. Its first `states` columns are fixed anew for every solve."""

    def __init__(
        self, states: int, matrix: Sparse, cost: Array, bounds: tuple[Array, Array], row_bounds: tuple[Array, Array]
    ) -> None:
        import highspy

        self.states = np.arange(states, dtype=np.int32)
        self.highs = _quiet_highs()
        self._error = highspy.HighsStatus.kError
        self._status = highspy.HighsModelStatus
        self.highs.silent()
        self._set_options(_OPTIONS)
        self.add_columns(cost, *bounds)
        rows = sp.csr_array(matrix)
        self.change("addRows", rows.shape[0], *row_bounds, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    @property
    def num_rows(self) -> int:
        return int(self.highs.getNumRow())

    def change(self, method: str, *arguments: object) -> None:
        """Call a method of HiGHS. If it refuses the data, the program is not what we take it for, so that raises."""
        if getattr(self.highs, method)(*arguments) == self._error:
            raise NumericalError(f"HiGHS has refused the data of a master problem in {method}")

    def add_columns(
        self, cost: Array, lower: ArrayLike, upper: ArrayLike, entries: SparseVectors | None = None
    ) -> None:
        bounds = (np.broadcast_to(side, cost.shape).astype(float) for side in (lower, upper))
        entries = entries or SparseVectors(*np.zeros((2, cost.size, 0)))
        self.change("addCols", cost.size, cost, *bounds, *entries.packed())

    def add_rows(self, lower: Array, upper: Array, entries: SparseVectors) -> None:
        self.change("addRows", lower.size, lower, upper, *entries.packed())

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self.change("changeColsBounds", columns.size, columns.astype(np.int32), lower, upper)

    def solve(self, state: Array) -> Solution:
        self.change("changeColsBounds", state.size, self.states, state, state)
        seems_unbounded = False
        for options in _ATTEMPTS:
            self._set_options(options)
            has_run = self.highs.run() != self._error
            status = self.highs.getModelStatus()
            self._set_options({name: _OPTIONS[name] for name in options})
            if has_run and status in (self._status.kOptimal, self._status.kModelEmpty):
                solution = self.highs.getSolution()
                lists = solution.col_value, solution.col_dual[: state.size], solution.row_dual
                x, slope, y = (np.fromiter(one, float, len(one)) for one in lists)
                return Solution(self.highs.getObjectiveValue(), x, slope, y)
            if has_run and status == self._status.kInfeasible and not seems_unbounded:
                return Solution(math.inf, *np.zeros((3, 0)))
            # Under steep cuts the simplex method can take a bounded program for unbounded, so all attempts are made.
            seems_unbounded |= status == self._status.kUnbounded
            self.highs.clearSolver()
        if seems_unbounded:
            return Solution(-math.inf, *np.zeros((3, 0)))
        raise NumericalError(f"HiGHS could not solve a master problem: {self.highs.modelStatusToString(status)}")

    def _set_options(self, options: Mapping[str, object]) -> None:
        for name, value in options.items():
            self.change("setOptionValue", name, value)


@contextmanager
def own_scheduler() -> Iterator[None]:
    """Run a block with HiGHS's threads set anew.

    HiGHS keeps the number of threads of a thread's first solve, and refuses any other. The caller may use it too.
    """
    import highspy

    highspy.Highs.resetGlobalScheduler(False)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def _quiet_highs() -> Any:
    """Return an instance that writes nothing to stdout, where a command's JSON goes."""
    import highspy

    class WithoutCallbacks(highspy.Highs):
        def enableCallbacks(self) -> None:
            """Do nothing. The constructor calls this, and in highspy 1.16.0 it prints a banner."""

    highs = WithoutCallbacks()
    highs.setOptionValue("log_to_console", False)
    return highs

"""A linear program kept in HiGHS, so that each solve starts from the last basis."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import NumericalError

# If the warm dual simplex fails: a cold one, the primal simplex, and presolve.
_ATTEMPTS = (("presolve", "off"), ("presolve", "off"), ("simplex_strategy", 4), ("presolve", "on"))


class Solution(NamedTuple):
    """`value` is infinite if the program is infeasible or unbounded. `slope` is its derivative by the fixed columns."""

    value: float
    x: Array
    slope: Array
    y: Array


class LinearProgram:
    """Its first `states` columns are fixed anew for every solve."""

    def __init__(
        self, states: int, matrix: Sparse, cost: Array, bounds: tuple[Array, Array], row_bounds: tuple[Array, Array]
    ) -> None:
        import highspy

        self.states, self.highs, self._status = (
            np.arange(states, dtype=np.int32),
            _quiet_highs(),
            highspy.HighsModelStatus,
        )
        self.highs.silent()
        for option, value in (
            ("presolve", "off"),
            ("primal_feasibility_tolerance", 1e-8),
            ("dual_feasibility_tolerance", 1e-9),
        ):
            self.highs.setOptionValue(option, value)
        self.width = self.height = 0
        self.add_columns(cost, *bounds)
        rows = sp.csr_array(matrix)
        self.highs.addRows(rows.shape[0], *row_bounds, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        self.height = rows.shape[0]

    def add_columns(self, cost: Array, lower: ArrayLike, upper: ArrayLike) -> int:
        """Empty ones. Returns the number of the first."""
        none = np.zeros(0, np.int32)
        bounds = (np.broadcast_to(side, cost.shape).astype(float) for side in (lower, upper))
        self.highs.addCols(cost.size, cost, *bounds, 0, none, none, np.zeros(0))
        self.width += cost.size
        return self.width - cost.size

    def add_column(self, cost: float, rows: Array, values: Array) -> None:
        self.highs.addCol(cost, 0.0, math.inf, rows.size, rows.astype(np.int32), values)
        self.width += 1

    def add_row(self, lower: float, upper: float, columns: Array, values: Array) -> int:
        self.highs.addRow(lower, upper, columns.size, columns.astype(np.int32), values)
        self.height += 1
        return self.height - 1

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self.highs.changeColsBounds(columns.size, columns.astype(np.int32), lower, upper)

    def solve(self, state: Array) -> Solution:
        self.set_bounds(self.states, state, state)
        for option, value in _ATTEMPTS:
            usual = self.highs.getOptionValue(option)[1]
            self.highs.setOptionValue(option, value)
            self.highs.run()
            status = self.highs.getModelStatus()
            self.highs.setOptionValue(option, usual)
            if status in (self._status.kOptimal, self._status.kModelEmpty):
                solution = self.highs.getSolution()
                return Solution(
                    self.highs.getObjectiveValue(),
                    np.array(solution.col_value),
                    np.array(solution.col_dual[: state.size]),
                    np.array(solution.row_dual),
                )
            if status in (self._status.kInfeasible, self._status.kUnbounded):
                return Solution(
                    math.inf if status == self._status.kInfeasible else -math.inf, state[:0], state[:0], state[:0]
                )
            self.highs.clearSolver()
        raise NumericalError(f"HiGHS could not solve a master problem: {self.highs.modelStatusToString(status)}")


def _quiet_highs() -> Any:
    """An instance that writes nothing to stdout, where a command's JSON goes."""
    import highspy

    class WithoutCallbacks(highspy.Highs):
        def enableCallbacks(self) -> None:
            """The constructor calls this, and in highspy 1.16.0 it prints a banner."""

    highs = WithoutCallbacks()
    highs.setOptionValue("log_to_console", False)
    return highs

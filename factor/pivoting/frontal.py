"""The multifrontal factor of one pattern, with the arrays that it keeps from matrix to matrix."""

import numpy as np
import scipy.sparse as sp

from treekkt.factor.equilibration import equilibrate
from treekkt.factor.pivoting.dense_front import PENDING, PivotedFactor, PivotRule
from treekkt.factor.pivoting.fronts import lay_out_fronts
from treekkt.factor.pivoting.kernels import (
    DONE,
    FACTOR_FULL,
    STACK_FULL,
    Contribution,
    FrontRoom,
    FrontStack,
    factor_fronts,
    substitute,
)
from treekkt.factor.pivoting.matching import matching_scale
from treekkt.factor.supernodal.dense_product import SPARE
from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import INDEX_LIMIT, Array, group
from treekkt.runtime.errors import TooLargeError
from treekkt.runtime.kernel_types import new_records
from treekkt.runtime.memory import require_memory

_NO_DIAGONAL = np.empty(0)


class FrontalFactor:
    """The LDL' with pivoting of ``S K S``, for a diagonal `scale` S. It starts from a given order.

    K has entries at `rows` and `columns`, with each pair of indices at most once. Delayed pivots add fill, so the
    arrays grow as they are needed, and stay that large for the next matrix.
    """

    def __init__(self, size: int, rows: Array, columns: Array, order: Array | None) -> None:
        self._by_column, starts = group(columns, size)
        self._triangle = Graph(starts.astype(np.int32), rows[self._by_column].astype(np.int32))
        self._fronts = lay_out_fronts(size, self._triangle.indices, columns[self._by_column], order)
        self.scale = np.ones(size)
        self._entries = np.empty(rows.size)
        self._work = np.zeros(size + 2)
        heights = np.diff(self._fronts.row_start)
        tallest = int(heights.max())
        self._factor_room = 2 * int(self._fronts.width @ heights) + tallest**2
        self._stack_room = 2 * tallest**2 + 4 * size
        self._front_room = min(2 * tallest, tallest + 256)
        self._allocate()

    def load(self, values: Array, scaling: str = "equilibration") -> None:
        """Take new values. The `scaling` is "none", "equilibration", or "matching", which no choice of units sways."""
        values = values[self._by_column]
        self.scale[:] = 1
        if scaling == "none":
            self._entries[:] = values
            return
        equilibrate(self._triangle, values, _NO_DIAGONAL, self.scale, self._entries)
        if scaling == "matching":
            half = sp.csc_array((np.abs(self._entries), *self._triangle[::-1]), (self.scale.size,) * 2, copy=True)
            self.scale *= matching_scale(sp.csc_array(half.maximum(half.T)))
            equilibrate(self._triangle, values, _NO_DIAGONAL, self.scale, self._entries)

    def factor(self, rule: PivotRule) -> None:
        """Factor the values that were loaded last."""
        while (outcome := factor_fronts(self._fronts, self._entries, rule, *self._arrays)) != DONE:
            if outcome == FACTOR_FULL:
                self._factor_room *= 2
            elif outcome == STACK_FULL:
                self._stack_room *= 4
            else:
                self._front_room = min(2 * self._front_room, self.scale.size)
            self._allocate()

    def solve(self, right: Array, out: Array) -> None:
        """Solve with K. The unknown of a zero pivot is set to zero."""
        substitute(self._arrays[2], self.scale, right, out, self._work)

    def pivots(self) -> Array:
        """Return numbers with the signs of the eigenvalues of ``S K S``, and with their product."""
        return self._arrays[2].diagonal

    @property
    def nnz(self) -> int:
        return int(self._arrays[2].start[-1])

    def _allocate(self) -> None:
        size = self.scale.size
        height = self._front_room
        needed = 12 * self._factor_room + 8 * (self._stack_room + height**2)
        require_memory("the factor with pivoting", needed)
        if height**2 > INDEX_LIMIT:
            raise TooLargeError(f"pivoting needs room for a front of {height:,} indices, too many for 32-bit positions")
        contributions = new_records(Contribution, self._fronts.width.size + 1)
        stack = FrontStack(contributions, np.empty(size, np.int32), np.empty(self._stack_room))
        room = FrontRoom(
            rows=np.empty(height, np.int32),
            values=np.zeros(height**2 + SPARE),
            pending=np.zeros((PENDING + 1) * height + SPARE),
            integers=np.empty(2 * height, np.int32),
            product=np.zeros((height + SPARE) * (PENDING + 1 + SPARE) + 1),
        )
        factor = PivotedFactor(
            pivot=np.empty(size, np.int32),
            inverse=np.empty(size),
            coupling=np.zeros(size + 1),
            diagonal=np.empty(size),
            start=np.zeros(size + 1, np.int64),
            rows=np.empty(self._factor_room, np.int32),
            values=np.empty(self._factor_room),
        )
        self._arrays = stack, room, factor

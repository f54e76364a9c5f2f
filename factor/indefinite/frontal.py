"""The factorization with pivoting, for matrices on which a fixed order cannot be trusted."""

import numpy as np

from treekkt.factor.entries import Source
from treekkt.factor.indefinite.frontal_kernels import (
    DONE,
    FACTOR_FULL,
    Fronts,
    Pivoted,
    PivotRule,
    Stack,
    StackedFront,
    factor_fronts,
    substitute,
)
from treekkt.graph.etree import Elimination, permuted
from treekkt.runtime.arrays import Array
from treekkt.runtime.kernel_types import new_records
from treekkt.runtime.memory import require_memory

# A column joins its parent's front even if that stores zeros, which offers more pivots; but not for longer than this.
_LONGEST_RELAXED = 6


class FrontalFactor:
    """A multifrontal factor. It starts from the analysed order, and its arrays grow as delayed pivots add fill."""

    def __init__(self, source: Source, elimination: Elimination, rule: PivotRule | None = None) -> None:
        self._rule = rule or PivotRule()
        order, parent, counts = elimination
        self._matrix = permuted(source.graph, order)
        self._place = source.place
        size = order.size
        column = np.arange(size - 1)
        joins = (parent[:-1] == column + 1) & ((counts[:-1] == counts[1:] + 1) | ((column + 1) % _LONGEST_RELAXED > 0))
        self._first = np.flatnonzero(np.r_[True, ~joins, True])
        above = parent[self._first[1:] - 1]
        front_of = np.searchsorted(self._first, above[above >= 0], side="right") - 1
        self._children = np.bincount(front_of, minlength=above.size)
        self._factor_room = 2 * (elimination.nnz + size)
        self._stack_room = 4 * (int(counts.max()) + 8) ** 2 + 4 * size
        self._factor: Pivoted | None = None

    def factor(self, data: Array, diagonal: Array) -> None:
        """`data` are the values on the user's pattern."""
        values = data if self._place is None else data[self._place]
        fronts = Fronts(self._matrix, values, diagonal, self._first, self._children, self._rule)
        size = diagonal.size
        self._factor = None
        while self._factor is None:
            require_memory("the factor with pivoting", 12 * (self._factor_room + self._stack_room))
            columns = np.zeros(size + 1, np.int64), np.empty(self._factor_room, np.int32), np.empty(self._factor_room)
            factor = Pivoted(np.empty(size, np.int32), np.empty(size), np.empty(size), *columns)
            room = np.empty(self._stack_room, np.int32), np.empty(self._stack_room)
            stack = Stack(new_records(StackedFront, self._first.size), *room, np.full(size, -1, np.int32))
            outcome = factor_fronts(fronts, stack, factor)
            if outcome == DONE:
                self._factor = factor
            elif outcome == FACTOR_FULL:
                self._factor_room *= 2
            else:
                self._stack_room *= 4

    def solve(self, right: Array, out: Array) -> None:
        assert self._factor is not None
        out[:] = right
        substitute(self._factor, out)

    def pivots(self) -> Array:
        """Return the eigenvalues of D."""
        assert self._factor is not None
        values = self._factor.diagonal.copy()
        pairs = np.flatnonzero(self._factor.coupling)
        a = values[pairs]
        b = self._factor.coupling[pairs]
        c = values[pairs + 1]
        values[pairs] = (a + c + np.copysign(np.hypot(a - c, 2 * b), a + c)) / 2
        values[pairs + 1] = (a * c - b * b) / values[pairs]
        return values

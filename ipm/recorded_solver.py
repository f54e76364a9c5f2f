"""Recording the Newton systems of the interior-point method, whichever KKT solver factors them."""

import numpy as np

from treekkt.factor.recording import RecordedSolves, Series, active_recorder, unrecorded
from treekkt.ipm.kkt_solvers import with_values
from treekkt.ipm.settings import KKTSolver
from treekkt.model.kkt import KKT
from treekkt.runtime.arrays import Array, major_indices


class RecordedSolver:
    """A KKT solver that stores what it hands to another."""

    def __init__(self, solver: KKTSolver, kkt: KKT) -> None:
        self._solver = solver
        self._matrix = kkt.matrix
        rows, columns = kkt.matrix.indices, major_indices(kkt.matrix)
        self._lower = np.flatnonzero(rows >= columns)
        self._series = Series(kkt.matrix.shape[0], rows[self._lower], columns[self._lower], kkt.structure)
        self._solves: RecordedSolves | None = None
        self.iteration = -1  # That of the starting point, until the method sets it.

    def factor(self, values: Array | None, diagonal: Array) -> bool:
        self._solves = None
        if (recorder := active_recorder()) is not None:
            entries = with_values(self._matrix, values, diagonal).data[self._lower]
            self._solves = self._series.record(recorder, entries, iteration=self.iteration)
        with unrecorded():
            return self._solver.factor(values, diagonal)

    def solve(self, right: Array, out: Array) -> None:
        if self._solves is not None:
            self._solves.add(right)
        self._solver.solve(right, out)

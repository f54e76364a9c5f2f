"""Presolve as a whole: its two steps in turn, for as long as they pay."""

import numpy as np

from treekkt.ipm.presolve.shrinking import Shrunk
from treekkt.ipm.presolve.ties import Substitution, substitute
from treekkt.model.equivalent import Equivalent
from treekkt.runtime.arrays import Array
from treekkt.solving.control import SOLVER


class Presolved:
    """Either `reduced` is a smaller problem, or it is None. In that case there may be a `conflict`: multipliers of the
    rows, still to be checked, that show the problem to be infeasible.
    """

    def __init__(self, original: Equivalent) -> None:
        self.original, size = original, len(original.structure)
        self._steps: list[Shrunk | Substitution] = []
        self.conflict: Array | None = None
        self.reduced: Equivalent | None = None
        problem = original
        for turn in range(0 if original.smooth_costs else SOLVER.presolve_turns):
            shrunk, fewest = Shrunk(problem), max(1, SOLVER.step_share * len(problem.structure))
            if shrunk.conflict is not None:
                self.conflict = self.restored(0 * problem.cost, shrunk.conflict, with_costs=False)[1]
                return
            if size < SOLVER.presolve_size or (turn == 0 and not _is_promising(original, shrunk.removed)):
                return
            if shrunk.removed >= fewest:
                self._steps.append(shrunk)
                problem = shrunk.reduced
            if turn == SOLVER.presolve_turns - 1 or (tied := substitute(problem, fewest)) is None:
                break
            self._steps.append(tied)
            problem = tied.reduced
        if self._steps and len(problem.structure) <= (1 - SOLVER.presolve_share) * size and problem.matrix.nnz:
            self.reduced = problem

    @property
    def equivalent(self) -> Equivalent:
        assert self.reduced is not None
        return self.reduced

    def restored(self, x: Array, y: Array, with_costs: bool = True) -> tuple[Array, Array]:
        """The x and y of the original."""
        if with_costs:
            x = np.clip(x, self.equivalent.lower, self.equivalent.upper)
        for step in reversed(self._steps):
            x, y = step.restored(x, y, with_costs)
        return x, y

    def projected(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The reverse of `restored`, for a warm start."""
        for step in self._steps:
            x, y = step.projected(x, y)
        return x, y

    def __str__(self) -> str:
        (height, width), (rows, columns) = self.original.matrix.shape, self.equivalent.matrix.shape
        return f"Presolve: {rows:,} of {height:,} rows and {columns:,} of {width:,} columns are left."


def _is_promising(problem: Equivalent, removed: int) -> bool:
    """Whether enough could go, with each equality on two columns taking one of them along."""
    indptr = problem.matrix.indptr
    pairs = ((indptr[1:] - indptr[:-1] == 2) & (problem.row_lower == problem.row_upper)).sum()
    return bool(removed + 2 * pairs >= SOLVER.presolve_share * len(problem.structure))

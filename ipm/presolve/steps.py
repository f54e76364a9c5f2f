"""Presolve as a whole: its two steps in turn, for as long as they pay."""

from treekkt.ipm.presolve.shrinking import Shrunk
from treekkt.ipm.presolve.ties import Substitution, substitute
from treekkt.model.equivalent import Equivalent
from treekkt.runtime.arrays import Array

# It pays to remove this share of the indices, from this many on: less saves no time, and both problems take memory.
_WORTHWHILE_SHARE, _WORTHWHILE_SIZE = 0.25, 10_000
# A further step must remove this share.
_WORTH_A_STEP = 0.04
_MOST_TURNS = 3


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
        for turn in range(0 if original.smooth_costs else _MOST_TURNS):
            shrunk, fewest = Shrunk(problem), max(1, _WORTH_A_STEP * len(problem.structure))
            if shrunk.conflict is not None:
                self.conflict = self.restored(0 * problem.cost, shrunk.conflict, with_costs=False)[1]
                return
            if size < _WORTHWHILE_SIZE or (turn == 0 and not _is_promising(original, shrunk.removed)):
                return
            if shrunk.removed >= fewest:
                self._steps.append(shrunk)
                problem = shrunk.reduced
            if turn == _MOST_TURNS - 1 or (tied := substitute(problem, fewest)) is None:
                break
            self._steps.append(tied)
            problem = tied.reduced
        if self._steps and len(problem.structure) <= (1 - _WORTHWHILE_SHARE) * size and problem.matrix.nnz:
            self.reduced = problem

    def restored(self, x: Array, y: Array, with_costs: bool = True) -> tuple[Array, Array]:
        """The x and y of the original."""
        for step in reversed(self._steps):
            x, y = step.restored(x, y, with_costs)
        return x, y

    def projected(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The reverse of `restored`, for a warm start."""
        for step in self._steps:
            x, y = step.projected(x, y)
        return x, y

    def __str__(self) -> str:
        assert self.reduced is not None
        (height, width), (rows, columns) = self.original.matrix.shape, self.reduced.matrix.shape
        return f"Presolve: {rows:,} of {height:,} rows and {columns:,} of {width:,} columns are left."


def _is_promising(problem: Equivalent, removed: int) -> bool:
    """Whether enough could go, with each equality on two columns taking one of them along."""
    indptr = problem.matrix.indptr
    pairs = ((indptr[1:] - indptr[:-1] == 2) & (problem.row_lower == problem.row_upper)).sum()
    return bool(removed + 2 * pairs >= _WORTHWHILE_SHARE * len(problem.structure))

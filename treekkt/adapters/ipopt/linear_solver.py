"""One of Ipopt's linear solvers: a pattern, its analysis and its last factor."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from treekkt.factor.analysis import Analysis, analyze
from treekkt.factor.factorization import checked_solution
from treekkt.factor.indefinite import is_singular, use_pivoting
from treekkt.factor.ldl import Factor
from treekkt.planning.control import CONTROL
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import InputError, NumericalError, warn

_TOLERANCE, _TIGHT_TOLERANCE = 1e-12, 1e-16


class LinearSolver:
    """Ipopt asks for more accuracy by raising its pivot `threshold`. The first request gets pivoting for the matrix in
    hand and longer refinement from then on; after a second, every matrix gets pivoting.
    """

    def __init__(self, start: Array, rows: Array, threshold: float) -> None:
        self.size = start.size - 1
        self.entries = rows.size
        self._analysis = _analysed(start.tobytes(), rows.tobytes())
        self._matrix = _triangle(start, rows)
        self._threshold = threshold
        self._requests = 0
        self._has_warned = False
        self.factor: Factor | None = None

    def refactor(self, values: Array, threshold: float) -> None:
        is_request = threshold > self._threshold
        self._threshold = threshold
        self._requests += is_request
        self._matrix.data = values  # Ipopt's own array: the factor keeps a copy.
        if self.factor is None:
            factor = self._analysis.factorize(self._matrix, indefinite=True)
        else:
            factor = self.factor.refactor(self._matrix)
        if is_request or self._requests > 1:
            use_pivoting(factor)
        self.factor = factor

    def solve(self, right: Array) -> None:
        """Overwrite `right` with the best solution. Ipopt judges it too, and perturbs the matrix if it must."""
        assert self.factor is not None
        tolerance = _TIGHT_TOLERANCE if self._requests else _TOLERANCE
        try:
            right[:], complaint, _ = checked_solution(self.factor, right, tolerance)
        except (NumericalError, InputError):  # Ipopt rejects a zero step by its residual.
            right[:] = 0
        else:
            self._warn_once(complaint)

    @property
    def is_singular(self) -> bool:
        assert self.factor is not None
        return is_singular(self.factor)

    def _warn_once(self, complaint: str) -> None:
        if complaint and not self._has_warned:
            self._has_warned = True
            warn(f"in a KKT system of Ipopt, {complaint}")


def forget_analyses() -> None:
    _analysed.cache_clear()


def _triangle(start: Array, rows: Array) -> Sparse:
    return sp.csc_array((np.ones(rows.size), rows, start), (start.size - 1,) * 2)


@lru_cache(maxsize=2)
def _analysed(start: bytes, rows: bytes) -> Analysis:
    """Ipopt makes a new solver for every run, and another for its restoration phase."""
    pattern = _triangle(*(np.frombuffer(array, np.int32).copy() for array in (start, rows)))
    return analyze(pattern, factorizations=CONTROL.for_interior_point)

"""Our factorizations as KKT solvers, the one interface through which the method reaches linear algebra."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from treekkt.factor.analysis import BACKENDS, analyzer_of, lay_out, plan_in_words
from treekkt.factor.factorization import Factorization, numeric_of
from treekkt.factor.pivoting.dense_front import PivotRule
from treekkt.factor.pivoting.frontal import FrontalFactor
from treekkt.factor.recursion.block_factor import RECURSIONS, BlockFactor
from treekkt.graph.adjacency import Graph
from treekkt.ipm.data import Data
from treekkt.ipm.settings import IPMSettings, KKTSolver
from treekkt.model.kkt import KKT
from treekkt.planning.methods import make_plan
from treekkt.planning.planner import is_expensive_to_factor
from treekkt.planning.survey import Survey
from treekkt.runtime.arrays import Array, Sparse, major_indices
from treekkt.runtime.errors import NumericalError, RegularityError, require_choice
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import kernel
from treekkt.solver_base.control import SOLVER


class LinearAlgebra(NamedTuple):
    """A KKT solver, with what we know of it. A solver of the user's is asked for nothing beyond its two methods."""

    solver: KKTSolver
    report: str = ""
    is_expensive: bool = False  # Whether a factorization costs so many solves that more correctors pay.


SolverMaker = Callable[[Data, Survey, IPMSettings], LinearAlgebra]


def make_solver(data: Data, survey: Survey, settings: IPMSettings) -> LinearAlgebra:
    """Return the linear algebra that the settings ask for: the user's own, a block recursion, or a planned factor."""
    kkt = data.kkt
    backend = settings.backend
    if settings.kkt_solver is not None:
        own_copy = KKT(kkt.matrix.copy(), kkt.structure)  # The kernels trust the original.
        return LinearAlgebra(settings.kkt_solver(own_copy))
    if isinstance(backend, str):
        require_choice("back end", backend, (*BACKENDS, *RECURSIONS))
        if backend in RECURSIONS:
            equality = data.indices.fixed & (np.arange(data.size) >= data.width)
            solver = FactorSolver(kkt, lambda matrix: BlockFactor(KKT(matrix, kkt.structure), backend, True, equality))
            return LinearAlgebra(solver, f"Order: node by node, in the block recursion {backend}.")
    with data.clock("ordering"):
        plan = make_plan(survey, settings.ordering)
    with data.clock("laying out L"):
        analysis = lay_out(kkt.matrix, plan, analyzer_of(backend))
    return LinearAlgebra(FactorSolver(kkt, analysis.factorize), plan_in_words(analysis), is_expensive_to_factor(plan))


class FactorSolver:
    """Any factor as a KKT solver. It is made on the first call, when there are values to factor."""

    def __init__(self, kkt: KKT, make: Callable[[Sparse], Factorization]) -> None:
        self._matrix = kkt.matrix
        self._make = make
        self._base = _own_diagonal(kkt)
        self.current: Factorization | None = None
        self._is_loaded = False  # Whether the factor has the matrix's entries off the diagonal.

    def take_values_of(self, kkt: KKT) -> None:
        """Go over to another matrix of the same pattern."""
        if kkt.matrix is not self._matrix:
            self._matrix = kkt.matrix
            self._base = _own_diagonal(kkt)
            self._is_loaded = False

    def factor(self, values: Array | None, diagonal: Array) -> bool:
        if not np.isfinite(diagonal.sum() + (0 if values is None else values.sum())):
            return False
        try:
            if values is None and self.current is not None and self._is_loaded:
                self.current.refactor_diagonal(diagonal if self._base is None else self._base + diagonal)
            else:
                matrix = with_values(self._matrix, values, diagonal)
                self._is_loaded = False
                self.current = self._make(matrix) if self.current is None else self.current.refactor(matrix)
                self._is_loaded = values is None
        except RegularityError:
            raise
        except NumericalError:
            return False
        return self.current.regularized_pivots == 0

    def solve(self, right: Array, out: Array) -> None:
        assert self.current is not None
        numeric_of(self.current).solve(right, out)


def _own_diagonal(kkt: KKT) -> Array | None:
    """Return the diagonal of the KKT matrix, or None if it is zero, as that of an LP is."""
    return diagonal if (diagonal := kkt.matrix.diagonal()).any() else None


class PivotingSolver:
    """A KKT solver with pivoting. It needs no proximal terms to keep its pivots sound, but takes longer."""

    def __init__(self, data: Data, survey: Survey, settings: IPMSettings) -> None:
        self._matrix = data.kkt.matrix
        order = make_plan(survey, settings.ordering).chosen.elimination.permutation
        rows, columns = self._matrix.indices, major_indices(self._matrix)
        self._lower = np.flatnonzero(rows >= columns)
        self._frontal = FrontalFactor(data.size, rows[self._lower], columns[self._lower], order)
        self.solve = self._frontal.solve

    def factor(self, values: Array | None, diagonal: Array) -> bool:
        self._frontal.load(with_values(self._matrix, values, diagonal).data[self._lower], scaling="none")
        self._frontal.factor(PivotRule(SOLVER.pivot_threshold))
        return bool(self._frontal.pivots().all())


def with_values(pattern: Sparse, values: Array | None, diagonal: Array) -> Sparse:
    """Return the matrix of `pattern` with other values and `diagonal` added.

    That must be stored; the indices are shared.
    """
    data = (pattern.data if values is None else values).copy()
    _add_to_diagonal(Graph(pattern.indptr, pattern.indices), data, diagonal)
    matrix = copy.copy(pattern)
    matrix.data = data
    return matrix


@kernel
def _add_to_diagonal(pattern: Graph, data: Floats, diagonal: Floats) -> None:
    for column in range(diagonal.size):
        at = pattern.indptr[column]
        while pattern.indices[at] != column:
            at += 1
        data[at] += diagonal[column]

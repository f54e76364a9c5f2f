"""Our factorizations as KKT solvers, the one interface through which the method reaches linear algebra."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from treekkt.factor.analysis import BACKENDS, analyzer_of, plan_in_words
from treekkt.factor.backend import FactorSettings, Numeric, Outcome, Regularization, Symbolic
from treekkt.factor.entries import Source
from treekkt.factor.pattern import Pattern
from treekkt.factor.pivoting.dense_front import PivotRule
from treekkt.factor.pivoting.frontal import FrontalFactor
from treekkt.factor.recursion.block_factor import RECURSIONS, Recursion, require_recursion_applies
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

# A pivot of the wrong sign is replaced only so that the factorization can end. The matrix is then regularized further.
_FAILED_PIVOTS = Regularization(static=0.0, threshold=0.0, replacement=1e-8)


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
            require_recursion_applies(kkt, backend)
            equality = data.indices.fixed & (np.arange(data.size) >= data.width)
            solver = FactorSolver(data, Recursion(source_of(data), kkt.structure, backend, True, equality))
            return LinearAlgebra(solver, f"Order: node by node, in the block recursion {backend}.")
    with data.clock("ordering"):
        plan = make_plan(survey, settings.ordering)
    with data.clock("laying out L"):
        symbolic = analyzer_of(backend)(source_of(data), plan.chosen, None)
        solver = FactorSolver(data, numeric_for(data, symbolic, survey.use.threads))
    return LinearAlgebra(solver, plan_in_words(plan, symbolic), is_expensive_to_factor(plan))


def source_of(data: Data) -> Source:
    return Source(Pattern(data.kkt.matrix, is_ours=True))


def numeric_for(data: Data, symbolic: Symbolic, threads: int) -> Numeric:
    signs = np.ones(data.size, np.int8)
    signs[: data.width] = -1
    return symbolic.allocate(FactorSettings(_FAILED_PIVOTS, signs, threads))


class FactorSolver:
    """The numbers of any back end as a KKT solver. The method checks its own steps, so they need no `Factor`."""

    def __init__(self, data: Data, numeric: Numeric) -> None:
        self._matrix = data.kkt.matrix
        self._base = _own_diagonal(data)
        self._is_loaded = False  # Whether the back end has the matrix's entries off the diagonal.
        self.numeric = numeric

    def take_values_of(self, data: Data) -> None:
        """Go over to another matrix of the same pattern."""
        if data.kkt.matrix is not self._matrix:
            self._matrix = data.kkt.matrix
            self._base = _own_diagonal(data)
            self._is_loaded = False

    def factor(self, values: Array | None, diagonal: Array) -> bool:
        if not np.isfinite(diagonal.sum() + (0 if values is None else values.sum())):
            return False
        was_loaded = self._is_loaded
        self._is_loaded = was_loaded and values is None
        try:
            if values is not None:
                outcome = self.numeric.factor(with_values(self._matrix, values, diagonal).data, diagonal_only=False)
            else:
                whole = diagonal if self._base is None else self._base + diagonal
                outcome = self.numeric.factor(whole, diagonal_only=True) if was_loaded else self._load(whole)
        except RegularityError:
            raise
        except NumericalError:
            return False
        return not (outcome.regularized or outcome.broken)

    def _load(self, diagonal: Array) -> Outcome:
        """Factor the matrix with this diagonal. It stands in the matrix meanwhile, which spares a copy."""
        pattern = Graph(self._matrix.indptr, self._matrix.indices)
        _change_diagonal(pattern, self._matrix.data, diagonal, 0.0)
        try:
            outcome = self.numeric.factor(self._matrix.data, diagonal_only=False)
        finally:
            _change_diagonal(pattern, self._matrix.data, diagonal[:0] if self._base is None else self._base, 0.0)
        self._is_loaded = True
        return outcome

    def solve(self, right: Array, out: Array) -> None:
        self.numeric.solve(right, out)


def _own_diagonal(data: Data) -> Array | None:
    """Return the diagonal of the KKT matrix, or None if it is zero, as that of an LP is."""
    return diagonal if data.equivalent.hessian.nnz and (diagonal := data.kkt.matrix.diagonal()).any() else None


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
    _change_diagonal(Graph(pattern.indptr, pattern.indices), data, diagonal, 1.0)
    matrix = copy.copy(pattern)
    matrix.data = data
    return matrix


@kernel
def _change_diagonal(pattern: Graph, data: Floats, diagonal: Floats, kept: float) -> None:
    """Set the diagonal to `kept` times itself plus `diagonal`, which may be empty."""
    for column in range(pattern.indptr.size - 1):
        at = pattern.indptr[column]
        while pattern.indices[at] != column:
            at += 1
        data[at] = kept * data[at] + (diagonal[column] if diagonal.size else 0.0)

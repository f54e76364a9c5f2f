"""What one solve leaves for the next on the same pattern. Nothing is reused before it has been compared."""

from collections import deque
from dataclasses import dataclass

from treekkt.factor.recursion.block_factor import RECURSIONS
from treekkt.graph.adjacency import Graph
from treekkt.ipm.data import Data
from treekkt.ipm.kkt_solvers import FactorSolver, LinearAlgebra, SolverMaker
from treekkt.ipm.settings import IPMSettings, use_of
from treekkt.model.equivalent import Equivalent
from treekkt.ordering.interface import Target
from treekkt.planning.survey import Survey
from treekkt.runtime.arrays import Sparse, has_pattern_of
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.scaled import ScaledProblem


@dataclass
class _KnownPattern:
    """The pattern of a KKT matrix with `width` columns of the problem, and the work that has been done on it."""

    matrix: Sparse
    width: int
    survey: Survey
    algebra: LinearAlgebra | None = None

    def fits(self, data: Data) -> bool:
        matrix = data.kkt.matrix
        return matrix is self.matrix or (data.width == self.width and has_pattern_of(self.matrix, matrix))


class Reuse:
    """The scalings, surveys and KKT solvers of the last few patterns."""

    def __init__(self) -> None:
        self.is_presolve_futile = False
        self.convex_hessian: Sparse | None = None  # One that has passed the test.
        self._scaled: list[ScaledProblem] = []
        self._patterns: deque[_KnownPattern] = deque(maxlen=SOLVER.kept_patterns - 1)

    def scaled_like(self, equivalent: Equivalent) -> ScaledProblem | None:
        return next((one for one in self._scaled if one.has_matrices_of(equivalent)), None)

    def keep_scaled(self, problem: ScaledProblem) -> None:
        self._scaled = [problem, *(one for one in self._scaled if one.kkt is not problem.kkt)][: SOLVER.kept_patterns]

    def survey_of(self, data: Data, settings: IPMSettings) -> Survey:
        """Return the one survey of this pattern, so that its copies are discovered once."""
        return self._known(data, settings).survey

    def algebra_for(self, data: Data, settings: IPMSettings, make: SolverMaker) -> LinearAlgebra:
        """Return the linear algebra of an earlier problem with this pattern, or else `make` it."""
        known = self._known(data, settings)
        if known.algebra is not None and isinstance(known.algebra.solver, FactorSolver):
            known.algebra.solver.take_values_of(data)
            return known.algebra
        algebra = make(data, known.survey, settings)
        if settings.backend not in RECURSIONS:  # They are traced for the rows that are equalities now.
            known.algebra = algebra
        return algebra

    def _known(self, data: Data, settings: IPMSettings) -> _KnownPattern:
        known = next((one for one in self._patterns if one.fits(data)), None)
        if known is None:
            matrix = data.kkt.matrix
            target = Target(Graph(matrix.indptr, matrix.indices), data.kkt.structure)
            known = _KnownPattern(matrix, data.width, Survey(target, use_of(settings)))
            self._patterns.appendleft(known)
        return known

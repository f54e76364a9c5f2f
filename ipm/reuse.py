"""What one solve leaves for the next on the same pattern. Nothing is reused before it has been compared."""

from collections import deque

from treekkt.factor.recursion.block_factor import RECURSIONS
from treekkt.ipm.data import Data
from treekkt.ipm.kkt_solvers import FactorSolver, SolverMaker
from treekkt.ipm.settings import IPMSettings, KKTSolver
from treekkt.model.equivalent import Equivalent
from treekkt.runtime.arrays import Sparse, has_pattern_of
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.scaled import ScaledProblem


class Reuse:
    def __init__(self) -> None:
        self.is_presolve_futile = False
        self.convex_hessian: Sparse | None = None  # One that has passed the test.
        self._scaled: list[ScaledProblem] = []
        self._analysed: deque[tuple[Data, KKTSolver]] = deque(maxlen=SOLVER.kept_patterns - 1)

    def scaled_like(self, equivalent: Equivalent) -> ScaledProblem | None:
        return next((one for one in self._scaled if one.has_matrices_of(equivalent)), None)

    def keep_scaled(self, problem: ScaledProblem) -> None:
        self._scaled = [problem, *(one for one in self._scaled if one.kkt is not problem.kkt)][: SOLVER.kept_patterns]

    def solver_for(self, data: Data, settings: IPMSettings, make: SolverMaker) -> KKTSolver:
        """An earlier one with this pattern, or a new one."""
        for earlier, solver in self._analysed:
            if isinstance(solver, FactorSolver) and _same_pattern(earlier, data):
                solver.take_values_of(data.kkt)
                return solver
        solver = make(data, settings)
        if settings.backend not in RECURSIONS:  # They are traced for the rows that are equalities now.
            self._analysed.appendleft((data, solver))
        return solver

    def lend_search(self, data: Data) -> None:
        """Give `data` the search of an earlier problem with its pattern, which has discovered its copies already."""
        data.search = next((one.search for one, _ in self._analysed if _same_pattern(one, data)), data.search)


def _same_pattern(one: Data, other: Data) -> bool:
    return one.kkt is other.kkt or (one.width == other.width and has_pattern_of(one.kkt.matrix, other.kkt.matrix))

"""The solver class that CVXPY calls. Importing this file needs CVXPY."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import settings as keys
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from treekkt.adapters.kept_solver import KeptSolver
from treekkt.runtime.arrays import Array
from treekkt.solver_base.result import Result
from treekkt.solver_base.status import Status

_STATUSES = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.ALMOST_OPTIMAL: keys.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.TIME_LIMIT: keys.USER_LIMIT,
    Status.INTERRUPTED: keys.USER_LIMIT,
}


class TreekktSolver(QpSolver):
    """CVXPY's interface to treekkt, which is handed: minimize x' P x / 2 + q' x subject to A x = b and F x <= g."""

    def name(self) -> str:
        return "TREEKKT"

    def __eq__(self, other: object) -> bool:
        """Return whether two solvers are alike.

        CVXPY compiles a problem anew for a solver that differs from the last.
        """
        return isinstance(other, TreekktSolver)

    def __hash__(self) -> int:
        return hash(self.name())

    def import_solver(self) -> None:
        """Do nothing, as treekkt is imported already."""

    def cite(self, _data: object) -> str:
        return "@misc{treekkt, title = {treekkt: orderings and factorizations for multistage stochastic programs}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: Any = None,
    ) -> Result:
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        kept = ({} if solver_cache is None else solver_cache).setdefault(self.name(), KeptSolver())
        result: Result = kept.solve(_arrays(data), **{"warm_start": warm_start, "log": verbose, **options})
        return result

    def invert(self, solution: Result, inverse_data: Any) -> Solution:
        status = _STATUSES.get(solution.status, keys.SOLVER_ERROR)
        stats = {keys.SOLVE_TIME: solution.seconds, keys.NUM_ITERS: solution.iterations, keys.EXTRA_STATS: solution}
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]

        def by_constraint(y: Array) -> Any:
            """Return the multipliers by constraint.

            CVXPY's multipliers are those of f + y' (A x - b), so they have the opposite sign.
            """
            return get_dual_values(-y, extract_dual_value, constraints)

        if status not in keys.SOLUTION_PRESENT:
            failure = failure_solution(status, stats)
            if solution.status == Status.INFEASIBLE and solution.certificate is not None:
                failure.dual_vars = by_constraint(solution.certificate)
            return failure
        duals = by_constraint(solution.y)
        values = {inverse_data[self.VAR_ID]: solution.x}
        return Solution(status, solution.objective + inverse_data[keys.OFFSET], values, duals, stats)


def _arrays(data: dict[str, Any]) -> dict[str, Any]:
    return {
        "matrix": sp.vstack([data[keys.A], data[keys.F]], format="csr"),
        "hessian": (data[keys.P] + data[keys.P].T) / 2,
        "cost": data[keys.Q],
        "lower": -np.inf,
        "row_lower": np.r_[data[keys.B], np.full(data[keys.G].size, -np.inf)],
        "row_upper": np.r_[data[keys.B], data[keys.G]],
    }

"""The interior-point method as a solver for CVXPY."""

from typing import Any

from treekkt.adapters.extras import require_tool


def cvxpy_solver() -> Any:
    """Return a solver for linear and quadratic programs: ``problem.solve(solver=treekkt.cvxpy_solver())``.

    It needs no labels. Further keywords of ``problem.solve`` may be `max_iterations`, `time_limit` and the fields of
    :class:`IPMSettings`. ``problem.solver_stats.extra_stats`` is the :class:`Result`. If the problem is infeasible,
    each constraint's `dual_value` is its part of the certificate; CVXPY 1.8 drops it. For other cones and for integers,
    CVXPY raises its ``SolverError``.

    When only parameters have changed, the next solve keeps the set-up, as :class:`Solver` does. It also starts from the
    last solution, unless it is given ``warm_start=False``.

    Returns
    -------
    cvxpy.reductions.solvers.solver.Solver

    Raises
    ------
    MissingDependencyError
        Without the extra ``cvxpy``.
    """
    require_tool("cvxpy", "cvxpy_solver")
    from treekkt.adapters.cvxpy_interface import TreekktSolver

    return TreekktSolver()

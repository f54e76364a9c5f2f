"""Making the solver known to Pyomo."""

from treekkt.adapters.extras import require_tool


def register_pyomo() -> None:
    """Make ``SolverFactory("treekkt")`` a solver for linear and convex quadratic programs. It needs no labels.

    Its `options` are `max_iterations`, `time_limit` and the fields of :class:`IPMSettings`. It fills the suffixes
    ``dual``, ``rc`` and ``slack`` if the model has them. After a solve, its attribute `result` is the :class:`Result`.
    While a model's pattern stays, the same solver object keeps its set-up, as :class:`Solver` does. Integer variables
    and anything nonlinear raise an :class:`InputError` that names the component.

    Returns
    -------
    None

    Raises
    ------
    MissingDependencyError
        Without the extra ``pyomo``.
    """
    require_tool("pyomo", "register_pyomo")
    from pyomo.environ import SolverFactory

    from treekkt.adapters.pyomo.solver import PyomoSolver

    SolverFactory.register("treekkt", doc="treekkt's interior-point method for LPs and QPs")(PyomoSolver)

"""The solver class that Pyomo calls. Importing this file needs Pyomo."""

import math
import re
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import scipy.sparse as sp
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from treekkt.adapters.kept_solver import KeptSolver
from treekkt.adapters.pyomo.model import PyomoArrays
from treekkt.formats.text import writing
from treekkt.runtime.errors import InputError
from treekkt.solving.result import Iteration, Result
from treekkt.solving.status import Status

# The status of the solver, why it has ended, and the status of the solution if there is one.
_OUTCOMES = {
    Status.OPTIMAL: (SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal),
    Status.ALMOST_OPTIMAL: (SolverStatus.warning, TerminationCondition.feasible, SolutionStatus.feasible),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible, None),
    Status.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded, None),
    Status.ITERATION_LIMIT: (SolverStatus.aborted, TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    Status.TIME_LIMIT: (SolverStatus.aborted, TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    Status.INTERRUPTED: (SolverStatus.aborted, TerminationCondition.userInterrupt, SolutionStatus.stoppedByLimit),
}
_FAILURE = SolverStatus.error, TerminationCondition.solverFailure, None
# Scripts pass these to any solver. They concern files and their names, of which there are none here.
_WITHOUT_EFFECT = {
    "keepfiles",
    "symbolic_solver_labels",
    "solnfile",
    "solver_io",
    "io_options",
    "suffixes",
    "report_timing",
}


class PyomoSolver(OptSolver):
    def __init__(self, **keywords: Any) -> None:
        keywords.pop("solver_io", None)
        super().__init__(type="treekkt", **keywords)
        self._capabilities.linear = self._capabilities.quadratic_objective = True
        self._kept = KeptSolver()
        self.result: Result | None = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", version("treekkt"))[:3]))

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        warmstart: bool = False,
        logfile: str | None = None,
        **others: Any,
    ) -> Any:
        """`options` hold for this call alone. A `warmstart` is from this solver's last optimum."""
        if unknown := sorted(others.keys() - _WITHOUT_EFFECT):
            raise InputError(f"solve has no argument {unknown[0]!r}; give the solver's own settings in `options`")
        chosen = {"warm_start": bool(warmstart)} | ({} if timelimit is None else {"time_limit": timelimit})
        chosen |= {**self.options, **self._options_string_to_dict(options_string), **(options or {})}
        chosen.pop("solver", None)  # Pyomo's own.
        read, log = PyomoArrays(model), [Iteration.HEADER]
        if read.integer is not None:
            advice = "to relax it, apply TransformationFactory('core.relax_integer_vars')"
            raise InputError(f"the variable {read.integer} is not continuous; {advice}")
        if tee:
            print(log[0])
        self.result = result = _solved(self._kept, read, chosen, print if tee else None)
        log += [*map(str, result.history), f"{result.status}: {result.message or result.objective}"]
        if tee:
            print(log[-1])
        if logfile is not None:
            with writing(logfile) as stream:
                stream.write("\n".join(log) + "\n")

        results = _results(model, read, result)
        if load_solutions and len(results.solution):
            if not hasattr(model, "solutions"):  # A Block has none.
                model.solutions = ModelSolutions(model)
            model.solutions.load_from(results)
            results.solution.clear()
        return results


def _solved(kept: KeptSolver, read: PyomoArrays, options: dict[str, Any], show: Callable[..., None] | None) -> Result:
    arrays = read.arrays
    if not read.variables and not read.constraints:  # A row that says nothing makes it a problem.
        arrays = arrays | {"matrix": sp.csr_array((1, 0)), "row_lower": -math.inf, "row_upper": math.inf}
    return kept.solve(arrays, read.maximize, **{"callback": show, **options})


def _results(model: Any, read: PyomoArrays, result: Result) -> Any:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.status, solver.termination_condition, solution_status = _OUTCOMES.get(result.status, _FAILURE)
    solver.name, solver.iterations = "treekkt", result.iterations
    solver.message = solver.termination_message = result.message or str(result.status)
    solver.time = solver.wallclock_time = result.seconds
    problem.name, problem.sense = model.name, "maximize" if read.maximize else "minimize"
    problem.number_of_variables = problem.number_of_continuous_variables = len(read.variables)
    problem.number_of_constraints, problem.number_of_nonzeros = len(read.constraints), read.arrays["matrix"].nnz
    problem.number_of_objectives = int(read.objective is not None)
    if result.status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL):
        problem.lower_bound = problem.upper_bound = result.objective
    if solution_status is not None:
        solution, results._smap = _solution(model, read, result)
        solution.status = solution_status
        results.solution.insert(solution)
    return results


def _solution(model: Any, read: PyomoArrays, result: Result) -> tuple[Any, Any]:
    """Also the map from its symbols to the model. Loading it fills the suffixes that the model has."""
    solution, symbols = Solution(), SymbolMap()
    wanted = {name for name, _ in active_import_suffix_generator(model)}
    columns = zip(read.variables, result.x.tolist(), result.reduced_costs.tolist(), strict=True)
    for at, (variable, value, reduced_cost) in enumerate(columns):
        symbols.addSymbol(variable, f"x{at}")
        solution.variable[f"x{at}"] = {"Value": value, "Rc": reduced_cost} if "rc" in wanted else {"Value": value}
    if wanted & {"dual", "slack"}:
        activity = read.arrays["matrix"] @ result.x
        above, below = read.arrays["row_upper"] - activity, read.arrays["row_lower"] - activity
        for at, constraint in enumerate(read.constraints):
            symbols.addSymbol(constraint, f"c{at}")
            slack = min(above[at], below[at], key=abs)  # The nearer bound less the activity.
            solution.constraint[f"c{at}"] = {"Dual": float(result.y[at]), "Slack": float(slack)}
    if read.objective is not None:
        symbols.addSymbol(read.objective, "objective")
        solution.objective["objective"] = {"Value": result.objective}
    return solution, symbols

"""The solver class that Pyomo calls. Importing this file needs Pyomo."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import scipy.sparse as sp
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.opt import OptSolver, Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from treekkt.adapters.kept_solver import KeptSolver
from treekkt.adapters.pyomo.model import PyomoArrays
from treekkt.formats.text import writing
from treekkt.ipm.solver import Solver
from treekkt.runtime.errors import InputError
from treekkt.solver_base.messages import explanation
from treekkt.solver_base.result import Iteration, Result
from treekkt.solver_base.status import Status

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
        return own_version()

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
        suffixes: Iterable[str] | None = None,
        **others: Any,
    ) -> Any:
        """Solve a model, and return Pyomo's results.

        `options` hold for this call alone. A `warmstart` is from this solver's last optimum.
        """
        if unknown := sorted(others.keys() - _WITHOUT_EFFECT):
            raise InputError(f"solve has no argument {unknown[0]!r}; give the solver's own settings in `options`")
        chosen = {"warm_start": bool(warmstart)} | ({} if timelimit is None else {"time_limit": timelimit})
        chosen |= {**self.options, **self._options_string_to_dict(options_string), **(options or {})}
        chosen.pop("solver", None)  # Pyomo's own.
        read, self.result, log = solve_model(self._kept, model, chosen, print if tee else lambda _: None)
        if logfile is not None:
            with writing(logfile) as stream:
                stream.write(log)

        asked = [suffixes] if isinstance(suffixes, str) else list(suffixes or ())
        wanted = {name for name in ("dual", "rc", "slack") if any(re.fullmatch(one, name) for one in asked)}
        results = _results(read, self.result, wanted | import_suffixes(model).keys())
        if isinstance(model, IBlock) and len(results.solution):
            results.solution(0).symbol_map = results._smap
            results.solution(0).default_variable_value = None
        if load_solutions and len(results.solution):
            _load(model, results)
        return results


def own_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version("treekkt"))[:3]))


def import_suffixes(model: Any) -> dict[str, Any]:
    if isinstance(model, IBlock):
        return {one.storage_key: one for one in import_suffix_generator(model, active=True, descend_into=False)}
    return dict(active_import_suffix_generator(model))


def solve_model(
    kept: KeptSolver, model: Any, options: dict[str, Any], show: Callable[[object], None]
) -> tuple[PyomoArrays, Result, str]:
    """Solve a model, and return its arrays, the result and the log.

    Pyomo's names are slow to make, so they are fetched only to word a failure.
    """
    read = PyomoArrays(model, keeps_fixed=True)
    if read.integer is not None:
        remedy = "to relax it, apply TransformationFactory('core.relax_integer_vars')"
        raise InputError(f"the variable {read.integer} is not continuous; {remedy}")
    arrays = read.arrays
    if not read.columns and not read.constraints:  # A row that says nothing makes it a problem.
        arrays = arrays | {"matrix": sp.csr_array((1, 0)), "row_lower": -math.inf, "row_upper": math.inf}
    show(Iteration.HEADER)
    try:
        result = kept.solve(arrays, read.maximize, **{"callback": show, **options})
    except InputError:
        Solver(read.problem()).solve(max_iterations=0)  # If the data are at fault, this raises with their names.
        raise
    if result.certificate is not None:
        result = replace(result, message=explanation(result.status, read.problem(), result.certificate))
    elif result.status == Status.INFEASIBLE:  # Two bounds cross, which needs no iteration.
        result = Solver(read.problem()).solve()
    show(last := f"{result.status}: {result.message or result.objective}")
    return read, result, "\n".join([Iteration.HEADER, *map(str, result.history), last, ""])


def _load(model: Any, results: Any) -> None:
    if isinstance(model, IBlock):
        model.load_solution(results.solution(0))
    else:
        if not hasattr(model, "solutions"):  # A Block has none.
            model.solutions = ModelSolutions(model)
        model.solutions.load_from(results)
    results.solution.clear()


def _results(read: PyomoArrays, result: Result, wanted: set[str]) -> Any:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.status, solver.termination_condition, solution_status = _OUTCOMES.get(result.status, _FAILURE)
    solver.name = "treekkt"
    solver.iterations = result.iterations
    solver.message = solver.termination_message = result.message or str(result.status)
    solver.time = solver.wallclock_time = result.seconds
    problem.name = read.name
    problem.sense = "maximize" if read.maximize else "minimize"
    problem.number_of_variables = problem.number_of_continuous_variables = len(read.variables)
    problem.number_of_constraints = len(read.constraints)
    problem.number_of_nonzeros = read.arrays["matrix"].nnz
    problem.number_of_objectives = int(read.objective is not None)
    if result.status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL):
        problem.lower_bound = problem.upper_bound = result.objective
    if solution_status is not None:
        solution, results._smap = _solution(read, result, wanted)
        solution.status = solution_status
        results.solution.insert(solution)
    return results


def _solution(read: PyomoArrays, result: Result, wanted: set[str]) -> tuple[Any, Any]:
    """Return the solution with the `wanted` suffixes, and the map from its symbols to the model."""
    solution = Solution()
    symbols = SymbolMap()
    columns = zip(read.variables, result.x.tolist(), result.reduced_costs.tolist(), strict=False)
    for at, (variable, value, reduced_cost) in enumerate(columns):
        symbols.addSymbol(variable, f"x{at}")
        solution.variable[f"x{at}"] = {"Value": value, "Rc": reduced_cost} if "rc" in wanted else {"Value": value}
    if wanted & {"dual", "slack"}:
        activity = read.arrays["matrix"] @ result.x
        above = read.arrays["row_upper"] - activity
        below = read.arrays["row_lower"] - activity
        for at, constraint in enumerate(read.constraints):
            symbols.addSymbol(constraint, f"c{at}")
            slack = min(above[at], below[at], key=abs)  # The nearer bound less the activity.
            solution.constraint[f"c{at}"] = {
                name: float(value)
                for name, value in (("Dual", result.y[at]), ("Slack", slack))
                if name.lower() in wanted
            }
    if read.objective is not None:
        symbols.addSymbol(read.objective, "objective")
        solution.objective["objective"] = {"Value": result.objective}
    return solution, symbols

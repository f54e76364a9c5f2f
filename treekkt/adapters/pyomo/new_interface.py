"""The solver for the factory of `pyomo.contrib.solver`. Importing this file needs Pyomo 6.9.2 or later."""

import datetime
from collections.abc import Iterable
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from treekkt.adapters.kept_solver import KeptSolver
from treekkt.adapters.pyomo.model import PyomoArrays
from treekkt.adapters.pyomo.solver import import_suffixes, own_version, solve_model
from treekkt.solver_base.result import Result
from treekkt.solver_base.status import Status

_OUTCOMES = {
    Status.OPTIMAL: (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.optimal),
    Status.ALMOST_OPTIMAL: (TerminationCondition.minStepLength, SolutionStatus.feasible),
    Status.INFEASIBLE: (TerminationCondition.provenInfeasible, SolutionStatus.noSolution),
    Status.UNBOUNDED: (TerminationCondition.unbounded, SolutionStatus.noSolution),
    Status.ITERATION_LIMIT: (TerminationCondition.iterationLimit, SolutionStatus.noSolution),
    Status.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.noSolution),
    Status.INTERRUPTED: (TerminationCondition.interrupted, SolutionStatus.noSolution),
}
_FAILURE = TerminationCondition.error, SolutionStatus.noSolution


class NewPyomoSolver(SolverBase):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._kept = KeptSolver()
        self.result: Result | None = None

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return own_version()

    def solve(self, model: Any, **keywords: Any) -> Any:
        config = self.config(value=keywords, preserve_implicit=True)
        results = Results()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        options = {name: config[name] for name in ("threads", "time_limit") if config[name] is not None}

        def show(line: object) -> None:
            for stream in config.tee:
                print(line, file=stream)

        read, result, results.solver_log = solve_model(self._kept, model, options | config.solver_options.value(), show)
        results.termination_condition, results.solution_status = _OUTCOMES.get(result.status, _FAILURE)
        results.solver_name = "treekkt"
        results.solver_version = self.version()
        results.solver_config = config
        results.timing_info.wall_time = result.seconds
        results.extra_info.iteration_count = result.iterations
        self.result = result
        results.solution_loader = _Loader(model, read, result)
        if results.solution_loader.get_number_of_solutions():
            results.incumbent_objective = results.objective_bound = None if read.objective is None else result.objective
        if config.raise_exception_on_nonoptimal_result and result.status != Status.OPTIMAL:
            raise NoOptimalSolutionError()
        if config.load_solutions:
            if not results.solution_loader.get_number_of_solutions():
                raise NoFeasibleSolutionError()
            results.solution_loader.load_solution()
        return results


class _Loader:
    """The loader of a solution into its model.

    Pyomo has renamed its base class and its methods between versions, so this one stands alone.
    """

    def __init__(self, model: Any, read: PyomoArrays, result: Result) -> None:
        self._model = model
        self._read = read
        self._result = result

    def get_number_of_solutions(self) -> int:
        return int(self._result.status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL))

    def get_solution_ids(self) -> list[None]:
        return [None] * self.get_number_of_solutions()

    def solution(self, solution_id: Any) -> "_Loader":
        """Return the view of a solution. There is only one, so the loader is its own view."""
        if solution_id is not None:
            raise ValueError(f"treekkt gives one solution, whose id is None, not {solution_id!r}")
        return self

    def __enter__(self) -> "_Loader":
        return self

    def __exit__(self, *_error: object) -> None:
        pass

    def get_vars(self, vars_to_load: Iterable[Any] | None = None) -> Any:
        return self._chosen(self._read.variables, self._result.x, vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Iterable[Any] | None = None) -> Any:
        return dict(self._chosen(self._read.constraints, self._result.y, cons_to_load))

    def get_reduced_costs(self, vars_to_load: Iterable[Any] | None = None) -> Any:
        return self._chosen(self._read.variables, self._result.reduced_costs, vars_to_load)

    def load_vars(self, vars_to_load: Iterable[Any] | None = None) -> None:
        for variable, value in self.get_vars(vars_to_load).items():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def load_import_suffixes(self) -> None:
        for name, suffix in import_suffixes(self._model).items():
            if getter := {"dual": self.get_duals, "rc": self.get_reduced_costs}.get(name):
                suffix.clear()
                suffix.update(getter())

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def _chosen(self, components: list[Any], values: Any, wanted: Iterable[Any] | None) -> Any:
        if not self.get_number_of_solutions():
            raise NoSolutionError()
        known = ComponentMap(zip(components, values.tolist(), strict=False))  # Fixed variables come last.
        return known if wanted is None else ComponentMap((one, known[one]) for one in wanted if one in known)

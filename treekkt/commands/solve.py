import itertools
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from treekkt.commands.inputs import given, load_problem, ordering_named, reading_options
from treekkt.commands.output import report, working
from treekkt.decomposition.subproblems import MOST_SUBPROBLEMS
from treekkt.dispatch.methods import monitor_for, solve, solve_as_rank
from treekkt.ipm.distributed import MpiCommunicator
from treekkt.ipm.partition import SHARED
from treekkt.ipm.settings import IPMSettings
from treekkt.model.recombining import RecombiningProblem
from treekkt.plots.convergence import plot_convergence
from treekkt.plots.figures import require_figure_path, save_figure
from treekkt.runtime.errors import InputError, TreekktError
from treekkt.solver_base.result import Iteration, Result
from treekkt.solver_base.settings import with_options
from treekkt.solver_base.solution_file import solution_rows, write_solution, write_solution_rows
from treekkt.solver_base.status import Status

_LIMITS = ("max_iterations", "time_limit")
_SETTINGS = (
    *("tolerance", "threads", "effort", "form", "ordering", "backend", "levels", "presolve", "crossover"),
    *("c", "penalty", "period_starts", "rho", "final_rho"),
)
_VALUES_SHOWN = 30


def run(arguments: Namespace) -> int:
    if arguments.mpi:
        return _run_on_ranks(arguments)
    options = _options(arguments)
    with working("reading") as progress:
        problem = load_problem(arguments, _nodes_to_unroll(arguments))
        is_benders = arguments.method == "benders" or (not arguments.method and isinstance(problem, RecombiningProblem))
        options |= given(arguments, "seed") if is_benders else {}
        progress("setting up" if is_benders else "ordering")
        result = solve(
            problem,
            arguments.method,
            callback=lambda line: progress(_progress_text(line, is_benders)),
            log=arguments.log,
            **given(arguments, *_LIMITS),
            **options,
        )
        for iteration in options.get("save_kkt", ()):
            if iteration >= result.iterations:
                warnings.warn(
                    f"no KKT matrix of iteration {iteration} was saved: the run took {result.iterations}", stacklevel=1
                )
        if arguments.csv is not None:
            progress("writing")
            write_solution(result, arguments.csv)
    _report(result, arguments)
    return 130 if result.status == Status.INTERRUPTED else 0


def _nodes_to_unroll(arguments: Namespace) -> int | None:
    """Return the most nodes to which a graph is unrolled.

    Benders needs no tree of a graph, unless an option speaks of one. `--csv` asks for all nodes, if they are few.
    """
    if arguments.method != "benders" or given(arguments, "sample", "period_starts"):
        return None
    return 0 if arguments.csv is None else MOST_SUBPROBLEMS


def _progress_text(line: Iteration, with_bounds: bool) -> str:
    bounds = f"bounds {_interval(*sorted([line.bound, line.objective]))}, " if with_bounds else ""
    return f"iteration {line.iteration}: {bounds}gap {line.gap:.1e}"


def _interval(lower: object, upper: object) -> str:
    return f"{lower:.10g} to {upper:.10g}"


def _options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, *_SETTINGS)
    if arguments.ordering is not None:
        options["ordering"] = ordering_named(arguments.ordering)
    if arguments.plot is not None:
        require_figure_path(arguments.plot)
    for iteration, stem in arguments.save_kkt or ():
        if not iteration.isdecimal():
            raise InputError(f"--save-kkt takes the number of an iteration and then a stem, not {iteration!r}")
        options.setdefault("save_kkt", {})[int(iteration)] = stem
    return options


def _run_on_ranks(arguments: Namespace) -> int:
    """Solve on the MPI ranks. Only the first rank speaks."""
    comm = MpiCommunicator()
    if not comm.is_leader:
        warnings.simplefilter("ignore")
    try:
        with comm.together():
            if arguments.method not in (None, "ipm"):
                raise InputError("--mpi goes with the method ipm")
            settings = with_options(IPMSettings(threads=1), _options(arguments))
            monitor = monitor_for(settings, **given(arguments, *_LIMITS), log=arguments.log and comm.is_leader)
            result = solve_as_rank(comm, arguments.problem, reading_options(arguments), monitor, settings)
            if arguments.csv is not None:
                _write_from_ranks(result, comm, arguments.csv)
            if comm.is_leader:
                _report(result, arguments)
    except TreekktError:
        if comm.is_leader:
            raise
        return 2
    return 0


def _write_from_ranks(result: Result, comm: MpiCommunicator, path: str) -> None:
    problem = result.problem
    owner = np.append(comm.owner, SHARED)
    counted = (owner[problem.column_node] != SHARED) | comm.is_leader
    activity = problem.matrix @ result.x
    shared = owner[problem.row_node] == SHARED
    activity[shared] = comm.sum(problem.matrix[np.flatnonzero(shared)] @ np.where(counted, result.x, 0))
    own = list(itertools.compress(solution_rows(result, activity), np.r_[counted, ~shared | comm.is_leader]))
    parts = comm.gather(own)
    if comm.is_leader:
        write_solution_rows(itertools.chain(*parts), path)


def _report(result: Result, arguments: Namespace) -> None:
    if arguments.plot is not None:
        save_figure(plot_convergence(result), arguments.plot)
    decision = result.values() if result.status not in (Status.INFEASIBLE, Status.UNBOUNDED) else {}
    details = {name: value for name, value in result.details.items() if name != "errors"}
    facts = {
        "status": result.status,
        "objective": result.objective,
        "iterations": result.iterations,
        "seconds": result.seconds,
    }
    lines = [
        f"status      {result.status}" + (f" ({result.message})" if result.message else ""),
        f"objective   {result.objective:.10g}",
    ]
    if "lower_bound" in details and decision:
        lines.append(f"bounds      {_interval(details['lower_bound'], details['upper_bound'])}")
    lines.append(f"iterations  {result.iterations} in {result.seconds:.2f} s")
    largest = max(map(abs, decision.values()), default=0)
    nonzero = [(name, value) for name, value in decision.items() if abs(value) > 1e-7 * largest]
    if nonzero:
        width = max(len(name) for name, _ in nonzero[:_VALUES_SHOWN])
        is_all = result.problem.tree.num_nodes == details.get("master_problems", 1) == 1
        title = "solution" if is_all else "first-stage decision"
        lines.append(f"{title} ({len(nonzero)} of {len(decision)} values are not zero)")
        lines += [f"  {name:<{width}}  {value:.7g}" for name, value in nonzero[:_VALUES_SHOWN]]
        if len(nonzero) > _VALUES_SHOWN:
            lines.append("  ... --csv FILE writes all")
    if arguments.explain:
        facts |= {"timings": result.timings, "report": result.report}
        lines += ["", result.report]
    report(arguments.json, {**facts, "message": result.message, **details, "first_stage": decision}, "\n".join(lines))

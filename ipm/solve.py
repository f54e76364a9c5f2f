"""From a problem to a result: the form, the start, the run, and what to do if it stalls."""

from contextlib import suppress
from dataclasses import replace

from treekkt.formats.matrix_market import write_kkt
from treekkt.ipm.aggregation import Aggregation, aggregate, finer_guess
from treekkt.ipm.algorithm import PATIENCE, InteriorPoint
from treekkt.ipm.data import Data
from treekkt.ipm.diagnosis import diagnose
from treekkt.ipm.forms import Folding, Postsolve, unfolded
from treekkt.ipm.kkt_solvers import SolverMaker, make_solver, with_values
from treekkt.ipm.presolve import Presolved, presolve
from treekkt.ipm.settings import IPMSettings, may_presolve, use_of
from treekkt.ipm.start import Guess, as_guess, cold_start
from treekkt.ipm.watch import Watch
from treekkt.ipm.weights import adopt_levels
from treekkt.model.equivalent import Equivalent, build_equivalent
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.planning.planner import levels_for_barrier
from treekkt.runtime.checks import as_shape
from treekkt.runtime.errors import InputError, NumericalError
from treekkt.solving.communicator import Communicator
from treekkt.solving.convexity import is_convex
from treekkt.solving.monitor import Monitor
from treekkt.solving.result import Result
from treekkt.solving.rounding import solve_past_rounding
from treekkt.solving.status import Status
from treekkt.solving.verdict import Diagnosis, conclude, is_almost_optimal

_LEVEL_ITERATIONS = 150
_LOOSE = 0.05
# After a stall, the method starts again with slacks and multipliers this many times as large.
_RESTARTS = (1e3, 1e7)
_REMEDY = "try other units for the largest bounds and costs, a looser tolerance, or another regularization"


def solve_ipm(
    problem: Problem,
    monitor: Monitor,
    settings: IPMSettings,
    comm: Communicator | None = None,
    make: SolverMaker = make_solver,
) -> Result:
    comm = comm or Communicator()
    return solve_past_rounding(problem, lambda given: _solve(given, monitor, settings, comm, make), monitor, comm)


def _solve(problem: Problem, monitor: Monitor, settings: IPMSettings, comm: Communicator, make: SolverMaker) -> Result:
    """The presolved problem comes first. If that stalls, the problem as given has its turn, with all remedies."""
    equivalent = build_equivalent(problem, settings.form)
    compact = equivalent if settings.form == "compact" else build_equivalent(problem)
    with monitor.clock("presolve"):
        reduction = presolve(equivalent) if comm.size == 1 and may_presolve(settings) else None
    guess, details = _first_guess(problem, equivalent, monitor, settings)

    def attempt(reduction: Presolved | None) -> tuple[Status | None, Diagnosis, InteriorPoint, Watch]:
        method = prepare_method(reduction.reduced if reduction else equivalent, settings, comm, monitor, guess, make)
        if settings.save_kkt:
            method.after_factor = lambda: _save_kkt(method, settings, monitor.iterations)
        forms = Postsolve(method.data, reduction) if reduction else Folding(method.data, compact)
        watch = Watch(forms, settings.tolerance)
        monitor.notes += filter(None, [str(reduction or ""), method.solver.report])
        try:
            return *_run(method, watch, monitor, make, with_remedies=reduction is None), method, watch
        except KeyboardInterrupt:
            if comm.size > 1:
                raise
            return Status.INTERRUPTED, Diagnosis(), method, watch

    status = None
    if reduction is not None:
        with suppress(NumericalError):
            status, diagnosis, method, watch = attempt(reduction)
    if status is None:
        status, diagnosis, method, watch = attempt(None)
    else:
        details["presolved_indices"] = method.data.size
    assert status is not None

    monitor.clock.go_on_to("testing the iterates")
    best_counts = status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL, Status.NUMERICAL_FAILURE)
    candidate = watch.best if best_counts and watch.best is not None else watch.judge(method)
    remedy = _REMEDY
    if status == Status.NUMERICAL_FAILURE and compact is not equivalent and not is_convex(equivalent.hessian):
        remedy = "the Hessian couples stages and is not convex scenario by scenario; use the compact form"
    return conclude(problem, watch.folding.compact, status, candidate, diagnosis, monitor, details, remedy)


def _first_guess(
    problem: Problem, equivalent: Equivalent, monitor: Monitor, settings: IPMSettings
) -> tuple[Guess | None, dict[str, object]]:
    """Also the details that the result gives of it."""
    if (warm_start := settings.warm_start) is not None:
        x = as_shape(warm_start.x, problem.cost.shape, "the warm start's x", finite=True)
        y = as_shape(warm_start.y, problem.row_lower.shape, "the warm start's y", finite=True)
        return unfolded(Guess(x, equivalent.sense * y), equivalent), {}
    if settings.levels:
        guess, iterations = _guess_from_levels(problem, monitor, settings)
        return unfolded(guess, equivalent), {"levels": iterations}
    return None, {}


def prepare_method(
    equivalent: Equivalent,
    settings: IPMSettings,
    comm: Communicator,
    monitor: Monitor,
    guess: Guess | None = None,
    make: SolverMaker = make_solver,
) -> InteriorPoint:
    data = Data(equivalent, comm, use_of(settings), monitor.clock)
    with monitor.clock("ordering"):
        if comm.size == 1 and (repetition := levels_for_barrier(data.search)) is not None:
            adopt_levels(data, repetition)
    return InteriorPoint(data, make(data, settings), settings, guess)


def _run(
    method: InteriorPoint, watch: Watch, monitor: Monitor, make: SolverMaker, with_remedies: bool
) -> tuple[Status | None, Diagnosis]:
    """Iterate. The remedies for a stall: look for a certificate, go on with refined directions, and start again
    further out. Without them, a stall gives no status.
    """
    settings, first_cost, diagnosis = method.settings, method.evaluator.cost, None
    for attempt in range(2 + len(_RESTARTS)):
        if attempt == 1:
            method.newton.refining = True
        elif attempt > 1:
            try:
                method.start_from(cold_start(method.data, method.solver, first_cost, _RESTARTS[attempt - 2]))
            except NumericalError:  # The best iterate so far is still worth returning.
                break
        status = method.iterate(monitor, watch, PATIENCE if attempt == 0 else 2 * PATIENCE, resumed=attempt == 1)
        if status == Status.INFEASIBLE:
            return status, Diagnosis(status, watch.farkas)
        if status not in (None, Status.UNBOUNDED):
            return status, Diagnosis()
        if not with_remedies:
            return None, Diagnosis()
        if diagnosis is None:
            diagnosis = diagnose(watch.folding.compact, monitor, settings, make, watch.ray)
        elif watch.ray is not None and diagnosis.feasible is not None:
            diagnosis = Diagnosis(Status.UNBOUNDED, watch.ray, diagnosis.feasible)
        if diagnosis.status is not None:
            return diagnosis.status, diagnosis
        if watch.judge(method).errors.largest <= settings.tolerance:
            return Status.OPTIMAL, diagnosis
    assert watch.best is not None and diagnosis is not None
    near = is_almost_optimal(watch.best, diagnosis, settings.tolerance)
    return Status.ALMOST_OPTIMAL if near else Status.NUMERICAL_FAILURE, diagnosis


def _guess_from_levels(
    problem: Problem, monitor: Monitor, settings: IPMSettings
) -> tuple[Guess | None, dict[int, int]]:
    """Solve the aggregated problems from the coarsest on, each from the one before. Also the iterations of each."""
    levels, last = list(settings.levels), problem.tree.num_stages - 1
    if levels != sorted(set(levels)):
        raise InputError(f"the levels must rise, unlike {levels}")
    chain: list[tuple[int, Aggregation]] = []
    for level in reversed([level for level in levels if level != last]):
        chain.append((level, aggregate(chain[-1][1].problem if chain else problem, level)))

    def near_enough(method: InteriorPoint) -> Status | None:
        return Status.OPTIMAL if method.accuracy.error <= settings.level_tolerance else None

    coarse = replace(settings, form="compact", ordering="filtered", tolerance=settings.level_tolerance)
    guess, iterations = None, {}
    for level, aggregation in reversed(chain):
        method = prepare_method(build_equivalent(aggregation.problem), coarse, Communicator(), monitor, guess)
        quiet = monitor.quiet(_LEVEL_ITERATIONS)
        # Averaging can make a feasible problem infeasible; the next level then starts cold.
        solved = method.iterate(quiet, near_enough) == Status.OPTIMAL
        guess = finer_guess(aggregation, as_guess(method.data, method.point)) if solved else None
        if guess is not None and settings.level_tolerance < _LOOSE:  # Too near the bounds to take as it is.
            guess = Guess(guess.x, guess.y)
        iterations[level] = quiet.iterations
    return guess, iterations


def _save_kkt(method: InteriorPoint, settings: IPMSettings, iteration: int) -> None:
    if settings.save_kkt and iteration in settings.save_kkt:
        kkt, stem = method.data.kkt, str(settings.save_kkt[iteration]).removesuffix(".mtx")
        matrix = with_values(kkt.matrix, method.newton.values, method.newton.diagonal)
        write_kkt(KKT(matrix, kkt.structure), f"{stem}.mtx", f"{stem}.labels.csv")

"""From a problem to a result: the form, the start, the run, and the diagnosis if it stalls."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.formats.matrix_market import write_kkt
from treekkt.ipm.aggregation import Aggregation, aggregate, finer_guess
from treekkt.ipm.algorithm import PATIENCE, InteriorPoint
from treekkt.ipm.certificates import AUXILIARY_TOLERANCE, Diagnosis, diagnose
from treekkt.ipm.data import Data
from treekkt.ipm.kkt_solvers import make_solver, with_values
from treekkt.ipm.settings import IPMSettings, KKTSolver
from treekkt.ipm.start import Guess, as_guess
from treekkt.model.equivalent import Equivalent, build_equivalent
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.runtime.arrays import Array
from treekkt.runtime.checks import as_shape
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import InputError
from treekkt.solving.communicator import Communicator
from treekkt.solving.convexity import nonconvex_column, require_convex
from treekkt.solving.monitor import Monitor
from treekkt.solving.result import Result, crossed_bounds
from treekkt.solving.status import Status

_AUXILIARY_ITERATIONS = 150
_LOOSE = 0.05


SolverMaker = Callable[[Data, IPMSettings], KKTSolver]


def solve_ipm(
    problem: Problem,
    monitor: Monitor,
    settings: IPMSettings,
    comm: Communicator | None = None,
    make: SolverMaker = make_solver,
) -> Result:
    comm = comm or Communicator()
    equivalent = build_equivalent(problem, settings.form)
    require_convex(problem)
    crossed = crossed_bounds(problem)
    if comm.largest(crossed is not None)[0]:
        return Result.without_iterate(
            problem, Status.INFEASIBLE, monitor.seconds, crossed or "bounds cross on another rank"
        )
    details: dict[str, object] = {}
    guess = None
    if (warm_start := settings.warm_start) is not None:
        x = as_shape(warm_start.x, problem.cost.shape, "the warm start's x", finite=True)
        y = as_shape(warm_start.y, problem.row_lower.shape, "the warm start's y", finite=True)
        guess = Guess(x, equivalent.sense * y)
    elif settings.levels:
        guess, details["levels"] = _guess_from_levels(problem, monitor, settings)

    method = prepare_method(equivalent, settings, comm, _in_form(guess, equivalent), make)
    if settings.save_kkt:
        method.after_factor = lambda: _save_kkt(method, settings, monitor.iterations)
    status, diagnosis = _run(method, problem, monitor, make)
    return _result(problem, method, status, diagnosis, monitor, details)


def prepare_method(
    equivalent: Equivalent,
    settings: IPMSettings,
    comm: Communicator,
    guess: Guess | None = None,
    make: SolverMaker = make_solver,
) -> InteriorPoint:
    data = Data(equivalent, comm, thread_count(settings.threads))
    return InteriorPoint(data, make(data, settings), settings, guess)


def _run(
    method: InteriorPoint, problem: Problem, monitor: Monitor, make: SolverMaker
) -> tuple[Status, Diagnosis | None]:
    settings = method.settings
    plain = IPMSettings(tolerance=AUXILIARY_TOLERANCE, threads=settings.threads, kkt_solver=settings.kkt_solver)

    def solve_auxiliary(equivalent: Equivalent) -> InteriorPoint:
        auxiliary = prepare_method(equivalent, plain, method.data.comm, make=make)
        auxiliary.iterate(monitor.quiet(_AUXILIARY_ITERATIONS), 2 * PATIENCE)
        return auxiliary

    try:
        if (status := method.iterate(monitor)) is not None:
            return status, None
        if diagnosis := diagnose(build_equivalent(problem), solve_auxiliary, settings.tolerance):
            return diagnosis.status, diagnosis
        method.newton.refining = True
        return method.iterate(monitor, 3 * PATIENCE, resumed=True) or Status.NUMERICAL_FAILURE, None
    except KeyboardInterrupt:
        if method.data.comm.size > 1:
            raise
        method.accuracy = method.evaluator.evaluate(method.point)
        return Status.INTERRUPTED, None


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
    coarse = replace(settings, form="compact", ordering="filtered", tolerance=settings.level_tolerance)
    guess, iterations = None, {}
    for level, aggregation in reversed(chain):
        method = prepare_method(build_equivalent(aggregation.problem), coarse, Communicator(), guess)
        method.leniency, quiet = 1, monitor.quiet(_AUXILIARY_ITERATIONS)
        # Averaging can make a feasible problem infeasible; the next level then starts cold.
        solved = method.iterate(quiet) == Status.OPTIMAL
        guess = finer_guess(aggregation, as_guess(method.data, method.point)) if solved else None
        if guess is not None and settings.level_tolerance < _LOOSE:  # Too near the bounds to take as it is.
            guess = Guess(guess.x, guess.y)
        iterations[level] = quiet.iterations
    return guess, iterations


def _in_form(guess: Guess | None, equivalent: Equivalent) -> Guess | None:
    """In the expanded form, a row's multiplier is split among its copies, and links start at zero."""
    if guess is None or equivalent.origin is None:
        return guess
    origin, width, tree = equivalent.origin, equivalent.cost.size, equivalent.structure.tree
    mass = np.append(np.maximum(tree.probability[tree.leaves], 1e-300), 1.0)[equivalent.structure.scenario]
    share = mass / np.bincount(origin + 1, mass)[origin + 1]
    both = np.r_[guess.x, guess.y, 0.0][origin]
    return Guess(both[:width], (both * share)[width:])


def _save_kkt(method: InteriorPoint, settings: IPMSettings, iteration: int) -> None:
    if settings.save_kkt and iteration in settings.save_kkt:
        kkt, stem = method.data.kkt, str(settings.save_kkt[iteration]).removesuffix(".mtx")
        matrix = with_values(kkt.matrix, method.newton.values, method.newton.diagonal)
        write_kkt(KKT(matrix, kkt.structure), f"{stem}.mtx", f"{stem}.labels.csv")


def _result(
    problem: Problem,
    method: InteriorPoint,
    status: Status,
    diagnosis: Diagnosis | None,
    monitor: Monitor,
    details: dict[str, object],
) -> Result:
    data, now = method.data, method.accuracy
    equivalent, width = data.equivalent, data.width
    x, y = data.unscaled(method.point)
    reduced = (
        method.evaluator.cost_at(method.point.paired) - method.evaluator.residuals.product[:width]
    ) / data.factor[:width]
    x = np.clip(x, equivalent.lower, equivalent.upper) if status == Status.OPTIMAL else x
    if equivalent.origin is not None:
        copies = np.flatnonzero(equivalent.origin >= 0)
        shape = (problem.num_columns + problem.num_rows, equivalent.origin.size)
        gather = sp.csr_array((np.ones(copies.size), (equivalent.origin[copies], copies)), shape)
        reduced, y = np.split(gather @ np.r_[reduced, y], [problem.num_columns])
        x = (gather[:, :width] @ x / gather.sum(axis=1))[: problem.num_columns]
    objective, certificate, message = float(equivalent.sense * now.objective), None, ""
    if diagnosis is not None:
        x, certificate = diagnosis.x, diagnosis.certificate
        objective = math.nan if status == Status.INFEASIBLE else -equivalent.sense * math.inf
    elif status == Status.OPTIMAL and now.error > method.settings.tolerance:
        message = f"rounding limited the accuracy to {now.error:.1e}"
    elif (
        status == Status.NUMERICAL_FAILURE
        and equivalent.origin is not None
        and nonconvex_column(equivalent.hessian) is not None
    ):
        message = "the Hessian couples stages and is not convex scenario by scenario; use the compact form"
    details |= {"primal_residual": now.primal, "dual_residual": now.dual, "gap": now.gap}
    duals: tuple[Array, Array] = equivalent.sense * y, equivalent.sense * reduced
    return Result(
        status,
        objective,
        monitor.iterations,
        monitor.seconds,
        problem,
        x,
        *duals,
        monitor.history,
        certificate,
        message,
        details,
    )

"""From a problem to a result: the form, the start, the run, and what to do if it stalls."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from treekkt.formats.matrix_market import write_kkt
from treekkt.ipm.aggregation import Aggregation, aggregate, finer_guess
from treekkt.ipm.algorithm import PATIENCE, InteriorPoint
from treekkt.ipm.data import Data
from treekkt.ipm.diagnosis import diagnose
from treekkt.ipm.forms import Folding, Postsolve, unfolded
from treekkt.ipm.kkt_solvers import SolverMaker, make_solver, with_values
from treekkt.ipm.presolve.steps import Presolved
from treekkt.ipm.reuse import Reuse
from treekkt.ipm.settings import IPMSettings, may_presolve, use_of
from treekkt.ipm.start import Guess, as_guess, cold_start
from treekkt.ipm.watch import Watch
from treekkt.ipm.weights import adopt_levels, needs_levels
from treekkt.model.equivalent import Equivalent, build_equivalent
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.planning.planner import levels_for_barrier
from treekkt.runtime.checks import as_shape
from treekkt.runtime.errors import InputError, NumericalError
from treekkt.solving.certificates import farkas_proof
from treekkt.solving.communicator import Communicator
from treekkt.solving.convexity import is_convex
from treekkt.solving.monitor import Monitor
from treekkt.solving.result import Result
from treekkt.solving.rounding import solve_past_rounding
from treekkt.solving.scaled import ScaledProblem
from treekkt.solving.status import Status
from treekkt.solving.verdict import Diagnosis, assess, conclude, is_almost_optimal

_LEVEL_ITERATIONS = 150
_LOOSE = 0.05
# An iterate with errors below this is a better start than a cold one.
_NEAR = 1e-3
# After a stall, the method starts again with slacks and multipliers this many times as large.
_RESTARTS = (1e3, 1e7)
_REMEDY = "try other units for the largest bounds and costs, a looser tolerance, or another regularization"


def solve_ipm(
    problem: Problem,
    monitor: Monitor,
    settings: IPMSettings,
    comm: Communicator | None = None,
    make: SolverMaker = make_solver,
    reuse: Reuse | None = None,
) -> Result:
    comm, reuse = comm or Communicator(), reuse or Reuse()

    def solve_convex(given: Problem) -> Result:
        reuse.convex_hessian = given.hessian
        return _Solve(given, monitor, settings, comm, make, reuse).result()

    return solve_past_rounding(problem, solve_convex, monitor, comm, is_convex=reuse.convex_hessian is problem.hessian)


class _Solve:
    """The presolved problem comes first. If that stalls, the problem as given goes on from there, with all remedies."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        settings: IPMSettings,
        comm: Communicator,
        make: SolverMaker,
        reuse: Reuse,
    ) -> None:
        self.problem, self.monitor, self.settings, self.comm, self.make, self.reuse = (
            problem,
            monitor,
            settings,
            comm,
            make,
            reuse,
        )
        self.equivalent = build_equivalent(problem, settings.form)
        self.details: dict[str, object] = {}
        self.watch: Watch | None = None

    @cached_property
    def compact(self) -> ScaledProblem:
        """The problem on which results are judged."""
        compact = self.equivalent if self.settings.form == "compact" else build_equivalent(self.problem)
        with self.monitor.clock("scaling"):
            self.reuse.keep_scaled(scaled := ScaledProblem(compact, like=self.reuse.scaled_like(compact)))
        return scaled

    def result(self) -> Result:
        guess, self.details = _first_guess(self.problem, self.equivalent, self.monitor, self.settings)
        if self.comm.size == 1 and may_presolve(self.settings) and not self.reuse.is_presolve_futile:
            with self.monitor.clock("presolve"):
                presolved = Presolved(self.equivalent)
            if (result := self._of_conflict(presolved) or self._of_presolved(presolved, guess)) is not None:
                return result
            if self.watch is not None and self.watch.best is not None and self.watch.best.errors.relative < _NEAR:
                guess = Guess(*self.compact.unscaled(self.watch.best.pair))
        method = prepare_method(self.equivalent, self.settings, self.comm, self.monitor, guess, self.make, self.reuse)
        if self.settings.save_kkt:
            method.after_factor = lambda: _save_kkt(method, self.settings, self.monitor.iterations)
        is_judged_as_it_is = self.settings.form == "compact" and self.watch is None
        result = self._of_run(method, Folding(method.data, method.data if is_judged_as_it_is else self.compact))
        assert result is not None
        return result

    def _of_conflict(self, presolved: Presolved) -> Result | None:
        if presolved.conflict is None:
            self.reuse.is_presolve_futile = presolved.reduced is None
            return None
        compact = self.compact
        if (proof := farkas_proof(compact, presolved.conflict / compact.factor[compact.width :])) is None:
            return None
        self.monitor.notes.append("Presolve: some bounds conflict.")
        origin, diagnosis = assess(compact, np.zeros(compact.size), 1.0), Diagnosis(Status.INFEASIBLE, proof)
        return conclude(self.problem, compact, Status.INFEASIBLE, origin, diagnosis, self.monitor, {}, _REMEDY)

    def _of_presolved(self, presolved: Presolved, guess: Guess | None) -> Result | None:
        if presolved.reduced is None:
            return None
        self.monitor.notes.append(str(presolved))
        guess = None if guess is None else Guess(*presolved.projected(guess.x, guess.y))
        try:
            method = prepare_method(
                presolved.reduced, self.settings, self.comm, self.monitor, guess, self.make, self.reuse
            )
            return self._of_run(method, Postsolve(method.data, self.compact, presolved))
        except NumericalError:
            return None

    def _of_run(self, method: InteriorPoint, forms: Folding | Postsolve) -> Result | None:
        """None if a presolved problem has stalled."""
        watch = self.watch = Watch(forms, self.settings.tolerance, best=self.watch.best if self.watch else None)
        is_presolved = isinstance(forms, Postsolve)
        self.monitor.notes += filter(None, [method.solver.report])
        try:
            status, diagnosis = _run(method, watch, self.monitor, self.make, with_remedies=not is_presolved)
        except KeyboardInterrupt:
            if self.comm.size > 1:
                raise
            status, diagnosis = Status.INTERRUPTED, Diagnosis()
        with self.monitor.clock("testing the iterates"):
            last = watch.best if status == Status.OPTIMAL and watch.best is not None else watch.judge(method)
            if status is None:
                return None
            remedy = _REMEDY
            if (
                status == Status.NUMERICAL_FAILURE
                and self.equivalent.origin is not None
                and not is_convex(self.equivalent.hessian)
            ):
                remedy = "the Hessian couples stages and is not convex scenario by scenario; use the compact form"
            details = self.details | ({"presolved_indices": method.data.size} if is_presolved else {})
            return conclude(
                self.problem, forms.compact, status, watch.best or last, diagnosis, self.monitor, details, remedy
            )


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
    reuse: Reuse | None = None,
) -> InteriorPoint:
    reuse = reuse or Reuse()
    data = Data(equivalent, comm, use_of(settings), monitor.clock, reuse.scaled_like(equivalent))
    reuse.keep_scaled(data)
    reuse.lend_search(data)
    with monitor.clock("ordering"):
        if comm.size == 1 and needs_levels(data) and (repetition := levels_for_barrier(data.search)) is not None:
            adopt_levels(data, repetition)
    solver = reuse.solver_for(data, settings, make)
    with monitor.clock("the starting point"):
        return InteriorPoint(data, solver, settings, guess)


def _run(
    method: InteriorPoint, watch: Watch, monitor: Monitor, make: SolverMaker, with_remedies: bool
) -> tuple[Status | None, Diagnosis]:
    """Iterate. The remedies for a stall: look for a certificate, go on with refined directions, and start again
    further out. Without them only the second is tried, near the optimum, and a stall gives no status.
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
            if attempt == 0 and status is None and method.accuracy.error < _NEAR:
                continue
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

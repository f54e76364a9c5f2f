"""From what a method has found to its result, with a message that says what to try."""

import math
from typing import NamedTuple

import numpy as np

from treekkt.model.problem import Problem, describe_column, describe_row
from treekkt.runtime.arrays import Array
from treekkt.solving.monitor import Monitor
from treekkt.solving.optimality import LARGEST_ROW, Errors, Objective, admissible, judge, objective_at
from treekkt.solving.result import Result
from treekkt.solving.scaled import ScaledProblem
from treekkt.solving.status import Status

# Short of the tolerance, this many times it is `almost_optimal`.
_ALMOST = 100.0


class Candidate(NamedTuple):
    """An admissible, scaled pair with what the stopping test found."""

    pair: Array
    objective: Objective
    errors: Errors


class Diagnosis(NamedTuple):
    """`status` is infeasible or unbounded, with its checked `certificate`, or else None.

    `feasible` is a scaled x that passes the stopping test on the rows, if one was found.
    """

    status: Status | None = None
    certificate: Array | None = None
    feasible: Array | None = None


def assess(problem: ScaledProblem, pair: Array, tolerance: float) -> Candidate:
    pair = admissible(problem, pair)
    objective = objective_at(problem, pair[: problem.width])
    return Candidate(pair, objective, judge(problem, pair, objective, tolerance))


def is_relatively_optimal(errors: Errors, diagnosis: Diagnosis, tolerance: float) -> bool:
    """For methods that cannot resolve the last digits of large rows: it is enough that another point meets them."""
    return errors.largest <= tolerance or (errors.relative <= tolerance and diagnosis.feasible is not None)


def is_almost_optimal(best: Candidate, diagnosis: Diagnosis, tolerance: float) -> bool:
    """Near the tolerance, in a problem that is known to be feasible."""
    known_feasible = best.errors.infeasibility <= tolerance or diagnosis.feasible is not None
    return known_feasible and best.errors.relative <= _ALMOST * tolerance


def conclude(
    problem: Problem,
    scaled: ScaledProblem,
    status: Status,
    candidate: Candidate,
    diagnosis: Diagnosis,
    monitor: Monitor,
    details: dict[str, object],
    remedy: str,
) -> Result:
    """`remedy` is the method's advice for when it gets stuck."""
    pair, width, sense, errors = candidate.pair.copy(), scaled.width, scaled.equivalent.sense, candidate.errors
    if status == Status.UNBOUNDED:
        pair[:width] = diagnosis.feasible
    x, y = scaled.unscaled(pair)
    reduced = (candidate.objective.gradient - scaled.products(pair)[0][:width]) / scaled.factor[:width]
    objective = {Status.INFEASIBLE: math.nan, Status.UNBOUNDED: -math.inf}.get(status, candidate.objective.value)
    message = advice(status, remedy, problem, diagnosis.certificate)
    if status in (Status.ALMOST_OPTIMAL, Status.NUMERICAL_FAILURE):
        message = f"{_shortfall(problem, errors)}; {message}"
    return Result(
        status=status,
        objective=float(sense * objective),
        iterations=monitor.iterations,
        seconds=monitor.seconds,
        problem=problem,
        x=np.clip(x, problem.lower, problem.upper),
        y=sense * y,
        reduced_costs=sense * reduced,
        history=monitor.history,
        certificate=diagnosis.certificate,
        message=message,
        details={**details, "primal_residual": errors.primal, "dual_residual": errors.dual, "gap": errors.gap},
    )


def advice(status: Status, remedy: str, problem: Problem, certificate: Array | None) -> str:
    if certificate is not None:
        named = [
            (describe_row if status == Status.INFEASIBLE else describe_column)(problem, at)
            for at in _leading(certificate)
        ]
        which = (
            f"{' and '.join(named)}, among {np.count_nonzero(certificate)} in the certificate"
            if named
            else "another rank's part"
        )
        if status == Status.INFEASIBLE:
            return f"some rows and bounds contradict one another; check {which}"
        return f"the objective improves without end; look for a missing bound or a wrong sign at {which}"
    return {
        Status.OPTIMAL: "",
        Status.ALMOST_OPTIMAL: f"the problem is feasible; accept that with a larger tolerance, or {remedy}",
        Status.ITERATION_LIMIT: "raise max_iterations (--max-iterations), or loosen the tolerance",
        Status.TIME_LIMIT: "raise time_limit (--time-limit), or loosen the tolerance",
        Status.INTERRUPTED: "stopped by Ctrl-C or by the callback; let it run longer for an optimum",
        Status.RESOLUTION_LIMIT: "the gap is still open at final_rho; lower that (--final-rho) to close it",
        Status.NUMERICAL_FAILURE: f"there is no proof of infeasibility or unboundedness either; {remedy}",
    }[status]


def _leading(certificate: Array) -> list[int]:
    return [int(at) for at in np.argsort(-np.abs(certificate), kind="stable")[:2] if certificate[at] != 0]


def _shortfall(problem: Problem, errors: Errors) -> str:
    if errors.largest == math.inf:
        return "no finite iterate was found"
    if errors.violation > errors.relative and errors.worst_row >= 0:
        return f"{describe_row(problem, errors.worst_row)} is still violated by {errors.violation * LARGEST_ROW:.1e}"
    if errors.primal == errors.largest and errors.worst_row >= 0:
        return f"{describe_row(problem, errors.worst_row)} is still violated by {errors.primal:.1e} of its size"
    return f"the relative {'gap' if errors.gap >= errors.dual else 'dual residual'} is still {errors.largest:.1e}"

"""Solving a problem whose data rounding has spoilt.

A lower bound of 0.1 + 0.2 lies above an upper one of 0.3, a difference that should be zero leaves the *residue* -4e-12,
and a covariance in single precision has negative eigenvalues.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from treekkt.model.problem import Problem, describe_column, describe_row
from treekkt.runtime.arrays import Array, first_true
from treekkt.solving.communicator import Communicator
from treekkt.solving.convexity import convexified
from treekkt.solving.monitor import Monitor
from treekkt.solving.result import Result
from treekkt.solving.scaled import INFINITE_BOUND
from treekkt.solving.status import Status

# A residue is below this both as it stands and against the largest bound, or below the second against its own bound.
_RESIDUE, _LAST_DIGITS = 1e-9, 1e-13
_SIDES = (("lower", "upper"), ("row_lower", "row_upper"))
_IN_DOUBT = (Status.INFEASIBLE, Status.NUMERICAL_FAILURE, Status.ALMOST_OPTIMAL)


def solve_past_rounding(
    problem: Problem,
    solve: Callable[[Problem], Result],
    monitor: Monitor,
    comm: Communicator | None = None,
    is_convex: bool = False,
) -> Result:
    """`solve` gets a convex problem whose bounds do not cross. It may be known that this one `is_convex`."""
    comm, convex = comm or Communicator(), problem if is_convex else convexified(problem)
    # Each rank sees only a part of the Hessian, so they could not agree on what to add.
    result = _solve_past_residues(convex if comm.size == 1 else problem, solve, monitor, comm)
    if result.problem is problem:
        return result
    excess = (result.problem.hessian - problem.hessian) @ result.x
    objective = result.objective - float(result.x @ excess) / 2
    return replace(result, problem=problem, objective=objective, reduced_costs=result.reduced_costs - excess)


def _solve_past_residues(
    problem: Problem, solve: Callable[[Problem], Result], monitor: Monitor, comm: Communicator
) -> Result:
    """A tiny bound may be meant, so the problem as given comes first. Only if that fails are its residues removed."""

    def attempt(variant: Problem) -> Result:
        crossed = crossed_bounds(variant)
        if not comm.largest(crossed is not None)[0]:
            return solve(variant)
        message = crossed or "two bounds cross on another rank; correct one of them"
        return Result.without_iterate(variant, Status.INFEASIBLE, monitor.seconds, message)

    first = attempt(problem)
    if first.status not in _IN_DOUBT:
        return first
    mended, count = _without_residues(problem, comm)
    if not comm.largest(count)[0]:
        return first
    second = attempt(mended)
    if first.status == Status.ALMOST_OPTIMAL and second.status != Status.OPTIMAL:
        return first
    return replace(second, details={**second.details, "rounded_bounds": count})


def crossed_bounds(problem: Problem) -> str | None:
    """What makes the problem infeasible at a glance, if anything does."""
    for names, describe in zip(_SIDES, (describe_column, describe_row), strict=True):
        lower, upper = (getattr(problem, name) for name in names)
        if (at := first_true(lower > upper)) is not None:
            bounds = f"the lower bound {lower[at]:.15g} above its upper bound {upper[at]:.15g}"
            return f"{describe(problem, at)} has {bounds}; correct one"
    return None


def _without_residues(problem: Problem, comm: Communicator) -> tuple[Problem, int]:
    """A copy in which tiny bounds are zero and two that all but meet are equal, and how many bounds have changed."""
    sizes = np.abs(np.concatenate([getattr(problem, name) for names in _SIDES for name in names]))
    sizes = sizes[(sizes > 0) & (sizes < INFINITE_BOUND)]
    largest, minus_smallest = comm.largest(sizes.max(initial=0), -sizes.min(initial=np.inf))
    # A model may be in tiny units throughout, but one number alone sets no unit.
    tiny = _RESIDUE * (min(largest, 1.0) if largest > -minus_smallest else 1.0)

    def rounded(bounds: Array) -> Array:
        return np.where(np.abs(bounds) <= tiny, 0.0, bounds)

    mended, count = copy.copy(problem), 0
    for names in _SIDES:
        lower, upper = (rounded(getattr(problem, name)) for name in names)
        meet = np.abs(upper - lower) <= tiny + _LAST_DIGITS * np.minimum(np.abs(lower), np.abs(upper))
        meet &= np.isfinite(lower) & np.isfinite(upper)
        lower[meet] = upper[meet]
        for name, bounds in zip(names, (lower, upper), strict=True):
            count += int(np.count_nonzero(bounds != getattr(problem, name)))
            setattr(mended, name, bounds)
    return mended, count

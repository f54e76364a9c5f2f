"""Nested Benders decomposition as a method of `solve`: its units, its verdict and its result."""

import math

import numpy as np

from treekkt.decomposition.lp import own_scheduler
from treekkt.decomposition.passes import Passes
from treekkt.decomposition.settings import BendersSettings
from treekkt.decomposition.subproblems import recombining_subproblems, require_linear, tree_subproblems, without_sharing
from treekkt.decomposition.units import balance_subproblems, in_balanced_units
from treekkt.ipm.diagnosis import diagnose
from treekkt.model.problem import Problem
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.errors import InputError
from treekkt.solver_base.messages import advice
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.result import Result
from treekkt.solver_base.scaled import ScaledProblem
from treekkt.solver_base.status import Status
from treekkt.solver_base.trial import Trial

# A recombining problem is unrolled to prove it infeasible or unbounded, up to this many nodes.
_MOST_NODES_TO_DIAGNOSE = 200_000
_UNPROVEN = (Status.INFEASIBLE, Status.UNBOUNDED, Status.NUMERICAL_FAILURE)
_REMEDY = "try the method ipm, or other period_starts"


@own_scheduler()
def solve_benders(problem: Problem | RecombiningProblem, monitor: Monitor, settings: BendersSettings) -> Result:
    if isinstance(problem, RecombiningProblem):
        return _solve_recombining(problem, monitor, settings)
    require_linear(problem)
    trial = Trial(problem, settings.tolerance)
    if trial.verdict is not None:
        return trial.result(None, monitor, {}, _REMEDY)
    scaled = ScaledProblem(trial.compact)
    balanced, value_unit, cost_unit = in_balanced_units(problem, scaled)
    objective_unit = scaled.equivalent.sense * value_unit * cost_unit
    passes = Passes(tree_subproblems(balanced, settings.period_starts), problem, settings, objective_unit, whole=True)

    def offer() -> None:
        trial.offer(*scaled.unscaled(np.r_[value_unit * passes.x, cost_unit * passes.multipliers()]))

    status = passes.run(monitor)
    offer()
    while status == Status.OPTIMAL and trial.verdict is None and passes.tighten():
        status = passes.run(monitor)
        offer()
    if trial.verdict is None and status in (Status.OPTIMAL, *_UNPROVEN):
        diagnose(trial, monitor)
        if trial.verdict is None:
            status = _past_the_box(passes, status, monitor)
            offer()
    limit = None if status in (Status.OPTIMAL, *_UNPROVEN) else status
    return trial.result(limit, monitor, passes.details(), _REMEDY)


def _solve_recombining(problem: RecombiningProblem, monitor: Monitor, settings: BendersSettings) -> Result:
    """Solve a problem without unrolling it.

    The stopping criterion would need the unrolled problem. So the gap between the audited bounds decides.
    """
    if settings.period_starts is not None:
        raise InputError("a recombining problem is cut where its tree recombines; period_starts does not apply")
    parts, first = recombining_subproblems(problem)
    column_units, objective_unit = balance_subproblems(parts, first.num_columns)
    unit = -objective_unit if problem.maximize else objective_unit
    passes = Passes(parts if settings.share_cuts else without_sharing(parts), first, settings, unit, whole=False)
    status = passes.run(monitor)
    remedy = f"{passes.failure or 'the gap stays open'}; try smaller penalties, or a looser tolerance"
    if status in _UNPROVEN:
        if problem.tree.num_unrolled_nodes <= _MOST_NODES_TO_DIAGNOSE:
            trial = Trial(problem.unroll(), settings.tolerance)
            if trial.verdict is None:
                diagnose(trial, monitor)
            if trial.verdict is not None:
                return trial.result(None, monitor, passes.details(), remedy)
        elif status != Status.NUMERICAL_FAILURE:
            remedy = f"it seems {status}, but is too large to unroll for a proof; try it with fewer periods"
        status = _past_the_box(passes, status, monitor)
    objective = unit * (passes.upper if math.isfinite(passes.upper) else passes.lower)
    return Result(
        status=status,
        objective=float(objective),
        iterations=monitor.iterations,
        seconds=monitor.seconds,
        problem=first,
        x=passes.x * column_units,
        y=np.full(first.num_rows, math.nan),
        reduced_costs=np.full(first.num_columns, math.nan),
        history=monitor.history,
        message=advice(status, remedy),
        details={**passes.details(), "primal_residual": math.nan, "dual_residual": math.nan, "gap": passes.gap},
    )


def _past_the_box(passes: Passes, status: Status, monitor: Monitor) -> Status:
    """Go on with larger boxes, and return the status.

    With no certificate, trial points that keep to the edge of their box may only mean that it is too small.
    """
    while status == Status.UNBOUNDED and passes.widen_box():
        status = passes.run(monitor)
    return Status.NUMERICAL_FAILURE if status in _UNPROVEN else status

"""The best points and the certificates that a method has found so far, and the result that follows from them."""

import math
from collections.abc import Sequence

import numpy as np

from treekkt.model.equivalent import Equivalent, build_equivalent
from treekkt.model.problem import Problem, describe_column, describe_row
from treekkt.runtime.arrays import Array
from treekkt.solver_base.certificates import farkas_proof, improving_ray
from treekkt.solver_base.communicator import Communicator
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.convexity import convexity_deficit, with_diagonal
from treekkt.solver_base.messages import advice, explanation, shortfall
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.result import Result
from treekkt.solver_base.status import Status
from treekkt.solver_base.stopping import Assessment, StoppingCriterion


class Trial:
    """The evidence of one solve.

    It keeps the `best` point, a `feasible` one, and any `farkas` proof or `ray`. The `verdict` rests on these alone.

    A method works on the problem `convex`, whose Hessian has made up for any rounding. It may be known that the given
    one `is_convex`.
    """

    def __init__(
        self, problem: Problem, tolerance: float, comm: Communicator | None = None, is_convex: bool = False
    ) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.deficit = None if is_convex else convexity_deficit(problem)
        if comm is not None and comm.size > 1:  # Each rank sees a part of the Hessian, so they could not agree on it.
            self.deficit = None
        self.criterion = StoppingCriterion(build_equivalent(problem), comm, self.deficit)
        self.convex = problem if self.deficit is None else with_diagonal(problem, self.deficit)
        self.compact: Equivalent = self.criterion.problem if self.deficit is None else build_equivalent(self.convex)
        self.best: Assessment | None = None
        self.feasible: Assessment | None = None
        self.farkas: Array | None = None
        self.ray: Array | None = None
        self._crossed = self.criterion.crossed()
        self._is_crossed = bool(self.criterion.comm.largest(self._crossed is not None)[0])

    @property
    def verdict(self) -> Status | None:
        if self.best is not None and self.best.error <= self.tolerance:
            return Status.OPTIMAL
        if self.farkas is not None or self._is_crossed:
            return Status.INFEASIBLE
        return Status.UNBOUNDED if self.ray is not None and self.feasible is not None else None

    def offer(
        self, x: Array, y: Array, smooth: tuple[float, Array] | None = None, work: Sequence[Array] = ()
    ) -> Assessment:
        found = self.criterion(x, y, self.tolerance, smooth, work)
        if self.best is None or found.error < self.best.error:
            self.best = found
        self._note_feasible(found)
        return found

    def offer_as_feasible(self, x: Array) -> None:
        self._note_feasible(self.criterion(x, np.zeros(self.problem.num_rows), self.tolerance))

    def _note_feasible(self, found: Assessment) -> None:
        # Feasibility at a loose tolerance would not rule infeasibility out.
        if self.feasible is None and found.primal <= min(self.tolerance, SOLVER.significant):
            self.feasible = found

    def offer_proofs(self, ray: Array | None = None, farkas: Array | None = None) -> None:
        if farkas is not None and self.farkas is None:
            self.farkas = farkas_proof(self.criterion, farkas)
        if ray is not None and self.ray is None and self.farkas is None:
            self.ray = improving_ray(self.criterion, ray)

    def result(self, limit: Status | None, monitor: Monitor, details: dict[str, object], remedy: str) -> Result:
        """Return the result. Without a verdict or a `limit`, the method has failed, and `remedy` is its advice."""
        problem = self.problem
        sense = self.compact.sense
        found = self.best
        if self._is_crossed:
            return Result.without_iterate(problem, Status.INFEASIBLE, monitor.seconds, self._crossing())
        found = found or self.offer(np.zeros(problem.num_columns), np.zeros(problem.num_rows))
        is_near = found.error <= SOLVER.almost * self.tolerance
        is_almost = is_near and (self.feasible is not None or found.primal <= self.tolerance)
        status = self.verdict or limit or (Status.ALMOST_OPTIMAL if is_almost else Status.NUMERICAL_FAILURE)
        certificate = {Status.INFEASIBLE: self.farkas, Status.UNBOUNDED: self.ray}.get(status)
        if status == Status.UNBOUNDED and self.feasible is not None:
            found = self.feasible
        objective = {Status.INFEASIBLE: math.nan, Status.UNBOUNDED: -math.inf}.get(status, found.objective)
        message = (
            advice(status, remedy) if certificate is None else explanation(status, problem, certificate, self.criterion)
        )
        if status in (Status.ALMOST_OPTIMAL, Status.NUMERICAL_FAILURE):
            message = f"{shortfall(problem, found)}; {message}"
        changes = self._changes(found) if status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL) else {}
        sentences = [_CHANGES[name].format(figure) for name, figure in changes.items()]
        monitor.notes += [f"Data: {sentence}." for sentence in sentences]
        errors = {"primal_residual": found.primal, "dual_residual": found.dual, "gap": found.gap}
        return Result(
            status=status,
            objective=float(sense * objective),
            iterations=monitor.iterations,
            seconds=monitor.seconds,
            problem=problem,
            x=found.x,
            y=found.y if sense > 0 else -found.y,
            reduced_costs=found.reduced_costs if sense > 0 else -found.reduced_costs,
            history=monitor.history,
            certificate=certificate,
            message="; ".join(filter(None, [message, *sentences])),
            details={**details, **errors, **changes},
        )

    def _changes(self, found: Assessment) -> dict[str, float]:
        """Return where the solution is that of other data than the given ones."""
        criterion = self.criterion
        changes = dict[str, float]()
        if criterion.has_doubtful_bounds:
            is_rounded = criterion.lower > criterion.upper
            sides = ((criterion.lower, 1), (criterion.upper, -1))
            sums, terms, _ = criterion.products(found.x, found.y, np.zeros(1))
            sums[: criterion.width] = terms[: criterion.width] = found.x
            for bound, sign in sides:
                is_residue = (SOLVER.rounding * np.abs(terms) < np.abs(bound)) & (np.abs(bound) <= criterion.residue)
                is_rounded |= is_residue & (sign * (bound - sums) > np.abs(bound) / 2)
            if count := int(criterion.sum(is_rounded * 1.0)):
                changes["rounded_bounds"] = count
        if self.deficit is not None:
            changes["raised_diagonal"] = float(self.deficit.max())
        return changes

    def _crossing(self) -> str:
        if (at := self._crossed) is None:
            return "two bounds cross on another rank; correct one of them"
        width = self.criterion.width
        place = describe_column(self.problem, at) if at < width else describe_row(self.problem, at - width)
        bounds = (
            f"the lower bound {self.criterion.lower[at]:.15g} above its upper bound {self.criterion.upper[at]:.15g}"
        )
        return f"{place} has {bounds}; correct one"


_CHANGES = {
    "rounded_bounds": "{} bound(s) that rounding seems to have spoilt are met only as they were meant",
    "raised_diagonal": "the Hessian is convex only up to rounding, so its diagonal was raised by up to {:.1e}",
}

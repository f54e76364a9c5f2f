"""Douglas-Rachford splitting over the nodes (Pennanen and Kallio, 2006).

The unknowns are the columns and the activities of the rows. One step is proximal and treats each node by itself; the
other projects onto ``A x = activity`` with one factorization, made before the first iteration.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.decomposition.proximal import Proximal
from treekkt.decomposition.settings import SplittingSettings
from treekkt.factor.analysis import factorize
from treekkt.model.equivalent import Equivalent, build_equivalent
from treekkt.model.kkt import assemble_kkt
from treekkt.model.problem import Problem
from treekkt.model.smooth import smooth_gradient
from treekkt.runtime.arrays import Array, max_norm
from treekkt.runtime.errors import InputError
from treekkt.solving.convexity import require_convex
from treekkt.solving.monitor import Monitor
from treekkt.solving.result import Result, crossed_bounds
from treekkt.solving.scaling import equilibrate
from treekkt.solving.status import Status

# Keeps dependent equalities factorable. The projection carries its multipliers over, so this leaves no error.
_DUAL_REGULARIZATION = 1e-9
_CHECK_EVERY = 25
_CERTAIN = 1e-7
_EPOCH_SHARE = 0.15


def solve_splitting(problem: Problem, monitor: Monitor, settings: SplittingSettings) -> Result:
    if settings.proximal_terms and problem.maximize:
        raise InputError("proximal terms are convex and must be minimized; negate the other costs and drop maximize")
    require_convex(problem)
    if crossed := crossed_bounds(problem):
        return Result.without_iterate(problem, Status.INFEASIBLE, monitor.seconds, crossed)
    method = _Splitting(build_equivalent(problem), settings)
    try:
        status = method.iterate(monitor, settings.tolerance)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    sense, width = method.equivalent.sense, problem.num_columns
    x, y = method.z[:width], method.y
    objective = {Status.INFEASIBLE: math.nan, Status.UNBOUNDED: -math.inf}.get(status, method.proximal.value(x))
    reduced = method.gradient(x) - problem.matrix.T @ y
    outcome = (status, sense * objective, monitor.iterations, monitor.seconds, problem)
    return Result(
        *outcome, x, sense * y, sense * reduced, monitor.history, method.certificate, details={"errors": method.errors}
    )


class _Splitting:
    """In the paper's letters: `z` is the proximal point, `x` the projected one, and `u` is its y."""

    def __init__(self, equivalent: Equivalent, settings: SplittingSettings) -> None:
        own, penalty = settings.proximal_terms or {}, settings.penalty
        self.equivalent, self.width = equivalent, equivalent.cost.size
        structure, hessian, matrix = equivalent.structure, equivalent.hessian, equivalent.matrix
        self.equal = equivalent.row_lower == equivalent.row_upper
        # A Hessian that couples columns has no closed proximal step. It is constant, so it can join the projection.
        self.coupled = hessian.nnz > np.count_nonzero(hessian.diagonal())
        self.proximal = Proximal(equivalent, np.zeros(self.width) if self.coupled else hessian.diagonal(), own)
        self.linear = not (own or equivalent.smooth_costs)
        # With a given penalty, the method is the paper's: no equilibration and no restarts.
        self.restarts = penalty is None
        kkt = assemble_kkt(
            equivalent if self.coupled else replace(equivalent, hessian=sp.csr_array(hessian.shape)), 0, 0
        )

        self.weight = np.maximum(np.append(structure.tree.probability, 1.0)[structure.node], 1e-12)
        if penalty is None:
            self.weight[: self.width] /= equilibrate(kkt.matrix, self.width, structure, self.weight)[: self.width] ** 2
        # An activity is weighted as if its row had unit length.
        lengths = (matrix * matrix) @ (1 / self.weight[: self.width]) * self.weight[self.width :]
        self.weight[self.width :] /= np.where(lengths > 0, lengths, 1)
        flat = kkt.matrix.copy()
        flat.data[(flat.indices < self.width) & (np.arange(flat.nnz) < flat.indptr[self.width])] = 0
        flat.setdiag(self._diagonal(self.weight))
        self.factor = factorize(replace(kkt, matrix=flat), threads=settings.threads)
        self.metric = self.weight * self._scaling(settings.c)
        self.metric *= penalty or self._first_penalty()
        self._factored = self.metric.copy()
        kkt.matrix.setdiag(kkt.matrix.diagonal() + self._diagonal(self.metric))
        self.factor.refactor(kkt)

        self.y, self.u = np.zeros(matrix.shape[0]), np.zeros(self.weight.size)
        self.x = self.z = self._project(self.u)
        self._origin, self._sum, self._count = np.array([self.x, self.u]), np.zeros((2, self.x.size)), 0
        self.errors: list[float] = []
        self.certificate: Array | None = None

    def _diagonal(self, metric: Array) -> Array:
        return np.r_[-metric[: self.width], np.where(self.equal, _DUAL_REGULARIZATION, 1.0) / metric[self.width :]]

    def _scaling(self, c: float) -> Array | float:
        """The diagonal of ``(P + c^2 Q) / c``, where P projects onto the null space and Q = I - P: equation (4)."""
        if c == 1:
            return 1.0
        inverse = self.factor.inverse_diagonal()
        across = np.r_[1 + (inverse * self.weight)[: self.width], (inverse / self.weight)[self.width :]].clip(0, 1)
        return (1 + (c * c - 1) * across) / c

    def _first_penalty(self) -> float:
        """Typical cost over typical value."""
        equivalent, weight = self.equivalent, self.weight[: self.width]
        bounds = np.abs(np.r_[equivalent.row_lower, equivalent.row_upper, equivalent.lower, equivalent.upper])
        bounds = bounds[(bounds > 0) & (bounds < 1e20)]
        value = float(np.median(bounds)) if bounds.size else 1.0
        return float((np.abs(equivalent.cost) / value + equivalent.hessian.diagonal()).sum() / weight.sum()) or 1.0

    def _project(self, point: Array) -> Array:
        """A common factor in the metric changes only the multipliers, so the penalty can adapt without refactoring."""
        width, metric = self.width, self._factored
        scale = self.metric[0] / metric[0]
        carried = self.equivalent.row_lower.copy()
        carried[self.equal] += (_DUAL_REGULARIZATION * self.y / self.metric[width:])[self.equal]
        solution = self.factor.solve(
            np.r_[-(metric * point)[:width], np.where(self.equal, carried, point[width:])], refine=1, tolerance=1e-12
        )
        self.y = scale * solution[width:]
        solution[width:] = np.where(
            self.equal, self.equivalent.row_lower, point[width:] - solution[width:] / metric[width:]
        )
        return solution

    def gradient(self, x: Array) -> Array:
        return self.equivalent.cost + self.equivalent.hessian @ x + smooth_gradient(self.equivalent.smooth_costs, x)

    def _step(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Algorithm 1: the next z, x and u."""
        point, width = x + u, self.width
        activity = np.clip(point[width:], self.equivalent.row_lower, self.equivalent.row_upper)
        z = np.r_[self.proximal.step(point[:width], self.metric[:width]), activity]
        x = self._project(z - u)
        return z, x, u + x - z

    def iterate(self, monitor: Monitor, tolerance: float) -> Status:
        equivalent, width = self.equivalent, self.width
        marked_x, marked_y = self.x, self.y
        while True:
            previous = self.x
            self.z, self.x, self.u = z, x, _ = self._step(self.x, self.u)
            self.errors.append(max_norm(z - previous))

            force, drift = self.metric * self.u, self.metric * (x - previous)
            missed = equivalent.matrix @ z[:width] - z[width:]
            force_scale = max(max_norm(force / self.weight), max_norm(equivalent.cost / self.weight[:width])) or 1.0
            primal, dual = max_norm(missed) / (1 + max_norm(z)), max_norm(drift / self.weight) / max(force_scale, 1e-6)
            objective = self.proximal.value(z[:width])
            # What the two residuals can still change in the objective.
            gap = (abs(self.y @ missed) + abs(drift @ z)) / max(abs(objective), min(force_scale, 1.0), 1e-6)
            limit = monitor.record(equivalent.sense * objective, math.nan, primal, dual, gap)
            if not math.isfinite(primal + dual):
                return Status.NUMERICAL_FAILURE
            if max(primal, dual, gap) <= tolerance:
                return Status.OPTIMAL
            if limit is not None:
                return limit
            if len(self.errors) % _CHECK_EVERY == 0:
                if status := self._diverges(z[:width] - marked_x[:width], self.y - marked_y, primal <= tolerance):
                    return status
                marked_x, marked_y = z, self.y
            if self.restarts:
                self._average()

    def _average(self) -> None:
        """On linear programs the iterates spiral. At ever longer intervals, restart from their average if that is
        closer to a fixed point, and set the penalty so that x and u have moved equally far (Applegate et al., 2021).
        """
        self._sum += (self.x, self.u)
        self._count += 1
        if self._count < max(_CHECK_EVERY, _EPOCH_SHARE * len(self.errors)):
            return

        def motion(pair: Array) -> float:
            return float((((self._step(*pair)[1:] - pair) ** 2) @ self.metric).sum())

        best = min(self._sum / self._count, np.array([self.x, self.u]), key=motion)
        moved = (best - self._origin) ** 2 @ self.metric
        if moved.all() and not self.coupled:
            change = float(np.clip((moved[1] / moved[0]) ** 0.25, 0.2, 5))
            self.metric, best[1] = self.metric * change, best[1] / change
        (self.x, self.u), self._origin, self._sum, self._count = best, best, np.zeros_like(best), 0

    def _diverges(self, ray: Array, growth: Array, feasible: bool) -> Status | None:
        """Without a solution, the iterates move off along a certificate (Banjac et al., 2019)."""
        equivalent = self.equivalent
        lower, upper = np.r_[equivalent.lower, equivalent.row_lower], np.r_[equivalent.upper, equivalent.row_upper]
        if max_norm(growth) > 0:
            y = growth / max_norm(growth)
            pull = np.r_[-(equivalent.matrix.T @ y), y]
            bound = np.where(pull > 0, lower, upper)
            finite = np.isfinite(bound)
            proof, flaw = pull[finite] @ bound[finite], np.abs(pull[~finite]).sum()
            if proof > _CERTAIN * (np.abs(pull[finite]) @ np.abs(bound[finite]) + 1) and flaw < min(
                _CERTAIN, 1e-4 * proof / (1 + max_norm(self.z))
            ):
                self.certificate = y
                return Status.INFEASIBLE
        if feasible and self.linear and max_norm(ray) > 0:
            ray = ray / max_norm(ray)
            motion, gain = np.r_[ray, equivalent.matrix @ ray], -(equivalent.cost @ ray)
            flaw = max(
                max_norm(motion[np.isfinite(np.where(motion > 0, upper, lower))]), max_norm(equivalent.hessian @ ray)
            )
            if flaw < _CERTAIN and gain > 1e-4 * (np.abs(equivalent.cost) @ np.abs(ray)) + 100 * flaw * max_norm(
                equivalent.cost
            ):
                self.certificate = ray
                return Status.UNBOUNDED
        return None

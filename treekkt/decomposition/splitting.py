"""Douglas-Rachford splitting over the nodes (Pennanen and Kallio, 2006).

The unknowns are the columns and the activities of the rows. One step is proximal and treats each node by itself; the
other projects onto ``A x = activity`` with one factorization, made before the first iteration.

Bounds, linear, diagonal quadratic and smooth costs are in the proximal step. A Hessian that couples columns is
constant, and joins the projection; the penalty then stays at its first estimate.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.decomposition.proximal import Proximal
from treekkt.decomposition.settings import SplittingSettings
from treekkt.factor.analysis import analyze, report_without_times
from treekkt.ipm.diagnosis import diagnose
from treekkt.model.kkt import assemble_kkt
from treekkt.model.problem import Problem
from treekkt.planning.control import CONTROL
from treekkt.runtime.arrays import Array, max_norm
from treekkt.runtime.errors import InputError
from treekkt.solver_base.certificates import farkas_proof, improving_ray
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.result import Result
from treekkt.solver_base.scaled import ScaledProblem
from treekkt.solver_base.status import Status
from treekkt.solver_base.stopping import Assessment
from treekkt.solver_base.trial import Trial

# Keeps dependent equalities factorable. The projection carries its multipliers over, so this leaves no error.
_DUAL_REGULARIZATION = 1e-9
_CHECK_EVERY = 25
_TEST_EVERY = 5
# The iterates approach a certificate slowly, so after this many the interior-point method is asked for one.
_DIAGNOSE_AFTER = 2000
_LAGGING, _SETTLED = 30.0, 2e-5
_EPOCH_SHARE = 0.15


def solve_splitting(problem: Problem, monitor: Monitor, settings: SplittingSettings) -> Result:
    if settings.proximal_terms and problem.maximize:
        raise InputError("proximal terms are convex and must be minimized; negate the other costs and drop maximize")
    trial = Trial(problem, settings.tolerance)
    limit = None
    details = dict[str, object]()
    if trial.verdict is None:
        method = _Splitting(trial, settings)
        try:
            limit = method.iterate(monitor)
        except KeyboardInterrupt:
            limit = Status.INTERRUPTED
        method.offer()
        details["errors"] = method.errors
    return trial.result(limit, monitor, details, "try the method ipm")


class _Splitting:
    """One run of Douglas-Rachford splitting.

    In the paper's letters: `z` is the proximal point, `x` the projected one, and `u` is its y.
    """

    def __init__(self, trial: Trial, settings: SplittingSettings) -> None:
        self.trial = trial
        equivalent = trial.compact
        own = settings.proximal_terms or {}
        penalty = settings.penalty
        self.equivalent = equivalent
        self.width = equivalent.cost.size
        structure, hessian, matrix = equivalent.structure, equivalent.hessian, equivalent.matrix
        self.equal = equivalent.row_lower == equivalent.row_upper
        # A Hessian that couples columns has no closed proximal step. It is constant, so it can join the projection.
        self.coupled = hessian.nnz > np.count_nonzero(hessian.diagonal())
        self.proximal = Proximal(equivalent, np.zeros(self.width) if self.coupled else hessian.diagonal(), own)
        self.scaled = ScaledProblem(equivalent)
        self.threads = settings.threads
        # With a given penalty, the method is the paper's: no equilibration and no restarts.
        self.restarts = penalty is None
        kkt = assemble_kkt(
            equivalent if self.coupled else replace(equivalent, hessian=sp.csr_array(hessian.shape)), 0, 0
        )

        self.weight = np.maximum(np.append(structure.tree.probability, 1.0)[structure.node], 1e-12)
        if penalty is None:
            self.weight[: self.width] /= self.scaled.factor[: self.width] ** 2
        # An activity is weighted as if its row had unit length.
        lengths = (matrix * matrix) @ (1 / self.weight[: self.width]) * self.weight[self.width :]
        self.weight[self.width :] /= np.where(lengths > 0, lengths, 1)
        flat = kkt.matrix.copy()
        flat.data[(flat.indices < self.width) & (np.arange(flat.nnz) < flat.indptr[self.width])] = 0
        flat.setdiag(self._diagonal(self.weight))
        analysis = analyze(replace(kkt, matrix=flat), threads=settings.threads, factorizations=CONTROL.for_splitting)
        self.factor = analysis.factorize(flat)
        self.report = report_without_times(analysis)
        self.metric = self.weight * self._scaling(settings.c)
        self.metric *= penalty or self._first_penalty()
        self._factored = self.metric.copy()
        kkt.matrix.setdiag(kkt.matrix.diagonal() + self._diagonal(self.metric))
        self.factor.refactor(kkt)

        self.y = np.zeros(matrix.shape[0])
        self.u = np.zeros(self.weight.size)
        self.x = self.z = self._project(self.u)
        self._origin = np.array([self.x, self.u])
        self._sum = np.zeros((2, self.x.size))
        self._count = 0
        self.errors: list[float] = []
        self._proximal_centre = self.x
        self._is_diagnosed = False
        self._assessed = Assessment(self.x, self.y, math.nan, self.x, 1.0, 1.0, 1.0)

    def _diagonal(self, metric: Array) -> Array:
        return np.r_[-metric[: self.width], np.where(self.equal, _DUAL_REGULARIZATION, 1.0) / metric[self.width :]]

    def _scaling(self, c: float) -> Array | float:
        """Return the diagonal of ``(P + c^2 Q) / c``, where P projects onto the null space and Q = I - P: equation
        (4).
        """
        if c == 1:
            return 1.0
        inverse = self.factor.inverse_diagonal()
        across = np.r_[1 + (inverse * self.weight)[: self.width], (inverse / self.weight)[self.width :]].clip(0, 1)
        return (1 + (c * c - 1) * across) / c

    def _first_penalty(self) -> float:
        """Return the typical cost over the typical value."""
        equivalent = self.equivalent
        weight = self.weight[: self.width]
        bounds = np.abs(np.r_[equivalent.row_lower, equivalent.row_upper, equivalent.lower, equivalent.upper])
        bounds = bounds[(bounds > 0) & (bounds < 1e20)]
        value = float(np.median(bounds)) if bounds.size else 1.0
        return (
            float((np.abs(equivalent.cost) / value + equivalent.hessian.diagonal()).sum() / (weight.sum() or 1)) or 1.0
        )

    def _project(self, point: Array) -> Array:
        """Return a common factor in the metric changes only the multipliers, so the penalty can adapt without
        refactoring.
        """
        width, metric = self.width, self._factored
        scale = self.metric[0] / metric[0]
        # Solving for the move, not for the new point, keeps the rounding of large values out of the multipliers.
        target = np.where(self.equal, self.equivalent.row_lower, point[width:])
        missed = target - self.equivalent.matrix @ point[:width]
        missed[self.equal] += (_DUAL_REGULARIZATION * self.y / self.metric[width:])[self.equal]
        bend = self.equivalent.hessian @ point[:width] if self.coupled else np.zeros(width)
        move, y = np.split(self.factor.solve(np.r_[bend, missed], refine=1), [width])
        self.y = scale * y
        return np.r_[point[:width] + move, np.where(self.equal, target, target - y / metric[width:])]

    def offer(self) -> Assessment:
        """Test the proximal point, with the projection's multipliers."""
        x = self.z[: self.width]
        own = self.proximal.own_columns
        smooth = None
        if own.size:
            # A term of the user's has no gradient to call, but its proximal step yields a subgradient.
            value, slope = self.trial.criterion.smooth_costs(x)
            pull = (self.metric * (self._proximal_centre - self.z))[: self.width] - self.proximal.curvature * x
            slope = slope + np.zeros(self.width)
            slope[own] = (pull - self.equivalent.cost)[own]
            smooth = value + self.proximal.own_value(x), slope
        return self.trial.offer(x, self.y, smooth)

    def _step(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Return the next z, x and u, by Algorithm 1 of the paper."""
        point = x + u
        width = self.width
        activity = np.clip(point[width:], self.equivalent.row_lower, self.equivalent.row_upper)
        z = np.r_[self.proximal.step(point[:width], self.metric[:width]), activity]
        x = self._project(z - u)
        return z, x, u + x - z

    def iterate(self, monitor: Monitor) -> Status | None:
        """Iterate until there is a verdict, or a limit, which is returned."""
        equivalent = self.equivalent
        width = self.width
        tolerance = self.trial.tolerance
        marked_x, marked_y = self.x, self.y
        monitor.notes.append(self.report)
        monitor.clock.go_on_to("iterating")
        while True:
            previous = self.x
            self._proximal_centre = self.x + self.u
            self.z, self.x, self.u = z, x, _ = self._step(self.x, self.u)
            self.errors.append(max_norm(z - previous))

            force = self.metric * self.u
            drift = self.metric * (x - previous)
            missed = equivalent.matrix @ z[:width] - z[width:]
            force_scale = max(max_norm(force / self.weight), max_norm(equivalent.cost / self.weight[:width])) or 1.0
            primal = max_norm(missed) / (1 + max_norm(z))
            dual = max_norm(drift / self.weight) / max(force_scale, 1e-6)
            objective = self.proximal.value(z[:width])
            # What the two residuals can still change in the objective.
            gap = (abs(self.y @ missed) + abs(drift @ z)) / max(abs(objective), min(force_scale, 1.0), 1e-6)
            limit = monitor.record(equivalent.sense * objective, math.nan, primal, dual, gap)
            if not math.isfinite(primal + dual):
                return None
            # These figures are cheap, but go by the largest entries alone. They only say when the test is worth making.
            is_due = len(self.errors) % _CHECK_EVERY == 0
            is_near = max(primal, dual, gap) <= tolerance and len(self.errors) % _TEST_EVERY == 0
            if is_due or is_near:
                self._assessed = self.offer()
            if is_due and limit is None and self.trial.verdict is None and not self._is_diagnosed:
                if (
                    self._diverges(z[:width] - marked_x[:width], self.y - marked_y)
                    or len(self.errors) >= _DIAGNOSE_AFTER
                ):
                    # A term of the user's may end a ray.
                    diagnose(self.trial, monitor, self.threads, with_rays=not self.proximal.own_columns.size)
                    self._is_diagnosed = True
                marked_x = z
                marked_y = self.y
            if limit is not None or self.trial.verdict is not None:
                return limit
            if self.restarts:
                self._average()

    def _average(self) -> None:
        """Restart from the average of the iterates where that helps.

        On linear programs the iterates spiral. At ever longer intervals, restart from their average if that is closer
        to a fixed point, and set the penalty so that x and u have moved equally far (Applegate et al., 2021).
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
            if self._assessed.dual > _LAGGING * self._assessed.primal:  # A larger penalty would only widen that lead.
                change = min(change, 0.5)
            elif self._assessed.error < _SETTLED:  # The motion is now mostly rounding, which says nothing.
                change = 1.0
            self.metric = self.metric * change
            best[1] = best[1] / change
        self.x, self.u = best
        self._origin = best
        self._sum = np.zeros_like(best)
        self._count = 0

    def _diverges(self, ray: Array, growth: Array) -> bool:
        """Return whether the iterates give a certificate.

        Without a solution, the iterates move off along a certificate (Banjac et al., 2019).
        """
        criterion = self.trial.criterion
        return farkas_proof(criterion, growth) is not None or improving_ray(criterion, ray) is not None

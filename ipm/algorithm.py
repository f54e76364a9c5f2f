"""The primal-dual predictor-corrector method (Mehrotra, 1992) with centrality correctors (Gondzio, 1996)."""

import math
from collections.abc import Callable

import numpy as np

from treekkt.ipm import kernels
from treekkt.ipm.data import Data
from treekkt.ipm.kernels import Point
from treekkt.ipm.newton import Direction, Newton
from treekkt.ipm.residuals import Accuracy, Evaluator
from treekkt.ipm.settings import IPMSettings, KKTSolver
from treekkt.ipm.start import Guess, cold_start, keep_inside, warm_start
from treekkt.solving.monitor import Monitor
from treekkt.solving.status import Status

_LIMITS = (None, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)
# The share of the way to the boundary that a step takes, at least.
_STEP_FRACTION = 0.98
# Without a tenth of progress in this many iterations, the method has stalled.
PATIENCE = 10
# If rounding stops all progress, this many times the tolerance still counts as optimal.
_LENIENCY = 100.0


class InteriorPoint:
    def __init__(self, data: Data, solver: KKTSolver, settings: IPMSettings, guess: Guess | None = None) -> None:
        self.data, self.settings, self.evaluator = data, settings, Evaluator(data)
        unit = data.indices.unit[: data.width]
        near = (
            np.clip(1 / unit, data.lower[: data.width], data.upper[: data.width]) if guess is None else guess.x / unit
        )
        cost = self.evaluator.cost_at(near)
        self.point = cold_start(data, solver, cost) if guess is None else warm_start(data, guess, cost)
        # A row without bounds has the multiplier zero; any other value would be magnified by its huge diagonal.
        self.point.paired[data.width :][(np.isinf(data.lower) & np.isinf(data.upper))[data.width :]] = 0
        if self.evaluator.smooth is not None:
            keep_inside(data, self.point, self.evaluator.smooth.columns)
        self.newton = Newton(self.evaluator, self.point, solver, settings)
        self.accuracy = self.evaluator.evaluate(self.point)
        self.leniency = _LENIENCY
        self.after_factor: Callable[[], None] | None = None
        self._fallback: tuple[float, Point] | None = None

    def iterate(self, monitor: Monitor, patience: int = PATIENCE, resumed: bool = False) -> Status | None:
        """Run until a status is reached. None means that it has stalled, after which it can be `resumed`."""
        progress, sense = _Progress(self.settings), self.data.equivalent.sense
        while True:
            now = self.accuracy
            figures = (sense * now.objective, sense * now.bound, now.primal, now.dual, now.gap)
            limit = None if resumed else monitor.record(*figures)  # A resumed iterate is in the log already.
            resumed = False
            # All ranks must stop together, whichever of them meets a limit.
            limit = _LIMITS[int(self.data.comm.largest(_LIMITS.index(limit))[0])]
            if now.error <= self.settings.tolerance:
                return Status.OPTIMAL
            if limit is not None:
                return limit
            self._remember(now)
            if progress.waited(now) >= (3 if self._fallback else patience) or not self._step(now):
                return Status.OPTIMAL if self._fall_back() else None

    def _step(self, now: Accuracy) -> bool:
        if now.error == math.inf or not self.newton.factor(now):
            return False
        if self.after_factor is not None:
            self.after_factor()
        direction = self.newton.predictor()
        if now.mu > 0:
            target = self._target(now.mu, direction)
            direction = self._centred(self.newton.corrector(direction, target), target)
        if not math.isfinite(direction.by_slack + direction.by_z + direction.by_both):
            return False
        fraction = max(_STEP_FRACTION, 1 - max(now.error, 1e-5))
        primal, dual = min(1.0, fraction * direction.primal), min(1.0, fraction * direction.dual)
        if self.evaluator.smooth is not None:
            primal = dual = self.evaluator.smooth.safe_step(
                self.point.paired, direction.step.paired, primal, now.dual_scale
            )
        self.data.run(kernels.take_step, self.point, direction.step, primal, dual)
        self.accuracy = new = self.evaluator.evaluate(self.point)
        # An exact step shrinks the residuals in proportion to its length. If one that matters did not, refine the
        # directions from now on.
        floor = max(0.3 * self.settings.tolerance, 1e-3 * new.gap)
        if new.primal > max((1 - primal / 2) * now.primal, floor) or new.dual > max((1 - dual / 2) * now.dual, floor):
            self.newton.refining |= new.gap < 1e-3
        return True

    def _target(self, mu: float, predictor: Direction) -> float:
        """Mehrotra's rule: mu times the cube of the share of it that the predictor would leave."""
        primal, dual = predictor.lengths
        change = primal * predictor.by_slack + dual * predictor.by_z + primal * dual * predictor.by_both
        reached = mu + change / self.data.total_weight
        return mu * min(max(reached / mu, 0.0), 1.0) ** 3

    def _centred(self, direction: Direction, target: float) -> Direction:
        for _ in range(self.settings.correctors):
            if min(direction.lengths) > 0.9:
                break
            corrected = self.newton.centrality_corrector(direction, target)
            gain = sum(corrected.lengths) - sum(direction.lengths)
            direction = corrected if gain > 0 else direction
            if not gain > 0.02:
                break
        return direction

    def _remember(self, now: Accuracy) -> None:
        """Keep the best iterate that would do if rounding spoils the later ones."""
        if now.error < (self._fallback[0] if self._fallback else self.leniency * self.settings.tolerance):
            self._fallback = now.error, Point(*(array.copy() for array in self.point))

    def _fall_back(self) -> bool:
        if self._fallback is not None:
            for array, kept in zip(self.point, self._fallback[1], strict=True):
                array[:] = kept
            self.accuracy = self.evaluator.evaluate(self.point)
        return self._fallback is not None


class _Progress:
    def __init__(self, settings: IPMSettings) -> None:
        self._tolerance, self._least, self._waited = settings.tolerance, np.full(3, np.inf), 0

    def waited(self, now: Accuracy) -> int:
        """The iterations since a measure that is not yet small last fell by a tenth, in absolute terms."""
        errors = np.array([now.primal, now.dual, now.gap])
        sizes = errors * [now.primal_scale, now.dual_scale, now.gap_scale]
        improved = (sizes < 0.9 * self._least) & (errors > self._tolerance)
        self._least[improved] = sizes[improved]
        self._waited = 0 if improved.any() else self._waited + 1
        return self._waited

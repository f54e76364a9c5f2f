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
from treekkt.runtime.arrays import Array
from treekkt.runtime.clock import Clock
from treekkt.solving.monitor import Monitor
from treekkt.solving.status import Status

_LIMITS = (None, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)
# The share of the way to the boundary that a step takes, at least.
_STEP_FRACTION = 0.99
# Where the products of slacks and multipliers are below this share of the gap, the residuals are what keeps it open.
_RESIDUAL_GAP = 0.01
# Without a tenth of progress in this many iterations, the method has stalled.
PATIENCE = 10
# The most centrality correctors, and the length of a step that needs none: if a factorization is cheap, and if dear.
_CORRECTING = {False: (2, 0.7), True: (4, 0.9)}

# Looks at an iterate, and returns a status if that settles the matter.
Goal = Callable[["InteriorPoint"], Status | None]


class InteriorPoint:
    """`waited` counts the iterations without progress, and `last_step` is the direction that led to `point`."""

    def __init__(self, data: Data, solver: KKTSolver, settings: IPMSettings, guess: Guess | None = None) -> None:
        self.data, self.solver, self.settings, width = data, _Timed(solver, data.clock), settings, data.width
        near = (1 if guess is None else guess.x) / data.unit[:width]
        self.evaluator = Evaluator(data, np.clip(near, data.lower[:width], data.upper[:width]))
        self.after_factor: Callable[[], None] | None = None
        cost = self.evaluator.cost
        self.start_from(cold_start(data, self.solver, cost) if guess is None else warm_start(data, guess, cost))

    def start_from(self, point: Point) -> None:
        data, self.point = self.data, point
        # A row without bounds has the multiplier zero; any other value would be magnified by its huge diagonal.
        point.paired[data.width :][(np.isinf(data.lower) & np.isinf(data.upper))[data.width :]] = 0
        if self.evaluator.smooth is not None:
            keep_inside(data, point, self.evaluator.smooth.columns)
        self.newton = Newton(self.evaluator, point, self.solver, self.settings)
        self.accuracy = self.evaluator.evaluate(point)
        self.last_step: Point | None = None
        self.waited = 0

    def iterate(self, monitor: Monitor, goal: Goal, patience: int = PATIENCE, resumed: bool = False) -> Status | None:
        """Run until the goal or a limit gives a status.

        None means that it has stalled, after which it can be `resumed`.
        """
        progress, sense = _Progress(), self.data.equivalent.sense
        while True:
            now = self.accuracy
            figures = (sense * now.objective, sense * now.bound, now.primal, now.dual, now.gap)
            limit = None if resumed else monitor.record(*figures)  # A resumed iterate is in the log already.
            resumed, self.waited = False, progress.waited(now)
            # All ranks must stop together, whichever of them meets a limit.
            limit = _LIMITS[int(self.data.comm.largest(_LIMITS.index(limit))[0])]
            # Iterates may diverge. Every figure that counts is tested for being finite.
            with np.errstate(all="ignore"), self.data.clock("testing the iterates"):
                if (status := goal(self) or limit) is not None:
                    return status
                self.data.clock.go_on_to("the rest of the steps")
                if self.waited >= patience or not self._step(now):
                    return None

    def pair(self) -> Array:
        """x and y. The multipliers of a row's sides, unlike its y, are sure to be complementary to its slacks."""
        data, pair = self.data, self.point.paired.copy()
        from_sides = np.bincount(data.indices.side_of, data.indices.sign * self.point.z, data.size)
        pair[data.width :] = np.where(data.fixed, pair, from_sides)[data.width :]
        return pair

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
            primal = dual = self.evaluator.smooth.safe_step(self.point.paired, direction.step.paired, primal)
        self.data.run(kernels.take_step, self.point, direction.step, primal, dual)
        self.last_step = direction.step
        self.accuracy = new = self.evaluator.evaluate(self.point)
        # An exact step shrinks the residuals in proportion to its length. If one that matters did not, refine the
        # directions from now on.
        matters = max(0.3 * self.settings.tolerance, 1e-3 * min(new.gap, 1))
        if new.gap > self.settings.tolerance and new.mu * self.data.total_weight < _RESIDUAL_GAP * new.gap_norm:
            matters = 0.0
        primal_lags = new.primal > matters and new.primal_norm > (1 - primal / 2) * now.primal_norm
        dual_lags = new.dual > matters and new.dual_norm > (1 - dual / 2) * now.dual_norm
        self.newton.refining |= primal_lags or dual_lags
        return True

    def _target(self, mu: float, predictor: Direction) -> float:
        """Mehrotra's rule: mu times the cube of the share of it that the predictor would leave."""
        primal, dual = predictor.lengths
        change = primal * predictor.by_slack + dual * predictor.by_z + primal * dual * predictor.by_both
        reached = mu + change / self.data.total_weight
        return mu * min(max(reached / mu, 0.0), 1.0) ** 3

    def _centred(self, direction: Direction, target: float) -> Direction:
        most, long_enough = _CORRECTING[self.solver.is_dear]
        for _ in range(most if self.settings.correctors is None else self.settings.correctors):
            if min(direction.lengths) > long_enough:
                break
            corrected = self.newton.centrality_corrector(direction, target)
            gain = sum(corrected.lengths) - sum(direction.lengths)
            direction = corrected if gain > 0 else direction
            if not gain > 0.02:
                break
        return direction


class _Timed:
    """A KKT solver whose time is booked apart."""

    def __init__(self, solver: KKTSolver, clock: Clock) -> None:
        self._solver, self._clock = solver, clock
        self.report, self.is_dear = str(getattr(solver, "report", "")), bool(getattr(solver, "is_dear", False))

    def factor(self, values: Array | None, diagonal: Array) -> bool:
        with self._clock("factoring"):
            return self._solver.factor(values, diagonal)

    def solve(self, right: Array, out: Array) -> None:
        with self._clock("solving with L"):
            self._solver.solve(right, out)


class _Progress:
    def __init__(self) -> None:
        self._least, self._waited = [math.inf] * 3, 0

    def waited(self, now: Accuracy) -> int:
        """The iterations since a measure that is above rounding last fell by a tenth, in absolute terms."""
        errors, sizes = (now.primal, now.dual, now.gap), (now.primal_norm, now.dual_norm, now.gap_norm)
        self._waited += 1
        for at in range(3):
            if sizes[at] < 0.9 * self._least[at] and errors[at] > 1e-14:
                self._least[at], self._waited = sizes[at], 0
        return self._waited

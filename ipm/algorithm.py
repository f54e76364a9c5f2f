"""The primal-dual predictor-corrector method (Mehrotra, 1992) with centrality correctors (Gondzio, 1996)."""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from treekkt.ipm import kernels
from treekkt.ipm.data import Data
from treekkt.ipm.kernels import Step
from treekkt.ipm.newton import Direction, Newton
from treekkt.ipm.residuals import Accuracy, Evaluator
from treekkt.ipm.settings import IPMSettings, KKTSolver
from treekkt.ipm.start import Guess, cold_start, keep_inside, warm_start
from treekkt.runtime.arrays import Array
from treekkt.runtime.clock import Clock
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.status import Status

_LIMITS = (None, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)

# Looks at an iterate, and says whether the run has done its job.
Goal = Callable[["InteriorPoint"], bool]


class Ending(Enum):
    REACHED = auto()
    STALLED = auto()
    AT_LIMIT = auto()


class InteriorPoint:
    """`waited` counts the iterations without progress, and `last_step` is the direction that led to `point`.

    Without a `guess`, it starts `spread` times as far inside as usual. Once it `is_exacting`, every direction is
    refined as far as it can be.
    """

    def __init__(
        self, data: Data, solver: KKTSolver, settings: IPMSettings, guess: Guess | None = None, spread: float = 1.0
    ) -> None:
        self.data, self.solver, self.settings, width = data, _Timed(solver, data.clock), settings, data.width
        near = (1 if guess is None else guess.x) / data.unit[:width]
        self.evaluator = Evaluator(data, np.clip(near, data.lower[:width], data.upper[:width]))
        cost, floor = self.evaluator.cost, self.evaluator.floors.primal
        self.point = warm_start(data, guess, cost) if guess else cold_start(data, self.solver, cost, floor, spread)
        # A row without bounds has the multiplier zero; any other value would be magnified by its huge diagonal.
        self.point.paired[width:][(np.isinf(data.lower) & np.isinf(data.upper))[width:]] = 0
        if self.evaluator.smooth is not None:
            keep_inside(data, self.point, self.evaluator.smooth.columns)
        self.newton = Newton(self.evaluator, self.point, self.solver, settings)
        self.accuracy, self.waited, self._is_logged = self.evaluator.evaluate(self.point), 0, False
        self.after_factor: Callable[[], None] | None = None
        self.last_step: Step | None = None
        self.is_exacting = self._lags = False
        self._mu_of_dual_residual = self.accuracy.mu  # What mu would be, had it fallen as the dual residual has.
        self.limit: Status | None = None

    def iterate(self, monitor: Monitor, goal: Goal, patience: int, needs_headway: bool = False) -> Ending:
        """Run until the goal is reached, a `limit` is, or so many iterations make no progress. It can be resumed."""
        progress, sense = _Progress(), self.data.equivalent.sense
        while True:
            now, limit = self.accuracy, None
            if not self._is_logged:
                limit = monitor.record(sense * now.objective, sense * now.bound, now.primal, now.dual, now.gap)
            self._is_logged, self.waited = True, progress.waited(now)
            # All ranks must stop together, whichever of them meets a limit.
            self.limit = _LIMITS[int(self.data.comm.largest(_LIMITS.index(limit))[0])]
            # Iterates may diverge. Every figure that counts is tested for being finite.
            with np.errstate(all="ignore"), self.data.clock("testing the iterates"):
                if goal(self):
                    return Ending.REACHED
                if self.limit is not None:
                    return Ending.AT_LIMIT
                self.data.clock.go_on_to("the rest of the steps")
                if self.waited >= patience or (needs_headway and progress.is_behind) or not self._step(now):
                    return Ending.STALLED

    def solution(self) -> tuple[Array, Array]:
        """x and y, unscaled. A row's y is taken from its sides, whose multipliers are complementary to its slacks."""
        data, pair = self.data, self.point.paired.copy()
        from_sides = np.bincount(data.indices.side_of, data.indices.sign * self.point.z, data.size)
        pair[data.width :] = np.where(data.fixed, pair, from_sides)[data.width :]
        return data.unscaled(pair)

    def _step(self, now: Accuracy) -> bool:
        if now.error == math.inf or not self.newton.factor():
            return False
        if self.after_factor is not None:
            self.after_factor()
        direction, was_refined = self.newton.predictor(), False
        if now.mu > 0:
            target = self._target(now.mu, direction)
            direction = self.newton.corrector(direction, target, self._dual_share(now.mu, target))
            direction = self._centred(direction, target)
        if self._lags or self.is_exacting:
            direction, was_refined = self.newton.refined(direction, self._allowed_miss(now))
        if not math.isfinite(direction.by_slack + direction.by_z + direction.by_both):
            return False
        step, fraction = direction.step, max(SOLVER.step_fraction, 1 - max(now.error, SOLVER.step_margin))
        primal, dual = min(1.0, fraction * direction.primal), min(1.0, fraction * direction.dual)
        if self.evaluator.smooth is not None:
            primal = dual = self.evaluator.smooth.safe_step(self.point.paired, step.paired, primal)
        self.data.run(kernels.take_step, self.point, self.evaluator.residuals.side, step, primal, dual)
        self.last_step, self._is_logged = step, False
        self._mu_of_dual_residual *= 1 - dual * step.dual_share
        self.accuracy = new = self.evaluator.evaluate(self.point)
        # An exact step shrinks the residuals in proportion to its length. If one that matters did not, the directions
        # are refined for as long as they need it.
        harmless = self._harmless_residual(new)
        primal_lags = new.primal > harmless and new.primal_norm > (1 - primal / 2) * now.primal_norm
        dual_lags = new.dual > harmless and new.dual_norm > (1 - dual * step.dual_share / 2) * now.dual_norm
        self._lags = primal_lags or dual_lags or was_refined
        return True

    def _dual_share(self, mu: float, target: float) -> float:
        """The share of the dual residual to remove. In an LP it must not fall far ahead of mu.

        Along a ray of zero cost, that residual is all there is of z. The slacks there are mu over it, and would grow
        until they had swamped every digit of their rows.
        """
        return 1 - target / max(mu, SOLVER.dual_lead * self._mu_of_dual_residual) if self.data.is_linear else 1.0

    def _harmless_residual(self, now: Accuracy) -> float:
        tolerance, products = self.settings.tolerance, now.mu * self.data.total_weight
        if self.is_exacting or (now.gap > tolerance and products < SOLVER.residual_gap * now.gap_norm):
            return 0.0
        return max(SOLVER.lag_of_tolerance * tolerance, SOLVER.lag_of_gap * min(now.gap, 1))

    def _allowed_miss(self, now: Accuracy) -> float:
        """Of an equation of the Newton system, against its size."""
        present = min(now.gap, max(now.primal, now.dual), SOLVER.near)
        return max(SOLVER.refinement_aim * present, self._harmless_residual(now), SOLVER.rounding / 2)

    def _target(self, mu: float, predictor: Direction) -> float:
        """Mehrotra's rule: mu times the cube of the share of it that the predictor would leave."""
        primal, dual = predictor.lengths
        change = primal * predictor.by_slack + dual * predictor.by_z + primal * dual * predictor.by_both
        reached = mu + change / self.data.total_weight
        return mu * min(max(reached / mu, 0.0), 1.0) ** 3

    def _centred(self, direction: Direction, target: float) -> Direction:
        most, long_enough = SOLVER.correctors[self.solver.is_dear], SOLVER.long_enough[self.solver.is_dear]
        for _ in range(most if self.settings.correctors is None else self.settings.correctors):
            if min(direction.lengths) > long_enough:
                break
            corrected = self.newton.centrality_corrector(direction, target)
            gain = sum(corrected.lengths) - sum(direction.lengths)
            direction = corrected if gain > 0 else direction
            if not gain > SOLVER.corrector_gain:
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
        self._errors: list[float] = []

    def waited(self, now: Accuracy) -> int:
        """The iterations since a residual or the gap last made progress, in absolute terms."""
        self._waited += 1
        self._errors.append(now.error)
        for at, size in enumerate((now.primal_norm, now.dual_norm, now.gap_norm)):
            if size < SOLVER.progress * self._least[at]:
                self._least[at], self._waited = size, 0
        return self._waited

    @property
    def is_behind(self) -> bool:
        """Whether the error has fallen more slowly than it does after a cold start."""
        due = len(self._errors) - 1 - SOLVER.warm_grace
        return due >= 0 and self._errors[-1] > min(self._errors[0], 1.0) * SOLVER.warm_rate**due

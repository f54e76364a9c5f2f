"""The primal-dual predictor-corrector method (Mehrotra, 1992) with centrality correctors (Gondzio, 1996).

What keeps the iterations few:

- The proximal terms keep the pivots sound, but bend the step. Each is `regularization` times the size of its equation
  over that of its unknown. They rise until the pivots are sound, and stay there, so that few factorizations are lost.
  They also rise if a step collapses while rounding swamps some row's term.
- The step is refined towards the system without those terms once a residual lags, and until a step has not needed it.
  If refinement cannot undo the terms, they shrink.
- The dual residual of an LP falls at most a thousand times as far as the barrier. Otherwise x would drift along
  directions of zero cost.
"""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from treekkt.factor.recording import active_recorder
from treekkt.ipm import kernels
from treekkt.ipm.data import Data
from treekkt.ipm.kernels import Step
from treekkt.ipm.kkt_solvers import LinearAlgebra
from treekkt.ipm.newton import Direction, Newton
from treekkt.ipm.recorded_solver import RecordedSolver
from treekkt.ipm.residuals import Accuracy, Evaluator
from treekkt.ipm.settings import IPMSettings, KKTSolver
from treekkt.ipm.start import Guess, cold_start, keep_inside, warm_start
from treekkt.runtime.arrays import Array
from treekkt.runtime.clock import Clock
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.status import Status

_LIMITS = (None, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)


class Finding(Enum):
    """What a goal says of an iterate."""

    OPEN = auto()
    GAP_CLOSED = auto()  # But the iterate is refused, so its residuals are to blame.
    REACHED = auto()

    @staticmethod
    def reached_if(condition: bool) -> "Finding":
        return Finding.REACHED if condition else Finding.OPEN


# A goal looks at the iterate of a run, and changes nothing in that run.
Goal = Callable[["InteriorPoint"], Finding]


class Ending(Enum):
    REACHED = auto()
    STALLED = auto()
    AT_LIMIT = auto()


class InteriorPoint:
    """One run of the method on a scaled problem.

    Without a `guess`, it starts `spread` times as far inside as usual.
    """

    def __init__(
        self, data: Data, algebra: LinearAlgebra, settings: IPMSettings, guess: Guess | None = None, spread: float = 1.0
    ) -> None:
        self.data = data
        self.algebra = algebra
        self.settings = settings
        self._recorded = RecordedSolver(algebra.solver, data.kkt) if active_recorder() else None
        solver = _Timed(self._recorded or algebra.solver, data.clock)
        width = data.width
        self.evaluator = Evaluator(data, 1.0 if guess is None else guess.x)
        if guess:
            self.point = warm_start(data, guess, self.evaluator.cost)
        else:
            self.point = cold_start(data, solver, self.evaluator.cost, self.evaluator.floors.primal, spread)
        # A row without bounds has the multiplier zero; any other value would be magnified by its huge diagonal.
        self.point.paired[width:][np.isinf(data.lower[width:]) & np.isinf(data.upper[width:])] = 0
        if self.evaluator.smooth is not None:
            keep_inside(data, self.point, self.evaluator.smooth.columns)
        data.shed()
        self.newton = Newton(self.evaluator, self.point, solver, settings)
        self.accuracy = self.evaluator.evaluate(self.point)
        self.waited = 0  # The iterations without progress.
        self.last_step: Step | None = None  # The direction that has led to `point`.
        self.limit: Status | None = None
        self.after_factor: Callable[[], None] | None = None
        self._is_logged = False
        self._refines_fully = False  # Whether every direction is refined as far as it can be.
        self._lags = False  # Whether a residual has fallen less than the last step promised.
        self._mu_of_dual_residual = self.accuracy.mu  # What mu would be, had it fallen as the dual residual has.

    def refine_fully(self) -> None:
        """From now on, refine every direction as far as it can be."""
        self._refines_fully = True

    def iterate(self, monitor: Monitor, goal: Goal, patience: int, needs_headway: bool = False) -> Ending:
        """Run until the goal or a limit is reached, or `patience` iterations make no progress. A run can be resumed.

        With `needs_headway` it also ends once the error falls more slowly than it would after a cold start.
        """
        progress = _Progress()
        while True:
            # 1. Log the iterate, and look at the limits on iterations and time.
            self._log(monitor)
            self.waited = progress.waited(self.accuracy)

            # Iterates may diverge. Every figure that counts is tested for being finite.
            with np.errstate(all="ignore"), self.data.clock("testing the iterates"):
                # 2. Test for termination.
                finding = goal(self)
                if finding is Finding.REACHED:
                    return Ending.REACHED
                if self.limit is not None:
                    return Ending.AT_LIMIT
                self.data.clock.go_on_to("the rest of the steps")
                if self.waited >= patience or (needs_headway and progress.is_behind):
                    return Ending.STALLED

                # 3. Change the strategy if only the residuals stand in the way.
                if finding is Finding.GAP_CLOSED:
                    self.refine_fully()

                # 4. Take a step.
                if not self._step():
                    return Ending.STALLED

    def solution(self) -> tuple[Array, Array]:
        """Return x and y, unscaled. A row's y comes from its sides, whose multipliers complement its slacks."""
        data = self.data
        width = data.width
        rows = slice(data.first_row_side, None)
        forces = data.indices.sign[rows] * self.point.z[rows]
        from_sides = np.bincount(data.indices.side_of[rows] - width, forces, data.size - width)
        y = np.where(data.fixed[width:], self.point.paired[width:], from_sides)
        return self.point.paired[:width] * data.factor[:width], y * data.factor[width:]

    def spare_vectors(self) -> list[Array]:
        """Return three vectors, with an item per index, that hold nothing between two steps."""
        return self.newton.spare_vectors(self.last_step)

    def _log(self, monitor: Monitor) -> None:
        """Record the iterate unless a resumed run has done so already, and set `limit`."""
        now = self.accuracy
        limit = None
        if not self._is_logged:
            sense = self.data.equivalent.sense
            limit = monitor.record(sense * now.objective, sense * now.bound, now.primal, now.dual, now.gap)
            self._is_logged = True
        if self._recorded is not None:
            self._recorded.iteration = monitor.iterations
        # All ranks must stop together, whichever of them meets a limit.
        self.limit = _LIMITS[int(self.data.comm.largest(_LIMITS.index(limit))[0])]

    def _step(self) -> bool:
        """Move to the next iterate. Return False if the matrix cannot be factored or the direction is not finite."""
        now = self.accuracy

        # 1. Factor the Newton system.
        if now.error == math.inf or not self.newton.factor():
            return False
        if self.after_factor is not None:
            self.after_factor()

        # 2. Predictor: the affine direction, which aims all products slack z at zero.
        direction = self.newton.predictor()

        # 3. Corrector: aim them at a target instead, and then pull outliers towards it. Without bounds there are none.
        if now.mu > 0:
            target = self._target(now.mu, direction)
            direction = self.newton.corrector(direction, target, self._dual_share(now.mu, target))
            direction = self._centred(direction, target)

        # 4. Refine the direction towards the system without proximal terms.
        was_refined = False
        if self._lags or self._refines_fully:
            direction, was_refined = self.newton.refined(direction, self._allowed_miss(now))
        if not math.isfinite(direction.by_slack + direction.by_z + direction.by_both):
            return False

        # 5. Go most of the way to the boundary, and evaluate the new iterate.
        step = direction.step
        primal, dual = self._step_lengths(direction, now)
        self.data.run(kernels.take_step, self.point, self.evaluator.residuals.side, step, primal, dual)
        self.last_step = step
        self._is_logged = False
        self._mu_of_dual_residual *= 1 - dual * step.dual_share
        self.accuracy = self.evaluator.evaluate(self.point)

        # 6. If a residual has lagged, refine the next directions for as long as they need it.
        if self._lags and not self._refines_fully and min(primal, dual) < SOLVER.collapsed_step:
            self.newton.raise_regularization_if_swamped()
        self._lags = was_refined or self._has_lagged(now, primal, dual * step.dual_share)
        return True

    def _step_lengths(self, direction: Direction, now: Accuracy) -> tuple[float, float]:
        """Return the primal and the dual step length."""
        fraction = max(SOLVER.step_fraction, 1 - max(now.error, SOLVER.step_margin))
        primal = min(1.0, fraction * direction.primal)
        dual = min(1.0, fraction * direction.dual)
        if self.evaluator.smooth is not None:
            primal = dual = self.evaluator.smooth.safe_step(self.point.paired, direction.step.paired, primal)
        return primal, dual

    def _has_lagged(self, before: Accuracy, primal_share: float, dual_share: float) -> bool:
        """Return whether a residual that matters fell by less than half of the share that an exact step removes."""
        now = self.accuracy
        harmless = self._harmless_residual(now)
        primal_lags = now.primal > harmless and now.primal_norm > (1 - primal_share / 2) * before.primal_norm
        dual_lags = now.dual > harmless and now.dual_norm > (1 - dual_share / 2) * before.dual_norm
        return primal_lags or dual_lags

    def _dual_share(self, mu: float, target: float) -> float:
        """Return the share of the dual residual to remove. In an LP it must not fall far ahead of mu.

        Along a ray of zero cost, that residual is all there is of z. The slacks there are mu over it, and would grow
        until they had swamped every digit of their rows.
        """
        return 1 - target / max(mu, SOLVER.dual_lead * self._mu_of_dual_residual) if self.data.is_linear else 1.0

    def _harmless_residual(self, now: Accuracy) -> float:
        """Return the relative size below which a residual is not worth refining a direction for."""
        tolerance = self.settings.tolerance
        products = now.mu * self.data.total_weight
        if self._refines_fully or (now.gap > tolerance and products < SOLVER.residual_gap * now.gap_norm):
            return 0.0
        return max(SOLVER.lag_of_tolerance * tolerance, SOLVER.lag_of_gap * min(now.gap, 1))

    def _allowed_miss(self, now: Accuracy) -> float:
        """Return by what share of its size a refined direction may miss an equation of the Newton system."""
        present = min(now.gap, max(now.primal, now.dual), SOLVER.near)
        return max(SOLVER.refinement_aim * present, self._harmless_residual(now), SOLVER.rounding / 2)

    def _target(self, mu: float, predictor: Direction) -> float:
        """Return Mehrotra's target: mu times the cube of the share of it that the predictor would leave."""
        reached = mu + predictor.change_of_products(*predictor.lengths) / self.data.total_weight
        return mu * min(max(reached / mu, 0.0), 1.0) ** 3

    def _centred(self, direction: Direction, target: float) -> Direction:
        """Return the direction after Gondzio's centrality correctors, as many as lengthen the step."""
        most = SOLVER.correctors[self.algebra.is_expensive]
        long_enough = SOLVER.long_enough[self.algebra.is_expensive]
        for _ in range(most if self.settings.correctors is None else self.settings.correctors):
            if min(direction.lengths) > long_enough:
                break
            corrected = self.newton.centrality_corrector(direction, target)
            # One length must not gain by the collapse of the other. Where rows leave no interior, that is just what
            # happens: their slacks cannot grow, so the whole correction goes into their multipliers.
            if math.prod(corrected.lengths) <= math.prod(direction.lengths):
                break
            # After a direction that is far off, a long step can be bought with products of any size.
            products = self.accuracy.mu * self.data.total_weight
            if corrected.change_of_products(*corrected.lengths) > SOLVER.central_band * products:
                break
            gain = sum(corrected.lengths) - sum(direction.lengths)
            direction = corrected
            if not gain > SOLVER.corrector_gain:
                break
        return direction


class _Timed:
    """A KKT solver whose time is booked apart."""

    def __init__(self, solver: KKTSolver, clock: Clock) -> None:
        self._solver = solver
        self._clock = clock

    def factor(self, values: Array | None, diagonal: Array) -> bool:
        with self._clock("factoring"):
            return self._solver.factor(values, diagonal)

    def solve(self, right: Array, out: Array) -> None:
        with self._clock("solving with L"):
            self._solver.solve(right, out)


class _Progress:
    """The record of a run's errors, which tells a stall."""

    def __init__(self) -> None:
        self._least = [math.inf] * 3
        self._waited = 0
        self._errors: list[float] = []

    def waited(self, now: Accuracy) -> int:
        """Enter an iterate. Return the iterations since a residual or the gap last made progress, in absolute terms."""
        self._waited += 1
        self._errors.append(now.error)
        errors = (now.primal_norm, now.primal), (now.dual_norm, now.dual), (now.gap_norm, now.gap)
        for at, (size, relative) in enumerate(errors):
            # An error can fall for ever, but once it is within rounding that brings the goal no nearer.
            if size < SOLVER.progress * self._least[at] and relative > SOLVER.rounding:
                self._least[at] = size
                self._waited = 0
        return self._waited

    @property
    def is_behind(self) -> bool:
        """Whether the error has fallen more slowly than it does after a cold start."""
        due = len(self._errors) - 1 - SOLVER.warm_grace
        return due >= 0 and self._errors[-1] > min(self._errors[0], 1.0) * SOLVER.warm_rate**due

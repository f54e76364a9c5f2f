"""The Newton system of an iterate: its factorization, and the directions that it gives.

It is the reduced quasidefinite system ``[[-(H + D), A'], [A, E]]``. Proximal terms centred at the iterate (Friedlander
and Orban, 2012) keep D and E positive for free columns, equalities and dependent rows.
"""

from typing import NamedTuple

import numpy as np

from treekkt.factor.backward_error import EPSILON
from treekkt.factor.krylov import minimize_residual
from treekkt.ipm import kernels
from treekkt.ipm.kernels import AGAIN, CENTRALITY, CORRECTOR, FIXED_DIAGONAL, PREDICTOR, Aim, Point, Step
from treekkt.ipm.residuals import Evaluator
from treekkt.ipm.settings import IPMSettings, KKTSolver
from treekkt.runtime.arrays import Array
from treekkt.solver_base.control import SOLVER


class Direction(NamedTuple):
    """A step, the longest primal and dual lengths that keep it interior, and the sums that give the new products."""

    step: Step
    primal: float
    dual: float
    by_slack: float
    by_z: float
    by_both: float

    @property
    def lengths(self) -> tuple[float, float]:
        return min(self.primal, 1.0), min(self.dual, 1.0)

    def change_of_products(self, primal: float, dual: float) -> float:
        """Return by how much steps of these lengths raise the sum of the products slack z."""
        return primal * self.by_slack + dual * self.by_z + primal * dual * self.by_both


class Newton:
    """The Newton system at `point`, which the caller moves in place."""

    def __init__(self, evaluator: Evaluator, point: Point, solver: KKTSolver, settings: IPMSettings) -> None:
        self.data = data = evaluator.data
        self.evaluator = evaluator
        self.point = point
        self.solver = solver
        self.values: Array | None = None
        self.regularization = settings.regularization
        self.diagonal, self._right = np.zeros((2, data.size))
        kept = np.zeros((2, data.indices.side_of.size), np.float32)
        # Only the rows' part of `value` is used, so the other part may lie within what comes before it.
        rows = data.size - data.width
        both = np.zeros(2 * (data.size + rows))
        paired = both[: data.size], both[data.size : 2 * data.size]
        value = both[data.size + rows : 2 * data.size + rows], both[data.size + 2 * rows :]
        self._step, self._spare_step = (Step(*own, 1.0) for own in zip(value, paired, kept, strict=True))

    def spare_vectors(self, last: Step | None) -> list[Array]:
        """Return the vectors that the next iteration fills anew. The `last` step is still needed."""
        is_last = last is not None and last.paired is self._step.paired
        return [self.diagonal, self._right, (self._spare_step if is_last else self._step).paired]

    def factor(self) -> bool:
        """Factor the system, and return whether that succeeded.

        The regularization rises until all pivots are sound. It stays there, as the next matrix is no easier.
        """
        smooth = self.evaluator.smooth
        sizes = (self.point, self.evaluator.residuals, self.evaluator.floors)
        self.values = None if smooth is None else smooth.matrix_values(self.point.paired)
        proximal = self.regularization
        while proximal <= SOLVER.regularizations[1]:
            self.data.run(kernels.compute_diagonal, *sizes, proximal, self.diagonal)
            if self.solver.factor(self.values, self.diagonal):
                self.regularization = proximal
                return True
            proximal *= SOLVER.regularization_factor
        return False

    def raise_regularization_if_swamped(self) -> None:
        """Raise the next proximal terms if some row's diagonal is below the rounding errors that its columns add to it.

        The pivot of a dependent row is then noise. That usually shows in its sign, but not if the entries are all 1.
        """
        data = self.data
        width = data.width
        inverse, unused, added = np.zeros((3, data.size))
        inverse[:width] = 1 / (np.abs(self.diagonal[:width]) + data.curvature)
        data.multiply(inverse, unused, added)
        is_swamped = data.comm.largest(bool((EPSILON * added > self.diagonal)[width:].any()))[0]
        if is_swamped and SOLVER.regularizations[0] <= self.regularization < SOLVER.stable_regularization:
            self.regularization *= SOLVER.regularization_factor

    def predictor(self) -> Direction:
        """Return the affine direction, which aims all products slack z at zero."""
        return self._direction(Aim(PREDICTOR, 0.0, 0.0, 0.0), self._step, self._step)

    def corrector(self, predictor: Direction, target: float, dual_share: float) -> Direction:
        """Return Mehrotra's direction, which aims the products at `target`."""
        # After a short predictor step, its second-order term says little.
        shortest = min(predictor.lengths)
        aim = Aim(CORRECTOR, target, 1.0 if shortest > SOLVER.short_predictor else shortest, 0.0)
        return self._direction(aim, predictor.step, Step(*self._spare_step[:3], dual_share))

    def centrality_corrector(self, direction: Direction, target: float) -> Direction:
        """Return Gondzio's correction of a direction. `direction` stays intact, in case the correction is no gain."""
        factor, more = SOLVER.trial_step
        last = direction.step
        primal, dual = (min(1.0, factor * length + more) for length in direction.lengths)
        unused = self._spare_step if last.paired is self._step.paired else self._step
        return self._direction(Aim(CENTRALITY, target, primal, dual), last, Step(*unused[:3], last.dual_share))

    def refined(self, direction: Direction, allowed: float) -> tuple[Direction, bool]:
        """Return the direction refined towards the system without proximal terms, and whether it needed that.

        No equation may miss by more than the share `allowed` of its size.

        Plain iterative refinement crawls where the proximal terms matter, so this is a Krylov method. If that does not
        do either, the next terms are smaller.
        """
        data = self.data
        step = direction.step
        residuals = self.evaluator.residuals
        least = self.evaluator.floors
        data.run(kernels.compute_right_side, self.point, residuals, step, Aim(AGAIN, 0.0, 0.0, 0.0), step, self._right)
        size = residuals.terms.copy()
        size[: data.width] += np.abs(self.evaluator.cost) + least.dual
        size[data.width :] += np.abs(self.point.value[data.width :]) + least.primal
        weight = (np.abs(residuals.barrier) <= FIXED_DIAGONAL / 10) / size

        def scaled_product(vector: Array) -> Array:
            product = data.multiply(vector, np.empty(data.size), values=self.values)
            product += residuals.barrier * vector
            return np.multiply(product, weight, out=product)

        residual = weight * self._right
        residual -= scaled_product(step.paired)
        was_needed = data.largest(residual) > allowed
        is_reached = not was_needed or minimize_residual(
            step.paired,
            residual,
            scaled_product,
            solve=lambda right, out: self.solver.solve(right * size, out),
            is_small=lambda left: not data.largest(left) > allowed,
            most_steps=SOLVER.refinement_steps,
            dot=lambda one, other: data.sum(one * other),
        )
        if not is_reached:
            floor = min(SOLVER.regularizations[0], self.regularization)
            self.regularization = max(self.regularization / SOLVER.regularization_factor, floor)
        return self._completed(step), was_needed

    def _direction(self, aim: Aim, last: Step, step: Step) -> Direction:
        self.data.run(kernels.compute_right_side, self.point, self.evaluator.residuals, last, aim, step, self._right)
        self.solver.solve(self._right, step.paired)
        return self._completed(step)

    def _completed(self, step: Step) -> Direction:
        self.data.run(kernels.complete_step, self.point, self.evaluator.residuals, step)
        sums, (primal, dual) = self.data.summary(kernels.STEP_SUMS, kernels.STEP_MAXIMA)
        if not self.data.is_linear:
            primal = dual = max(primal, dual)
        return Direction(step, 1 / max(primal, 1e-300), 1 / max(dual, 1e-300), *sums)

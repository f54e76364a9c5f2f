"""The Newton system of an iterate: its factorization, and the directions that it gives.

It is the reduced quasidefinite system ``[[-(H + D), A'], [A, E]]``. Proximal terms centred at the iterate (Friedlander
and Orban, 2012) keep D and E positive for free columns, equalities and dependent rows.
"""

from typing import NamedTuple

import numpy as np

from treekkt.factor.krylov import minimize_residual
from treekkt.ipm import kernels
from treekkt.ipm.kernels import CENTRALITY, CORRECTOR, FIXED_DIAGONAL, PREDICTOR, Aim, Point, RightSide
from treekkt.ipm.residuals import Accuracy, Evaluator
from treekkt.ipm.settings import IPMSettings, KKTSolver
from treekkt.runtime.arrays import Array
from treekkt.solving.control import SOLVER


class Direction(NamedTuple):
    """A step, the longest primal and dual lengths that keep it interior, and the sums that give the new products."""

    step: Point
    primal: float
    dual: float
    by_slack: float
    by_z: float
    by_both: float

    @property
    def lengths(self) -> tuple[float, float]:
        return min(self.primal, 1.0), min(self.dual, 1.0)


class _ExactSystem(NamedTuple):
    """The system without proximal terms: its diagonal, and each equation's size and weight in the residual."""

    diagonal: Array
    size: Array
    weight: Array


class Newton:
    """`point` is moved in place by the caller. Directions get iterative refinement once `refining` is set."""

    def __init__(self, evaluator: Evaluator, point: Point, solver: KKTSolver, settings: IPMSettings) -> None:
        self.data = data = evaluator.data
        self.evaluator, self.point, self.solver, self.settings = evaluator, point, solver, settings
        self.values: Array | None = None
        self.refining, self.regularization = False, settings.regularization
        self._least_regularization = settings.regularization
        self._step, self._spare_step = data.new_point(), data.new_point()
        self._right = RightSide(np.zeros(data.indices.side_of.size), np.zeros(data.size), np.zeros(data.size))
        self.diagonal = np.zeros(data.size)
        self._exact: _ExactSystem | None = None

    def factor(self, accuracy: Accuracy) -> bool:
        """With the least regularization, from somewhat below the last one up, that leaves all pivots sound."""
        self._accuracy, self._exact, smooth = accuracy, None, self.evaluator.smooth
        self.values = None if smooth is None else smooth.matrix_values(self.point.paired)
        size = max(self._least_regularization, self.regularization / SOLVER.regularization_fall)
        while size <= SOLVER.regularizations[1]:
            self._compute_diagonal(size, self.diagonal)
            if self.solver.factor(self.values, self.diagonal):
                self.regularization = size
                return True
            size *= SOLVER.regularization_rise
        return False

    def predictor(self) -> Direction:
        return self._direction(Aim(PREDICTOR, 0.0, 0.0, 0.0), self._step, into=self._step)

    def corrector(self, predictor: Direction, target: float) -> Direction:
        # After a short predictor step, its second-order term says little.
        shortest = min(predictor.lengths)
        aim = Aim(CORRECTOR, target, 1.0 if shortest > SOLVER.short_predictor else shortest, 0.0)
        return self._direction(aim, predictor.step, into=self._step)

    def centrality_corrector(self, direction: Direction, target: float) -> Direction:
        """`direction` stays intact, in case the correction is no gain."""
        factor, more = SOLVER.trial_step
        primal, dual = (min(1.0, factor * length + more) for length in direction.lengths)
        unused = self._spare_step if direction.step is self._step else self._step
        return self._direction(Aim(CENTRALITY, target, primal, dual), direction.step, into=unused)

    def _direction(self, aim: Aim, last: Point, into: Point) -> Direction:
        data, residuals = self.data, self.evaluator.residuals
        data.run(kernels.compute_right_side, self.point, residuals, last, aim, self._right)
        self.solver.solve(self._right.reduced, into.paired)
        # The predictor only sets the target, unless there are no bounds and it is the whole step.
        if self.refining and (aim.phase != PREDICTOR or not data.total_weight):
            self._refine(into.paired)
        data.run(kernels.complete_step, self.point, residuals, self._right, into)
        sums, (primal, dual) = data.summary(kernels.STEP_SUMS, kernels.STEP_MAXIMA)
        if not data.is_linear:
            primal = dual = max(primal, dual)
        return Direction(into, 1 / max(primal, 1e-300), 1 / max(dual, 1e-300), *sums)

    def _compute_diagonal(self, proximal: float, out: Array) -> None:
        evaluator = self.evaluator
        self.data.run(kernels.compute_diagonal, self.point, evaluator.residuals, evaluator.floors, proximal, out)

    def _exact_system(self) -> _ExactSystem:
        width, least, diagonal = self.data.width, self.evaluator.floors, np.empty(self.data.size)
        self._compute_diagonal(0.0, diagonal)
        size = self.evaluator.residuals.terms.copy()
        size[:width] += np.abs(self.evaluator.cost) + least.dual
        size[width:] += np.abs(self.point.value[width:]) + least.primal
        return _ExactSystem(diagonal, size, (np.abs(diagonal) <= FIXED_DIAGONAL / 10) / size)

    def _refine(self, solution: Array) -> None:
        """Towards the system without proximal terms, each equation against its own size.

        Plain iterative refinement crawls where the proximal terms matter, so this is a Krylov method. If that does not
        do either, the next terms are smaller.
        """
        data, now = self.data, self._accuracy
        self._exact = self._exact or self._exact_system()
        diagonal, size, weight = self._exact
        aim = max(SOLVER.refinement_aim * min(now.gap, max(now.primal, now.dual), SOLVER.near), SOLVER.rounding / 2)

        def scaled_product(vector: Array) -> Array:
            product = data.multiply(vector, np.empty(data.size), values=self.values)
            product += diagonal * vector
            return np.multiply(product, weight, out=product)

        residual = weight * self._right.reduced
        residual -= scaled_product(solution)
        is_reached = minimize_residual(
            solution,
            residual,
            scaled_product,
            solve=lambda right, out: self.solver.solve(right * size, out),
            is_small=lambda left: not data.largest(left) > aim,
            most_steps=SOLVER.refinement_steps,
            dot=lambda one, other: data.sum(one * other),
        )
        if not is_reached:
            floor = min(SOLVER.regularizations[0], self.regularization)
            self._least_regularization = max(self.regularization / SOLVER.regularization_rise, floor)

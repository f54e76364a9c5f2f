"""How far an iterate is from optimal, in the units of the problem as it was given."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from treekkt.ipm import kernels
from treekkt.ipm.data import Data
from treekkt.ipm.kernels import Point, Residuals
from treekkt.ipm.objective import SmoothCosts
from treekkt.runtime.arrays import Array, max_norm


class Accuracy(NamedTuple):
    """`primal`, `dual` and `gap` are relative to the three scales."""

    objective: float
    bound: float
    primal: float
    dual: float
    gap: float
    mu: float
    primal_scale: float
    dual_scale: float
    gap_scale: float

    @property
    def error(self) -> float:
        return max(self.primal, self.dual, self.gap) if math.isfinite(sum(self)) else math.inf


class Evaluator:
    """Measures iterates, and leaves their residuals in `residuals`."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.smooth = SmoothCosts(data) if data.equivalent.smooth_costs else None
        self.residuals = Residuals(
            *(np.zeros(size) for size in (data.size, data.size, data.indices.side_of.size, data.size))
        )
        self._cost_scale = self._per_probability(data.cost)
        bounds = np.r_[data.lower, data.upper] * np.tile(data.indices.unit, 2)
        self._largest_bound = data.comm.largest(max_norm(bounds[np.isfinite(bounds)]))[0]

    def cost_at(self, x: Array) -> Array:
        return self.data.cost if self.smooth is None else self.data.cost + self.smooth.gradient(x)

    def evaluate(self, point: Point) -> Accuracy:
        data, width, cost = self.data, self.data.width, self.cost_at(point.paired)
        data.multiply(point.paired, self.residuals.product)
        data.run(kernels.compute_residuals, point, cost, self.residuals)
        products, bound, curvature, linear = data.sums("complementarity", "dual_linear", "curvature", "cost")
        primal, dual, largest = data.maxima("primal_error", "dual_error", "largest_value")
        quadratic = 0.0 if data.is_linear else curvature / 2
        objective, bound = data.equivalent.offset + linear + quadratic, data.equivalent.offset + bound - quadratic
        dual_scale = self._cost_scale
        if self.smooth is not None:
            along = data.comm.total(((cost - data.cost) * point.value[:width])[data.counted[:width]].sum())[0]
            excess = self.smooth.value(point.paired) - along
            objective, bound, dual_scale = (
                objective + excess,
                bound + excess,
                max(dual_scale, self._per_probability(cost)),
            )
        if not data.is_linear:
            dual_scale = max(
                dual_scale, self._per_probability(self.residuals.product[:width]), min(self._curvature, 1.0)
            )
        dual_scale = dual_scale or 1.0
        # Values that drift far beyond the data must not loosen the test by more than their rounding needs.
        primal_scale = 1 + min(largest, self._largest_bound) + 1e-5 * largest
        # An objective near zero is judged against its costs, or against 1 if they are larger.
        gap_scale = max(abs(objective), min(dual_scale, 1.0))
        gap, mu = max(abs(objective - bound), products), products / data.total_weight if data.total_weight else 0.0
        return Accuracy(
            objective,
            bound,
            primal / primal_scale,
            dual / dual_scale,
            gap / gap_scale,
            mu,
            primal_scale,
            dual_scale,
            gap_scale,
        )

    @cached_property
    def _curvature(self) -> float:
        """The size of the Hessian, which stands in for the gradient where that vanishes at the optimum."""
        data = self.data
        largest = max_norm(data.equivalent.hessian.diagonal() / data.indices.weight[: data.width])
        return data.comm.largest(largest)[0] or (1e-3 if self.smooth is not None else 0.0)

    def _per_probability(self, cost: Array) -> float:
        indices = self.data.indices
        return self.data.comm.largest(max_norm(cost / (indices.weight[: cost.size] * indices.unit[: cost.size])))[0]

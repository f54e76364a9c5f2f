"""The residuals of an iterate, and the figures by which the method steers."""

import math
from typing import NamedTuple

import numpy as np

from treekkt.ipm import kernels
from treekkt.ipm.data import Data
from treekkt.ipm.kernels import Point, Residuals
from treekkt.ipm.objective import SmoothCosts
from treekkt.runtime.arrays import Array
from treekkt.solving.optimality import floors, objective_at, relative_gap


class Accuracy(NamedTuple):
    """`primal`, `dual` and `gap` are relative, much as in the stopping test. The three after `mu` are absolute."""

    objective: float
    bound: float
    primal: float
    dual: float
    gap: float
    mu: float
    primal_norm: float
    dual_norm: float
    gap_norm: float

    @property
    def error(self) -> float:
        return max(self.primal, self.dual, self.gap) if math.isfinite(sum(self)) else math.inf


class Evaluator:
    """Measures iterates, and leaves their residuals in `residuals`."""

    def __init__(self, data: Data, near: Array) -> None:
        """`near` is a value of x at which to take the size of the costs."""
        self.data = data
        self.smooth = SmoothCosts(data) if data.equivalent.smooth_costs else None
        objective = objective_at(data, near)
        self.cost, least = objective.gradient, floors(data, objective)
        # The stopping test holds a column to its own cost, so the steps must not pass over the least one.
        self.floors = least._replace(dual=min(least.dual, least.least_cost))
        product, terms, dual, theta = np.zeros((4, data.size))
        self.residuals = Residuals(product, terms, dual, np.zeros(data.indices.side_of.size), theta)

    def evaluate(self, point: Point) -> Accuracy:
        data = self.data
        if self.smooth is not None:
            self.cost = data.cost + self.smooth.gradient(point.paired)
        data.multiply(point.paired, self.residuals.product, self.residuals.terms)
        data.run(kernels.compute_residuals, point, self.cost, self.floors, self.residuals)
        sums, (primal, dual, primal_norm, dual_norm) = data.summary(kernels.RESIDUAL_SUMS, kernels.RESIDUAL_MAXIMA)
        products, bound, curvature, linear, terms = sums
        quadratic = 0.0 if data.is_linear else curvature / 2
        constant = data.equivalent.offset
        if self.smooth is not None:  # What their tangent leaves out.
            constant += self.smooth.value(point.paired) - data.sum((self.cost - data.cost) * point.value[: data.width])
        objective, bound = constant + linear + quadratic, constant + bound - quadratic
        gap, mu = max(abs(objective - bound), products), products / data.total_weight if data.total_weight else 0.0
        relative = relative_gap(data, gap, objective, terms, self.floors)
        return Accuracy(objective, bound, primal, dual, relative, mu, primal_norm, dual_norm, gap)

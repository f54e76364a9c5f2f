"""The residuals of an iterate, and the figures by which the method steers."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from treekkt.ipm import kernels
from treekkt.ipm.data import Data
from treekkt.ipm.kernels import Floors, Point, Residuals
from treekkt.ipm.objective import SmoothCosts
from treekkt.runtime.arrays import Array
from treekkt.solver_base.bounds import LowerAndUpper, residue_of, unit_bounds
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.stopping import visible_costs


class Accuracy(NamedTuple):
    """The figures of an iterate.

    `primal`, `dual` and `gap` are relative, much as for the stopping criterion. The three after `mu` are absolute.
    """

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
    """The measure of iterates. It leaves their residuals in `residuals`."""

    def __init__(self, data: Data, near: Array | float) -> None:
        """Set the floors. `near` is a value of x, unscaled, at which to take the size of the costs."""
        self.data = data
        self.smooth = SmoothCosts(data) if data.equivalent.smooth_costs else None
        self.cost = data.cost
        curvature = None if data.is_linear else data.curvature
        if self.smooth is not None:
            width = data.width
            near = np.clip(near / data.factor[:width], data.lower[:width], data.upper[:width])
            self.cost = data.cost + self.smooth.gradient(near)
            curvature = data.curvature + self.smooth.curvature(near)
        self.floors = _floors(data, self.cost, curvature)

    @cached_property
    def residuals(self) -> Residuals:
        """Those of the last iterate. They take their memory only once the starting point has given its own back."""
        missed, terms, dual, barrier = (np.empty(self.data.size) for _ in range(4))
        return Residuals(missed, terms, dual, np.empty(self.data.indices.side_of.size, np.float32), barrier)

    def evaluate(self, point: Point) -> Accuracy:
        data = self.data
        if self.smooth is not None:
            self.cost = data.cost + self.smooth.gradient(point.paired)
        data.multiply(point.paired, self.residuals.missed, self.residuals.terms)
        data.run(kernels.compute_residuals, point, self.cost, self.floors, self.residuals)
        sums, (primal, dual, primal_norm, dual_norm) = data.summary(kernels.RESIDUAL_SUMS, kernels.RESIDUAL_MAXIMA)
        products, bound, curvature, linear, terms = sums
        quadratic = 0.0 if data.is_linear else curvature / 2
        constant = data.equivalent.offset
        if self.smooth is not None:  # What their tangent leaves out.
            constant += self.smooth.value(point.paired) - data.sum((self.cost - data.cost) * point.paired[: data.width])
        objective = constant + linear + quadratic
        bound = constant + bound - quadratic
        terms = max(terms, abs(objective - data.equivalent.offset))
        gap = max(abs(objective - bound) - SOLVER.rounding * terms, products)
        size = max(abs(objective), terms / SOLVER.cancellation)
        mu = products / (data.total_weight or 1.0)
        relative = min(gap / size if size else math.inf, max(gap, terms) / self.floors.gap)
        return Accuracy(objective, bound, primal, dual, relative, mu, primal_norm, dual_norm, gap)


def _floors(data: Data, gradient: Array, curvature: Array | None) -> Floors:
    """Return the units of the stopping criterion in scaled variables. All stem from the bounds and the costs."""
    bounds, owner = unit_bounds([LowerAndUpper(data.lower, data.upper)], data)
    unit = data.factor[: data.width]
    unscaled = bounds * data.factor[owner] ** np.where(owner < data.width, 1, -1)
    values = [bounds[(unscaled > residue_of(unscaled, data)) & data.counted[owner]]]
    counted = data.counted[: data.width]
    if curvature is not None:  # A curved cost alone would put its column here.
        is_curved = counted & (curvature > 0)
        values.append((visible_costs(data.cost / unit, data) * unit)[is_curved] / curvature[is_curved])
    least_value, value = _least_and_mean(data, np.concatenate(values))
    forces = gradient if curvature is None else np.abs(gradient) + curvature * value
    # The stopping criterion holds a column to its own cost, so the steps must not pass over the least one.
    forces = visible_costs(forces / unit, data)
    forces *= unit
    least_force, force = _least_and_mean(data, forces[counted] if data.is_divided else forces)
    return Floors(min(value, SOLVER.reach * least_value), least_force, value * force)


def _least_and_mean(data: Data, sizes: Array) -> tuple[float, float]:
    """Return the least of the sizes, and their geometric mean.

    Zeros do not count, and without any other size the problem has no scale.
    """
    sizes = sizes[sizes > 0]
    least = sizes.min(initial=np.inf)
    logarithms, count = data.total(np.log(sizes, out=sizes).sum(), sizes.size)
    return (-data.comm.largest(-least)[0], math.exp(logarithms / count)) if count else (1.0, 1.0)

"""The smooth costs and their derivatives, in scaled variables."""

import numpy as np

from treekkt.ipm.data import Data
from treekkt.model.smooth import smooth_columns, smooth_curvature, smooth_gradient, strictly_inside
from treekkt.runtime.arrays import Array, major_indices
from treekkt.solver_base.control import SOLVER


class SmoothCosts:
    def __init__(self, data: Data) -> None:
        self.data = data
        self.terms = data.equivalent.smooth_costs
        self.unit = data.unit[: data.width]
        self._weight = data.weight[: data.width]
        matrix = data.kkt.matrix
        keys = major_indices(matrix).astype(np.int64) * data.size + matrix.indices
        patterns = [term.hessian_pattern() for term in self.terms]
        self._places = [
            np.searchsorted(keys, columns.astype(np.int64) * data.size + rows) for rows, columns in patterns
        ]
        self._scales = [self.unit[rows] * self.unit[columns] * data.counted[rows] for rows, columns in patterns]
        self.columns = smooth_columns(self.terms)
        self._inside = strictly_inside(data.equivalent.lower, data.equivalent.upper)

    def _unscaled(self, x: Array) -> Array:
        return np.asarray(np.clip(x[: self.unit.size] * self.unit, *self._inside))

    def _evaluate(self, what: str, x: Array) -> list[Array]:
        own = self._unscaled(x)
        return [term.evaluate(what, own) for term in self.terms]

    def value(self, x: Array) -> float:
        pairs = zip(self.terms, self._evaluate("value", x), strict=True)
        return self.data.comm.total(sum(values[self.data.counted[term.index[:, 0]]].sum() for term, values in pairs))[0]

    def gradient(self, x: Array) -> Array:
        return smooth_gradient(self.terms, self._unscaled(x)) * self.unit

    def curvature(self, x: Array) -> Array:
        return smooth_curvature(self.terms, self._unscaled(x)) * self.unit**2

    def matrix_values(self, x: Array) -> Array:
        """Return the values of the KKT matrix with the Hessians at `x`."""
        values = self.data.kkt.matrix.data.copy()
        for place, scale, hessian in zip(self._places, self._scales, self._evaluate("hessian", x), strict=True):
            np.subtract.at(values, place, hessian.ravel() * scale)
        return values

    def safe_step(self, x: Array, step: Array, length: float) -> float:
        """Shorten a step until no entry of the gradient changes by orders of magnitude, where Newton's model fails."""
        gradient = self.gradient(x)
        before = gradient[self.columns]
        typical = self.data.largest((np.abs(self.data.cost) + np.abs(gradient)) / self._weight)
        allowance = SOLVER.gradient_change * (np.abs(before) + typical * self._weight[self.columns])
        shortening, tries = SOLVER.backtracking
        for _ in range(tries):
            change = np.abs(self.gradient(x + length * step)[self.columns] - before)
            if not self.data.comm.largest(not np.all(change <= allowance))[0]:
                break
            length *= shortening
        return length

"""The node-wise proximal step of the splitting method, for all nodes at once."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from treekkt.model.equivalent import Equivalent
from treekkt.model.smooth import smooth_columns, smooth_curvature, smooth_gradient, strictly_inside
from treekkt.model.stacking import stacking
from treekkt.runtime.arrays import Array, max_norm, rank_in_group
from treekkt.runtime.checks import as_shape
from treekkt.runtime.errors import InputError

_NEWTON_STEPS, _SWEEPS, _ACCURACY = 100, 50, 1e-11


class ProximalTerm(NamedTuple):
    """A convex cost g of your own on the columns of one stage, for the method ``splitting``.

    ``prox(point, step, nodes)`` returns the x that minimizes ``g(x) + sum((x - point)**2 / step) / 2``, and
    ``value(x, nodes)`` returns g(x) per node. Arrays have a row per node. The stage's bounds are applied afterwards,
    which is exact if g is separable; otherwise g must hold them itself.
    """

    prox: Callable[[Array, Array, Array], Array]
    value: Callable[[Array, Array], Array]


class Proximal:
    """The proximal step, which minimizes the cost, the bounds and a diagonal quadratic `curvature`, plus a distance in
    a diagonal metric.
    """

    def __init__(self, equivalent: Equivalent, curvature: Array, own: Mapping[int, ProximalTerm]) -> None:
        self.equivalent = equivalent
        self.curvature = curvature
        self.terms = equivalent.smooth_costs
        structure = equivalent.structure
        width = equivalent.cost.size
        self.tree = structure.tree
        node = structure.node[:width]
        smooth = smooth_columns(self.terms)
        # Columns of one colour do not interact, so their one-dimensional problems are solved together.
        separable = all(term.cost.diagonal for term in self.terms)
        colour = np.zeros(smooth.size) if separable else rank_in_group(node[smooth], 1)
        self._colours = [smooth[colour == one] for one in np.unique(colour)]
        index = stacking(self.tree, node, "columns", "a proximal term").blocks if own else []
        self._own = [(self.tree.nodes_at(stage), index[stage], term) for stage, term in own.items()]
        self.own_columns = np.concatenate([smooth[:0], *(block.ravel() for _, block, _ in self._own)])
        if np.isin(self.own_columns, smooth).any():
            raise InputError("a stage cannot have both a smooth cost and a proximal term")
        self._inside = strictly_inside(equivalent.lower, equivalent.upper)
        self._last = np.clip(1.0, *self._inside)

    def step(self, point: Array, metric: Array) -> Array:
        stiffness = metric + self.curvature
        centre = (metric * point - self.equivalent.cost) / stiffness
        x = centre.copy()
        for nodes, index, term in self._own:
            answer = term.prox(centre[index], self.tree.probability[nodes, None] / stiffness[index], nodes)
            x[index] = as_shape(answer, index.shape, "the result of a proximal term", finite=True)
        np.clip(x, self.equivalent.lower, self.equivalent.upper, out=x)
        for _ in range(_SWEEPS if len(self._colours) > 1 else len(self._colours)):
            before = self._last.copy()
            for columns in self._colours:
                self._minimize(columns, centre[columns], stiffness[columns])
                x[columns] = self._last[columns]
            if max_norm(self._last - before) <= _ACCURACY * (1 + max_norm(before)):
                break
        return x

    def value(self, x: Array) -> float:
        equivalent = self.equivalent
        total = equivalent.offset + equivalent.cost @ x + x @ (equivalent.hessian @ x) / 2
        total += sum(term.evaluate("value", x).sum() for term in self.terms)
        return float(total + self.own_value(x))

    def own_value(self, x: Array) -> float:
        return float(
            sum(self.tree.probability[nodes] @ term.value(x[index], nodes) for nodes, index, term in self._own)
        )

    def _minimize(self, columns: Array, centre: Array, stiffness: Array) -> None:
        """Minimize by Newton's method from the last answer, within a bracket that every slope tightens."""
        x = self._last
        least = self._inside[0][columns]
        most = self._inside[1][columns]
        low = np.full(columns.size, -np.inf)
        high = np.full(columns.size, np.inf)
        for _ in range(_NEWTON_STEPS):
            here = x[columns]
            slope = smooth_gradient(self.terms, x)[columns] + stiffness * (here - centre)
            with np.errstate(all="ignore"):
                farthest = np.clip(here - slope / stiffness, least, most)
                low = np.fmax(low, np.minimum(here, farthest))
                high = np.fmin(high, np.maximum(here, farthest))
                newton = np.clip(here - slope / (stiffness + smooth_curvature(self.terms, x)[columns]), least, most)
            # At a bound where the slope is infinite, Newton's step is void and bisection takes over.
            trusted = (newton >= low) & (newton <= high) & ((newton != here) | (np.abs(slope) < 1e100))
            x[columns] = np.where(trusted, newton, (low + high) / 2)
            if np.all(np.abs(x[columns] - here) <= _ACCURACY * np.abs(here) + 1e-14):
                return

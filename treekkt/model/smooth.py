"""Smooth convex costs, evaluated for a whole stage at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from treekkt.runtime.arrays import Array, first_true
from treekkt.runtime.errors import InputError

CostCallback = Callable[[Array, Array], Array]
_CONVEXITY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class SmoothCost:
    """A convex, twice differentiable cost of some columns of each node. It is weighted by the node's probability.

    Each callback gets ``(x, nodes)``: `x` has a row per node and a column per entry of `columns`, and `nodes` holds
    the node numbers, for looking up random data. `x` always lies strictly within its bounds, unless they are equal.

    Parameters
    ----------
    columns : sequence of int
        Positions among the stage's columns.
    value, gradient : callable
        Return the shapes ``(nodes,)`` and ``(nodes, k)``.
    hessian : callable
        Returns ``(nodes, k, k)``, or just the diagonals ``(nodes, k)`` if `diagonal` is set.
    """

    columns: Sequence[int]
    value: CostCallback
    gradient: CostCallback
    hessian: CostCallback
    diagonal: bool = False


@dataclass(frozen=True)
class PlacedCost:
    """A smooth cost in a problem: copy i acts on the columns ``index[i]`` of ``nodes[i]`` with ``weight[i]``."""

    cost: SmoothCost
    index: Array
    nodes: Array
    weight: Array

    def hessian_pattern(self) -> tuple[Array, Array]:
        """Return the row and column of each value that the Hessian callback returns, flattened."""
        if self.cost.diagonal:
            return self.index.ravel(), self.index.ravel()
        width = self.index.shape[1]
        return np.repeat(self.index, width, axis=1).ravel(), np.tile(self.index, width).ravel()

    def evaluate(self, what: str, x: Array) -> Array:
        """Return the weighted "value", "gradient" or "hessian" of every copy."""
        count, width = self.index.shape
        axes = {"value": 0, "gradient": 1, "hessian": 1 if self.cost.diagonal else 2}[what]
        shape = (count, *[width] * axes)
        with np.errstate(all="ignore"):
            result = np.asarray(getattr(self.cost, what)(x[self.index], self.nodes), dtype=float)
        if result.shape != shape:
            raise InputError(f"the {what} callback of a smooth cost returned shape {result.shape}, not {shape}")
        if what == "hessian":
            result = self._convex(result)
        return result * self.weight.reshape(count, *[1] * axes)

    def _convex(self, hessian: Array) -> Array:
        if not self.cost.diagonal:
            hessian = (hessian + hessian.transpose(0, 2, 1)) / 2
        if np.isfinite(hessian).all():
            curvature = hessian if self.cost.diagonal else np.linalg.eigvalsh(hessian)
            if (
                at := first_true(curvature.min(axis=1) < -_CONVEXITY_TOLERANCE * np.abs(curvature).max(axis=1))
            ) is not None:
                raise InputError(
                    f"a smooth cost is nonconvex: its Hessian at node {self.nodes[at]} has a negative eigenvalue"
                )
        return hessian


def smooth_columns(terms: Sequence[PlacedCost]) -> Array:
    return np.unique(np.concatenate([np.zeros(0, int), *(term.index.ravel() for term in terms)]))


def strictly_inside(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the range in which to evaluate a smooth cost, which may be undefined on a bound."""
    return np.nextafter(lower, upper), np.nextafter(upper, lower)


def smooth_gradient(terms: Sequence[PlacedCost], x: Array) -> Array:
    total = np.zeros(x.size)
    for term in terms:
        total += np.bincount(term.index.ravel(), term.evaluate("gradient", x).ravel(), x.size)
    return total


def smooth_curvature(terms: Sequence[PlacedCost], x: Array) -> Array:
    """Return the diagonal of the Hessian."""
    total = np.zeros(x.size)
    for term in terms:
        hessian = term.evaluate("hessian", x)
        diagonal = hessian if term.cost.diagonal else np.einsum("nii->ni", hessian)
        total += np.bincount(term.index.ravel(), diagonal.ravel(), x.size)
    return total


def exponential_utility(columns: Sequence[int], risk_aversion: float = 1.0) -> SmoothCost:
    """Return the cost ``exp(-a x) / a`` of each of `columns`: minimizing it maximizes exponential utility.

    Parameters
    ----------
    columns : sequence of int
        Positions among the stage's columns.
    risk_aversion : float
        The positive number a.

    Returns
    -------
    SmoothCost
    """
    if not risk_aversion > 0:
        raise InputError(f"risk_aversion must be positive, not {risk_aversion}")
    return _separable(columns, _exponential, risk_aversion)


def power_utility(columns: Sequence[int], risk_aversion: float = 2.0) -> SmoothCost:
    """Return the cost ``-x**(1 - g) / (1 - g)`` of each of `columns`, or ``-log x`` for g = 1. Bound them below by 0.

    Parameters
    ----------
    columns : sequence of int
        Positions among the stage's columns.
    risk_aversion : float
        The positive number g.

    Returns
    -------
    SmoothCost
    """
    if not risk_aversion > 0:
        raise InputError(f"risk_aversion must be positive, not {risk_aversion}")
    return _separable(columns, _power, risk_aversion)


def _separable(columns: Sequence[int], function: Callable[..., Array], risk_aversion: float) -> SmoothCost:
    """Return a cost that sums one function over columns.

    Unlike lambdas, partials of module functions can be pickled.
    """
    value, gradient, hessian = (partial(function, risk_aversion, derivative) for derivative in range(3))
    return SmoothCost(columns, value, gradient, hessian, diagonal=True)


def _exponential(a: float, derivative: int, x: Array, _nodes: Array) -> Array:
    terms = (-a) ** derivative / a * np.exp(-a * x)
    return np.asarray(terms if derivative else terms.sum(axis=1))


def _power(g: float, derivative: int, x: Array, _nodes: Array) -> Array:
    if derivative:
        return np.asarray(-(x**-g) if derivative == 1 else g * x ** (-g - 1))
    return np.asarray(-(np.log(x) if g == 1 else x ** (1 - g) / (1 - g)).sum(axis=1))

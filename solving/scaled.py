"""A problem in equilibrated units, as one symmetric matrix. Methods iterate on it, and verdicts are checked on it."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from treekkt.graph.adjacency import Graph
from treekkt.model.equivalent import Equivalent
from treekkt.model.kkt import KKT, assemble_kkt
from treekkt.runtime.arrays import Array, has_pattern_of, max_norm, ranges
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import inline, kernel
from treekkt.solving.communicator import Communicator
from treekkt.solving.scaling import apply_factors, probability_weights, scaling_factors

# Bounds from this size on are absent, as in most solvers.
INFINITE_BOUND = 1e20
# A bound or a cost below this, both as given and against the largest one, is what rounding has left of a zero.
_NOISE = 1e-13


def absent_as_infinite(bounds: Array) -> Array:
    return np.where(np.abs(bounds) < INFINITE_BOUND, bounds, np.copysign(np.inf, bounds))


class ScaledProblem:
    """`kkt` is the scaled ``[[-H, A'], [A, 0]]``. With MPI, the ranks' matrices add up to the whole one.

    Vectors have an item per column and then per row. A *pair* is x followed by y; ``factor * pair`` is in the problem's
    own units. So is ``unit * value``, for x followed by the rows' activities. All factors are powers of 2.
    """

    def __init__(
        self, equivalent: Equivalent, comm: Communicator | None = None, like: "ScaledProblem | None" = None
    ) -> None:
        """A problem that `has_matrices_of` this one lends them, with their scaling, as `like`."""
        self.equivalent, self.comm, self.width = equivalent, comm or Communicator(), equivalent.cost.size
        structure, self.is_divided = equivalent.structure, self.comm.size > 1
        self.size, self.is_shared = len(structure), self.comm.shared(structure)
        self.shared, self.counted = np.flatnonzero(self.is_shared), ~self.is_shared | self.comm.is_leader
        self.stage, self.weight = np.maximum(structure.stage, 0), probability_weights(structure)
        self.kkt: KKT = self._unscaled_kkt() if like is None else like.kkt
        self.factor: Array = self._equilibrated() if like is None else like.factor
        self.unit = np.concatenate([self.factor[: self.width], 1 / self.factor[self.width :]])
        self.cost = equivalent.cost * self.unit[: self.width]
        self.lower = np.concatenate([equivalent.lower, equivalent.row_lower], dtype=float)
        self.upper = np.concatenate([equivalent.upper, equivalent.row_upper], dtype=float)
        largest = self.comm.largest(_scale_bounds(self.lower, self.upper, self.unit))[0]
        for bounds in (self.lower, self.upper):
            _drop_noise(bounds, self.unit, self.weight[:0], largest)
        _drop_noise(self.cost, 1 / self.unit[: self.width], self.weight, self.largest(self.cost))
        self.fixed = self.lower == self.upper
        self.is_linear = not self.comm.largest(equivalent.hessian.nnz + len(equivalent.smooth_costs))[0]

    def _unscaled_kkt(self) -> KKT:
        kkt = assemble_kkt(self.equivalent, 0, 0, self.shared)
        matrix = kkt.matrix
        if not self.comm.is_leader:
            entries = ranges(matrix.indptr[self.shared], np.diff(matrix.indptr)[self.shared])
            matrix.data[entries[self.is_shared[matrix.indices[entries]]]] = 0
        return kkt

    def _equilibrated(self) -> Array:
        """Scales the matrix in place, and returns the factors."""
        matrix, width = self.kkt.matrix, self.width
        rows = matrix[:width, width:] if self.is_divided else as_sparse(self.equivalent.matrix, "A", sp.csr_array)
        factor = scaling_factors(rows, width, self.equivalent.structure, self.weight, self)
        apply_factors(matrix, factor)
        return factor

    def has_matrices_of(self, other: Equivalent) -> bool:
        own = self.equivalent
        pairs = (own.matrix, other.matrix), (own.hessian, other.hessian)
        return np.array_equal(own.structure.node, other.structure.node) and all(
            one is two or (has_pattern_of(one, two) and np.array_equal(one.data, two.data)) for one, two in pairs
        )

    @cached_property
    def curvature(self) -> Array:
        """The diagonal of H."""
        return self.equivalent.hessian.diagonal() * self.unit[: self.width] ** 2

    def products(self, pair: Array) -> tuple[Array, Array]:
        """``K pair``, which is ``(A' y - H x, A x)``, and the sum of the magnitudes of each item's terms."""
        matrix, product, terms = self.kkt.matrix, np.empty(self.size), np.empty(self.size)
        _products(Graph(matrix.indptr, matrix.indices), matrix.data, pair, product, terms)
        return self.combine(product, "sum"), self.combine(terms, "sum")

    def combine(self, per_index: Array, how: str) -> Array:
        """Take the "sum" or the "max" over the ranks at the shared indices, in place."""
        if self.comm.size > 1:
            per_index[self.shared] = (self.comm.sum if how == "sum" else self.comm.max)(per_index[self.shared])
        return per_index

    def total(self, *values: float) -> list[float]:
        return self.comm.total(*values)

    def sum(self, values: Array) -> float:
        """Over the whole problem, of values for all indices or for the columns."""
        return self.total((values if self.comm.is_leader else values[self.counted[: values.size]]).sum())[0]

    def largest(self, values: Array) -> float:
        """The largest magnitude, over the whole problem."""
        return self.comm.largest(max_norm(values))[0]

    def mean(self, values: Array, weight: Array, counted: Array) -> float:
        total, mass = self.total((values * weight)[counted].sum(), weight[counted].sum())
        return total / mass if mass else 0.0

    def scaled(self, x: Array, y: Array) -> Array:
        return np.concatenate([x, y]) / self.factor

    def unscaled(self, pair: Array) -> tuple[Array, Array]:
        both = pair * self.factor
        return both[: self.width], both[self.width :]


@kernel
def _scale_bounds(lower: Floats, upper: Floats, unit: Floats) -> float:
    """In place. Returns the largest finite magnitude."""
    largest = 0.0
    for at in range(unit.size):
        is_fixed = lower[at] == upper[at]
        lower[at] = lower[at] / unit[at] if is_fixed or lower[at] > -INFINITE_BOUND else -math.inf
        upper[at] = upper[at] / unit[at] if is_fixed or upper[at] < INFINITE_BOUND else math.inf
        largest = max(largest, abs(lower[at]) if abs(lower[at]) < math.inf else 0.0)
        largest = max(largest, abs(upper[at]) if abs(upper[at]) < math.inf else 0.0)
    return largest


@kernel
def _drop_noise(scaled: Floats, unit: Floats, weight: Floats, largest: float) -> None:
    """``scaled * unit`` are the values as given. `weight` may be empty."""
    for at in range(scaled.size):
        size = abs(scaled[at])
        if size * unit[at] < _NOISE and size < _NOISE * largest * (weight[at] if weight.size else 1.0):
            scaled[at] = 0.0


@inline
def row_product(pattern: Graph, data: Floats, vector: Floats, index: int) -> tuple[float, float]:
    """Item `index` of ``K vector`` and of ``|K| |vector|``, for the symmetric K with this pattern and `data`."""
    total, magnitude, at = 0.0, 0.0, pattern.indptr[index]
    while at < pattern.indptr[index + 1]:  # A for loop would be vectorized, which is slower on such short columns.
        term = data[at] * vector[pattern.indices[at]]
        total += term
        magnitude += abs(term)
        at += 1
    return total, magnitude


@kernel
def _products(pattern: Graph, data: Floats, vector: Floats, product: Floats, terms: Floats) -> None:
    """The vectors have size n."""
    for index in range(product.size):
        product[index], terms[index] = row_product(pattern, data, vector, index)

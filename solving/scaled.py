"""A problem in equilibrated units, as one symmetric matrix. Methods iterate on it, and verdicts are checked on it."""

from functools import cached_property

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.model.equivalent import Equivalent
from treekkt.model.kkt import assemble_kkt
from treekkt.runtime.arrays import Array, max_norm, ranges
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import inline, kernel
from treekkt.solving.communicator import Communicator
from treekkt.solving.scaling import apply_factors, probability_weights, scaling_factors

# Bounds from this size on are absent, as in most solvers.
INFINITE_BOUND = 1e20
# A bound or a cost below this, both as given and against the largest one, is what rounding has left of a zero.
_NOISE = 1e-13


class ScaledProblem:
    """`kkt` is the scaled ``[[-H, A'], [A, 0]]``. With MPI, the ranks' matrices add up to the whole one.

    Vectors have an item per column and then per row. A *pair* is x followed by y; ``factor * pair`` is in the problem's
    own units. So is ``unit * value``, for x followed by the rows' activities. All factors are powers of 2.
    """

    def __init__(self, equivalent: Equivalent, comm: Communicator | None = None) -> None:
        self.equivalent, self.comm, self.width = equivalent, comm or Communicator(), equivalent.cost.size
        structure, self.is_divided = equivalent.structure, self.comm.size > 1
        self.size, self.is_shared = len(structure), self.comm.shared(structure)
        self.shared, self.counted = np.flatnonzero(self.is_shared), ~self.is_shared | self.comm.is_leader
        self.kkt = assemble_kkt(equivalent, 0, 0, self.shared)
        matrix = self.kkt.matrix
        if not self.comm.is_leader:
            entries = ranges(matrix.indptr[self.shared], np.diff(matrix.indptr)[self.shared])
            matrix.data[entries[self.is_shared[matrix.indices[entries]]]] = 0
        self.stage, self.weight = np.maximum(structure.stage, 0), probability_weights(structure)
        self.factor = scaling_factors(matrix, self.width, structure, self.weight, self)
        apply_factors(matrix, self.factor)
        self.unit = np.concatenate([self.factor[: self.width], 1 / self.factor[self.width :]])
        self.cost = equivalent.cost * self.unit[: self.width]
        lower = np.concatenate([equivalent.lower, equivalent.row_lower])
        upper = np.concatenate([equivalent.upper, equivalent.row_upper])
        fixed = lower == upper
        self.lower = np.where((lower > -INFINITE_BOUND) | fixed, lower / self.unit, -np.inf)
        self.upper = np.where((upper < INFINITE_BOUND) | fixed, upper / self.unit, np.inf)
        largest = self.largest(np.nan_to_num(np.r_[self.lower, self.upper], posinf=0, neginf=0))
        for given, scaled in ((lower, self.lower), (upper, self.upper)):
            scaled[(np.abs(given) < _NOISE) & (np.abs(scaled) < _NOISE * largest)] = 0
        self.cost[
            (np.abs(equivalent.cost) < _NOISE)
            & (np.abs(self.cost) < _NOISE * self.largest(self.cost) * self.weight[: self.width])
        ] = 0
        self.fixed = self.lower == self.upper
        self.is_linear = not self.comm.largest(equivalent.hessian.nnz + len(equivalent.smooth_costs))[0]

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

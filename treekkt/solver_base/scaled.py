"""A problem in equilibrated units, as one symmetric matrix. The methods iterate on it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from treekkt.model.equivalent import Equivalent
from treekkt.model.kkt import KKT, assemble_kkt
from treekkt.runtime.arrays import Array, has_pattern_of, ranges
from treekkt.runtime.checks import as_sparse
from treekkt.solver_base.bounds import bounds_of
from treekkt.solver_base.communicator import Communicator, SharedIndices
from treekkt.solver_base.scaling import apply_factors, probability_weights, scaling_factors


class ScaledProblem(SharedIndices):
    """A problem in equilibrated units.

    `kkt` is the scaled ``[[-H, A'], [A, 0]]``. With MPI, the ranks' matrices add up to the whole one.

    Vectors have an item per column and then per row. A *pair* is x followed by y; ``factor * pair`` is in the problem's
    own units. So is ``unit * value``, for x followed by the rows' activities. All factors are powers of 2.
    """

    def __init__(
        self, equivalent: Equivalent, comm: Communicator | None = None, like: "ScaledProblem | None" = None
    ) -> None:
        """Scale a problem. A problem that `has_matrices_of` this one lends them, with their scaling, as `like`."""
        super().__init__(equivalent, comm)
        self.equivalent = equivalent
        self.kkt: KKT = self._unscaled_kkt() if like is None else like.kkt
        self.factor: Array = self._equilibrated() if like is None else like.factor
        self.cost = equivalent.cost * self.factor[: self.width]
        self.is_linear = not self.comm.largest(equivalent.hessian.nnz + len(equivalent.smooth_costs))[0]

    # A method needs the next few arrays only at its start. They are made on demand, and `shed` lets them go.

    @cached_property
    def stage(self) -> Array:
        structure = self.equivalent.structure
        return np.append(structure.tree.stage, np.int32(0))[structure.node]

    @cached_property
    def weight(self) -> Array:
        return probability_weights(self.equivalent.structure)

    @cached_property
    def unit(self) -> Array:
        return np.concatenate([self.factor[: self.width], 1 / self.factor[self.width :]])

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        lower, upper = bounds_of(self.equivalent)
        np.minimum(lower, upper, out=lower)  # Bounds that cross by more than rounding explains never get here.
        for bound in (lower, upper):
            bound[: self.width] /= self.factor[: self.width]
            bound[self.width :] *= self.factor[self.width :]
        return lower, upper

    @property
    def lower(self) -> Array:
        return self._bounds[0]

    @property
    def upper(self) -> Array:
        return self._bounds[1]

    @cached_property
    def fixed(self) -> Array:
        return np.asarray(self.lower == self.upper)

    def shed(self) -> None:
        for name in ("stage", "weight", "unit", "_bounds"):
            vars(self).pop(name, None)

    def _unscaled_kkt(self) -> KKT:
        kkt = assemble_kkt(self.equivalent, 0, 0, self.shared)
        matrix = kkt.matrix
        if not self.comm.is_leader:
            entries = ranges(matrix.indptr[self.shared], np.diff(matrix.indptr)[self.shared])
            matrix.data[entries[self.is_shared[matrix.indices[entries]]]] = 0
        return kkt

    def _equilibrated(self) -> Array:
        """Scale the matrix in place, and return the factors."""
        matrix = self.kkt.matrix
        width = self.width
        rows = matrix[:width, width:] if self.is_divided else as_sparse(self.equivalent.matrix, "A", sp.csr_array)
        factor = scaling_factors(rows, self.equivalent, self.weight, self)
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
        return self.equivalent.hessian.diagonal() * self.factor[: self.width] ** 2

    def mean(self, values: Array, weight: Array, counted: Array) -> float:
        weight = weight * counted if self.is_divided else weight
        total, mass = self.total(np.einsum("i,i", values, weight), weight.sum(dtype=float))
        return total / mass if mass else 0.0

    def scaled(self, x: Array, y: Array) -> Array:
        return np.concatenate([x, y]) / self.factor

    def unscaled(self, pair: Array) -> tuple[Array, Array]:
        both = pair * self.factor
        return both[: self.width], both[self.width :]

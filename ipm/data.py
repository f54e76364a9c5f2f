"""The scaled problem in the layout that the kernels work on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from treekkt.ipm import kernels
from treekkt.ipm.kernels import Chunk, Indices, Point
from treekkt.model.equivalent import Equivalent
from treekkt.model.kkt import assemble_kkt
from treekkt.ordering.graph import Graph
from treekkt.runtime.arrays import Array, ranges
from treekkt.runtime.kernel_types import new_records
from treekkt.runtime.threads import run_threads
from treekkt.solving.communicator import Communicator
from treekkt.solving.scaling import apply_factors, equilibrate, probability_weights

_CHUNK = 2048
_INDICES_PER_THREAD = 30_000
# Bounds from this size on are absent, as in most solvers.
_INFINITE = 1e20


class Data:
    """`kkt` is the scaled ``[[-H, A'], [A, 0]]``. With MPI, the ranks' matrices add up to the whole one."""

    def __init__(self, equivalent: Equivalent, comm: Communicator, threads: int) -> None:
        self.equivalent, self.comm, self.width = equivalent, comm, equivalent.cost.size
        structure = equivalent.structure
        self.size, is_shared = len(structure), comm.shared(structure)
        self.shared = np.flatnonzero(is_shared)
        self.kkt = assemble_kkt(equivalent, 0, 0, self.shared)
        matrix = self.kkt.matrix
        self.counted = ~is_shared | comm.is_leader
        if not comm.is_leader:
            entries = ranges(matrix.indptr[self.shared], np.diff(matrix.indptr)[self.shared])
            matrix.data[entries[is_shared[matrix.indices[entries]]]] = 0
        weight = probability_weights(structure)
        self.factor = equilibrate(matrix, self.width, structure, weight, self)
        apply_factors(matrix, self.factor)
        unit = np.concatenate([self.factor[: self.width], 1 / self.factor[self.width :]])
        self.cost = equivalent.cost * unit[: self.width]
        lower = np.concatenate([equivalent.lower, equivalent.row_lower])
        upper = np.concatenate([equivalent.upper, equivalent.row_upper])
        fixed = lower == upper
        self.lower = np.where((lower > -_INFINITE) | fixed, lower / unit, -np.inf)
        self.upper = np.where((upper < _INFINITE) | fixed, upper / unit, np.inf)

        both = np.column_stack([self.lower, self.upper]).ravel()
        sides = np.flatnonzero(np.isfinite(both) & np.repeat(~fixed, 2))
        index, sign = (sides // 2).astype(np.int32), np.where(sides % 2 == 0, np.int8(1), np.int8(-1))
        changes = np.flatnonzero(np.diff(is_shared)) + 1
        cuts = np.unique(np.r_[np.arange(0, self.size, _CHUNK), self.width, self.size, changes])
        side_cuts = np.searchsorted(index, cuts)
        limits = {"first": cuts[:-1], "end": cuts[1:], "first_side": side_cuts[:-1], "end_side": side_cuts[1:]}
        self._chunks = new_records(Chunk, cuts.size - 1, **limits)
        self.indices = Indices(self.width, fixed, weight, unit, index, sign, both[sides], weight[index])
        self._counted_chunks = self.counted[cuts[:-1]].astype(float)
        threads = max(1, min(threads, self.size // _INDICES_PER_THREAD))
        work = np.cumsum(np.diff(cuts) + 2 * np.diff(side_cuts))
        self._shares = np.split(self._chunks[:], np.searchsorted(work, work[-1] * np.arange(1, threads) / threads))
        self.total_weight = comm.total(self.indices.side_weight[self.counted[index]].sum())[0]
        self.is_linear = not comm.largest(equivalent.hessian.nnz + len(equivalent.smooth_costs))[0]

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a kernel over all chunks."""
        run_threads(lambda thread: kernel(self._shares[thread], self.indices, *arguments), len(self._shares))

    def sums(self, *names: str) -> list[float]:
        """Of these fields of `Chunk`, over the whole problem."""
        return self.comm.total(*((self._chunks[name] * self._counted_chunks).sum() for name in names))

    def maxima(self, *names: str) -> list[float]:
        return self.comm.largest(*(self._chunks[name].max() for name in names))

    def multiply(self, vector: Array, out: Array, values: Array | None = None) -> Array:
        matrix = self.kkt.matrix
        pattern = Graph(matrix.indptr, matrix.indices)
        self.run(kernels.multiply, pattern, matrix.data if values is None else values, vector, out)
        return self.combine(out, "sum")

    def combine(self, per_index: Array, how: str) -> Array:
        per_index[self.shared] = (self.comm.sum if how == "sum" else self.comm.max)(per_index[self.shared])
        return per_index

    def total(self, *values: float) -> list[float]:
        return self.comm.total(*values)

    def mean(self, values: Array, weight: Array, counted: Array) -> float:
        total, mass = self.comm.total((values * weight)[counted].sum(), weight[counted].sum())
        return total / mass if mass else 0.0

    def new_point(self) -> Point:
        sides = self.indices.side_of.size
        return Point(np.zeros(self.size), np.zeros(self.size), np.zeros(sides), np.zeros(sides))

    def unscaled(self, point: Point) -> tuple[Array, Array]:
        """x and y in the equivalent's units."""
        both = point.paired * self.factor
        return both[: self.width], both[self.width :]

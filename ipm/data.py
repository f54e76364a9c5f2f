"""The scaled problem with its sides and chunks, as the kernels work on it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.ipm import kernels
from treekkt.ipm.kernels import CHUNK_FIELDS, Chunk, Indices, Point
from treekkt.model.equivalent import Equivalent
from treekkt.ordering.interface import Target
from treekkt.planning.control import Use
from treekkt.planning.search import Search
from treekkt.runtime.arrays import Array
from treekkt.runtime.clock import Clock
from treekkt.runtime.kernel_types import new_records
from treekkt.runtime.threads import run_on_free_cores
from treekkt.solving.communicator import Communicator
from treekkt.solving.control import SOLVER
from treekkt.solving.scaled import ScaledProblem


class Data(ScaledProblem):
    def __init__(
        self, equivalent: Equivalent, comm: Communicator, use: Use, clock: Clock, like: ScaledProblem | None = None
    ) -> None:
        with clock("scaling"):
            super().__init__(equivalent, comm, like)
        matrix, self.clock = self.kkt.matrix, clock
        self._pattern = Graph(matrix.indptr, matrix.indices)
        self.search = Search(Target(self._pattern, self.kkt.structure), use)
        is_side = np.empty((self.size, 2), bool)
        is_side[:, 0], is_side[:, 1] = (self.lower > -np.inf) & ~self.fixed, (self.upper < np.inf) & ~self.fixed
        sides = np.flatnonzero(is_side)
        index, sign = sides >> 1, (1 - 2 * (sides & 1)).astype(np.int8)
        bound = np.where(sign > 0, self.lower[index], self.upper[index])
        side_weight = np.empty(sides.size, np.float32)
        self.indices = Indices(self.width, self.fixed, index.astype(np.int32), sign, bound, side_weight, np.empty(0))
        self.weigh_barrier(self.weight)

        # A chunk is wholly shared among the ranks, or not at all.
        changes = np.flatnonzero(np.diff(self.is_shared)) + 1
        cuts = np.unique(np.r_[np.arange(0, self.size, SOLVER.chunk), self.width, self.size, changes])
        side_cuts = np.searchsorted(index, cuts)
        limits = {"first": cuts[:-1], "end": cuts[1:], "first_side": side_cuts[:-1], "end_side": side_cuts[1:]}
        all_fixed = np.logical_and.reduceat(self.fixed, cuts[:-1])
        all_one_sided = np.logical_and.reduceat(is_side[:, 0] != is_side[:, 1], cuts[:-1])
        self._chunks = new_records(Chunk, cuts.size - 1, **limits, all_fixed=all_fixed, all_one_sided=all_one_sided)
        self._counted_chunks = self.counted[cuts[:-1]]
        self._figures, self._summary = self._chunks[:].view(float), np.empty(CHUNK_FIELDS)
        threads = max(1, min(use.threads, self.size // SOLVER.indices_per_thread))
        work = np.cumsum(np.diff(cuts) + 2 * np.diff(side_cuts))
        self._shares = np.split(self._chunks[:], np.searchsorted(work, work[-1] * np.arange(1, threads) / threads))
        self._indices_by_thread = [self.indices._replace(scratch=np.empty(4 * SOLVER.chunk)) for _ in self._shares]

    def weigh_barrier(self, weight: Array) -> None:
        """On the central path, each side's product is mu times the `weight` of its index."""
        side_of, side_weight = self.indices.side_of, self.indices.side_weight
        side_weight[:] = weight[side_of]
        self.total_weight = self.total(side_weight[self.counted[side_of]].sum(dtype=float))[0]

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a kernel over all chunks."""
        if len(self._shares) == 1:
            return kernel(self._shares[0], self._indices_by_thread[0], *arguments)
        shares = iter(self._shares)

        def work(thread: int) -> None:
            for share in shares:
                kernel(share, self._indices_by_thread[thread], *arguments)

        return run_on_free_cores(work, len(self._shares))

    def summary(self, sums: slice, maxima: slice) -> tuple[list[float], list[float]]:
        """Of these fields of `Chunk`, over the whole problem."""
        kernels.summarize(self._figures, self._counted_chunks, sums.start, sums.stop, maxima.stop, self._summary)
        if self.is_divided:
            return self.total(*self._summary[sums]), self.comm.largest(*self._summary[maxima])
        return self._summary[sums].tolist(), self._summary[maxima].tolist()

    def multiply(self, vector: Array, out: Array, terms: Array | None = None, values: Array | None = None) -> Array:
        """``K vector``, which is ``(A' y - H x, A x)``, and the magnitudes of its `terms`. `values` may replace K's."""
        values = self.kkt.matrix.data if values is None else values
        self.run(kernels.multiply, self._pattern, values, vector, out, out[:0] if terms is None else terms)
        if terms is not None:
            self.combine(terms, "sum")
        return self.combine(out, "sum")

    def new_point(self) -> Point:
        sides = self.indices.side_of.size
        return Point(np.zeros(self.size), np.zeros(self.size), np.zeros(sides), np.zeros(sides))

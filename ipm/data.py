"""The scaled problem with its sides and chunks, as the kernels work on it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.ipm import kernels
from treekkt.ipm.kernels import CHUNK_FIELDS, Chunk, Indices, Point
from treekkt.model.equivalent import Equivalent
from treekkt.runtime.arrays import Array
from treekkt.runtime.clock import Clock
from treekkt.runtime.kernel_types import new_records
from treekkt.runtime.threads import run_on_free_cores
from treekkt.solver_base.communicator import Communicator
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.scaled import ScaledProblem


class Data(ScaledProblem):
    """A scaled problem, cut into chunks that `run` shares out among the threads."""

    def __init__(
        self, equivalent: Equivalent, comm: Communicator, threads: int, clock: Clock, like: ScaledProblem | None = None
    ) -> None:
        with clock("scaling"):
            super().__init__(equivalent, comm, like)
        matrix = self.kkt.matrix
        self.clock = clock
        self._pattern = Graph(matrix.indptr, matrix.indices)

        # A chunk is wholly shared among the ranks, or not at all.
        changes = (np.flatnonzero(np.diff(self.is_shared)) + 1).tolist() if self.is_divided else []
        cuts = np.array(sorted({*range(0, self.size, SOLVER.chunk), self.width, self.size, *changes}))
        self._chunks = new_records(Chunk, cuts.size - 1, first=cuts[:-1], end=cuts[1:])
        sides = sum(np.count_nonzero(np.isfinite(bound) & ~self.fixed) for bound in (self.lower, self.upper))
        side_of, sign, bound, weight = (np.empty(sides, dtype) for dtype in (np.int32, np.int8, float, np.float32))
        self.indices = Indices(self.width, self.fixed, side_of, sign, bound, weight, np.empty(4 * SOLVER.chunk))
        kernels.list_sides(self._chunks, self.indices, self.lower, self.upper)
        self.first_row_side = int(self._chunks["end_side"][cuts[1:] <= self.width].max(initial=0))
        self._counted_chunks = self.counted[cuts[:-1]]
        self._figures = self._chunks[:].view(float)
        self._summary = np.empty(CHUNK_FIELDS)
        self._shares = [self._chunks[:]]
        self._indices_by_thread = [self.indices]
        if (threads := min(threads, self.size // SOLVER.indices_per_thread)) > 1:
            work = cuts[1:] + 2 * self._chunks["end_side"]
            self._shares = np.split(self._chunks[:], np.searchsorted(work, work[-1] * np.arange(1, threads) / threads))
            self._indices_by_thread = [self.indices._replace(scratch=np.empty(4 * SOLVER.chunk)) for _ in self._shares]

    def weigh_barrier(self, weight: Array) -> None:
        """Set the weights of the barrier.

        On the central path, each side's product is mu times the `weight` of its index.
        """
        side_of, side_weight = self.indices.side_of, self.indices.side_weight
        side_weight[:] = weight.take(side_of)
        own = side_weight[self.counted[side_of]] if self.is_divided else side_weight
        self.total_weight = self.total(own.sum(dtype=float))[0]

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
        """Return the sums and the maxima of these fields of `Chunk`, over the whole problem."""
        kernels.summarize(self._figures, self._counted_chunks, sums.start, sums.stop, maxima.stop, self._summary)
        if self.is_divided:
            return self.total(*self._summary[sums]), self.comm.largest(*self._summary[maxima])
        return self._summary[sums].tolist(), self._summary[maxima].tolist()

    def multiply(self, vector: Array, out: Array, terms: Array | None = None, values: Array | None = None) -> Array:
        """Return ``K vector``, which is ``(A' y - H x, A x)``, and the magnitudes of its `terms`.

        `values` may replace K's.
        """
        values = self.kkt.matrix.data if values is None else values
        self.run(kernels.multiply, self._pattern, values, vector, out, out[:0] if terms is None else terms)
        if terms is not None:
            self.combine(terms, "sum")
        return self.combine(out, "sum")

    def new_point(self) -> Point:
        sides = self.indices.side_of.size
        return Point(np.zeros(self.size), np.zeros(self.size), np.zeros(sides), np.zeros(sides))

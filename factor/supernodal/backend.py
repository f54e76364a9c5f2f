"""Our own back end: identical subtrees in vector lanes, and the rest as supernodal panels."""

from __future__ import annotations

import struct
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property

import numpy as np

from treekkt.factor.backend import FactorSettings, Outcome, Shortcuts
from treekkt.factor.entries import Source
from treekkt.factor.supernodal.batch_layout import batched_size, lay_out_batches
from treekkt.factor.supernodal.block import WIDEST_BLOCK, Block, strided
from treekkt.factor.supernodal.dense_boundary import ROOM_PER_ROW
from treekkt.factor.supernodal.export import (
    batched_entries,
    batched_pivot_places,
    held_block,
    panel_entries,
    panel_pivot_places,
)
from treekkt.factor.supernodal.layout import (
    WIDEST_PANEL,
    Layout,
    NewValues,
    Numbers,
    Report,
    Residual,
    Solve,
    Workspace,
)
from treekkt.factor.supernodal.panel_layout import lay_out_panels
from treekkt.factor.supernodal.schedule import (
    FINISHED,
    NEXT,
    PANEL_FLAGS,
    block_tasks,
    factor_tasks,
    residual_tasks,
    solve_tasks,
)
from treekkt.factor.supernodal.twins import find_twins
from treekkt.graph.etree import permuted
from treekkt.planning.cost import predict
from treekkt.planning.search import Contender
from treekkt.runtime.arrays import INDEX_LIMIT, Array
from treekkt.runtime.blas import serial_blas
from treekkt.runtime.kernel_types import LANES, aligned_zeros, new_records
from treekkt.runtime.memory import require_memory
from treekkt.runtime.threads import run_on_free_cores
from treekkt.runtime.vectors import SIGN_BIT, batches_for

# Waking a thread takes about as long as this many entries of L.
_FACTOR_ENTRIES_PER_THREAD, _SOLVE_ENTRIES_PER_THREAD = 75_000, 150_000
# BLAS keeps products with up to this many rows on one thread by itself.
_SERIAL_BLAS_HEIGHT = 64
_PAST_EVERY_TASK = 2**62
_NONE = np.empty(0)
_UNCHECKED = Residual(_NONE, _NONE, _NONE, 0)


class SupernodalSymbolic:
    """With `batching` off, every column goes into a panel. The last `held` columns are left as a Schur complement."""

    def __init__(
        self, source: Source, chosen: Contender, memory_limit: float | None, batching: bool = True, held: int = 0
    ) -> None:
        self.size = size = source.graph.size
        elimination = chosen.elimination
        needed = 9.5 * elimination.nnz + 12 * source.graph.indices.size + 50 * size
        require_memory(f"the factor, with {elimination.nnz:,} entries,", needed, memory_limit)
        matrix = permuted(source.graph, elimination.permutation)
        cost = chosen.cost if batching and not held else predict(source.graph, elimination, (size - held) * batching)
        for count in (cost.batch_root.size, 0):  # After a collision of hashes, go without batches.
            twins = find_twins(matrix, elimination, cost.batch_root[:count], cost.batch_size[:count])
            if (laid_out := lay_out_batches(source, matrix, elimination, twins)) is not None:
                batches, slots = laid_out
                break
        in_top = ~twins.covered(size)
        panels, slots = lay_out_panels(source, matrix, elimination, in_top, slots, held)
        self.layout, in_panels = Layout(batches, slots, panels), int(elimination.counts[in_top].sum())
        self.kernels = {"batches of like subtrees": elimination.nnz - in_panels, "dense panels": in_panels}

    def allocate(self, settings: FactorSettings) -> Supernodal:
        return Supernodal(self.layout, self.size, settings)


class Supernodal(Shortcuts):
    def __init__(self, layout: Layout, size: int, settings: FactorSettings) -> None:
        self.layout, self.size, self.settings = layout, size, settings
        batches, slots, panels = layout
        with_diagonal = batches.matrix_start + np.arange(batches.matrix_start.size)
        self.numbers = numbers = Numbers(
            model_matrix=np.zeros(batches.model_place.size),
            has_own_values=np.zeros(batches_for(batches.tasks["copies"]).sum(), bool),
            batch_matrix=aligned_zeros(batched_size(batches, with_diagonal)),
            batch_factor=aligned_zeros(batched_size(batches, batches.factor_start)),
            batch_forward=aligned_zeros(batches.original.size),
            slot_triangle=np.zeros(slots.triangle_start[-1]),
            slot_vector=np.zeros(slots.start[-1]),
            panel_matrix=np.zeros(panels.entries.place.size),
            panel_factor=aligned_zeros(panels.factor_start[-1]),
            panel_forward=np.zeros(panels.original.size),
        )
        stored = numbers.batch_factor.size + numbers.panel_factor.size
        self._factor_threads = max(1, min(settings.threads, stored // _FACTOR_ENTRIES_PER_THREAD))
        self._solve_threads = max(1, min(settings.threads, numbers.batch_factor.size // _SOLVE_ENTRIES_PER_THREAD))

        tallest = int(np.diff(panels.row_start).max(initial=0))
        self._longest = longest = int((batches.tasks["own"] + batches.tasks["boundary"]).max(initial=0))
        dense = int(batches.tasks["boundary"].max()) if batches.dense_columns.size else 0
        for_batches = 2 * LANES * longest + ROOM_PER_ROW * dense
        room = max(for_batches, WIDEST_PANEL * (WIDEST_PANEL + 1 + tallest), panels.original.size)
        self._reports = new_records(Report, self._factor_threads)
        # The same by number, which is quicker to read.
        self._report_table = self._reports[:].view(np.int64).reshape(self._factor_threads, -1)
        self._spaces = [
            Workspace(
                tile=aligned_zeros(LANES * LANES),
                floats=aligned_zeros(room),
                integers=np.zeros(panels.original.size + tallest, np.int32),
                report=self._reports[at : at + 1],
            )
            for at in range(self._factor_threads)
        ]
        self._counters = np.zeros(PANEL_FLAGS + panels.first.size, np.int64)
        self._limit_blas = serial_blas if max(tallest, 2 * dense) > _SERIAL_BLAS_HEIGHT else nullcontext

    def __getstate__(self) -> tuple[Layout, int, FactorSettings, Numbers]:
        """The work arrays are views of one another, which a pickle would tear apart."""
        return self.layout, self.size, self.settings, self.numbers

    def __setstate__(self, state: tuple[Layout, int, FactorSettings, Numbers]) -> None:
        layout, size, settings, numbers = state
        Supernodal.__init__(self, layout, size, settings)
        for own, given in zip(self.numbers, numbers, strict=True):
            own[:] = given

    def factor(self, data: Array, diagonal_only: bool) -> Outcome:
        self._counters.fill(0)
        self._report_table.fill(0)
        if not diagonal_only:
            data.take(self.layout.batches.model_place, out=self.numbers.model_matrix, mode="clip")
        new = NewValues(data, diagonal_only, self.settings.signs, self.settings.regularization)
        with self._limit_blas():
            self._run(factor_tasks, self._spaces, new)
        regularized, broken, asymmetric, norms = self._report_table[:, :4].T.tolist()
        return Outcome(sum(regularized), any(broken), _largest(norms), any(asymmetric))

    def solve(self, right: Array, out: Array) -> None:
        self._substitute(Solve(right, out, _NONE, _UNCHECKED), 0, 2)

    def solve_checked(
        self, right: Array, out: Array, scratch: Array, start: Array | None
    ) -> tuple[float, float, float]:
        check = Residual(out, right, scratch, 0)
        self._report_table.fill(0)
        self._substitute(Solve(right, out, _NONE, check) if start is None else Solve(scratch, out, start, check), 0, 2)
        if start is not None:
            out[self.layout.panels.original] += start[self.layout.panels.original]
        self._counters[NEXT] = self._counters[FINISHED] = self.layout.batches.tasks.size
        self._run(residual_tasks, self._spaces[:1], check)
        return self._norms()

    def solve_block(self, right: Array, out: Array) -> None:
        widest = min(WIDEST_BLOCK, INDEX_LIMIT // self.size)
        for first in range(0, right.shape[1], widest):
            count = min(widest, right.shape[1] - first)
            width = 2 * -(-count // (2 * LANES))
            slots = aligned_zeros(LANES * width * self.layout.slots.rows.size)
            top = aligned_zeros(LANES * width * self.layout.panels.original.size)
            block = Block(strided(right, first, count), strided(out, first, count), count, width, slots, top)
            spaces = [space._replace(floats=aligned_zeros(LANES * width * self._longest)) for space in self._spaces]
            self._counters[NEXT] = self._counters[FINISHED] = 0
            self._run(block_tasks, spaces, block)

    def forward(self, right: Array) -> Array:
        """The first half of `solve`. Returns the top's part of the result, which may be changed before `backward`."""
        self._substitute(Solve(right, right, _NONE, _UNCHECKED), 0, 1)
        return self.numbers.panel_forward

    def backward(self, out: Array) -> None:
        self._substitute(Solve(out, out, _NONE, _UNCHECKED), 1, 2)

    def residual(self, x: Array, right: Array, out: Array) -> tuple[float, float, float]:
        self._residual(Residual(x, right, out, 0))
        return self._norms()

    def magnitudes(self, x: Array) -> Array:
        out = np.zeros(self.size)
        self._residual(Residual(x, out, out, SIGN_BIT))
        return np.negative(out, out=out)

    def pivots(self) -> Array:
        pivots, factors = np.empty(self.size), (self.numbers.batch_factor, self.numbers.panel_factor)
        for (indices, places), factor in zip(self._pivot_places, factors, strict=True):
            pivots[indices] = factor[places]
        return pivots

    @cached_property
    def _pivot_places(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return batched_pivot_places(self.layout.batches), panel_pivot_places(self.layout.panels)

    def entries(self) -> tuple[Array, Array, Array]:
        parts = batched_entries(self.layout.batches, self.numbers.batch_factor)
        parts.append(panel_entries(self.layout.panels, self.numbers.panel_factor))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def schur_complement(self) -> Array:
        """The lower triangle on the held columns, which must be a clique."""
        return held_block(self.layout.panels, self.numbers.panel_factor)

    def _residual(self, system: Residual) -> None:
        self._counters[NEXT] = self._counters[FINISHED] = 0
        self._report_table.fill(0)
        self._run(residual_tasks, self._spaces[: self._solve_threads], system)

    def _substitute(self, solve: Solve, first_half: int, end_half: int) -> None:
        tasks_per_half = self.layout.batches.tasks.size + 1
        self._counters[NEXT] = self._counters[FINISHED] = first_half * tasks_per_half
        self._run(solve_tasks, self._spaces[: self._solve_threads], solve, end_half * tasks_per_half)

    def _run(self, tasks: Callable[..., None], spaces: list[Workspace], *arguments: object) -> None:
        def work(thread: int) -> None:
            try:
                tasks(self.layout, self.numbers, self._counters, spaces[thread], *arguments)
            except Exception:
                self._counters.fill(_PAST_EVERY_TASK)  # Or the other threads would wait for this one forever.
                raise

        run_on_free_cores(work, len(spaces))

    def _norms(self) -> tuple[float, float, float]:
        residual, solution, right = map(_largest, self._report_table[:, 4:7].T.tolist())
        return residual, solution, right


def _largest(bits: list[int]) -> float:
    return struct.unpack("d", struct.pack("q", max(bits)))[0]

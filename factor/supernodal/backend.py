"""Our own back end: like subtrees in vector lanes, short columns by lists of places, and the rest as panels."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from treekkt.factor.backend import FactorSettings, Outcome, Shortcuts
from treekkt.factor.backward_error import RowErrors
from treekkt.factor.entries import Source
from treekkt.factor.pattern import Pattern
from treekkt.factor.supernodal import export
from treekkt.factor.supernodal.batch_layout import batched_size, lay_out_batches
from treekkt.factor.supernodal.block import WIDEST_BLOCK, Block, strided
from treekkt.factor.supernodal.dense_boundary import PADDING, ROOM_PER_ROW
from treekkt.factor.supernodal.dense_product import SPARE
from treekkt.factor.supernodal.layout import (
    WIDEST_PANEL,
    Batches,
    Layout,
    NewValues,
    Numbers,
    Report,
    Residual,
    Slots,
    Solve,
    Workspace,
)
from treekkt.factor.supernodal.schedule import (
    ALL_STEPS,
    BATCHES_BACKWARD,
    BATCHES_FORWARD,
    PANEL_FLAGS,
    TOP_BACKWARD,
    TOP_RESIDUAL,
    Thread,
    block_tasks,
    factor_tasks,
    solve_tasks,
)
from treekkt.factor.supernodal.top_layout import lay_out_top
from treekkt.factor.supernodal.twins import find_twins
from treekkt.graph.etree import eliminate, permuted
from treekkt.planning.control import CONTROL
from treekkt.planning.kernel_choice import IN_BATCH, Cost, predict, without_batches
from treekkt.planning.search import Contender
from treekkt.runtime.arrays import INDEX_LIMIT, Array
from treekkt.runtime.kernel_types import LANES, aligned_zeros, new_records
from treekkt.runtime.memory import require_memory
from treekkt.runtime.threads import run_on_free_cores
from treekkt.runtime.vectors import batches_for

# Waking a thread takes about as long as this many entries of L.
_FACTOR_ENTRIES_PER_THREAD, _SOLVE_ENTRIES_PER_THREAD = 75_000, 150_000
_PAST_EVERY_TASK = 2**62
_NONE = np.empty(0)
_UNCHECKED = Residual(_NONE, _NONE, _NONE, _NONE)


class SupernodalSymbolic:
    """The layout of L for our own kernels.

    The last `held` columns are left as a Schur complement. The two flags turn kernels off, for comparison.
    """

    def __init__(
        self,
        source: Source,
        chosen: Contender,
        memory_limit: float | None,
        held: int = 0,
        batching: bool = True,
        short: bool = True,
    ) -> None:
        graph = source.graph
        elimination = chosen.elimination
        self.size = source.graph.size
        is_usual = batching and short and not held
        cost = chosen.cost if is_usual else predict(graph, elimination, math.inf if batching else 0, held, short)
        batches, slots, kernel = _with_batches(
            source, chosen, cost, CONTROL.longest_short[-1] if short else -1, memory_limit
        )
        self.layout = Layout(batches, slots, *lay_out_top(source, elimination, kernel, slots, held))
        in_lists = self.layout.short.rows.size - self.layout.short.start.size + 1
        in_batches = int(elimination.counts[kernel == IN_BATCH].sum()) if batches.tasks.size else 0
        self.kernels = {
            "batches of identical subtrees": in_batches,
            "short columns": in_lists,
            "dense panels": chosen.nnz - in_batches - in_lists,
        }

    def allocate(self, settings: FactorSettings) -> Supernodal:
        return Supernodal(self.layout, self.size, settings)


def _with_batches(
    source: Source, chosen: Contender, cost: Cost, longest_short: int, memory_limit: float | None
) -> tuple[Batches, Slots, Array]:
    """Return the batches, their slots and each column's kernel.

    A subtree that was thought to have twins may have none.
    """
    graph = source.graph
    elimination = chosen.elimination
    needed = 9.5 * chosen.nnz + 4 * cost.places + 18 * graph.indices.size + 70 * graph.size
    require_memory(f"the factor, with {chosen.nnz:,} entries,", needed, memory_limit)
    if cost.batch_root.size == 0:
        return *_no_batches(), cost.kernel
    matrix = permuted(graph, elimination.permutation)
    twins = find_twins(matrix, elimination, cost.batch_root, cost.batch_size)
    if (laid_out := lay_out_batches(source, matrix, elimination, twins)) is None:  # Hashes have collided.
        return *_no_batches(), without_batches(elimination, cost.kernel, cost.kernel == IN_BATCH, longest_short)
    if twins.root.size == cost.batch_root.size:
        return *laid_out, cost.kernel
    single = (cost.kernel == IN_BATCH) & ~twins.covered(graph.size)
    return *laid_out, without_batches(elimination, cost.kernel, single, longest_short)


@cache
def _no_batches() -> tuple[Batches, Slots]:
    """Return an empty layout of batches.

    Laying out none takes longer than all else on a small matrix, so it is done once.
    """
    source = Source(Pattern(sp.eye_array(1, format="csc")))
    none = np.empty(0, np.int32)
    elimination = eliminate(source.graph, np.zeros(1, np.int32))
    matrix = permuted(source.graph, elimination.permutation)
    laid_out = lay_out_batches(source, matrix, elimination, find_twins(matrix, elimination, none, none))
    assert laid_out is not None
    return laid_out


class Supernodal(Shortcuts):
    def __init__(self, layout: Layout, size: int, settings: FactorSettings) -> None:
        self.layout = layout
        self.size = size
        self.settings = settings
        batches, slots, top, short, panels = layout
        short_factor = np.zeros(short.outbox_start[-1] + slots.triangle_start[-1])
        self.numbers = numbers = Numbers(
            model_matrix=np.zeros(batches.model_place.size),
            has_own_values=np.zeros(batches_for(batches.tasks["copies"]).sum(), bool),
            batch_diagonal=aligned_zeros(batched_size(batches, np.arange(batches.matrix_start.size))),
            batch_matrix=aligned_zeros(batched_size(batches, batches.matrix_start)),
            batch_factor=aligned_zeros(batched_size(batches, batches.factor_start)),
            batch_forward=aligned_zeros(batches.original.size),
            slot_triangle=short_factor[short.outbox_start[-1] :],
            slot_vector=np.zeros(slots.start[-1]),
            slot_terms=np.zeros(slots.start[-1]),
            top_diagonal=np.zeros(top.original.size),
            top_matrix=np.zeros(top.entry_row.size),
            short_factor=short_factor,
            panel_factor=aligned_zeros(panels.factor_start[-1] + LANES),
        )
        stored = numbers.batch_factor.size + short.rows.size + numbers.panel_factor.size
        factor_threads = max(1, min(settings.threads, stored // _FACTOR_ENTRIES_PER_THREAD))
        solve_threads = max(1, min(settings.threads, numbers.batch_factor.size // _SOLVE_ENTRIES_PER_THREAD))

        tallest = int((panels.row_start[1:] - panels.row_start[:-1]).max(initial=CONTROL.longest_short[0] + 1))
        self._longest = longest = int((batches.tasks["own"] + batches.tasks["boundary"]).max(initial=0))
        dense = int(batches.tasks["boundary"].max()) + PADDING if batches.dense_columns.size else 0
        for_panels = max((WIDEST_PANEL + SPARE) ** 2, tallest) if panels.first.size > 1 else 0
        room = max(3 * LANES * longest + ROOM_PER_ROW * dense, for_panels)
        reports = new_records(Report, factor_threads)
        # A view of one field is much quicker to read than a record.
        self._reports = reports[:]
        self._counts = [self._reports[name] for name in ("regularized", "broken", "asymmetric")]
        self._matrix_norm = self._reports["matrix_norm"].view(np.float64)
        self._row_errors = [self._reports[name].view(np.float64) for name in RowErrors._fields]
        self._counters = np.zeros(PANEL_FLAGS + panels.first.size, np.int64)
        self._threads = []
        for at in range(factor_threads):
            work = aligned_zeros(LANES * LANES), aligned_zeros(room), np.empty(size + 2 * tallest, np.int32)
            self._threads.append(Thread(layout, numbers, self._counters, Workspace(*work, reports[at : at + 1]), False))
        self._alone = self._threads[0]._replace(alone=True)
        self._solve_threads = self._threads[:solve_threads]

    def __getstate__(self) -> tuple[Layout, int, FactorSettings, Numbers]:
        """Return the state without the work arrays: they are views of one another, which a pickle would tear apart."""
        return self.layout, self.size, self.settings, self.numbers

    def __setstate__(self, state: tuple[Layout, int, FactorSettings, Numbers]) -> None:
        layout, size, settings, numbers = state
        Supernodal.__init__(self, layout, size, settings)
        for own, given in zip(self.numbers, numbers, strict=True):
            own[:] = given

    def factor(self, data: Array, diagonal_only: bool) -> Outcome:
        if self.numbers.model_matrix.size and not diagonal_only:
            data.take(self.layout.batches.model_place, out=self.numbers.model_matrix, mode="clip")
        new = NewValues(data, diagonal_only, self.settings.signs, self.settings.regularization)
        self._run(factor_tasks, self._threads, new)
        regularized, broken, asymmetric = [count.item(0) for count in self._counts]
        return Outcome(regularized, broken > 0, self._matrix_norm.item(0), asymmetric > 0)

    def solve(self, right: Array, out: Array) -> None:
        self._run(solve_tasks, self._solve_threads, (right, out, _NONE, _UNCHECKED), BATCHES_FORWARD, TOP_RESIDUAL)

    def solve_checked(self, right: Array, out: Array, scratch: Array, terms: Array, start: Array | None) -> RowErrors:
        check = out, right, scratch, terms
        solve = (right, out, _NONE, check) if start is None else (scratch, out, start, check)
        self._run(solve_tasks, self._solve_threads, solve, BATCHES_FORWARD, ALL_STEPS)
        return self._reported_errors()

    def solve_block(self, right: Array, out: Array) -> None:
        widest = min(WIDEST_BLOCK, INDEX_LIMIT // self.size)
        for first in range(0, right.shape[1], widest):
            count = min(widest, right.shape[1] - first)
            width = 2 * -(-count // (2 * LANES))
            slots = aligned_zeros(LANES * width * self.layout.slots.rows.size)
            top = aligned_zeros(LANES * width * self.layout.top.original.size)
            block = Block(strided(right, first, count), strided(out, first, count), count, width, slots, top)
            threads = [
                one._replace(space=one.space._replace(floats=aligned_zeros(LANES * width * self._longest)))
                for one in self._threads
            ]
            self._run_together(block_tasks, threads, block)

    def forward(self, right: Array, out: Array) -> None:
        """Do the first half of `solve`. `out` gets the top's part, which may be changed before `backward`."""
        self._run(solve_tasks, self._solve_threads, Solve(right, out, _NONE, _UNCHECKED), BATCHES_FORWARD, TOP_BACKWARD)

    def backward(self, out: Array) -> None:
        self._run(solve_tasks, self._solve_threads, Solve(out, out, _NONE, _UNCHECKED), TOP_BACKWARD, TOP_RESIDUAL)

    def residual(self, x: Array, right: Array, out: Array, terms: Array) -> RowErrors:
        solve = _NONE, _NONE, _NONE, (x, right, out, terms)
        self._run(solve_tasks, self._solve_threads, solve, BATCHES_BACKWARD, ALL_STEPS)
        return self._reported_errors()

    def matrix_entries(self) -> tuple[Array, Array, Array]:
        batched, rows, columns = self._matrix_pattern
        parts = export.batched_values(batched, self.numbers), self.numbers.top_diagonal, self.numbers.top_matrix
        return rows, columns, np.concatenate(parts)

    @cached_property
    def _matrix_pattern(self) -> tuple[export.BatchedMatrix, Array, Array]:
        top = self.layout.top
        batched = export.batched_matrix(self.layout.batches)
        rows = np.concatenate([batched.rows, top.original, top.entry_row])
        return batched, rows, np.concatenate([batched.columns, top.original, top.entry_column])

    def pivots(self) -> Array:
        pivots = np.empty(self.size)
        numbers = self.numbers
        factors = numbers.batch_factor, numbers.short_factor, numbers.panel_factor
        for (indices, places), factor in zip(self._pivot_places, factors, strict=True):
            pivots[indices] = factor[places]
        return pivots

    @cached_property
    def _pivot_places(self) -> list[tuple[Array, Array]]:
        return [
            export.batched_pivot_places(self.layout.batches),
            export.short_pivot_places(self.layout.short),
            export.panel_pivot_places(self.layout.panels),
        ]

    def entries(self) -> tuple[Array, Array, Array]:
        parts = export.batched_entries(self.layout.batches, self.numbers.batch_factor)
        parts.append(export.short_entries(self.layout.short, self.numbers.short_factor))
        parts.append(export.panel_entries(self.layout.panels, self.numbers.panel_factor))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def schur_complement(self) -> Array:
        """Return the lower triangle on the held columns, which must be a clique."""
        return export.held_block(self.layout.panels, self.numbers.panel_factor)

    def _reported_errors(self) -> RowErrors:
        ratio, weighted_terms, weighted_right = self._row_errors
        return RowErrors(ratio.item(0), weighted_terms.item(0), weighted_right.item(0))

    def _run(self, tasks: Callable[..., None], threads: list[Thread], *arguments: object) -> None:
        if len(threads) == 1:
            tasks(self._alone, *arguments)
        else:
            self._run_together(tasks, threads, *arguments)

    def _run_together(self, tasks: Callable[..., None], threads: list[Thread], *arguments: object) -> None:
        """Run a kernel on several threads. Afterwards the first thread's report sums up those of all."""

        def work(thread: int) -> None:
            try:
                tasks(threads[thread], *arguments)
            except Exception:
                self._counters.fill(_PAST_EVERY_TASK)  # Or the other threads would wait for this one forever.
                raise

        self._counters.fill(0)
        self._reports.view(np.int64).fill(0)
        run_on_free_cores(work, len(threads))
        regularized, broken, asymmetric = self._counts
        regularized[0] = regularized.sum()
        for field in (broken, asymmetric, self._matrix_norm, *self._row_errors):
            field[0] = field.max()

"""Choosing the kernel for each column of L that gives the least time under the model in cost.py."""

import math
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, subtree_sums
from treekkt.planning.control import CONTROL
from treekkt.planning.cost import (
    RATES,
    Rates,
    batches_per_copy,
    ends_panel,
    has_siblings,
    share_after_dense_product,
    time_in_panel,
    time_of,
    time_to_hand_over,
)
from treekkt.planning.shapes import Shapes, find_shapes
from treekkt.runtime.arrays import INDEX_LIMIT, Array
from treekkt.runtime.kernel_types import LANES, Float32, Int8s, Record, Records, new_records
from treekkt.runtime.kernels import kernel

IN_BATCH, IS_SHORT, IN_PANEL = range(3)
_NEVER = 1e25  # The time of a kernel that cannot take a column.
# Kernels read constants, but no fields.
FEWEST_COPIES = CONTROL.fewest_twins
_LONGEST_COLUMN = CONTROL.longest_batched
_LONGEST_AMONG_SIBLINGS = CONTROL.longest_among_siblings
_LARGEST_SUBTREE = CONTROL.largest_subtree
_SOLVES = CONTROL.solves_per_factorization
_CACHED_INDICES = CONTROL.cached_indices
_SCATTERED = CONTROL.per_scattered_column
_TO_PANEL = CONTROL.per_handed_product


class Cost(NamedTuple):
    """The `kernel` of each column. The subtrees with these roots and sizes run in batches."""

    kernel: Array
    batch_root: Array
    batch_size: Array
    batched: int  # The entries of L in them.
    places: int  # In the lists of the short columns.
    factor_seconds: float
    solve_seconds: float

    @property
    def seconds(self) -> float:
        """The time of a factorization with its solves."""
        return self.factor_seconds + CONTROL.solves_per_factorization * self.solve_seconds


class _Times(Record):
    """The least time for the subtree below a column, with its solves, if the column goes to each kernel."""

    as_batch: Float32  # Of a whole batch of them; in the end, of one.
    as_short: Float32
    as_panel: Float32
    entries: Float32
    longest: Float32


class _Totals(Record):
    batched: int
    places: int
    factor: float
    solve: float


def predict(
    graph: Graph,
    elimination: Elimination,
    factorizations: float = math.inf,
    held: int = 0,
    short: bool = True,
    billed: Rates = RATES,
) -> Cost:
    """Return the quickest kernel for each column, and the times that follow.

    Batches must repay their layout within `factorizations`, and the last `held` columns go to panels. The choice
    always rests on `RATES`; the times are summed at the rates `billed`, which lets a script refit the model.
    """
    count = graph.size
    nnz = elimination.nnz
    fewest_batched = (
        CONTROL.batch_layout / CONTROL.saved_per_batched_entry / factorizations if factorizations else math.inf
    )
    shapes = find_shapes(graph, elimination, count - held if count + nnz >= fewest_batched else 0)
    chosen = np.empty(count, np.int8)
    totals = new_records(_Totals, 1)
    limits = [*CONTROL.longest_short * short, -1]
    while True:
        _choose(elimination, shapes, count - held, limits[0], RATES, billed, new_records(_Times, count), chosen, totals)
        batched, places, factor, solve = totals[:].item()
        # The places have 32 bits, and point among the short columns and what they hand over.
        if places > min(CONTROL.places_per_entry * nnz, INDEX_LIMIT // 4 - count) and len(limits) > 1:
            limits.pop(0)
        elif 0 < batched + np.count_nonzero(chosen <= IN_BATCH) < fewest_batched:
            shapes.leader.fill(-1)
        else:
            break
    root = np.flatnonzero(chosen < 0).astype(np.int32)
    chosen[root] = IN_BATCH
    return Cost(chosen, root, shapes.size[root], batched, places, 1e-9 * factor, 1e-9 * solve)


def without_batches(elimination: Elimination, chosen: Array, leaving: Array, longest_short: int) -> Array:
    """Return the kernels once the subtrees that are `leaving` are in no batch. No short column lies above a panel."""
    needs_panel = (chosen == IN_PANEL) | (leaving & (elimination.counts > longest_short))
    panels_below = subtree_sums(elimination.parent, needs_panel)
    return np.where(panels_below > 0, np.int8(IN_PANEL), np.where(leaving, np.int8(IS_SHORT), chosen))


@kernel
def _choose(
    elimination: Elimination,
    shapes: Shapes,
    free: int,
    longest_short: int,
    rates: Rates,
    billed: Rates,
    subtrees: Records[_Times],
    chosen: Int8s,
    totals: Records[_Totals],
) -> None:
    """Give each column its `chosen` kernel, with -1 for the root of a batched subtree. `subtrees` (n) come in as zeros.

    Batches lie below short columns, and those below panels. Columns from `free` on go to panels.
    """
    _, parent, counts = elimination
    size, leader, copies, _ = shapes
    # Bottom up, the least time of each subtree under each kernel for its root.
    for column in range(parent.size):
        own = subtrees[column]
        count = float(counts[column])
        factor, solve = time_of(rates.in_batch, count)
        own.as_batch += factor + _SOLVES * solve
        factor, solve = time_of(rates.as_short, count)
        own.as_short += factor + _SOLVES * solve if count <= longest_short and column < free else _NEVER
        factor, solve = time_in_panel(rates, count, ends_panel(elimination, column))
        own.as_panel += factor + _SOLVES * solve
        own.entries = own.entries + count + 1
        own.longest = max(own.longest, count)
        whole_batch = own.as_batch + 0.0
        own.as_batch = _NEVER
        if leader[column] >= 0 and own.entries <= _LARGEST_SUBTREE and copies[leader[column]] >= FEWEST_COPIES:
            twins = copies[leader[column]]
            if own.longest <= (_LONGEST_AMONG_SIBLINGS if has_siblings(shapes, column) else _LONGEST_COLUMN):
                own.as_batch = whole_batch * batches_per_copy(twins, own.entries)
                own.as_batch *= share_after_dense_product(shapes, column, count)
                factor, solve = time_to_hand_over(rates, shapes, column, count)
                own.as_batch += factor + _SOLVES * solve
                if parent.size > _CACHED_INDICES and LANES * twins * size[column] < parent.size:
                    own.as_batch += _SCATTERED * size[column]
        if parent[column] >= 0:
            above = subtrees[parent[column]]
            above.as_batch += whole_batch
            above.entries += own.entries
            above.longest = max(above.longest, own.longest)
            above.as_short += min(own.as_batch, own.as_short)
            above.as_panel += min(min(own.as_batch, own.as_panel), own.as_short + _TO_PANEL * count * (count + 1))

    # Top down, the choices that lead to it.
    total = totals[0]
    inside = parent.size
    share = 0.0
    left = 1.0
    total.batched = 0
    total.places = 0
    total.factor = 0.0
    total.solve = 0.0
    for column in range(parent.size - 1, -1, -1):
        own = subtrees[column]
        count = float(counts[column])
        is_below_short = parent[column] >= 0 and chosen[parent[column]] == IS_SHORT
        as_short = own.as_short + (0.0 if is_below_short else _TO_PANEL * count * (count + 1))
        as_panel = _NEVER * _NEVER if is_below_short else own.as_panel + 0.0
        if column >= inside or own.as_batch < min(as_short, as_panel):
            chosen[column] = IN_BATCH
            if column < inside:
                inside = column - size[column] + 1
                chosen[column] = -1
                share = batches_per_copy(copies[leader[column]], own.entries)
                left = share_after_dense_product(shapes, column, count)
                factor, solve = time_to_hand_over(billed, shapes, column, count)
                total.factor += factor
                total.solve += solve
            factor, solve = time_of(billed.in_batch, count)
            factor = left * share * factor
            solve = share * solve
            total.batched += counts[column]
        elif as_short < as_panel:
            chosen[column] = IS_SHORT
            total.places += counts[column] * (counts[column] + 1) // 2
            factor, solve = time_of(billed.as_short, count)
        else:
            chosen[column] = IN_PANEL
            factor, solve = time_in_panel(billed, count, ends_panel(elimination, column))
        total.factor += factor
        total.solve += solve

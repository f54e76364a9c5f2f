"""Laying out the top: all columns that are in no batch, as dense supernodal panels."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.factor.entries import Source
from treekkt.factor.supernodal.layout import WIDEST_PANEL, Panels, PanelTask, PanelUpdate, Slots
from treekkt.graph.etree import Elimination, Permuted, sum_over_subtrees
from treekkt.graph.factor_pattern import factor_rows
from treekkt.runtime.arrays import Array, Sparse, group, offsets, ranges
from treekkt.runtime.kernel_types import Bools, Int32s, Int64s, Records, new_records
from treekkt.runtime.kernels import inline, kernel

_TASKS = 32


class _Triangle(NamedTuple):
    """The lower triangle of the top by columns, each with its diagonal first."""

    start: Int64s
    rows: Int32s
    found: Int32s  # Each entry's position in the full pattern, or -1.


def lay_out_panels(
    source: Source, matrix: Permuted, elimination: Elimination, in_top: Array, slots: Slots, held: int
) -> tuple[Panels, Slots]:
    """Also returns the slots with their rows in the top's numbering. The last `held` columns are not factored."""
    columns, number = np.flatnonzero(in_top), _numbering(in_top)
    slots = slots._replace(rows=number[slots.rows])
    parent, counts = number[elimination.parent[columns]], elimination.counts[columns]
    triangle = _lower_triangle(matrix, columns, number)

    opens = np.zeros(columns.size, bool)
    _open_panels(parent, counts, columns.size - held, opens)
    first, panel = np.append(np.flatnonzero(opens), columns.size), _numbering(opens)
    last, width = first[1:] - 1, np.diff(first)
    panel_parent, below = panel[parent[last]], counts[last]
    rows, row_start = factor_rows(_with_slots(triangle, slots), first, panel_parent, below)
    height, active = np.diff(row_start), int(np.searchsorted(first, columns.size - held))

    slot, slot_at, slot_target = _segments(slots.rows, slots.start[:-1], 0, np.diff(slots.start), panel)
    earlier, earlier_at, earlier_target = _segments(rows, row_start[:active], width[:active], below[:active], panel)
    by_target, update_start = group(np.r_[slot_target, earlier_target], width.size)
    updates = new_records(PanelUpdate, by_target.size, source=np.r_[-1 - slot, earlier], at=np.r_[slot_at, earlier_at])
    panels = Panels(
        tasks=_tasks(panel_parent, work=width * (height + 20.0) ** 2),
        active=active,
        original=matrix.order[columns],
        first=first,
        row_start=row_start,
        rows=rows,
        factor_start=offsets(height * width),
        update_start=update_start,
        updates=updates[by_target],
        matrix_start=triangle.start,
        matrix_rows=triangle.rows,
        entries=source.locate(triangle.found),
    )
    return panels, slots


def _numbering(counted: Array) -> Array:
    """The number of the last counted item up to each item. A further entry maps the index -1 to -1."""
    return np.append(np.cumsum(counted, dtype=np.int32) - np.int32(1), np.int32(-1))


def _lower_triangle(matrix: Permuted, columns: Array, number: Array) -> _Triangle:
    index = matrix.order[columns]
    room = index.size + int((matrix.indptr[index + 1] - matrix.indptr[index]).sum())
    start, rows, found = np.zeros(index.size + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.int32)
    _collect_lower(matrix, columns, number, _Triangle(start, rows, found))
    return _Triangle(start, rows[: start[-1]].copy(), found[: start[-1]].copy())


def _with_slots(triangle: _Triangle, slots: Slots) -> Sparse:
    """The top's pattern once the batches are eliminated. A slot is a clique, for which its first column can stand."""
    size = triangle.start.size - 1
    entry_columns = np.repeat(np.arange(size, dtype=np.int32), np.diff(triangle.start))
    slot_columns = slots.rows[np.repeat(slots.start[:-1], np.diff(slots.start))]
    rows, columns = np.r_[triangle.rows, slots.rows], np.r_[entry_columns, slot_columns]
    return sp.coo_array((np.ones(rows.size, bool), (rows, columns)), (size, size))


def _segments(rows: Array, start: Array, skip: Array | int, count: Array, panel: Array) -> tuple[Array, Array, Array]:
    """Source, position and target panel of each run of a source's rows that lies in one panel."""
    source = np.repeat(np.arange(count.size, dtype=np.int32), count)
    at = ranges(start + skip, count)
    target = panel[rows[at]]
    opens = np.flatnonzero((np.diff(source, prepend=-1) != 0) | (np.diff(target, prepend=-1) != 0))
    return source[opens], at[opens] - start[source[opens]], target[opens]


def _tasks(parent: Array, work: Array) -> Records[PanelTask]:
    """The subtrees with a small share of the work, heaviest first, and then each panel above them."""
    number, sizes = np.arange(parent.size, dtype=np.int32), np.ones(parent.size, np.int64)
    sum_over_subtrees(number, parent, sizes)
    running, begin = np.r_[0.0, np.cumsum(work)], number + 1 - sizes
    share = running[-1] / _TASKS
    small = np.append(running[1:] - running[begin] <= share, False)
    roots, upper = np.flatnonzero(small[:-1] & ~small[parent]), np.flatnonzero(~small[:-1])
    # Adjacent small subtrees go together, so that tiny ones do not each cost a task.
    opens = np.diff(running[roots + 1] // share, prepend=-1) != 0
    opens[1:] |= begin[roots[1:]] != roots[:-1] + 1
    first, end = begin[roots[opens]], roots[np.roll(opens, -1)] + 1
    heaviest = np.argsort(running[first] - running[end], kind="stable")
    first, end = np.r_[first[heaviest], upper], np.r_[end[heaviest], upper + 1]
    return new_records(PanelTask, first.size, first=first, end=end)


@kernel
def _collect_lower(matrix: Permuted, columns: Int64s, number: Int32s, lower: _Triangle) -> None:
    """`columns` lists the top's columns of the whole matrix, and `number` (n) gives their numbers in the top."""
    indptr, indices, order, position = matrix
    start, rows, found = lower
    for column in range(columns.size):
        diagonal, vertex = start[column], order[columns[column]]
        rows[diagonal], found[diagonal], end = column, -1, diagonal + 1
        for at in range(indptr[vertex], indptr[vertex + 1]):
            row = position[indices[at]]
            if row == columns[column]:
                found[diagonal] = at
            elif row > columns[column]:
                rows[end], found[end] = number[row], at
                end += 1
        start[column + 1] = end


@inline
def _tolerated_zeros(width: int) -> float:
    """The share of a panel's stored entries that may be zeros."""
    if width <= 16:
        return 0.35 if width <= 4 else 0.2
    return 0.1 if width <= 48 else 0.05


@kernel
def _open_panels(parent: Int32s, counts: Int32s, forced: int, opens: Bools) -> None:
    """Mark the first column of each panel; column `forced` is one. All arrays have an item per column of the top.

    A panel is a path of the elimination tree. It takes in the next column while the zeros that this stores stay few.
    """
    width = entries = 0
    for column in range(parent.size):
        width, entries = width + 1, entries + counts[column] + 1
        stored = width * counts[column] + width * (width + 1) // 2
        joins = column > 0 and column != forced and parent[column - 1] == column and width <= WIDEST_PANEL
        if joins and counts[column - 1] != counts[column] + 1:
            joins = stored - entries <= _tolerated_zeros(width) * stored
        if not joins:
            opens[column], width, entries = True, 1, counts[column] + 1

"""Laying out the dense supernodal panels."""

import numpy as np

from treekkt.factor.supernodal.layout import WIDEST_PANEL, Panels, PanelTask, PanelUpdate, Slots
from treekkt.graph.etree import Elimination, subtree_sums
from treekkt.graph.factor_pattern import Blocks
from treekkt.runtime.arrays import Array, offsets
from treekkt.runtime.kernel_types import Int32s, Int64s, Records, new_records
from treekkt.runtime.kernels import inline, kernel

_TASKS = 32
# Less work than this, in products, is one task.
_WORTH_SHARING = 1e6


def panel_starts(elimination: Elimination, columns: Array, held: int) -> Array:
    """Return where each panel starts among these `columns` of the whole matrix, and where the last one ends."""
    first = np.empty(columns.size + 1, np.int64)
    return first[: _open_panels(elimination, columns, columns.size - held, first)]


def lay_out_panels(blocks: Blocks, rows: Array, first: Array, slots: Slots, held: int) -> Panels:
    """Return the layout of the panels.

    They are the last `blocks`, with the top's columns from `first` on. The last `held` are not factored.
    """
    short = int(first[0])
    count = first.size - 1
    row_start = blocks.start[short:]
    width = first[1:] - first[:-1]
    height = row_start[1:] - row_start[:-1]
    active = int(first.searchsorted(first[-1] - held))
    tasks = _tasks(np.maximum(blocks.parent[short:] - short, -1), work=width * (height + 20.0) ** 2)
    update_start = np.zeros(count + 2, np.int64)
    updates = new_records(PanelUpdate, 0)
    panels = Panels(tasks, active, first, row_start, rows, offsets(height * width), update_start, updates)
    _list_updates(panels, slots, blocks.of_vertex)
    panels = panels._replace(updates=new_records(PanelUpdate, np.cumsum(update_start, out=update_start)[-1]))
    _list_updates(panels, slots, blocks.of_vertex)
    return panels._replace(update_start=update_start[:-1])


def _tasks(parent: Array, work: Array) -> Records[PanelTask]:
    """Return the subtrees with a small share of the work, heaviest first, and then each panel above them."""
    if work.sum() < _WORTH_SHARING:
        return new_records(PanelTask, 1, end=parent.size)
    number = np.arange(parent.size, dtype=np.int32)
    sizes = subtree_sums(parent)
    running = np.r_[0.0, np.cumsum(work)]
    begin = number + 1 - sizes
    share = running[-1] / _TASKS
    small = np.append(running[1:] - running[begin] <= share, False)
    roots = np.flatnonzero(small[:-1] & ~small[parent])
    upper = np.flatnonzero(~small[:-1])
    # Adjacent small subtrees go together, so that tiny ones do not each cost a task.
    opens = np.diff(running[roots + 1] // share, prepend=-1) != 0
    opens[1:] |= begin[roots[1:]] != roots[:-1] + 1
    first = begin[roots[opens]]
    end = roots[np.roll(opens, -1)] + 1
    heaviest = np.argsort(running[first] - running[end], kind="stable")
    first, end = np.r_[first[heaviest], upper], np.r_[end[heaviest], upper + 1]
    return new_records(PanelTask, first.size, first=first, end=end)


@kernel
def _list_updates(panels: Panels, slots: Slots, block_of: Int32s) -> None:
    """List the updates of each panel: one for each run of a slot's or a panel's rows that lies in it.

    Without room in `updates`, they are counted two items further on in `update_start`; with room, the item between is
    the cursor.
    """
    start = panels.update_start
    short = panels.first[0]
    slot_count = slots.start.size - 1
    for source in range(-slot_count, panels.active):
        if source < 0:
            rows = slots.rows[slots.start[slot_count + source] : slots.start[slot_count + source + 1]]
            skip = 0
        else:
            rows = panels.rows[panels.row_start[source] : panels.row_start[source + 1]]
            skip = panels.first[source + 1] - panels.first[source]
        last = -1
        for at in range(skip, rows.size):
            target = block_of[rows[at]] - short
            if target > last and panels.updates.size == 0:
                start[target + 2] += 1
            elif target > last:
                update = panels.updates[start[target + 1]]
                update.source = source if source >= 0 else -1 - slot_count - source
                update.at = at
                start[target + 1] += 1
            last = max(last, target)


@inline
def _tolerated_zeros(width: int) -> float:
    """Return the share of a panel's stored entries that may be zeros."""
    if width <= 16:
        return 0.35 if width <= 4 else 0.2
    return 0.1 if width <= 48 else 0.05


@kernel
def _open_panels(elimination: Elimination, columns: Int64s, forced: int, first: Int64s) -> int:
    """Fill `first`, and return how much of it. Number `forced` among the `columns` starts a panel.

    A panel is a path of the elimination tree. It takes in the next column while the zeros that this stores stay few.
    """
    _, parent, counts = elimination
    width = entries = used = 0
    for at in range(columns.size):
        column = columns[at]
        count = counts[columns[at]]
        width += 1
        entries = entries + count + 1
        stored = width * count + width * (width + 1) // 2
        joins = at > 0 and at != forced and parent[columns[at - 1]] == column and width <= WIDEST_PANEL
        if joins and counts[columns[at - 1]] != count + 1:
            joins = stored - entries <= _tolerated_zeros(width) * stored
        if not joins:
            first[used] = at
            used += 1
            width = 1
            entries = count + 1
    first[used] = columns.size
    return used + 1

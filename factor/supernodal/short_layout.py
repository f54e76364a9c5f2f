"""Laying out the short columns: their order, their tasks, and the place of each of their updates.

The *place* in L of each update is listed beforehand, which spares the search for it. A task sums its updates for other
tasks in an *outbox*. Within a window, columns are sorted by their height in the tree and by their length. Neighbours
then do not wait for one another, and the processor can predict the lengths of the loops.
"""

from typing import NamedTuple

import numpy as np

from treekkt.factor.supernodal.layout import ShortColumns, Slots
from treekkt.graph.etree import Elimination
from treekkt.graph.factor_pattern import Blocks
from treekkt.planning.kernel_choice import IS_SHORT
from treekkt.runtime.arrays import INDEX_LIMIT, Array
from treekkt.runtime.errors import TooLargeError
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Int8s, Int32s, Int64s
from treekkt.runtime.kernels import inline, kernel, routine

# A task has about so many entries of L, to stay in the second-level cache. No thread count enters, lest results vary.
_TASK_ENTRIES = 30_000
# Columns are sorted within windows of so many.
_WINDOW = 2048
_REMEMBERED = 1 << 12


class Deliveries(NamedTuple):
    """The updates that cross from task to task: ``short_factor[source]`` is added to L in this row and column."""

    source: Int32s
    row: Int32s
    column: Int32s
    tasks: int


def arrange_short_columns(elimination: Elimination, chosen: Array) -> tuple[Array, Array]:
    """Return the short columns in their order, and where each task starts among them."""
    count = np.count_nonzero(chosen == IS_SHORT)
    size = chosen.size
    columns = np.empty(count, np.int32)
    first = np.zeros(count + 2, np.int64)
    tasks = _arrange(elimination, chosen, columns, first, np.zeros(size, np.int32), np.empty(3 * _WINDOW + 1, np.int32))
    return columns, first[: tasks + 1].copy()


def list_places(blocks: Blocks, rows: Array, task_first: Array, slots: Slots) -> tuple[ShortColumns, Deliveries]:
    """Return the short columns with the places of their updates, and the deliveries.

    The first blocks are the short columns.
    """
    count = task_first[-1]
    tasks = task_first.size - 1
    start = blocks.start[: count + 1]
    first_place = np.empty(count + 1, np.int64)
    leaving = _count_places(blocks, task_first, first_place)
    if start[-1] + leaving + slots.triangle_start[-1] > INDEX_LIMIT and count:
        raise TooLargeError("the short columns of the factor are too many for 32-bit indices")
    places = np.empty(first_place[-1], np.int32)
    outbox_start = np.full(tasks + 1, start[-1])
    short = ShortColumns(start, rows[: start[-1]], places, first_place[task_first], outbox_start)
    room = leaving + (slots.triangle_start[-1] if count else 0)
    found = Deliveries(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.int32), tasks)
    used = _list_places(
        blocks, short, task_first, first_place, slots, found, np.full(_REMEMBERED + _WINDOW, -1, np.int32)
    )
    return short, Deliveries(found.source[:used], found.row[:used], found.column[:used], tasks)


@routine
def _sort_by(keys: Int32s, given: Int32s, ordered: Int32s, start: Int32s) -> None:
    """Sort `given` into `ordered` by a stable counting sort.

    `keys` has an item per column of the matrix, below the size of the work array `start`.
    """
    largest = 0
    for at in range(given.size):
        largest = max(largest, keys[given[at]])
    for key in range(largest + 2):
        start[key] = 0
    for at in range(given.size):
        start[keys[given[at]] + 1] += 1
    for key in range(largest):
        start[key + 1] += start[key]
    for at in range(given.size):
        ordered[start[keys[given[at]]]] = given[at]
        start[keys[given[at]]] += 1


@kernel
def _arrange(
    elimination: Elimination, chosen: Int8s, columns: Int32s, first: Int64s, weight: Int32s, room: Int32s
) -> int:
    """Fill `columns` and `first`, and return the number of tasks. `weight` (n) comes in as zeros."""
    _, parent, counts = elimination
    # 1. The entries in each subtree, up to those of a task. The columns whose subtrees have more go to the last task.
    total = 0
    for column in range(parent.size):
        if chosen[column] == IS_SHORT:
            total = total + counts[column] + 1
            weight[column] = min(weight[column] + counts[column] + 1, _TASK_ENTRIES)
            if parent[column] >= 0 and chosen[parent[column]] == IS_SHORT:
                weight[parent[column]] = min(weight[parent[column]] + weight[column], _TASK_ENTRIES)
    limit = _TASK_ENTRIES if total > 3 * _TASK_ENTRIES else 1

    # 2. Whole subtrees fill the other tasks.
    tasks = count = entries = 0
    for column in range(parent.size if limit > 1 else 0):
        if 0 < weight[column] < limit:
            entries = entries + counts[column] + 1
            columns[count] = column
            count += 1
            if entries >= limit and (parent[column] < 0 or not 0 < weight[parent[column]] < limit):
                tasks += 1
                entries = 0
                first[tasks] = count
    if entries:
        tasks += 1
        first[tasks] = count
    for column in range(parent.size):
        if weight[column] >= limit:
            columns[count] = column
            count += 1
        weight[column] = -1
    first[tasks + 1] = count

    # 3. Sort by height in the tree, and then by length. Neighbours are then independent, and loops are foreseeable.
    height = weight
    by_length = room[:_WINDOW]
    start = room[_WINDOW:]
    for task in range(tasks + 1):
        for begin in range(first[task], first[task + 1], _WINDOW):
            window = columns[begin : min(begin + _WINDOW, first[task + 1])]
            for at in range(window.size):
                height[window[at]] = 0
            for at in range(window.size):
                if parent[window[at]] >= 0:
                    height[parent[window[at]]] = max(height[parent[window[at]]], height[window[at]] + 1)
            _sort_by(counts, window, by_length, start)
            _sort_by(height, by_length[: window.size], window, start)
    return tasks + 1


@kernel
def _count_places(blocks: Blocks, task_first: Int64s, first_place: Int64s) -> int:
    """Fill in where each column's places start. Return how many belong to columns whose parent is in another piece."""
    leaving = first_place[0] = 0
    for task in range(task_first.size - 1):
        for column in range(task_first[task], task_first[task + 1]):
            height = blocks.start[column + 1] - blocks.start[column]
            products = height * (height - 1) // 2
            first_place[column + 1] = first_place[column] + products
            leaving += products if blocks.parent[column] >= task_first[task + 1] else 0
    return leaving


@inline
def _inherit(short: ShortColumns, column: int, parent: int, own: Int32s, theirs: Int32s, within: Int32s) -> None:
    """List a column's places from its parent's.

    A column's rows are among its parent's, so its updates go into the parent's entries, or where the parent's do.
    """
    first = short.start[column] + 1
    count = short.start[column + 1] - short.start[column] - 1
    above = short.start[parent]
    at = 0
    listed = 0
    below = short.start[parent + 1] - above - 1
    while listed < count:
        if short.rows[above + at] == short.rows[first + listed]:
            own[listed] = above + at
            within[listed] = at - 1
            listed += 1
        at += 1
    for one in range(1, count):
        # The parent's products with its entry j start with that of j itself, after those of the earlier entries.
        j = within[one]
        other = one
        products = theirs[j * below - j * (j + 1) // 2 :]
        while other < count:
            own[listed] = products[within[other]]
            listed += 1
            other += 1


@kernel
def _list_places(
    blocks: Blocks,
    short: ShortColumns,
    task_first: Int64s,
    first_place: Int64s,
    slots: Slots,
    deliveries: Deliveries,
    room: Int32s,
) -> int:
    """Fill in the places, the outboxes and the `deliveries`, and return the number of those. `room` comes in as -1."""
    source, row_of, column_of, _ = deliveries
    rows = short.rows
    latest = room[:_REMEMBERED]
    within = room[_REMEMBERED:]
    origin = short.outbox_start[0]
    used = 0
    for task in range(task_first.size - 1):
        earlier = used
        for column in range(task_first[task + 1] - 1, task_first[task] - 1, -1):
            parent = blocks.parent[column]
            own = short.places[first_place[column] :]
            listed = 0
            if 0 <= parent < task_first[task + 1]:
                _inherit(short, column, parent, own, short.places[first_place[parent] :], within)
                continue
            # Updates of one entry share an item of the outbox, as far as a small hash table remembers them.
            for one in range(short.start[column] + 1, short.start[column + 1]):
                for other in range(one, short.start[column + 1]):
                    slot = mix(rows[one], rows[other]) & (_REMEMBERED - 1)
                    item = latest[slot] + 0
                    if item < earlier or row_of[item] != rows[other] or column_of[item] != rows[one]:
                        item = latest[slot] = used
                        source[item] = origin + item
                        row_of[item] = rows[other]
                        column_of[item] = rows[one]
                        used += 1
                    own[listed] = origin + item
                    listed += 1
        short.outbox_start[task + 1] = origin + used

    # The slots' Schur complements are delivered too, in the columns that are short.
    origin += used
    for slot in range(slots.start.size - 1):
        item = origin + slots.triangle_start[slot]
        end = slots.start[slot + 1]
        for one in range(slots.start[slot], end):
            if blocks.of_vertex[slots.rows[one]] >= short.start.size - 1:
                break
            for other in range(one, end):
                source[used] = item
                row_of[used] = slots.rows[other]
                column_of[used] = slots.rows[one]
                item += 1
                used += 1
    return used
